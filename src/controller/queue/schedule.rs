//! When an object's next call to GitLab is due.

use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use super::backoff::Backoff;
use crate::controller::environment::{Jitter, Now};
use crate::controller::hash::{CheckOffset, InputHash};
use crate::engine::SyncError;
use crate::gitlab::Priority;

/// So many tries of a check in a row may fail with no change to a status.
pub const TOLERATED_FAILURES: u32 = 2;
const SHORTEST_SPREAD: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Requeue {
    pub at: Instant,
    pub priority: Priority,
}

impl Requeue {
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

/// The time until this slot's own moment in the interval. That goes by the wall clock, so checks stay spread across
/// restarts.
fn until_next_check(CheckOffset(offset): CheckOffset, interval: Duration, now: Timestamp) -> Duration {
    let period = interval.as_millis().max(1) as u64;
    let since_last_check = (now.as_millisecond().unsigned_abs() + offset % period) % period;
    Duration::from_millis(period - since_last_check)
}

/// GitLab is called when the digest of a pass's inputs differs from that of the last call, or its time has come.
#[derive(Clone, Copy, Debug, Default)]
pub enum Schedule {
    #[default]
    Due,
    Idle {
        inputs: InputHash,
        until: Instant,
    },
    /// A check that was `due`, and could not be made. The status stays as it is.
    Postponed {
        inputs: InputHash,
        due: Instant,
        until: Instant,
        transient_failures: u32,
    },
    /// A change that failed stays a change, and so stays ahead of checks.
    Retrying {
        inputs: InputHash,
        next: Requeue,
        failures: u32,
    },
}

/// Why a check could not be made.
#[derive(Clone, Copy, Debug)]
pub enum Postponement {
    Outage {
        since: Instant,
    },
    /// Its own call failed, in a way that may not happen again.
    Transient {
        asked: Option<Duration>,
    },
}

impl Schedule {
    /// For inputs that an earlier process had already applied.
    pub fn resumed(Attempt { inputs, offset, interval, .. }: Attempt, now: Now) -> Self {
        Self::Idle { inputs, until: now.instant + until_next_check(offset, interval, now.wall) }
    }

    /// The priority of the call to make now, if one is due. A check that is found due from the `worker_pool` for changes,
    /// by a trigger that changed nothing, goes back to its own.
    pub fn due(&self, current_inputs: InputHash, pool_priority: Priority, now: Now) -> Option<Priority> {
        let Some(next) = self.next().filter(|_| self.inputs() == Some(current_inputs)) else {
            return Some(Priority::Change);
        };
        let is_check_in_change_pool = next.priority == Priority::Routine && pool_priority == Priority::Change;
        (next.at <= now.instant && !is_check_in_change_pool).then_some(next.priority)
    }

    pub fn next(&self) -> Option<Requeue> {
        match *self {
            Self::Due => None,
            Self::Idle { until, .. } | Self::Postponed { until, .. } => Some(Requeue::routine(until)),
            Self::Retrying { next, .. } => Some(next),
        }
    }

    /// After a call. What needs a person waits for the next check, as success does.
    pub fn finish(&mut self, attempt: Attempt, error: Option<&SyncError>, now: Now, jitter: Jitter) {
        match error {
            Some(error) if !error.reason.is_stalled() => self.retry(attempt, error.retry_after, now, jitter),
            _ => {
                let wait = until_next_check(attempt.offset, attempt.interval, now.wall);
                // A moment that is near is passed over: this call has just done that check. After an outage so is one
                // that would come while the others still catch up.
                let quarters = if matches!(self, Self::Postponed { .. }) { 3 } else { 1 };
                let wait = if wait < attempt.interval / 4 * quarters { wait + attempt.interval } else { wait };
                *self = Self::Idle { inputs: attempt.inputs, until: now.instant + wait };
            }
        }
    }

    pub fn retry(&mut self, attempt: Attempt, asked: Option<Duration>, now: Now, jitter: Jitter) {
        let failures = self.failures(attempt.inputs);
        let wait = attempt.backoff().wait(failures, asked, jitter);
        let next = Requeue { at: now.instant + wait, priority: attempt.priority };
        *self = Self::Retrying { inputs: attempt.inputs, next, failures: failures.saturating_add(1) };
    }

    /// `None` after too many mishaps, which the status must then tell of.
    ///
    /// In an outage the wait is about as long as that has lasted, up to the interval. So when it ends, the checks that
    /// have piled up are spread over as much time as they took to pile up.
    pub fn postponed(&self, attempt: Attempt, why: Postponement, now: Instant, jitter: Jitter) -> Option<Self> {
        let earlier = if let Self::Postponed { transient_failures, .. } = *self { transient_failures } else { 0 };
        let (wait, transient_failures) = match why {
            Postponement::Outage { since } => {
                let spread = (now - since).max(SHORTEST_SPREAD).min(attempt.interval);
                (spread.mul_f64(1.0 - jitter.0 / 4.0), 0)
            }
            Postponement::Transient { .. } if earlier >= TOLERATED_FAILURES => return None,
            Postponement::Transient { asked } => (attempt.backoff().wait(earlier, asked, jitter), earlier + 1),
        };
        let due = self.check_due().map_or(now, |due| due.min(now));
        Some(Self::Postponed { inputs: attempt.inputs, due, until: now + wait, transient_failures })
    }

