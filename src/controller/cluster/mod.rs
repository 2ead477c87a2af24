//! The only code that calls the API server: the start, watches, reads, writes, Events and the Lease.

mod api;
mod events;
mod feeds;
mod fence;
mod follow;
mod lease;
mod notice;
mod objects;
mod reporter;
mod secrets;
mod startup;
mod succession;
mod wake;
mod watches;

pub use self::api::{ApiServerError, connect};
pub use self::events::Events;
pub use self::fence::Fence;
pub use self::lease::LeaderElector;
pub use self::notice::EventTarget;
pub use self::objects::ObjectClient;
pub use self::reporter::{StatusRetry, StatusWriter};
pub use self::secrets::SecretReader;
pub use self::startup::Installation;
pub use self::wake::Enqueuer;
pub use self::watches::Watches;
