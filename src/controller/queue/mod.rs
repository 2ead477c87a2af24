//! When work runs: the queue, each object's pace, and back-off. Nothing here knows a kind.

mod backoff;
mod enqueue_cause;
mod schedule;
mod sender;
mod state_map;
mod work_queue;
mod worker_pool;

pub use self::backoff::{Backoff, Retry};
pub use self::enqueue_cause::Cause;
pub use self::schedule::{Attempt, Postponement, Requeue, Schedule, TOLERATED_FAILURES};
pub use self::sender::QueueSender;
pub use self::state_map::StateMap;
pub use self::work_queue::{Dequeued, Queue, QueueRequest};
