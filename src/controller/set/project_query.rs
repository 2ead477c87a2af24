//! The inputs with which GitLab is asked for a Set's projects, and an ID that tells whether those inputs have changed.

use std::sync::Arc;

use crate::api::Placement;
use crate::controller::access::{InstanceChange, Session};
use crate::controller::change_hashes::{ListHash, RepositoriesHash, SelectorHash};
use crate::controller::connection_grants::Permit;
use crate::discovery::Permission;
use crate::engine::SyncError;
use crate::engine::argocd_flux_objects::DeployedRepositories;

/// A `ProjectQuery` holds what is needed to list a Set's projects in GitLab, besides the Set's `spec.projects`.
pub struct ProjectQuery {
    pub id: QueryId,
    pub session: Arc<Session>,
    /// This says which project paths the Set may use. A ClusterGitLabConnection limits them in its `spec.grants`.
    pub permit: Permit,
    /// The place says where the projects are listed, and is recorded in the Set's `status.listing`. It names the Set's
    /// connection, that connection's GitLab, and a group, a user, or a kind of Argo CD or Flux object.
    pub place: Placement,
    /// This is where the Set's projects were last listed, if that is known.
    pub last_place: Option<Placement>,
    /// This says whether the connection has a new address that must be shown to lead to the same GitLab as the old one,
    /// because the Set names its group or user by a numeric ID.
    pub instance_change: InstanceChange,
    /// These are the repositories that Argo CD or Flux deploys from in the Set's namespace. Only a Set with
    /// `deployedBy` has them.
    pub deployed: Option<DeployedRepositories>,
}

impl ProjectQuery {
    /// Returns a hash that is equal for Sets which read the same list of projects with the same credentials.
    pub fn list_hash(&self) -> ListHash {
        ListHash::of((self.session.revision, &self.place.reference))
    }

    /// Returns where the Set's projects were last listed, if that was the same group or user on the same GitLab.
    pub fn last_place_if_same(&self) -> Option<&Placement> {
        let is_same =
            |last: &&Placement| last.gitlab_url == self.place.gitlab_url && last.reference == self.place.reference;
        self.last_place.as_ref().filter(is_same)
    }
}

impl Permission for Permit {
    fn allows(&self, path: &str) -> bool {
        Permit::allows(self, path)
    }

    fn allows_some_within(&self, path: &str) -> bool {
        self.could_match_within(path)
    }

    fn refusal(&self) -> SyncError {
        self.not_permitted_error()
    }
}

/// A `QueryId` holds hashes of the inputs with which a Set's projects are listed. A list of projects is used only while
/// the Set's [`ProjectQuery`] still has the ID that the list was made for.
#[derive(Clone, Copy, PartialEq, Hash)]
pub struct QueryId {
    pub selector_hash: SelectorHash,
    /// This is a hash of the repositories that Argo CD or Flux deploys from. It is kept apart from `selector_hash`
    /// because the repositories change far more often than the Set's selector, and a change to them must not discard
    /// the cached answers about which GitLab project each repository is.
    pub repositories: RepositoriesHash,
}
