//! Decides whether a Set may act on projects that it found through another connection than last time, when nobody has
//! written that change in its spec. It does no I/O.
//!
//! A `connectionRef` with no `kind` means the namespace's GitLabConnection, or else the ClusterGitLabConnection of that
//! name. Deleting or creating the former thus changes the token, and with it the projects that can be seen.

use crate::api::{Placement, ProjectScope, ProjectSource, ProjectWebhookSetSpec};
use crate::controller::access::{names_connection_of, uses_namespaced_connection};
use crate::engine::{Reason, SyncError};

/// Returns the connection to record in the Set's status for a listing that was made at `here`. Fails if the listing
/// `changes_children` and may not.
///
/// A Set over all projects never takes the other connection on, because its token is what selects its projects. Any
/// other Set takes on a new connection of its namespace at once, and a fallback to the cluster's as soon as that shows
/// the projects which the Set already has.
pub fn connection_to_record<'a>(
    spec: &ProjectWebhookSetSpec,
    last: Option<&'a Placement>,
    here: &'a Placement,
    changes_children: bool,
) -> Result<&'a str, SyncError> {
    let reference = spec.connection_ref.clone().unwrap_or_default();
    let is_unwritten_change = |last: &&Placement| {
        last.connection != here.connection
            && last.gitlab_url == here.gitlab_url
            && names_connection_of(&reference, last)
    };
    let Some(last) = last.filter(is_unwritten_change) else { return Ok(&here.connection) };
    let is_over_all = matches!(spec.projects.source(), Ok(ProjectSource::Listed(ProjectScope::All)));
    if !is_over_all && (uses_namespaced_connection(here) || !changes_children) {
        return Ok(&here.connection);
    }
    if !changes_children {
        return Ok(&last.connection);
    }
    Err(Reason::ConnectionNotFound.because(format!(
        "the Set's projects were found through {}, and connectionRef now leads to {}, which shows others, so no hook is \
         made or deleted; undo that change of connection, or set connectionRef.kind to the one that is meant",
        last.connection, here.connection
    )))
}
