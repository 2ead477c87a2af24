//! Deliveries: what causes one, the queue, what is sent, and the log.

mod attempt;
mod event;
mod jobs;
mod log;
mod payloads;
mod ruby_uri;
mod template;
mod triggers;
mod wire;

pub use self::attempt::{Delivery, Logging, write_due_log_entries};
pub use self::event::Event;
pub(super) use self::jobs::start_workers;
pub use self::jobs::{DeliveryQueue, FinishedJob, JobOutcome, Queued, Sent, enqueue, enqueue_push};
pub use self::log::{LogEntry, list};
pub use self::payloads::system_sample;
pub use self::triggers::{Trigger, of_resend, of_system_hook_test, of_test};
pub use self::wire::Receivers;
