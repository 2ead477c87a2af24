//! When work runs: the queue, each object's pace, and back-off. Nothing here knows a kind.

mod backoff;
mod memories;
mod pace;
mod queue;
mod triggers;

pub use self::backoff::{Backoff, Retry};
pub use self::memories::Memories;
pub use self::pace::{Call, Next, Pace, digest};
pub use self::queue::Queue;
pub use self::triggers::Triggers;
