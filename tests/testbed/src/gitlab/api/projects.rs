//! Reading, making, editing and transferring projects.

use std::sync::Arc;

use super::placement::{cap_visibility, require_free_path, require_within_visibility};
use super::{Context, commits};
use crate::gitlab::entities::{self, Form};
use crate::gitlab::paths::{home, leaf};
use crate::gitlab::replies::{forbidden, json_text, not_found};
use crate::gitlab::{Parent, Reply, Role, State, error};

pub(super) fn show(Context { state, caller, .. }: &Context, id: u64, status: u16) -> Reply {
    json_text(status, entities::project(state, caller, &state.projects[&id], Form::Single))
}

/// Without `namespace_id`, the project is the caller's own.
pub(super) fn create(context: &mut Context) -> Result<Reply, Reply> {
    let input = &context.input;
    let from_name = input.text("name")?.map(|name| name.to_lowercase().replace(' ', "-"));
    let segment = input.text("path")?.or(from_name);
    let segment =
        segment.ok_or_else(|| error(400, "name, path are missing, at least one parameter must be provided"))?;
    let namespace = input.text("namespace_id")?.unwrap_or_else(|| context.caller.user.username.clone());
    let home = namespace_path(context, &namespace, Role::Developer)?;
    let path = require_free_path(context.state, &home, &segment, None)?;
    require_within_visibility(context.state, &home, input.visibility()?.unwrap_or_default())?;
    let wants_readme = input.flag("initialize_with_readme")? == Some(true);
    let branch = input.text("default_branch")?;

    let id = context.state.add_project(&path);
    context.state.project_mut(id).repository = Arc::default();
    if let Some(owner) = context.state.user_named(&home).map(|owner| owner.id) {
        context.state.grants.set_creator(Parent::Project(id), owner);
    }
    assign(context, id)?;
    if wants_readme {
        commits::add_readme(context, id, branch);
    }
    Ok(show(context, id, 201))
}

pub(super) fn update(context: &mut Context, id: u64) -> Result<Reply, Reply> {
    let project = Parent::Project(id);
    context.require_role(project, Role::Maintainer)?;
    let old = context.state.path_of(project);
    let segment = context.input.text("path")?.unwrap_or_else(|| leaf(&old).into());
    let path = require_free_path(context.state, home(&old), &segment, Some(project))?;
    if let Some(visibility) = context.input.visibility()? {
        context.require_role(project, Role::Owner)?;
        require_within_visibility(context.state, home(&old), visibility)?;
    }
    assign(context, id)?;
    context.state.move_project(&old, &path);
    Ok(show(context, id, 200))
}

/// The project's own members and shares go with it, and roles from its old groups do not.
pub(super) fn transfer(context: &mut Context, id: u64) -> Result<Reply, Reply> {
    let project = Parent::Project(id);
    context.require_role(project, Role::Owner)?;
    let home = namespace_path(context, &context.input.required("namespace")?, Role::Maintainer)?;
    let old = context.state.path_of(project);
    let path = require_free_path(context.state, &home, leaf(&old), None)?;
    context.state.move_project(&old, &path);
    cap_visibility(context.state, project);
    Ok(show(context, id, 200))
}

/// Returns the path of a group in which the caller has `role`, or of a personal namespace that the caller may use.
fn namespace_path(context: &Context, reference: &str, role: Role) -> Result<String, Reply> {
    let Context { state, caller, .. } = context;
    if let Some(group) = state.find("groups", reference).filter(|group| state.can_see(caller, *group)) {
        context.require_role(group, role)?;
        return Ok(state.path_of(group));
    }
    let user = state.find_user(reference).ok_or_else(|| not_found("Namespace"))?;
    let may_use = caller.acts_as_admin || caller.token.user == Some(user.id);
    if may_use && user.bot_of.is_none() { Ok(user.username.clone()) } else { Err(forbidden()) }
}

fn assign(Context { state, input, .. }: &mut Context, id: u64) -> Result<(), Reply> {
    if let Some(topics) = input.list("topics") {
        state.project_mut(id).topics = topics.into_iter().map(|topic| first_spelling(state, topic)).collect();
    }
    let project = state.project_mut(id);
    if let Some(name) = input.text("name")? {
        project.name = name;
    }
    project.description = input.text("description")?.or(project.description.take());
    project.visibility = input.visibility()?.unwrap_or(project.visibility);
    Ok(())
}

/// Topics that differ only in case are one topic.
fn first_spelling(state: &mut State, topic: String) -> String {
    state.topics.entry(topic.to_lowercase()).or_insert(topic).clone()
}
