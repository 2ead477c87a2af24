//! The only code that calls the Kubernetes API server: the checks at startup, the watches, reads and writes of objects,
//! Events, and leader election.

mod api_error;
mod call_limit;
mod client;
mod enqueue;
mod event_batches;
mod event_target;
mod events;
mod gitops_watches;
mod leader_election;
mod leader_write_fence;
mod lease_expiry;
mod lease_names;
mod object_client;
mod startup;
mod status_writer;
mod streamed_list;
mod value_source_reader;
mod watch_retry;
mod watches;

pub use self::api_error::ApiServerError;
pub use self::call_limit::CallLimit;
pub use self::client::connect;
pub use self::enqueue::Enqueuer;
pub use self::event_target::EventTarget;
pub use self::events::Events;
pub use self::leader_election::LeaderElector;
pub use self::leader_write_fence::Fence;
pub use self::object_client::ObjectClient;
pub use self::startup::Installation;
pub use self::status_writer::{StatusRetry, StatusWriter};
pub use self::value_source_reader::SecretReader;
pub use self::watches::Watches;
