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
pub use self::memories::Memories;
pub use self::pace::{Call, MISHAPS_BORNE, Next, Pace, Postponement, digest};
pub use self::queue::{Queue, Request, Turn};
pub use self::triggers::Triggers;
