//! Waiting longer after each failure.

use std::time::Duration;

use tokio::time::Instant;

use crate::controller::environment::Jitter;

#[derive(Clone, Copy)]
pub struct Backoff {
    pub first: Duration,
    pub factor: u32,
    pub longest: Duration,
}

impl Backoff {
    pub const fn doubling(first: Duration, longest: Duration) -> Self {
        Self { first, factor: 2, longest }
    }

    /// Up to a quarter less than the rule gives, and up to a tenth more than a server `retry_after` for.
    pub fn wait(self, earlier_failures: u32, retry_after: Option<Duration>, Jitter(jitter): Jitter) -> Duration {
        let exponential = self.first.saturating_mul(self.factor.saturating_pow(earlier_failures)).min(self.longest);
        let retry_after = retry_after.unwrap_or_default();
        exponential.mul_f64(1.0 - jitter / 4.0).max(retry_after.mul_f64(1.0 + jitter / 10.0))
    }
}

/// The failures in a row of one kind of call, and when it may be made again.
#[derive(Clone, Copy, Debug, Default)]
pub struct Retry {
    failures: u32,
    not_before: Option<Instant>,
}

impl Retry {
    /// The end of the wait, if that is still to come.
    pub fn waiting(&self, now: Instant) -> Option<Instant> {
        self.not_before.filter(|at| *at > now)
    }

    pub fn fail(&mut self, backoff: Backoff, retry_after: Option<Duration>, now: Instant, jitter: Jitter) -> Instant {
        let at = now + backoff.wait(self.failures, retry_after, jitter);
        *self = Self { failures: self.failures.saturating_add(1), not_before: Some(at) };
        at
    }
}
