//! What the watches have shown, indexed for each question that a reconciler asks. Nothing here calls the API server.

mod check_deadlines;
mod circuit_breaker;
mod compact_map;
mod decode;
mod expectations;
mod gitops;
mod grants;
mod index;
mod object;
mod session;
mod store;
mod stores;
mod value_cache;
mod watch_health;

pub use self::circuit_breaker::{Outage, suggests_outage};
#[cfg(test)]
pub use self::decode::from_json;
pub use self::decode::{Decoded, GitOpsObject, MetadataOnly, builtin};
pub use self::gitops::{GitOpsSummaries, GitOpsWatch};
pub use self::grants::{LastSeenPath, Permit};
pub use self::index::{IndexKey, ValueKind};
pub use self::object::{Connection, Object, Set, Webhook};
pub use self::session::{Session, Sessions};
pub use self::store::ChangeKind;
pub use self::stores::{Cache, Cached, candidates};
pub use self::value_cache::{CachedValues, ValueObject};
pub use self::watch_health::{SyncState, WatchScope};
