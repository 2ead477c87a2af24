//! The members and shares of projects and groups.

use serde_json::json;

use super::Context;
use super::input::missing;
use crate::gitlab::replies::{forbidden, no_content, not_found};
use crate::gitlab::roles::Grantee;
use crate::gitlab::{Parent, Reply, Role, message};

/// Requires the role that manages members, tokens, settings and hooks: Maintainer of a project, or Owner of a group.
pub(super) fn require_manager(context: &Context, parent: Parent) -> Result<(), Reply> {
    context.require_role(parent, if let Parent::Project(_) = parent { Role::Maintainer } else { Role::Owner })
}

/// Nobody gives or takes away a role above their own.
pub(super) fn require_no_higher_role(context: &Context, parent: Parent, role: Role) -> Result<(), Reply> {
    context.require_role(parent, role)
}

pub(super) fn add(context: &mut Context, parent: Parent) -> Result<Reply, Reply> {
    require_manager(context, parent)?;
    let reference = context.input.text("user_id")?.map_or_else(|| context.input.required("username"), Ok)?;
    let user = context.state.find_user(&reference).ok_or_else(|| not_found("User"))?;
    if user.bot_of.is_some() {
        return Err(message(400, "project bots cannot be added to other groups / projects"));
    }
    if context.state.grants.get(parent, Grantee::User(user.id)).is_some() {
        return Err(message(409, "Member already exists"));
    }
    let user = user.id;
    set_role(context, parent, user, 201)
}

pub(super) fn update(context: &mut Context, parent: Parent, user: &str) -> Result<Reply, Reply> {
    require_manager(context, parent)?;
    let (user, role) = member(context, parent, user)?;
    require_no_higher_role(context, parent, role)?;
    set_role(context, parent, user, 200)
}

pub(super) fn remove(context: &mut Context, parent: Parent, user: &str) -> Result<Reply, Reply> {
    let (user, role) = member(context, parent, user)?;
    if context.caller.token.user != Some(user) {
        require_manager(context, parent)?;
        require_no_higher_role(context, parent, role)?;
    }
    if context.input.flag("skip_subresources")? == Some(true) {
        context.state.grants.remove(parent, Grantee::User(user));
    } else {
        context.state.remove_member(&context.state.path_of(parent), user);
    }
    Ok(no_content())
}

pub(super) fn share(context: &mut Context, parent: Parent) -> Result<Reply, Reply> {
    require_manager(context, parent)?;
    let role = context.input.role("group_access")?.ok_or_else(|| missing("group_access"))?;
    require_no_higher_role(context, parent, role)?;
    let group = context.find("groups", &context.input.required("group_id")?)?.id();
    if context.state.grants.get(parent, Grantee::Group(group)).is_some() {
        return Err(message(409, "The group has already been invited"));
    }
    if Parent::Group(group) == parent {
        return Err(forbidden());
    }
    context.state.grants.set(parent, Grantee::Group(group), role);
    Ok(match parent {
        Parent::Group(id) => super::groups::show(context, id, 201),
        _ => {
            let id = context.state.next_id();
            Reply::json(
                201,
                json!({"id": id, "project_id": parent.id(), "group_id": group, "group_access": role as u8}),
            )
        }
    })
}

pub(super) fn unshare(context: &mut Context, parent: Parent, group: &str) -> Result<Reply, Reply> {
    require_manager(context, parent)?;
    let grants = &mut context.state.grants;
    let group = group.parse().ok().map(Grantee::Group).filter(|group| grants.get(parent, *group).is_some());
    grants.remove(parent, group.ok_or_else(|| not_found("Group Link"))?);
    Ok(no_content())
}

/// Returns the ID and the role of a direct member.
fn member(context: &Context, parent: Parent, user: &str) -> Result<(u64, Role), Reply> {
    let with_role = |user| Some((user, context.state.grants.get(parent, Grantee::User(user))?));
    user.parse().ok().and_then(with_role).ok_or_else(|| not_found("Member"))
}

fn set_role(context: &mut Context, parent: Parent, user: u64, status: u16) -> Result<Reply, Reply> {
    let role = context.input.role("access_level")?.ok_or_else(|| missing("access_level"))?;
    require_no_higher_role(context, parent, role)?;
    context.state.grants.set(parent, Grantee::User(user), role);
    let user = context.state.user(user);
    let shown = json!({"id": user.id, "username": user.username, "name": user.name, "access_level": role as u8});
    Ok(Reply::json(status, shown))
}
