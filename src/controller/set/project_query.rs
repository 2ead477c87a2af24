//! The inputs of one listing of a Set's projects, and the ID that tells whether they have changed.

use std::sync::Arc;

use crate::api::Placement;
use crate::controller::access::{InstanceChange, Session};
use crate::controller::grants::Permit;
use crate::controller::hash::{RepositoriesHash, SelectorHash};
use crate::engine::argocd_flux_objects::DeployedRepositories;

/// A `ProjectQuery` holds what a listing of a Set's projects needs besides the Set's selector.
pub struct ProjectQuery {
    pub id: QueryId,
    pub session: Arc<Session>,
    /// The permit says which project paths the connection's grants allow the Set to use.
    pub permit: Permit,
    /// The placement names the connection, its GitLab, and the group, user or GitOps kind that the Set selects.
    pub place: Placement,
    /// This says whether the listing must show that the connection's new address still leads to the same GitLab.
    pub instance_change: InstanceChange,
    /// These are the repositories that the namespace deploys from. Only a Set with `deployedBy` has them.
    pub deployed: Option<DeployedRepositories>,
}

/// A `QueryId` identifies a [`ProjectQuery`]. A listing is used only while the Set's query has the ID that the listing
/// was made for.
#[derive(Clone, Copy, PartialEq, Hash)]
pub struct QueryId {
    pub selector_hash: SelectorHash,
    /// The `deployedBy` repositories have a hash of their own, because they change far more often than the selector,
    /// and a change to them does not invalidate the cached lookups.
    pub repositories: RepositoriesHash,
}
