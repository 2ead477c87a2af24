//! When an object's next call to GitLab is due.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use super::backoff::Backoff;
use crate::controller::seams::{Jitter, Now};
use crate::engine::Problem;
use crate::gitlab::Priority;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Next {
    pub at: Instant,
    pub priority: Priority,
}

impl Next {
    pub fn change(at: Instant) -> Self {
        Self { at, priority: Priority::Change }
    }

    pub fn routine(at: Instant) -> Self {
        Self { at, priority: Priority::Routine }
    }

    pub fn earliest(candidates: impl IntoIterator<Item = Option<Self>>) -> Option<Self> {
        candidates.into_iter().flatten().min_by_key(|next| next.at)
    }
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

/// GitLab is called when the digest of a pass's inputs differs from that of the last call, or its time has come.
#[derive(Clone, Copy, Debug, Default)]
pub enum Pace {
    #[default]
    Due,
    Resting {
        inputs: u64,
        until: Instant,
    },
    /// A change that failed stays a change, and so stays ahead of checks.
    Retrying {
        inputs: u64,
        next: Next,
        failures: u32,
    },
}

impl Pace {
    /// For inputs that an earlier process had already applied.
    pub fn resumed(inputs: u64, uid: &str, interval: Duration, now: Now) -> Self {
        Self::Resting { inputs, until: now.instant + until_slot(uid, interval, now.wall) }
    }

    /// The priority of the call to make now, if one is due. A check that is found due from the `line` for changes,
    /// by a trigger that changed nothing, goes back to its own.
    pub fn due(&self, current_inputs: u64, line: Priority, now: Now) -> Option<Priority> {
        let Some(next) = self.next().filter(|_| self.inputs() == Some(current_inputs)) else {
            return Some(Priority::Change);
        };
        let is_out_of_line = next.priority == Priority::Routine && line == Priority::Change;
        (next.at <= now.instant && !is_out_of_line).then_some(next.priority)
    }

    pub fn next(&self) -> Option<Next> {
        match *self {
            Self::Due => None,
            Self::Resting { until, .. } => Some(Next::routine(until)),
            Self::Retrying { next, .. } => Some(next),
        }
    }

    /// After a call. What needs a person waits for the next check, as success does.
    pub fn finish(&mut self, call: Call, problem: Option<&Problem>, now: Now, jitter: Jitter) {
        match problem {
            Some(problem) if !problem.reason.is_stalled() => self.retry(call, problem.retry_after, now, jitter),
            _ => {
                let wait = until_slot(call.uid, call.interval, now.wall);
                let wait = if wait < call.interval / 4 { wait + call.interval / 2 } else { wait };
                *self = Self::Resting { inputs: call.inputs, until: now.instant + wait };
            }
        }
    }

    pub fn retry(&mut self, call: Call, asked: Option<Duration>, now: Now, jitter: Jitter) {
        let failures = match *self {
            Self::Retrying { inputs, failures, .. } if inputs == call.inputs => failures,
            _ => 0,
        };
        let longest = call.interval.clamp(Duration::from_secs(5), Duration::from_secs(300));
        let wait = Backoff::doubling(Duration::from_secs(1), longest).wait(failures, asked, jitter);
        let next = Next { at: now.instant + wait, priority: call.priority };
        *self = Self::Retrying { inputs: call.inputs, next, failures: failures.saturating_add(1) };
    }

    /// Brings the next call forward to just after `deadline`.
    pub fn not_after(&mut self, deadline: Timestamp, now: Now) {
        let left = Duration::try_from(deadline.duration_since(now.wall)).unwrap_or_default();
        if let Self::Resting { until: at, .. } | Self::Retrying { next: Next { at, .. }, .. } = self {
            *at = (*at).min(now.instant + left + Duration::from_millis(10));
        }
    }

    fn inputs(&self) -> Option<u64> {
        match *self {
            Self::Due => None,
            Self::Resting { inputs, .. } | Self::Retrying { inputs, .. } => Some(inputs),
        }
    }
}

/// What a call to GitLab was for.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub inputs: u64,
    pub priority: Priority,
    pub uid: &'a str,
    pub interval: Duration,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::Reason;

    const INTERVAL: Duration = Duration::from_secs(600);
    const CALL: Call = Call { inputs: 1, priority: Priority::Change, uid: "uid", interval: INTERVAL };

    #[test]
    fn checks_are_spread_over_the_interval_and_keep_their_slot() {
        let (now, mut minutes) = (Now::at(0).wall, [0; 10]);
        for uid in (0..1000).map(|uid| uid.to_string()) {
            let wait = until_slot(&uid, INTERVAL, now);
            minutes[(wait.as_millis() as usize - 1) / 60_000] += 1;
            assert_eq!(until_slot(&uid, INTERVAL, now + wait), INTERVAL);
        }
        assert!(minutes.iter().all(|checks| (60..140).contains(checks)), "{minutes:?}");
    }

    #[test]
    fn failures_back_off_until_the_inputs_change() {
        let (mut pace, down, mut time) = (Pace::Due, Reason::GitLabUnavailable.because("down"), 0);
        for wait in [1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300] {
            assert_eq!(pace.due(1, Priority::Change, Now::at(time)), Some(Priority::Change));
            pace.finish(CALL, Some(&down), Now::at(time), Jitter(0.0));
            assert_eq!(pace.due(1, Priority::Change, Now::at(time + wait - 1)), None);
            time += wait;
        }
        pace.finish(CALL, Some(&down), Now::at(time), Jitter(1.0));
        assert_eq!(pace.next(), Some(Next::change(Now::at(time + 225).instant)));
        assert_eq!(pace.due(2, Priority::Change, Now::at(time)), Some(Priority::Change));
    }
}
