//! Whether a session gets through to GitLab at all, by what its probes have shown. Pure.

use std::time::Duration;

use tokio::time::Instant;

use crate::controller::environment::Jitter;
use crate::controller::queue::{Backoff, Retry};
use crate::engine::{Reason, SyncError};
use crate::gitlab::THROTTLE_PERIOD;

/// A probe that got through speaks for this long, so that many failing objects cost few probes.
const PROBE_VALIDITY: Duration = Duration::from_secs(1);
const WHILE_UNAVAILABLE: Backoff = Backoff::doubling(Duration::from_secs(2), Duration::from_secs(30));
/// GitLab counts refused calls against the cluster's address. A new token needs no probe: it makes a new session.
const WHILE_UNAUTHORIZED: Backoff = Backoff { longest: Duration::from_secs(300), ..WHILE_UNAVAILABLE };

#[derive(Clone, Debug)]
pub struct Outage {
    /// The first with its reason. A GitLab that is starting fails in many ways, and that is still one fact.
    pub error: SyncError,
    pub since: Instant,
    pub next_probe: Instant,
}

#[derive(Debug)]
enum State {
    Closed { probe_valid_until: Option<Instant> },
    Open(Outage, Retry),
}

#[derive(Debug)]
pub struct CircuitBreaker {
    state: State,
    /// How many outages have ended.
    pub recoveries: u32,
}

impl Default for CircuitBreaker {
    fn default() -> Self {
        Self { state: State::Closed { probe_valid_until: None }, recoveries: 0 }
    }
}

/// Whether every call could be failing so. A throttle of the usual length is the budget's to wait out.
pub fn suggests_outage(error: &SyncError) -> bool {
    match error.reason {
        Reason::RateLimited => error.retry_after > Some(THROTTLE_PERIOD),
        reason => reason.may_affect_whole_connection(),
    }
}

impl CircuitBreaker {
    pub fn outage(&self) -> Option<&Outage> {
        if let State::Open(outage, _) = &self.state { Some(outage) } else { None }
    }

    /// Whether a call that has just failed is worth a probe.
    pub fn needs_probe(&self, now: Instant) -> bool {
        matches!(self.state, State::Closed { probe_valid_until } if probe_valid_until <= Some(now))
    }

    pub fn record_probe(&mut self, found: Result<(), SyncError>, now: Instant, jitter: Jitter) {
        let (error, asked) = match (found, self.outage()) {
            (Err(found), Some(Outage { error, .. })) => {
                // GitLab throttles a dead token in the end, which is no news.
                let is_news = ![error.reason, Reason::RateLimited].contains(&found.reason);
                (if is_news { found.clone() } else { error.clone() }, found.retry_after)
            }
            (Err(found), None) if suggests_outage(&found) => (found.clone(), found.retry_after),
            (_, ended) => {
                self.recoveries += u32::from(ended.is_some());
                self.state = State::Closed { probe_valid_until: Some(now + PROBE_VALIDITY) };
                return;
            }
        };
        let (since, mut retry) = match &self.state {
            State::Open(outage, retry) => (outage.since, *retry),
            State::Closed { .. } => (now, Retry::default()),
        };
        let backoff = if error.reason == Reason::Unauthorized { WHILE_UNAUTHORIZED } else { WHILE_UNAVAILABLE };
        let next_probe = retry.fail(backoff, asked, now, jitter);
        self.state = State::Open(Outage { error: SyncError { retry_after: None, ..error }, since, next_probe }, retry);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::controller::environment::Now;
    use crate::engine::Reason::*;

    #[test]
    fn an_outage_keeps_its_first_message_and_backs_off_until_a_probe_succeeds() {
        let (mut breaker, now) = (CircuitBreaker::default(), Now::at(0).instant);
        let throttled =
            |seconds| SyncError { retry_after: Some(Duration::from_secs(seconds)), ..RateLimited.because("429") };
        for (found, expected) in [
            (Err(throttled(60)), None),
            (Err(GitLabUnavailable.because("502")), Some(("502", 2))),
            (Err(GitLabUnavailable.because("503")), Some(("502", 4))),
            (Err(Unauthorized.because("401")), Some(("401", 8))),
            (Err(throttled(60)), Some(("401", 60))),
            (Err(Unauthorized.because("403")), Some(("401", 32))),
            (Err(GitLabUnavailable.because("503")), Some(("503", 30))),
            (Ok(()), None),
            (Err(throttled(600)), Some(("429", 600))),
        ] {
            breaker.record_probe(found, now, Jitter(0.0));
            let outage = breaker.outage().map(|outage| (&*outage.error.message, (outage.next_probe - now).as_secs()));
            assert_eq!(outage, expected);
        }
        assert_eq!(breaker.recoveries, 1);
    }
}
