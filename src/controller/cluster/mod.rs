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

pub use self::api::{Failure, connect};
pub use self::events::Events;
pub use self::fence::Fence;
pub use self::lease::Elector;
pub use self::notice::Origin;
pub use self::objects::Objects;
pub use self::reporter::{Reporter, StatusRetry};
pub use self::secrets::Secrets;
pub use self::startup::Installation;
pub use self::wake::Wake;
pub use self::watches::Watches;
