//! Looks up the group that a Set takes its projects from, and checks that it is the one that the Set means and may use.

use super::pause::Stop;
use super::query::Query;
use super::scope::ResolvedScope;
use crate::api::{PathOrId, ProjectScope};
use crate::engine::{Reason, SyncError};
use crate::gitlab::{GitLabError, HookScope, Target};

pub async fn resolve_scope(query: &Query<'_>, scope: ProjectScope<'_>) -> Result<ResolvedScope, Stop> {
    match scope {
        ProjectScope::Group(reference) => {
            require_allowed_without_a_call(query, reference)?;
            let group = query.client.group_within_limit(reference).await?;
            if !query.permission.allows_some_within(&group.path) {
                return Err(query.permission.refusal().into());
            }
            if let Some(earlier) = query.earlier_namespace_id
                && earlier != group.id
                && is_in_use(query, earlier).await?
            {
                return Err(other_namespace_error("group", &group.path).into());
            }
            Ok(ResolvedScope::Group(group))
        }
        ProjectScope::User(reference) => {
            require_allowed_without_a_call(query, reference)?;
            Ok(ResolvedScope::User(reference.to_string()))
        }
        ProjectScope::All => Ok(ResolvedScope::All),
    }
}

/// Refuses a path that the Set may not use before GitLab is asked, so that a tenant cannot learn whether it exists.
fn require_allowed_without_a_call(query: &Query, reference: &PathOrId) -> Result<(), SyncError> {
    match Target::new(HookScope::Group, reference).path() {
        Some(path) if !query.permission.allows_some_within(path) => Err(query.permission.refusal()),
        Some(_) | None => Ok(()),
    }
}

/// Tells whether the group `id` still exists and is not being deleted.
async fn is_in_use(query: &Query<'_>, id: u64) -> Result<bool, GitLabError> {
    match query.client.look_up(&Target::new(HookScope::Group, id)).await {
        Ok(group) => Ok(!group.is_being_deleted),
        Err(GitLabError::ParentNotFound(_)) => Ok(false),
        Err(error) => Err(error),
    }
}

/// Returns the error for a Set whose group or user was renamed, and whose `path` another has taken since. To follow the
/// path would delete every hook, and send the Set's secrets to projects that nobody chose.
pub fn other_namespace_error(field: &str, path: &str) -> SyncError {
    Reason::Conflict.because(format!(
        "{path} now belongs to another {field} than the one whose projects the Set has, so no hook is made or deleted; \
         in projects.{field}, write the new path of the earlier one, or the ID of the one that is meant"
    ))
}
