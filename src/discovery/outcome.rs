//! What a search has found out about a Set's projects.

use std::collections::BTreeMap;

use super::membership::Membership;
use crate::engine::{Reason, SyncError};
use crate::gitlab::Project;

#[derive(Default)]
pub struct Outcome {
    /// These projects match the Set, and it may use them. The key is the project's ID.
    pub matching: BTreeMap<u64, Project>,
    /// These projects were seen and do not match. This is empty unless the query asks for them.
    pub not_matching: Vec<Project>,
    /// This says what is to become of each child, by its project's ID.
    pub children: BTreeMap<u64, Membership>,
    /// A child from another GitLab leaves if its project has another ID on this one. This maps the old ID to the new.
    pub successors: BTreeMap<u64, u64>,
    /// These paths, in lower case, may be those of matching projects, and get no hook because of the error. They are
    /// repositories that lead to no project which the Set may use, and new projects whose groups cannot be looked up.
    pub unresolved: BTreeMap<String, SyncError>,
    /// Argo CD or Flux names each matching project by these paths. The key is the project's ID.
    pub repositories: BTreeMap<u64, Vec<String>>,
    /// This is the ID of the Set's group, or of its user's namespace, if that is known.
    pub namespace_id: Option<u64>,
    /// This is true if GitLab's list had no project at all, matching or not.
    pub is_list_empty: bool,
    /// This is set if a lookup failed for a cause that can pass by itself, so that another search may do better.
    pub transient_error: Option<SyncError>,
}

impl Outcome {
    /// Returns what becomes of the child for the project `id`, whose project matches under the ID `found`. On another
    /// GitLab the two can differ, and the project then gets a new child in place of this one.
    pub(super) fn found_as(&mut self, id: u64, found: u64) -> Membership {
        if found == id {
            return Membership::Matches;
        }
        self.successors.insert(id, found);
        Membership::Left
    }

    pub(super) fn add_unresolved(&mut self, path: &str, error: SyncError) {
        self.unresolved.insert(path.to_lowercase(), error);
    }

    /// Keeps every child that would go. An unfinished search lets none go, so that whoever limits removals sees all of
    /// them together.
    pub(super) fn postpone_removals(&mut self) {
        self.not_matching.clear();
        for membership in self.children.values_mut().filter(|membership| membership.is_removal()) {
            *membership = Membership::Pending;
        }
    }

    /// Takes a project out of `matching` if its ID is that of a child which stays as it is. Such a child is from
    /// another GitLab, and must not be turned over to the unrelated project that has its ID on this one.
    pub(super) fn withhold_colliding_projects(&mut self) {
        for (id, membership) in &self.children {
            let stays_as_it_is = *membership != Membership::Matches && !membership.is_removal();
            if stays_as_it_is && let Some(project) = self.matching.remove(id) {
                let error = if *membership == Membership::Pending { waiting_error() } else { name_taken_error() };
                self.unresolved.insert(project.path.to_lowercase(), error);
            }
        }
    }
}

fn name_taken_error() -> SyncError {
    Reason::Conflict.because(
        "the child for this project would have the name of one from the Set's earlier GitLab, which has to stay for \
         now; see that child's status, or delete it",
    )
}

/// Returns the error to show for a path that has no hook yet because it waits to be looked up.
pub(super) fn waiting_error() -> SyncError {
    Reason::RateLimited.because("this waits for its turn to be looked up in GitLab")
}
