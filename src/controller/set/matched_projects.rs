//! What is known of the projects that a Set matches, and what a listing means for each child.

use std::collections::{BTreeMap, BTreeSet};

use crate::api::{PROJECT_PATH, Placement};
use crate::controller::access::SessionError;
use crate::controller::cache::Webhook;
use crate::controller::grants::Permit;
use crate::controller::queue::{Postponement, TOLERATED_FAILURES};
use crate::engine::sets::Matcher;
use crate::engine::{ResolvedScope, SyncError};
use crate::gitlab::Project;

pub struct Listing {
    /// The GitLab that the IDs belong to, and the group, user or kind that is followed.
    pub place: Placement,
    /// Those that match and that the grant covers, by ID. Nothing else from GitLab reaches an object.
    pub projects: BTreeMap<u64, Project>,
    pub ids_by_path: BTreeMap<String, u64>,
    /// The UIDs of the children whose projects were each confirmed to match no longer. Only they are deleted.
    pub children_to_delete: BTreeSet<String>,
    /// The UIDs of those that are [`Membership::Undetermined`].
    pub children_to_keep: BTreeSet<String>,
    /// By path in lower case, the repositories that lead to no project which the Set may use.
    pub unresolved: BTreeMap<String, SyncError>,
    /// A look-up has failed in a way that may pass.
    pub transient_error: Option<SyncError>,
}

impl Listing {
    pub fn new(
        place: Placement,
        projects: impl IntoIterator<Item = Project>,
        children_to_delete: BTreeSet<String>,
    ) -> Self {
        let projects = BTreeMap::from_iter(projects.into_iter().map(|project| (project.id, project)));
        // Only a child that is to go has a successor to look for.
        let needed = projects.values().filter(|_| !children_to_delete.is_empty());
        let ids_by_path = needed.map(|project| (project.path.clone(), project.id)).collect();
        Self {
            place,
            projects,
            ids_by_path,
            children_to_delete,
            children_to_keep: BTreeSet::new(),
            unresolved: BTreeMap::new(),
            transient_error: None,
        }
    }

    /// False for a child that came after it, as a restored one can.
    pub fn covers_child(&self, id: u64, child: &Webhook) -> bool {
        self.projects.contains_key(&id)
            || self.children_to_delete.contains(child.uid())
            || self.children_to_keep.contains(child.uid())
    }
}

pub enum MatchedProjects {
    /// Nothing has been listed for this selector on this GitLab.
    NotListedYet,
    Listed(Box<Listing>),
    /// An earlier listing is of no use then: nothing is made or deleted on old news.
    ListingFailed(SyncError),
    /// The same, but the trouble is the connection's or may pass, so a Set that has all its children need not tell of it.
    Postponed(SyncError),
}

impl MatchedProjects {
    /// `is_nothing_new` if the Set's last listing was of this place, and no repository has come since.
    pub fn after(listed: Result<Listing, SessionError>, is_nothing_new: bool, earlier_failures: u32) -> Self {
        let session_error = match listed {
            Ok(listing) => return Self::Listed(listing.into()),
            Err(session_error) => session_error,
        };
        let can_wait = match session_error.postponement() {
            Some(Postponement::Outage { .. }) => true,
            Some(Postponement::Transient { .. }) => earlier_failures < TOLERATED_FAILURES,
            None => false,
        };
        if can_wait && is_nothing_new {
            Self::Postponed(session_error.error)
        } else {
            Self::ListingFailed(session_error.error)
        }
    }

    /// What calls for another try soon.
    pub fn retryable_error(&self) -> Option<&SyncError> {
        self.error().or_else(|| self.listing()?.transient_error.as_ref())
    }

    pub fn listing(&self) -> Option<&Listing> {
        if let Self::Listed(listing) = self { Some(listing) } else { None }
    }

    pub fn error(&self) -> Option<&SyncError> {
        if let Self::ListingFailed(error) | Self::Postponed(error) = self { Some(error) } else { None }
    }
}

#[derive(Debug, PartialEq)]
pub enum Membership {
    Matches,
    /// It is in the root and outside the grant. It gets no child, and one that it has stays and says so itself.
    /// The filters are not asked, or a tenant could spell out a path by seeing which of them delete a forged child.
    Undetermined,
    Gone,
}

pub fn membership(project: Option<&Project>, scope: &ResolvedScope, matcher: &Matcher, permit: &Permit) -> Membership {
    match project.filter(|project| scope.holds(project, true)) {
        Some(project) if !permit.allows(&project.path) => Membership::Undetermined,
        Some(project) if matcher.matches(scope, project) => Membership::Matches,
        _ => Membership::Gone,
    }
}

/// How to ask `gitlab_url` for a child's project. Its ID means something on one GitLab only, and its path on any.
pub fn reference_on(gitlab_url: &str, id: u64, child: &Webhook) -> Option<String> {
    if child.listed_on().is_none_or(|listed_on| listed_on == gitlab_url) {
        return Some(id.to_string());
    }
    child.annotation(PROJECT_PATH).map(Into::into)
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;
    use crate::gitlab::Group;

    #[test]
    fn only_the_group_and_the_grant_decide_about_a_project_outside_the_grant() {
        let selector = from_value(json!({"group": "acme", "exclude": ["**/old"]})).unwrap();
        let (matcher, group) =
            (Matcher::new(&selector).unwrap(), ResolvedScope::Group(Group { path: "acme".into(), ..Group::default() }));
        for (path, expected) in [
            (Some("acme/ours/shop"), Membership::Matches),
            (Some("acme/ours/old"), Membership::Gone),
            (Some("acme/theirs/vault"), Membership::Undetermined),
            (Some("acme/theirs/old"), Membership::Undetermined),
            (Some("other/shop"), Membership::Gone),
            (None, Membership::Gone),
        ] {
            let project = path.map(|path| Project { path: path.into(), ..Project::default() });
            assert_eq!(
                membership(project.as_ref(), &group, &matcher, &Permit::for_paths("acme/ours/**")),
                expected,
                "{path:?}"
            );
        }
    }
}
