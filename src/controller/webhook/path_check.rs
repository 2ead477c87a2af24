//! Decides how a sync finds out whether the hook's project or group has been renamed or marked for deletion.
//!
//! A webhook addresses its project by ID, and replies by ID show neither. So a sync that lists the hooks asks by the
//! project's path instead, at no extra cost. Only if that path no longer leads straight to the project is the project
//! looked up.

use crate::engine::Reason;

/// A `PathCheck` is what a sync does to confirm the path of its project or group.
#[derive(Debug, PartialEq)]
pub enum PathCheck<'a> {
    Skip,
    /// If the sync lists the hooks, it asks by this path.
    ListBy(&'a str),
    /// The sync starts with a lookup of the project or group.
    LookUp,
    /// The sync reads the hooks by ID, and looks the project or group up if that works. While GitLab refuses access,
    /// this keeps each retry from asking twice.
    LookUpAfterReading,
}

/// `PathFacts` holds what is known of a webhook's project or group before a sync.
#[derive(Clone, Copy, Default)]
pub struct PathFacts<'a> {
    /// An earlier sync has found the project or group, so this one addresses it by its ID.
    pub was_found: bool,
    /// A Set's child needs no check, because the Set follows its projects by listing them.
    pub is_child: bool,
    /// This is `None` if the spec gives a numeric ID.
    pub spec_path: Option<&'a str>,
    /// This is the path that an earlier lookup found, if that differs from the spec's.
    pub current_path: Option<&'a str>,
    /// The namespace may still use the path that the project or group had when it last passed the connection's grants.
    pub is_last_path_granted: bool,
    /// Grants limit the namespace, and the status does not say that the project or group has ever passed them.
    pub is_unchecked: bool,
    pub is_requested: bool,
    pub not_ready_reason: Option<Reason>,
}

pub fn decide(facts: PathFacts<'_>) -> PathCheck<'_> {
    if !facts.was_found || facts.is_child {
        return PathCheck::Skip;
    }
    // After a restore without status, the project may be one that has been marked for deletion since.
    if facts.is_unchecked && facts.spec_path.is_some() {
        return PathCheck::LookUp;
    }
    if !facts.is_last_path_granted {
        return PathCheck::Skip;
    }
    match (facts.spec_path, facts.not_ready_reason) {
        // The path of a project that is marked for deletion may be outside the grants, which ends a sync before it
        // lists anything.
        (Some(_), Some(Reason::NotPermitted)) => PathCheck::LookUp,
        (_, Some(Reason::ProjectNotFound | Reason::GroupNotFound | Reason::Unauthorized)) => {
            PathCheck::LookUpAfterReading
        }
        (Some(path), _) => PathCheck::ListBy(facts.current_path.unwrap_or(path)),
        // No other project can take over a numeric ID, so routine checks spend no request on one.
        (None, _) if facts.is_requested => PathCheck::LookUp,
        (None, _) => PathCheck::Skip,
    }
}

#[cfg(test)]
mod tests {
    use super::PathCheck::*;
    use super::*;

    #[test]
    fn only_a_webhook_with_reason_for_doubt_spends_a_request() {
        let by_id = PathFacts { was_found: true, is_last_path_granted: true, ..PathFacts::default() };
        let by_path = PathFacts { spec_path: Some("a/b"), ..by_id };
        let not_permitted = PathFacts { not_ready_reason: Some(Reason::NotPermitted), ..by_path };
        for (facts, expected) in [
            (by_path, ListBy("a/b")),
            (PathFacts { is_requested: true, ..by_path }, ListBy("a/b")),
            (PathFacts { current_path: Some("a/c"), ..by_path }, ListBy("a/c")),
            (PathFacts { was_found: false, ..by_path }, Skip),
            (not_permitted, LookUp),
            (PathFacts { is_last_path_granted: false, ..not_permitted }, Skip),
            (PathFacts { is_last_path_granted: false, is_unchecked: true, ..by_path }, LookUp),
            (by_id, Skip),
            (PathFacts { is_requested: true, ..by_id }, LookUp),
            (PathFacts { is_requested: true, is_child: true, ..by_id }, Skip),
            (PathFacts { not_ready_reason: Some(Reason::ProjectNotFound), ..by_id }, LookUpAfterReading),
            (PathFacts { not_ready_reason: Some(Reason::Unauthorized), ..by_path }, LookUpAfterReading),
        ] {
            assert_eq!(decide(facts), expected);
        }
    }
}