    /// For new inputs that change nothing about the hook: a check now, unless one is postponed already.
    pub fn with_check_for(self, inputs: InputHash, now: Instant) -> Self {
        match self {
            Self::Postponed { due, until, transient_failures, .. } => {
                Self::Postponed { inputs, due, until, transient_failures }
            }
            _ => Self::Idle { inputs, until: self.check_due().map_or(now, |due| due.min(now)) },
        }
    }

    /// `None` while the status tells of a failure, or before the first call.
    pub fn check_due(&self) -> Option<Instant> {
        match *self {
            Self::Idle { until: due, .. } | Self::Postponed { due, .. } => Some(due),
            Self::Due | Self::Retrying { .. } => None,
        }
    }

    /// In a row, with these inputs.
    pub fn failures(&self, current_inputs: InputHash) -> u32 {
        match *self {
            Self::Retrying { inputs, failures, .. } if inputs == current_inputs => failures,
            _ => 0,
        }
    }

    /// Brings the next call forward to just after `deadline`.
    pub fn not_after(&mut self, deadline: Timestamp, now: Now) {
        let left = Duration::try_from(deadline.duration_since(now.wall)).unwrap_or_default();
        if let Self::Idle { until: at, .. } | Self::Retrying { next: Requeue { at, .. }, .. } = self {
            *at = (*at).min(now.instant + left + Duration::from_millis(10));
        }
    }

    /// Those of the last call.
    pub fn inputs(&self) -> Option<InputHash> {
        match *self {
            Self::Due => None,
            Self::Idle { inputs, .. } | Self::Postponed { inputs, .. } | Self::Retrying { inputs, .. } => Some(inputs),
        }
    }
}

/// What a call to GitLab was for.
#[derive(Clone, Copy)]
pub struct Attempt {
    pub inputs: InputHash,
    pub priority: Priority,
    /// A digest that picks the moment of its checks in the interval.
    pub offset: CheckOffset,
    pub interval: Duration,
}

impl Attempt {
    fn backoff(self) -> Backoff {
        Backoff::doubling(Duration::from_secs(1), self.interval.clamp(Duration::from_secs(5), Duration::from_secs(300)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::Reason;

    const INTERVAL: Duration = Duration::from_secs(600);
    const ATTEMPT: Attempt =
        Attempt { inputs: InputHash(1), priority: Priority::Change, offset: CheckOffset(0), interval: INTERVAL };

    #[test]
    fn checks_are_spread_over_the_interval_and_keep_their_offset() {
        let (now, mut minutes) = (Now::at(0).wall, [0; 10]);
        for offset in (0..1000).map(CheckOffset::of) {
            let wait = until_next_check(offset, INTERVAL, now);
            minutes[(wait.as_millis() as usize - 1) / 60_000] += 1;
            assert_eq!(until_next_check(offset, INTERVAL, now + wait), INTERVAL);
        }
        assert!(minutes.iter().all(|checks| (60..140).contains(checks)), "{minutes:?}");
    }

    #[test]
    fn a_postponed_check_stays_overdue_and_waits_as_long_as_the_outage_has_lasted() {
        let due = Now::at(0).instant;
        let (outage, transient_error) = (Postponement::Outage { since: due }, Postponement::Transient { asked: None });
        let mut schedule = Schedule::Idle { inputs: InputHash(1), until: due };
        for (why, time, wait) in [
            (transient_error, 0, 1),
            (outage, 1, 10),
            (outage, 40, 40),
            (outage, 900, 600),
            (transient_error, 1500, 1),
            (transient_error, 1501, 2),
        ] {
            schedule = schedule.postponed(ATTEMPT, why, Now::at(time).instant, Jitter(0.0)).unwrap();
            assert_eq!(
                (schedule.next(), schedule.check_due()),
                (Some(Requeue::routine(Now::at(time + wait).instant)), Some(due))
            );
        }
        assert!(schedule.postponed(ATTEMPT, transient_error, Now::at(1503).instant, Jitter(0.0)).is_none());
    }

    #[test]
    fn failures_back_off_until_the_inputs_change() {
        let (mut schedule, down, mut time) = (Schedule::Due, Reason::GitLabUnavailable.because("down"), 0);
        for wait in [1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300] {
            assert_eq!(schedule.due(InputHash(1), Priority::Change, Now::at(time)), Some(Priority::Change));
            schedule.finish(ATTEMPT, Some(&down), Now::at(time), Jitter(0.0));
            assert_eq!(schedule.due(InputHash(1), Priority::Change, Now::at(time + wait - 1)), None);
            time += wait;
        }
        schedule.finish(ATTEMPT, Some(&down), Now::at(time), Jitter(1.0));
        assert_eq!(schedule.next(), Some(Requeue::change(Now::at(time + 225).instant)));
        assert_eq!(schedule.due(InputHash(2), Priority::Change, Now::at(time)), Some(Priority::Change));
    }
}
