//! What the watches have shown, indexed for each question that a reconciler asks. Nothing here calls the API server.

mod check_deadlines;
mod compact_map;
mod decode;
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
pub use self::indexed_store::ChangeKind;
pub use self::informer_cache::{Cache, CachedSpec, candidates};
pub use self::object::{Connection, Object, ResourceSpec, Set, Webhook};
pub use self::secret_values::{CachedValues, ValueObject};
pub use self::watch_health::{SyncState, WatchScope};
