//! What the watches have shown, indexed for each question that a reconciler asks. Nothing here calls the API server.

mod check_deadlines;
mod compact_map;
mod decode;
mod expectations;
mod gitops;
mod index;
mod object;
mod store;
mod stores;
mod value_cache;
mod watch_health;

#[cfg(test)]
pub use self::decode::from_json;
pub use self::decode::{Decoded, GitOpsObject, MetadataOnly, builtin};
pub use self::gitops::{GitOpsSummaries, GitOpsWatch};
pub use self::index::{IndexKey, ValueKind};
pub use self::object::{Connection, Object, Set, Webhook};
pub use self::store::ChangeKind;
pub use self::stores::{Cache, Cached, candidates};
pub use self::value_cache::{CachedValues, ValueObject};
pub use self::watch_health::{SyncState, WatchScope};
