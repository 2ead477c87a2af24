//! The wall clock, which a simulation can tie to tokio's paused one.

use std::cell::Cell;

use jiff::Timestamp;
use tokio::time::Instant;

thread_local! {
    static ANCHOR: Cell<Option<(Instant, Timestamp)>> = const { Cell::new(None) };
}

/// On this thread it is `now` from here on, plus the time that passes for tokio.
pub fn anchor(now: Timestamp) {
    ANCHOR.set(Some((Instant::now(), now)));
}

pub fn now() -> Timestamp {
    ANCHOR.get().map_or_else(Timestamp::now, |(instant, then)| then + instant.elapsed())
}
