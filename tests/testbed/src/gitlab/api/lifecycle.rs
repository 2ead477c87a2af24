//! Archiving, deleting and restoring, which work alike for projects and groups.

use super::{Context, groups, projects};
use crate::gitlab::{GroupState, Parent, Reply, Role, State, message};

pub(super) fn set_archived(context: &mut Context, parent: Parent, is_archived: bool) -> Result<Reply, Reply> {
    context.require_role(parent, Role::Owner)?;
    context.state.set_archived(&context.state.path_of(parent), is_archived);
    Ok(show(context, parent, if let Parent::Group(_) = parent { 200 } else { 201 }))
}

pub(super) fn delete(context: &mut Context, parent: Parent) -> Result<Reply, Reply> {
    context.require_role(parent, Role::Owner)?;
    let state = &mut *context.state;
    let (path, noun) = (state.path_of(parent), parent.noun());
    // Before 18.0 only a licensed instance delays deletion.
    let is_delayed = state.settings.version >= (18, 0) || state.settings.group_hooks_licensed;
    if context.input.flag("permanently_remove")? == Some(true) {
        if !path.contains('/') {
            return Err(message(400, "`permanently_remove` option is only available for subgroups."));
        }
        if !is_marked(state, parent) {
            return Err(message(400, format!("The {noun} must be marked for deletion first.")));
        }
        if context.input.text("full_path")?.as_ref() != Some(&path) {
            return Err(message(
                400,
                format!("`full_path` is incorrect. You must enter the complete path for the {noun}."),
            ));
        }
        state.remove_with_contents(parent);
    } else if !is_delayed {
        state.remove_with_contents(parent);
    } else if is_marked(state, parent) {
        return Err(message(400, format!("The {noun} has already been marked for deletion")));
    } else {
        state.mark_for_deletion(&path);
    }
    Ok(message(202, "202 Accepted"))
}

pub(super) fn restore(context: &mut Context, parent: Parent) -> Result<Reply, Reply> {
    context.require_role(parent, Role::Owner)?;
    if !is_marked(context.state, parent) {
        return Err(message(400, format!("The {} has not been marked for deletion", parent.noun())));
    }
    context.state.restore(&context.state.path_of(parent));
    Ok(show(context, parent, 201))
}

fn is_marked(state: &State, parent: Parent) -> bool {
    match parent {
        Parent::Project(id) => state.projects[&id].marked_for_deletion,
        _ => state.group_is(&state.path_of(parent), GroupState::MarkedForDeletion),
    }
}

fn show(context: &Context, parent: Parent, status: u16) -> Reply {
    match parent {
        Parent::Project(id) => projects::show(context, id, status),
        _ => groups::show(context, parent.id(), status),
    }
}
