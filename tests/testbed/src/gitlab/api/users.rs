//! `/user`, and what an administrator does to accounts.

use serde_json::json;

use super::Context;
use super::input::Input;
use crate::gitlab::paths::is_valid_segment;
use crate::gitlab::replies::{invalid_record, no_route, not_found};
use crate::gitlab::{Reply, User, UserState, entities, message};

pub(super) fn current(Context { state, caller, .. }: &Context) -> Reply {
    Reply::json(200, entities::user(state, caller, &caller.user))
}

pub(super) fn create(context: &mut Context) -> Result<Reply, Reply> {
    context.caller.require_admin()?;
    let username = context.input.required("username")?;
    require_free(context, &username)?;
    // Bad input must leave no account behind.
    assign(&mut User::default(), &context.input)?;
    let id = context.state.add_user(&username);
    assign(context.state.user(id), &context.input)?;
    Ok(show(context, id, 201))
}

pub(super) fn update(context: &mut Context, reference: &str) -> Result<Reply, Reply> {
    let id = find_as_admin(context, reference)?;
    if let Some(username) = context.input.text("username")? {
        if !context.state.user(id).username.eq_ignore_ascii_case(&username) {
            require_free(context, &username)?;
        }
        context.state.rename_user(id, &username);
    }
    assign(context.state.user(id), &context.input)?;
    Ok(show(context, id, 200))
}

pub(super) fn change_state(context: &mut Context, reference: &str, action: &str) -> Result<Reply, Reply> {
    let next = match action {
        "block" => UserState::Blocked,
        "deactivate" => UserState::Deactivated,
        "unblock" | "activate" => UserState::Active,
        _ => return Err(no_route()),
    };
    let id = find_as_admin(context, reference)?;
    let user = context.state.user(id);
    if let (UserState::Blocked, "activate" | "deactivate") | (UserState::Deactivated, "unblock") = (user.state, action)
    {
        return Err(message(403, format!("403 Forbidden - The user's state does not allow {action}")));
    }
    user.state = next;
    Ok(Reply::json(201, json!(true)))
}

pub(super) fn find_as_admin(context: &Context, reference: &str) -> Result<u64, Reply> {
    context.caller.require_admin()?;
    reference.parse().ok().filter(|id| context.state.users.contains_key(id)).ok_or_else(|| not_found("User"))
}

fn require_free(context: &Context, username: &str) -> Result<(), Reply> {
    if !is_valid_segment(username) {
        return Err(invalid_record("username", "is invalid"));
    }
    if context.state.is_taken(username) { Err(message(409, "Username has already been taken")) } else { Ok(()) }
}

fn assign(user: &mut User, input: &Input) -> Result<(), Reply> {
    user.is_admin = input.flag("admin")?.unwrap_or(user.is_admin);
    user.is_external = input.flag("external")?.unwrap_or(user.is_external);
    user.private_profile = input.flag("private_profile")?.unwrap_or(user.private_profile);
    if let Some(name) = input.text("name")? {
        user.name = name;
    }
    Ok(())
}

fn show(Context { state, caller, .. }: &Context, id: u64, status: u16) -> Reply {
    Reply::json(status, entities::user(state, caller, &state.users[&id]))
}
