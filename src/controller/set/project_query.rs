//! What a listing is of.

use std::sync::Arc;

use crate::api::Placement;
use crate::controller::access::{InstanceChange, Session};
use crate::controller::grants::Permit;
use crate::controller::hash::{RepositoriesHash, SelectorHash};
use crate::engine::gitops::DeployedRepositories;

pub struct ProjectQuery {
    pub id: QueryId,
    pub session: Arc<Session>,
    pub permit: Permit,
    pub place: Placement,
    pub instance_change: InstanceChange,
    /// `None` but for `deployedBy`.
    pub deployed: Option<DeployedRepositories>,
}

/// A listing that answered another question is never used.
#[derive(Clone, Copy, PartialEq, Hash)]
pub struct QueryId {
    /// A digest of the Set, its selector, its GitLab and its grants.
    pub selector_hash: SelectorHash,
    /// A digest of the repositories, which change far more often.
    pub repositories: RepositoriesHash,
}
