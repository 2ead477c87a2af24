//! When work runs: the queue, each object's pace, and back-off. Nothing here knows a kind.

mod backoff;
mod cause;
mod line;
mod memories;
mod pace;
mod queue;
mod triggers;

pub use self::backoff::{Backoff, Retry};
pub use self::cause::Cause;
pub use self::memories::StateMap;
pub use self::pace::{Attempt, Postponement, Requeue, Schedule, TOLERATED_FAILURES, digest};
pub use self::queue::{Dequeued, Queue, QueueRequest};
pub use self::triggers::QueueSender;
