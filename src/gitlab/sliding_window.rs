//! A sliding-window rate limiter, which allows a number of requests in any period of a given length.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

/// A `SlidingWindow` holds the times of the recent requests that count towards one limit, oldest first.
#[derive(Default)]
pub(super) struct SlidingWindow(VecDeque<Instant>);

impl SlidingWindow {
    /// Counts a request at `now`, if fewer than `limit` were counted in the last `period`. Otherwise it counts nothing,
    /// and returns the time until there is room for a request.
    pub fn try_acquire(&mut self, limit: usize, period: Duration, now: Instant) -> Result<(), Duration> {
        self.remove_expired(period, now);
        if self.0.len() >= limit
            && let Some(oldest) = self.0.front()
        {
            return Err(*oldest + period - now);
        }
        self.0.push_back(now);
        Ok(())
    }

    /// Forgets the requests that were made at least `period` ago.
    pub fn remove_expired(&mut self, period: Duration, now: Instant) {
        while self.0.front().is_some_and(|sent_at| now - *sent_at >= period) {
            self.0.pop_front();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
