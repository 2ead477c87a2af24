//! The reconciler of GitLabConnections and ClusterGitLabConnections. It checks that GitLab accepts each connection's
//! token, probes GitLab during an outage, and writes the connection's status.

mod reconcile;
mod shard_report_state;
mod status;

pub use self::reconcile::Reconciler;
