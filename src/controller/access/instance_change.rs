//! Whether the GitLab that a connection leads to now is one that somebody sent an object to. Pure.

use crate::api::{ConnectionRef, Kind, Placement};
use crate::engine::{Reason, SyncError};

#[derive(Debug, PartialEq)]
pub enum InstanceChange {
    Harmless,
    /// The spec names an ID that it had at this address, and has not changed; the connection has. At the new address
    /// the ID can be anybody's, so it takes evidence that this is the same GitLab under another name.
    NeedsEvidence {
        earlier_url: String,
    },
}

/// `earlier` are the places that the object has been at, the latest confirmed one last.
pub fn instance_change(
    reference: &ConnectionRef,
    here: &Placement,
    earlier: &[Placement],
) -> Result<InstanceChange, SyncError> {
    let is_still_meant = |place: &&Placement| {
        let used = place.connection_ref();
        used.name == reference.name && used.kinds().any(|kind| reference.kinds().any(|meant| meant == kind))
    };
    let left =
        Vec::from_iter(earlier.iter().filter(is_still_meant).filter(|place| place.gitlab_url != here.gitlab_url));
    let is_own = |place: &Placement| place.connection_ref().kinds().eq([Kind::GitLabConnection]);
    let is_at_home = earlier.last().is_some_and(|latest| latest.gitlab_url == here.gitlab_url);
    if let Some(home) = left.iter().find(|place| is_own(place) && !is_own(here) && !is_at_home) {
        return Err(Reason::ConnectionNotFound.because(format!(
            "{} is gone, and {} is another GitLab than {}; create it again, or to move there set connectionRef.kind",
            home.connection, here.connection, home.gitlab_url
        )));
    }
    let is_new_here = !earlier.iter().any(|place| place.is_same_place(here));
    let id = here.reference.parse::<u64>().ok();
    let with_same_id = left.iter().find(|place| id.is_some() && place.reference.parse().ok() == id);
    Ok(match with_same_id {
        Some(place) if is_new_here => InstanceChange::NeedsEvidence { earlier_url: place.gitlab_url.clone() },
        _ => InstanceChange::Harmless,
    })
}

/// For an ID at a new address, when GitLab there shows no sign of being the same.
pub fn foreign_id(here: &Placement, earlier_url: &str) -> SyncError {
    Reason::Conflict.because(format!(
        "{} is an ID on {earlier_url}, and {} now leads to {}, where it may be somebody else's; write the full path, or \
         the ID that it has there",
        here.reference, here.connection, here.gitlab_url
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From `own|lent|other GITLAB REFERENCE`.
    fn place(text: &str) -> Placement {
        let [way, gitlab, reference] = text.split(' ').collect::<Vec<_>>()[..] else { panic!("{text}") };
        let connection = match way {
            "own" => "GitLabConnection/default",
            "lent" => "ClusterGitLabConnection/default",
            _ => "GitLabConnection/other",
        };
        Placement {
            connection: connection.into(),
            gitlab_url: gitlab.into(),
            reference: reference.into(),
            id: None,
            granted_path: None,
        }
    }

    #[test]
    fn only_an_edit_of_the_spec_sends_an_id_or_a_fallback_to_another_gitlab() {
        let by_default = &ConnectionRef::default();
        let lent = &ConnectionRef { kind: Some("ClusterGitLabConnection".into()), ..ConnectionRef::default() };
        let other = &ConnectionRef { kind: None, name: "other".into() };
        for (case, reference, earlier, here, expected) in [
            ("a new object", by_default, vec![], "lent B 7", "clear"),
            ("a path follows the URL", by_default, vec!["own A acme/shop"], "own B acme/shop", "clear"),
            ("an ID does not", by_default, vec!["own A 7"], "own B 7", "needs evidence"),
            ("nor a connection that hides the cluster's", by_default, vec!["lent A 7"], "own B 7", "needs evidence"),
            ("the ID was edited", by_default, vec!["own A 7"], "own B 9", "clear"),
            ("connectionRef was edited", other, vec!["own A 7"], "other B 7", "clear"),
            ("the evidence was found before", by_default, vec!["own B 7", "own A 7"], "own B 7", "clear"),
            ("a fallback to the same GitLab", by_default, vec!["own A 7"], "lent A 7", "clear"),
            ("a fallback to another", by_default, vec!["own A acme/shop"], "lent B acme/shop", "ConnectionNotFound"),
            ("the same, with another project", by_default, vec!["own A 7"], "lent B 9", "ConnectionNotFound"),
            ("the cluster's was asked for", lent, vec!["own A acme/shop"], "lent B acme/shop", "clear"),
        ] {
            let found = match instance_change(reference, &place(here), &Vec::from_iter(earlier.into_iter().map(place)))
            {
                Ok(InstanceChange::Harmless) => "clear",
                Ok(InstanceChange::NeedsEvidence { .. }) => "needs evidence",
                Err(error) => error.reason.into(),
            };
            assert_eq!(found, expected, "{case}");
        }
    }
}
