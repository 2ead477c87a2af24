//! Keeps an object from following its connection to another GitLab instance that nobody chose for it. It does no I/O.
//!
//! A connection's URL can be edited, and a deleted GitLabConnection falls back to the ClusterGitLabConnection of the
//! same name. Either can lead an unchanged object to another GitLab, where a numeric ID means another project.

use crate::api::{ConnectionRef, Kind, Placement};
use crate::engine::{Reason, SyncError};

/// An `InstanceChange` says whether an object may use the GitLab address that its connection has now.
#[derive(Debug, PartialEq)]
pub enum InstanceChange {
    /// The connection's GitLab address has not changed, or the object can safely follow it to the new one.
    Harmless,
    /// The spec still names the numeric project or group ID that it used at `earlier_url`, but the connection has a new
    /// address. The ID could be anybody's project there, so the caller needs evidence that both addresses are the same
    /// GitLab.
    NeedsEvidence { earlier_url: String },
}

/// Compares `here`, the GitLab and the project or group that an object's spec leads to now, with the `earlier` places
/// where the object may have a hook, of which the last was confirmed most recently. Fails if the object's
/// GitLabConnection is gone and the fallback, a ClusterGitLabConnection, leads to another GitLab.
pub fn instance_change(
    reference: &ConnectionRef,
    here: &Placement,
    earlier: &[Placement],
) -> Result<InstanceChange, SyncError> {
    // If the user has pointed `connectionRef` at another connection, the move to another GitLab is intended. So only
    // the earlier places that were reached through the connection that it names now are checked.
    let on_other_gitlabs = Vec::from_iter(
        earlier.iter().filter(|place| names_connection_of(reference, place) && place.gitlab_url != here.gitlab_url),
    );

    let is_at_latest_gitlab = earlier.last().is_some_and(|latest| latest.gitlab_url == here.gitlab_url);
    if !uses_namespaced_connection(here)
        && !is_at_latest_gitlab
        && let Some(original) = on_other_gitlabs.iter().find(|place| uses_namespaced_connection(place))
    {
        return Err(Reason::ConnectionNotFound.because(format!(
            "{} is gone, and its fallback {} does not lead to {}; create the connection again, or set \
             connectionRef.kind to move to the other GitLab",
            original.connection, here.connection, original.gitlab_url
        )));
    }

    let Ok(id) = here.reference.parse::<u64>() else { return Ok(InstanceChange::Harmless) };
    let is_new_here = !earlier.iter().any(|place| place.is_same_place(here));
    let with_same_id = on_other_gitlabs.iter().find(|place| place.reference.parse() == Ok(id));
    Ok(match with_same_id {
        Some(place) if is_new_here => InstanceChange::NeedsEvidence { earlier_url: place.gitlab_url.clone() },
        _ => InstanceChange::Harmless,
    })
}

/// Returns true if a spec's `connectionRef` can mean the connection that is recorded in `placement`, a place where the
/// object has or may have a hook.
pub fn names_connection_of(reference: &ConnectionRef, placement: &Placement) -> bool {
    let used = placement.connection_ref();
    used.name == reference.name && used.kinds().any(|kind| reference.kinds().any(|meant| meant == kind))
}

pub fn uses_namespaced_connection(placement: &Placement) -> bool {
    placement.connection_ref().kinds().eq([Kind::GitLabConnection])
}

/// Returns the error for a spec whose numeric project or group ID was used on the GitLab at `earlier_url`, when the
/// connection now has another address and nothing shows that it leads to the same GitLab.
pub fn foreign_id_error(here: &Placement, earlier_url: &str) -> SyncError {
    Reason::Conflict.because(format!(
        "{} is an ID on {earlier_url}, and {} now leads to {}, where that ID may be somebody else's; write the full \
         path, or the ID on the new GitLab",
        here.reference, here.connection, here.gitlab_url
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn placement(connection: &str, gitlab_url: &str, reference: &str) -> Placement {
        Placement {
            connection: connection.into(),
            gitlab_url: gitlab_url.into(),
            reference: reference.into(),
            id: None,
            granted_path: None,
        }
    }

    #[test]
    fn only_an_edit_of_the_spec_sends_an_id_or_a_fallback_to_another_gitlab() {
        let default_ref = &ConnectionRef::default();
        let cluster_ref = &ConnectionRef { kind: Some("ClusterGitLabConnection".into()), ..ConnectionRef::default() };
        let other_ref = &ConnectionRef { kind: None, name: "other".into() };
        let own = |gitlab, reference| placement("GitLabConnection/default", gitlab, reference);
        let cluster = |gitlab, reference| placement("ClusterGitLabConnection/default", gitlab, reference);
        let other = |gitlab, reference| placement("GitLabConnection/other", gitlab, reference);
        let harmless = &Ok(InstanceChange::Harmless);
        let needs_evidence = &Ok(InstanceChange::NeedsEvidence { earlier_url: "A".into() });
        let refused = &Err(Reason::ConnectionNotFound);
        for (case, reference, earlier, here, expected) in [
            ("a new object", default_ref, vec![], cluster("B", "7"), harmless),
            ("a path follows the URL", default_ref, vec![own("A", "a/shop")], own("B", "a/shop"), harmless),
            ("an ID does not follow the URL", default_ref, vec![own("A", "7")], own("B", "7"), needs_evidence),
            ("a connection hides the cluster's", default_ref, vec![cluster("A", "7")], own("B", "7"), needs_evidence),
            ("the ID was edited", default_ref, vec![own("A", "7")], own("B", "9"), harmless),
            ("connectionRef was edited", other_ref, vec![own("A", "7")], other("B", "7"), harmless),
            ("evidence was found before", default_ref, vec![own("B", "7"), own("A", "7")], own("B", "7"), harmless),
            ("a fallback to the same GitLab", default_ref, vec![own("A", "7")], cluster("A", "7"), harmless),
            ("a fallback to another GitLab", default_ref, vec![own("A", "a/shop")], cluster("B", "a/shop"), refused),
            ("a fallback to another GitLab and ID", default_ref, vec![own("A", "7")], cluster("B", "9"), refused),
            ("the cluster's was asked for", cluster_ref, vec![own("A", "a/shop")], cluster("B", "a/shop"), harmless),
        ] {
            let found = instance_change(reference, &here, &earlier).map_err(|error| error.reason);
            assert_eq!(found, *expected, "{case}");
        }
    }
}
