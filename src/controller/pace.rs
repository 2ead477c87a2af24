//! When an object's next call to GitLab is due.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use crate::engine::Problem;
use crate::gitlab::Priority;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Next {
    pub at: Instant,
    pub priority: Priority,
}

impl Next {
    pub fn soon() -> Self {
        Self { at: Instant::now() + backoff(Duration::from_secs(2), 0, Duration::MAX), priority: Priority::Change }
    }
}

/// `first`, doubled for each earlier failure up to `cap`, less up to a quarter at random.
pub fn backoff(first: Duration, earlier_failures: u32, cap: Duration) -> Duration {
    first.saturating_mul(2u32.saturating_pow(earlier_failures)).min(cap).mul_f64(1.0 - fastrand::f64() / 4.0)
}

pub fn digest(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// The time until this object's own moment in the interval. That moment comes
/// from its UID and the wall clock, so checks stay spread across restarts.
fn until_slot(uid: &str, interval: Duration, now: Timestamp) -> Duration {
    let period = interval.as_millis().max(1) as u64;
    let past_slot = (now.as_millisecond().unsigned_abs() + digest(uid) % period) % period;
    Duration::from_millis(period - past_slot)
}

/// GitLab is called when a pass's inputs differ from those of the last call, or its time has come.
pub struct Pace {
    inputs: Option<u64>,
    next: Next,
    failures: u32,
}

impl Default for Pace {
    fn default() -> Self {
        Self { inputs: None, next: Next { at: Instant::now(), priority: Priority::Change }, failures: 0 }
    }
}

impl Pace {
    /// For inputs that an earlier process had already applied.
    pub fn resumed(inputs: u64, uid: &str, interval: Duration) -> Self {
        let at = Instant::now() + until_slot(uid, interval, crate::controller::seams::now());
        Self { inputs: Some(inputs), next: Next { at, priority: Priority::Routine }, failures: 0 }
    }

    /// The priority of the call to make now, if one is due.
    pub fn begin(&mut self, inputs: u64) -> Option<Priority> {
        if self.inputs != Some(inputs) {
            *self = Self { inputs: Some(inputs), ..Self::default() };
        }
        (self.next.at <= Instant::now()).then_some(self.next.priority)
    }

    pub fn finish(&mut self, problem: Option<&Problem>, uid: &str, interval: Duration) {
        let wait = match problem.filter(|problem| !problem.reason.is_stalled()) {
            // A change that failed stays a change, and so stays ahead of checks.
            Some(problem) => {
                let cap = interval.clamp(Duration::from_secs(5), Duration::from_secs(300));
                let wait = backoff(Duration::from_secs(1), self.failures, cap);
                self.failures = self.failures.saturating_add(1);
                problem.retry_after.map_or(wait, |asked| asked.max(wait).mul_f64(1.0 + fastrand::f64() / 10.0))
            }
            None => {
                (self.failures, self.next.priority) = (0, Priority::Routine);
                let wait = until_slot(uid, interval, crate::controller::seams::now());
                if wait < interval / 4 { wait + interval / 2 } else { wait }
            }
        };
        self.next.at = Instant::now() + wait;
    }

    /// Brings the next call forward to `deadline`, if that is still to come.
    pub fn not_after(&mut self, deadline: Timestamp) {
        if let Ok(left) = Duration::try_from(deadline.duration_since(crate::controller::seams::now())) {
            self.next.at = self.next.at.min(Instant::now() + left + Duration::from_millis(10));
        }
    }

    pub fn next(&self) -> Next {
        self.next
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::Reason;

    const INTERVAL: Duration = Duration::from_secs(600);

    #[test]
    fn checks_are_spread_over_the_interval_and_keep_their_slot() {
        let (now, mut minutes) = (Timestamp::from_second(1_800_000_000).unwrap(), [0; 10]);
        for uid in (0..1000).map(|uid| uid.to_string()) {
            let wait = until_slot(&uid, INTERVAL, now);
            minutes[(wait.as_millis() as usize - 1) / 60_000] += 1;
            assert_eq!(until_slot(&uid, INTERVAL, now + wait), INTERVAL);
        }
        assert!(minutes.iter().all(|checks| (60..140).contains(checks)), "{minutes:?}");
    }

    #[tokio::test(start_paused = true)]
    async fn failures_back_off_until_the_inputs_change() {
        let (mut pace, down) = (Pace::default(), Reason::GitLabUnavailable.because("down"));
        for longest in [1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300].map(Duration::from_secs) {
            assert_eq!(pace.begin(1), Some(Priority::Change));
            pace.finish(Some(&down), "uid", INTERVAL);
            assert_eq!(pace.begin(1), None);
            let wait = pace.next().at - Instant::now();
            assert!((longest * 3 / 4..=longest).contains(&wait), "{wait:?}");
            tokio::time::sleep(wait).await;
        }
        pace.finish(Some(&down), "uid", INTERVAL);
        assert_eq!(pace.begin(2), Some(Priority::Change));
    }
}
