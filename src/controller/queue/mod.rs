//! This module decides when work runs: it has the work queue, each object's schedule of calls to GitLab, and back-off.
//! It takes the place of kube's `scheduler` and client-go's workqueue, and knows no resource kind.

mod backoff;
mod enqueue_cause;
mod schedule;
mod sender;
mod shared_slots;
mod state_between_reconciles;
mod work_queue;
mod worker_pool;

pub use self::backoff::{Backoff, Retry};
pub use self::enqueue_cause::Cause;
pub use self::schedule::{Attempt, Postponement, Requeue, Schedule, TOLERATED_FAILURES};
pub use self::sender::QueueSender;
pub use self::shared_slots::{SharedSlots, Shares};
pub use self::state_between_reconciles::StateMap;
pub use self::work_queue::{Dequeued, Queue, QueueRequest, TaskClass};
