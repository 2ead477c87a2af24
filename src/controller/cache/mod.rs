//! The informer cache: what the watches have shown of the cluster, with an index for each lookup that a reconciler
//! makes. Nothing here calls the API server. The watches in `cluster` fill the cache, and [`Cache`] is the place to
//! start reading.

mod compact_map;
mod decode;
mod drift_check_deadlines;
mod expectations;
mod gitops_objects;
mod index_keys;
mod indexed_store;
mod informer_cache;
mod object;
mod secret_values;
mod watch_health;

#[cfg(test)]
pub use self::decode::from_json;
pub use self::decode::{Decoded, GitOpsObject, MetadataOnly, core_resource};
pub use self::gitops_objects::{GitOpsSummaries, GitOpsWatch};
pub use self::index_keys::{IndexKey, ValueKind};
pub use self::indexed_store::{ChangeKind, SeenIn};
pub use self::informer_cache::{Cache, CachedSpec, candidate_connections};
pub use self::object::{Connection, Object, ResourceSpec, Set, Webhook};
pub use self::secret_values::{CachedValues, SourceVersion, ValueObject, ValueResult};
pub use self::watch_health::{SyncState, WatchScope};
