//! What the watches have shown, indexed for each question that a reconciler asks. Nothing here calls the API server.

mod births;
mod checks;
mod coverage;
mod feeds;
mod grants;
mod object;
mod pairs;
mod reach;
mod sessions;
mod store;
mod topics;
mod values;
mod view;
mod wire;

pub use self::coverage::{SyncState, WatchScope};
pub use self::feeds::{GitOpsSummaries, GitOpsWatch};
pub use self::grants::{LastSeenPath, Permit};
pub use self::object::{Connection, Object, Set, Webhook};
pub use self::reach::{Outage, suggests_outage};
pub use self::sessions::{Session, Sessions};
pub use self::store::ChangeKind;
pub use self::topics::{IndexKey, ValueKind};
pub use self::values::{CachedValues, ValueObject};
pub use self::view::{Cache, Cached, candidates};
#[cfg(test)]
pub use self::wire::from_json;
pub use self::wire::{Decoded, GitOpsObject, MetadataOnly, builtin};
