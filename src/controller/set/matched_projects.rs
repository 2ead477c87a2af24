//! The result of listing a Set's projects in GitLab, and what that result means for each of the Set's children.

use std::collections::{BTreeMap, BTreeSet};

use crate::api::{PROJECT_PATH, Placement};
use crate::controller::access::SessionError;
use crate::controller::cache::Webhook;
use crate::controller::connection_grants::Permit;
use crate::controller::queue::{Postponement, TOLERATED_FAILURES};
use crate::engine::sets::ProjectMatcher;
use crate::engine::{ResolvedScope, SyncError};
use crate::gitlab::Project;

/// A `Listing` is the result of one successful attempt to find the projects that a Set matches.
pub struct Listing {
    /// The place has two parts: the GitLab on which the listed project IDs are valid, and the Set's source of projects,
    /// such as a group, a user, or a kind of Argo CD or Flux object.
    pub place: Placement,
    /// These projects match the Set's selector, and its connection allows the Set to use them. The key is the project's
    /// ID. No other project's data is ever written to a Kubernetes object.
    pub projects: BTreeMap<u64, Project>,
    /// This maps each matching project's path to its ID, to find the new child that replaces an old one for the same
    /// path after the Set has moved to another GitLab. To save memory, it is empty when no child is to be deleted.
    pub ids_by_path: BTreeMap<String, u64>,
    /// These are the UIDs of the Set's children whose projects were each confirmed to match no longer. The Set deletes
    /// no other child.
    pub children_to_delete: BTreeSet<String>,
    /// These are the UIDs of the children that stay although their projects are not among the matching ones, because
    /// the Set may not or cannot tell whether those projects match. See [`Membership::Undetermined`].
    pub children_to_keep: BTreeSet<String>,
    /// Argo CD or Flux deploys from these repositories, but no GitLab project that the Set may use was found for them.
    /// Each repository's path, in lower case, maps to the error that says why.
    pub unresolved: BTreeMap<String, SyncError>,
    /// This is set if the lookup of one project failed with a transient error, so that the Set's projects are listed
    /// again soon.
    pub transient_error: Option<SyncError>,
}

impl Listing {
    pub fn new(
        place: Placement,
        projects: impl IntoIterator<Item = Project>,
        children_to_delete: BTreeSet<String>,
    ) -> Self {
        let projects = BTreeMap::from_iter(projects.into_iter().map(|project| (project.id, project)));
        let ids_by_path = if children_to_delete.is_empty() {
            BTreeMap::new()
        } else {
            projects.values().map(|project| (project.path.clone(), project.id)).collect()
        };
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

    /// Returns true if this result of listing the Set's projects says whether to keep or delete `child`. It may say
    /// nothing about a child that appeared after it was made, such as one that was restored from a backup.
    pub fn covers_child(&self, id: u64, child: &Webhook) -> bool {
        self.projects.contains_key(&id)
            || self.children_to_delete.contains(child.uid())
            || self.children_to_keep.contains(child.uid())
    }
}

/// `MatchedProjects` is what the operator currently knows about the projects that a Set matches.
pub enum MatchedProjects {
    /// The Set's projects have not been listed yet for its current selector on its current GitLab.
    NotListedYet,
    Listed(Box<Listing>),
    /// The Set's projects cannot be listed. The previous list is discarded, so that no child is created or deleted
    /// because of stale data.
    ListingFailed(SyncError),
    /// Listing the Set's projects failed because the connection is down, or with a transient error. No child is created
    /// or deleted until a listing succeeds. The Set's status does not show the error as long as the Set has a child for
    /// every project that it last matched.
    Postponed(SyncError),
}

impl MatchedProjects {
    /// Classifies the outcome of listing a Set's projects. An outage or a transient error is classed as `Postponed`,
    /// which the Set's status may leave out, only if `is_nothing_new` is true. The caller sets that flag if the Set's
    /// source of projects and its GitLab are the same as last time, and no Argo CD or Flux repository has been added
    /// since.
    pub fn after(listed: Result<Listing, SessionError>, is_nothing_new: bool, earlier_failures: u32) -> Self {
        let session_error = match listed {
            Ok(listing) => return Self::Listed(listing.into()),
            Err(session_error) => session_error,
        };
        let can_wait = match session_error.postponement() {
            Some(Postponement::Outage { .. } | Postponement::Rationed) => true,
            Some(Postponement::Transient { .. }) => earlier_failures < TOLERATED_FAILURES,
            None => false,
        };
        if can_wait && is_nothing_new {
            Self::Postponed(session_error.error)
        } else {
            Self::ListingFailed(session_error.error)
        }
    }

    /// Returns the error for which the Set's projects may have to be listed again before its `spec.interval` is over.
    /// That is either the error of the whole listing, or a transient error of one lookup in it.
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

/// A `Membership` says whether a project belongs to a Set.
#[derive(Debug, PartialEq)]
pub enum Membership {
    /// The project matches, so the Set should have a child for it.
    Matches,
    /// The Set may not or cannot tell whether the project matches: it is in the Set's group but outside the paths that
    /// the connection grants to the Set, or the repository that Argo CD or Flux names cannot be resolved. The project
    /// gets no new child. An existing child stays, and reports a missing grant in its own status.
    Undetermined,
    /// The project does not exist or no longer matches, so the Set's child for it is to be deleted.
    Gone,
}

/// Returns whether a project belongs to a Set that selects a group, a user or all projects. `project` is `None` if
/// GitLab did not find it.
pub fn membership(
    project: Option<&Project>,
    scope: &ResolvedScope,
    matcher: &ProjectMatcher,
    permit: &Permit,
) -> Membership {
    match project.filter(|project| scope.contains(project, true)) {
        // The Set's filters are not applied to a project outside the paths that the connection grants to the Set.
        // Otherwise a tenant could forge a child for a project ID, and learn the project's path by trying which filters
        // get that child deleted.
        Some(project) if !permit.allows(&project.path) => Membership::Undetermined,
        Some(project) if matcher.matches(scope, project) => Membership::Matches,
        _ => Membership::Gone,
    }
}

/// Returns the ID or path under which to look up the project of a Set's child on the GitLab at `gitlab_url`. An ID is
/// valid on one GitLab only, so the path is used for a child that was made for another GitLab.
pub fn reference_on(gitlab_url: &str, id: u64, child: &Webhook) -> Option<String> {
    if child.source_gitlab_url().is_none_or(|listed_on| listed_on == gitlab_url) {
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
        let matcher = ProjectMatcher::new(&selector).unwrap();
        let group = ResolvedScope::Group(Group { path: "acme".into(), ..Group::default() });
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
