//! Reading, making, editing and transferring groups, and reading namespaces.

use super::Context;
use super::placement::{cap_visibility, require_free_path, require_within_visibility};
use crate::gitlab::paths::{below, home, leaf};
use crate::gitlab::replies::not_found;
use crate::gitlab::{Parent, Reply, Role, entities, message};

pub(super) fn show(Context { state, caller, .. }: &Context, id: u64, status: u16) -> Reply {
    Reply::json(status, entities::group(state, caller, id))
}

pub(super) fn create(context: &mut Context) -> Result<Reply, Reply> {
    let name = context.input.required("name")?;
    let home = parent_path(context, "parent_id", Role::Maintainer)?;
    let path = require_free_path(context.state, &home, &context.input.required("path")?, None)?;
    let visibility = context.input.visibility()?.unwrap_or_default();
    require_within_visibility(context.state, &home, visibility)?;
    let id = context.state.add_group(&path);
    let group = context.state.group_mut(id);
    group.name = name;
    group.visibility = visibility;
    if let Some(creator) = context.caller.token.user {
        context.state.grants.set_creator(Parent::Group(id), creator);
    }
    Ok(show(context, id, 201))
}

pub(super) fn update(context: &mut Context, id: u64) -> Result<Reply, Reply> {
    let group = Parent::Group(id);
    context.require_role(group, Role::Owner)?;
    let Context { state, input, .. } = context;
    let old = state.path_of(group);
    let segment = input.text("path")?.unwrap_or_else(|| leaf(&old).into());
    let path = require_free_path(state, home(&old), &segment, Some(group))?;
    let visibility = input.visibility()?.unwrap_or(state.visibility_of(group));
    require_within_visibility(state, home(&old), visibility)?;
    if input.visibility()?.is_some()
        && below(&state.paths, &old).any(|(_, inside)| state.visibility_of(*inside) > visibility)
    {
        return Err(message(400, "The group holds projects or subgroups of a higher visibility"));
    }
    if let Some(name) = input.text("name")? {
        state.group_mut(id).name = name;
    }
    state.group_mut(id).visibility = visibility;
    state.move_group(&old, &path);
    Ok(show(context, id, 200))
}

/// Without `group_id`, the group becomes a top-level one.
pub(super) fn transfer(context: &mut Context, id: u64) -> Result<Reply, Reply> {
    let group = Parent::Group(id);
    context.require_role(group, Role::Owner)?;
    let old = context.state.path_of(group);
    let home = parent_path(context, "group_id", Role::Owner)?;
    if format!("{home}/").starts_with(&format!("{old}/")) {
        return Err(message(400, "Transfer failed: Cannot transfer group to one of its subgroup."));
    }
    let path = require_free_path(context.state, &home, leaf(&old), None)?;
    context.state.move_group(&old, &path);
    cap_visibility(context.state, group);
    if let (Some(user), "") = (context.caller.token.user, home.as_str()) {
        context.state.grants.set_creator(group, user);
    }
    Ok(show(context, id, 201))
}

/// A namespace shows only to its members, however visible its group is.
pub(super) fn namespace(Context { state, caller, .. }: &Context, reference: &str) -> Result<Reply, Reply> {
    let shown = match (state.find("groups", reference), state.find_user(reference)) {
        (Some(group), _) if state.has_rights_of(caller, group, Role::Guest) => {
            entities::namespace(state, &state.path_of(group), state.has_rights_of(caller, group, Role::Owner))
        }
        (_, Some(user)) if caller.acts_as_admin || caller.token.user == Some(user.id) => {
            entities::namespace(state, &user.username, true)
        }
        _ => return Err(not_found("Namespace")),
    };
    Ok(Reply::json(200, shown))
}

/// Returns the path of the group that a parameter names, which is empty for the top level.
fn parent_path(context: &Context, parameter: &str, role: Role) -> Result<String, Reply> {
    let Some(reference) = context.input.text(parameter)? else { return Ok(String::new()) };
    let parent = context.find("groups", &reference)?;
    context.require_role(parent, role)?;
    Ok(context.state.path_of(parent))
}
