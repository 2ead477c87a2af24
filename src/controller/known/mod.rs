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

pub use self::coverage::{Scope, Sight};
pub use self::feeds::{Feed, GitOpsSummaries};
pub use self::grants::{LastSeenPath, Permit};
pub use self::object::{Connection, Object, Set, Webhook};
pub use self::reach::{Outage, suggests_outage};
pub use self::sessions::{Session, Sessions};
pub use self::store::News;
pub use self::topics::{Holder, Topic};
pub use self::values::{Contents, Source};
pub use self::view::{Known, Stored, candidates};
#[cfg(test)]
pub use self::wire::from_json;
pub use self::wire::{GitOpsObject, Served, Stamp, builtin};
