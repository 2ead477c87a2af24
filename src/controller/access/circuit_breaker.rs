//! The circuit breaker of one connection's GitLab client, as a state machine that does no I/O. A probe is a request
//! that tests whether GitLab is up and accepts the token. A failed probe opens the breaker, which is called an outage,
//! and a successful probe closes it.

use std::time::Duration;

use tokio::time::Instant;

use crate::controller::injected_io::Jitter;
use crate::controller::queue::{Backoff, Retry};
use crate::engine::{Reason, SyncError, SyncErrorKind};
use crate::gitlab::THROTTLE_PERIOD;

/// After a probe has shown that GitLab is up, failed calls cause no new probe for this long, so that many failing
/// objects cost few probes.
const PROBE_VALIDITY: Duration = Duration::from_secs(1);
const WHILE_UNAVAILABLE: Backoff = Backoff::doubling(Duration::from_secs(2), Duration::from_secs(30));
/// Probes of GitLab back off further while it rejects the token, because GitLab counts rejected calls against the
/// cluster's IP address. That does not delay a new token, which gets a new client with a closed circuit breaker.
const WHILE_UNAUTHORIZED: Backoff = Backoff { longest: Duration::from_secs(300), ..WHILE_UNAVAILABLE };
/// GitLab is otherwise healthy while it is read-only, and it refuses a probe before it does any work for it.
const WHILE_READ_ONLY: Backoff = Backoff { longest: Duration::from_secs(10), ..WHILE_UNAVAILABLE };

/// An `Outage` is a period in which a connection's probes of GitLab fail. Its client makes no other calls meanwhile.
#[derive(Clone, Debug)]
pub struct Outage {
    /// This is the outage's first error that had the current reason. A GitLab that is starting up fails with many
    /// different messages, and those should not each rewrite the connection's status.
    pub error: SyncError,
    pub since: Instant,
    pub next_probe: Instant,
}

#[derive(Debug)]
enum State {
    /// Calls to GitLab are allowed.
    Closed { probe_valid_until: Option<Instant> },
    /// The only calls allowed are the probes that test whether GitLab is back, and the `Retry` holds their back-off.
    Open(Outage, Retry),
}

/// A `CircuitBreaker` tracks whether GitLab is down for one connection, from the results of the requests that probe it.
#[derive(Debug)]
pub struct CircuitBreaker {
    state: State,
    /// This counts how often GitLab has come back after an outage. Each increase makes the webhooks that the outage may
    /// have caused to fail retry at once.
    pub recoveries: u32,
}

impl Default for CircuitBreaker {
    fn default() -> Self {
        Self { state: State::Closed { probe_valid_until: None }, recoveries: 0 }
    }
}

/// Returns true if the error could mean that every call to GitLab through the same connection is failing. A rate limit
/// of the usual length, about a minute, does not count, because the client's own rate limiter waits that out.
pub fn suggests_outage(error: &SyncError) -> bool {
    match error.reason {
        _ if error.kind == Some(SyncErrorKind::Rationed) => false,
        Reason::RateLimited => error.retry_after > Some(THROTTLE_PERIOD),
        reason => reason.may_affect_whole_connection(),
    }
}

impl CircuitBreaker {
    pub fn outage(&self) -> Option<&Outage> {
        if let State::Open(outage, _) = &self.state { Some(outage) } else { None }
    }

    /// Returns true if a call that has just failed should be followed by a probe of whether GitLab is up. That is so
    /// unless an outage is already known or a probe has just succeeded.
    pub fn needs_probe(&self, now: Instant) -> bool {
        match self.state {
            State::Closed { probe_valid_until } => probe_valid_until.is_none_or(|until| until <= now),
            State::Open(..) => false,
        }
    }

    /// Opens or closes the circuit breaker according to the result of a probe of GitLab. Once it is open, only a
    /// success closes it.
    pub fn record_probe(&mut self, result: Result<(), SyncError>, now: Instant, jitter: Jitter) {
        match result {
            Err(error) if self.outage().is_some() || suggests_outage(&error) => self.open(error, now, jitter),
            _ => self.close(now),
        }
    }

    /// Starts or continues an outage after a probe of GitLab has failed, and schedules the next probe.
    fn open(&mut self, probe_error: SyncError, now: Instant, jitter: Jitter) {
        let retry_after = probe_error.retry_after;
        let (error, since, mut retry) = match &self.state {
            State::Closed { .. } => (probe_error, now, Retry::default()),
            State::Open(outage, retry) => {
                // GitLab eventually rate-limits a token that it keeps rejecting. So when a probe is rate-limited during
                // an outage, the error from the earlier probes is kept, because it names the real cause.
                let differs = probe_error.reason != outage.error.reason || probe_error.kind != outage.error.kind;
                let is_new_cause = differs && probe_error.reason != Reason::RateLimited;
                let error = if is_new_cause { probe_error } else { outage.error.clone() };
                (error, outage.since, *retry)
            }
        };
        let backoff = match error {
            SyncError { reason: Reason::Unauthorized, .. } => WHILE_UNAUTHORIZED,
            SyncError { kind: Some(SyncErrorKind::GitLabReadOnly), .. } => WHILE_READ_ONLY,
            _ => WHILE_UNAVAILABLE,
        };
        let next_probe = retry.record_failure(backoff, retry_after, now, jitter);
        self.state = State::Open(Outage { error: SyncError { retry_after: None, ..error }, since, next_probe }, retry);
    }

    fn close(&mut self, now: Instant) {
        if self.outage().is_some() {
            self.recoveries += 1;
        }
        self.state = State::Closed { probe_valid_until: Some(now + PROBE_VALIDITY) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::controller::injected_io::Now;
    use crate::engine::Reason::*;

    #[derive(Debug, PartialEq)]
    enum Seen<'a> {
        Closed,
        Open { message: &'a str, seconds_to_probe: u64 },
    }

    #[test]
    fn an_outage_keeps_its_first_message_and_backs_off_until_a_probe_succeeds() {
        use Seen::*;
        let mut breaker = CircuitBreaker::default();
        let now = Now::at(0).instant;
        let throttled =
            |seconds| SyncError { retry_after: Some(Duration::from_secs(seconds)), ..RateLimited.because("429") };
        for (result, expected) in [
            (Err(throttled(60)), Closed),
            (Err(GitLabUnavailable.because("502")), Open { message: "502", seconds_to_probe: 2 }),
            (Err(GitLabUnavailable.because("503")), Open { message: "502", seconds_to_probe: 4 }),
            (Err(Unauthorized.because("401")), Open { message: "401", seconds_to_probe: 8 }),
            (Err(throttled(60)), Open { message: "401", seconds_to_probe: 60 }),
            (Err(Unauthorized.because("403")), Open { message: "401", seconds_to_probe: 32 }),
            (Err(GitLabUnavailable.because("503")), Open { message: "503", seconds_to_probe: 30 }),
            (Ok(()), Closed),
            (Err(throttled(600)), Open { message: "429", seconds_to_probe: 600 }),
        ] {
            breaker.record_probe(result, now, Jitter(0.0));
            let seen = match breaker.outage() {
                Some(outage) => {
                    Open { message: &outage.error.message, seconds_to_probe: (outage.next_probe - now).as_secs() }
                }
                None => Closed,
            };
            assert_eq!(seen, expected);
        }
        assert_eq!(breaker.recoveries, 1);
    }
}
