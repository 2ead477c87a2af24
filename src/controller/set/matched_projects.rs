//! The result of listing a Set's projects in GitLab, and what that result means for each of the Set's children.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::api::{PROJECT_PATH, Placement, REPOSITORIES};
use crate::controller::access::SessionError;
use crate::controller::cache::Webhook;
use crate::controller::queue::{Postponement, TOLERATED_FAILURES};
use crate::discovery::{self, Membership, Outcome};
use crate::engine::SyncError;
use crate::gitlab::Project;

/// A `Listing` is the result of one successful attempt to find the projects that a Set matches.
pub struct Listing {
    /// The place has two parts: the GitLab on which the listed project IDs are valid, and the Set's source of projects,
    /// such as a group, a user, or a kind of Argo CD or Flux object.
    pub place: Placement,
    /// These projects match the Set's selector, and its connection allows the Set to use them. The key is the project's
    /// ID. No other project's data is ever written to a Kubernetes object.
    pub projects: BTreeMap<u64, Project>,
    /// After a move to another GitLab, this maps an old child's UID to the ID that its project has now.
    pub successors: BTreeMap<String, u64>,
    /// These are the UIDs of the children that are to go. The Set deletes no other child.
    pub children_to_delete: BTreeSet<String>,
    /// These are among `children_to_delete`, and go only because their projects cannot be seen. Their hooks must stay.
    pub unseen_children: BTreeSet<String>,
    /// These are the UIDs of the children that stay although their projects are not among the matching ones, because
    /// the Set may not or cannot tell whether those projects match.
    pub children_to_keep: BTreeSet<String>,
    /// These children are kept because a lookup has failed with this error. The key is the project's ID.
    pub doubts: BTreeMap<u64, SyncError>,
    /// This has, by project ID, the value of the annotation [`REPOSITORIES`]. It is empty without `deployedBy`.
    pub repositories: BTreeMap<u64, String>,
    /// These paths, in lower case, get no hook because of the error. See [`Outcome::unresolved`].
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
        Self {
            place,
            projects,
            successors: BTreeMap::new(),
            children_to_delete,
            unseen_children: BTreeSet::new(),
            children_to_keep: BTreeSet::new(),
            doubts: BTreeMap::new(),
            repositories: BTreeMap::new(),
            unresolved: BTreeMap::new(),
            transient_error: None,
        }
    }

    /// Turns the outcome of a search into decisions about the very `children` that it was given.
    pub fn of_outcome(place: Placement, outcome: Outcome, children: &BTreeMap<u64, Arc<Webhook>>) -> Self {
        let uids = |is_wanted: fn(&Membership) -> bool| {
            let wanted = children.iter().filter(|(id, _)| outcome.children.get(id).is_some_and(is_wanted));
            BTreeSet::from_iter(wanted.map(|(_, child)| child.uid().to_owned()))
        };
        let children_to_delete = uids(Membership::is_removal);
        let unseen_children = uids(|membership| *membership == Membership::Unseen);
        let children_to_keep = uids(|membership| *membership != Membership::Matches && !membership.is_removal());
        let successors =
            outcome.successors.iter().filter_map(|(id, new_id)| Some((children.get(id)?.uid().into(), *new_id)));
        let doubts = outcome.children.into_iter().filter_map(|(id, membership)| match membership {
            Membership::Doubtful(error) => Some((id, error)),
            _ => None,
        });
        Self {
            successors: successors.collect(),
            unseen_children,
            children_to_keep,
            doubts: doubts.collect(),
            repositories: outcome.repositories.into_iter().map(|(id, paths)| (id, paths.join(","))).collect(),
            unresolved: outcome.unresolved,
            transient_error: outcome.transient_error,
            ..Self::new(
                Placement { id: outcome.namespace_id, ..place },
                outcome.matching.into_values(),
                children_to_delete,
            )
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

/// Returns what a search for a Set's projects needs to know about each of its children. `gitlab_url` is the address of
/// the GitLab that is searched.
pub fn describe_children<'a>(children: &'a BTreeMap<u64, Arc<Webhook>>, gitlab_url: &str) -> discovery::Children<'a> {
    let describe = |child: &'a Webhook| discovery::Child {
        path: child.annotation(PROJECT_PATH),
        other_gitlab: child.source_gitlab_url().filter(|listed_on| listed_on != gitlab_url),
        repositories: child.annotation(REPOSITORIES).map(|paths| paths.split_terminator(',').collect()),
    };
    children.iter().map(|(id, child)| (*id, describe(child))).collect()
}
