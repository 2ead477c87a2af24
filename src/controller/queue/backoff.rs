//! Exponential back-off with jitter, for calls that are retried after they fail.

use std::time::Duration;

use tokio::time::Instant;

use crate::controller::injected_io::Jitter;

/// A `Backoff` is a rule for the wait before a retry. The wait starts at `first`, and is multiplied by `factor` after
/// each further failure, up to `longest`.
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

    /// Returns how long to wait before a retry. Jitter shortens the exponential wait by up to a quarter. If the server
    /// sent a `Retry-After`, the wait is at least that long, and jitter adds up to a tenth to it.
    pub fn wait(self, earlier_failures: u32, retry_after: Option<Duration>, Jitter(jitter): Jitter) -> Duration {
        let growth = self.factor.saturating_pow(earlier_failures);
        let exponential = self.first.saturating_mul(growth).min(self.longest);
        let own_wait = exponential.mul_f64(1.0 - jitter / 4.0);
        let server_wait = retry_after.unwrap_or_default().mul_f64(1.0 + jitter / 10.0);
        own_wait.max(server_wait)
    }
}

/// A `Retry` counts the consecutive failures of one kind of call, and holds the time before which that call must not be
/// made again.
#[derive(Clone, Copy, Debug, Default)]
pub struct Retry {
    failures: u32,
    not_before: Option<Instant>,
}

impl Retry {
    /// Returns the time at which the back-off ends, or `None` if the call may be made now.
    pub fn blocked_until(&self, now: Instant) -> Option<Instant> {
        self.not_before.filter(|at| *at > now)
    }

    /// Records one more failure, and returns the time at which the call may be made again.
    pub fn record_failure(
        &mut self,
        backoff: Backoff,
        retry_after: Option<Duration>,
        now: Instant,
        jitter: Jitter,
    ) -> Instant {
        let at = now + backoff.wait(self.failures, retry_after, jitter);
        *self = Self { failures: self.failures.saturating_add(1), not_before: Some(at) };
        at
    }
}
