//! Tells a project or group that is being deleted from one that was renamed.
//!
//! GitLab deletes a project or group by renaming it, and removes it weeks later. Meanwhile its ID and its hooks answer
//! as before, and its old path redirects to it until another project takes that path. Only a lookup shows the
//! difference.

use super::{Reason, SyncError, SyncErrorKind};
use crate::gitlab::{GitLabError, HookScope, Hooks};

/// Looks up the project or group of `hooks`, and fails if it or a group above it is marked for deletion. Returns its
/// current path, or `None` if the API token may manage its hooks but not read the project or group itself. The
/// instance, which holds the system hooks, has no path and is never deleted, so it gives `None` too.
pub async fn require_not_being_deleted(hooks: &Hooks) -> Result<Option<String>, SyncError> {
    let scope = hooks.target().scope;
    if scope == HookScope::Instance {
        return Ok(None);
    }
    let parent = match hooks.client().look_up(hooks.target()).await {
        Ok(parent) => parent,
        Err(GitLabError::Forbidden(_) | GitLabError::NotGranted(_)) => return Ok(None),
        Err(error) => return Err(error.into()),
    };
    if !parent.is_being_deleted {
        return Ok(Some(parent.path));
    }
    let reason = if scope == HookScope::Group { Reason::GroupNotFound } else { Reason::ProjectNotFound };
    let message = format!(
        "the {scope} is being deleted: it, or a group above it, is marked for deletion; restore it, or make a new \
         {scope} at the path that the spec gives"
    );
    Err(SyncError { kind: Some(SyncErrorKind::BeingDeleted), ..reason.because(message) })
}
