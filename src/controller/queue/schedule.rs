//! Decides when an object's next call to GitLab is due.
//!
//! GitLab cannot be watched, so each object is compared with it once per interval, which is called a routine check. A
//! change to the object's inputs makes a call due at once, and a failed call is retried with back-off.

use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use super::backoff::Backoff;
use crate::controller::change_hashes::{CheckOffset, InputHash};
use crate::controller::injected_io::{Jitter, Now};
use crate::engine::{Reason, SyncError, SyncErrorKind};
use crate::gitlab::Priority;

/// A periodic check for drift may fail with a transient error this many times in a row before the object's status
/// reports it.
pub const TOLERATED_FAILURES: u32 = 2;
/// A change that fails is tried this many times ahead of the routine checks. After that it takes turns with them, so
/// that objects which never succeed cannot use up the workers and the request budget.
const TRIES_AS_CHANGE: u32 = 3;
/// A drift check that is postponed because GitLab is down waits about this long, even if the outage has only just
/// begun.
const SHORTEST_OUTAGE_WAIT: Duration = Duration::from_secs(10);
/// A change whose URL GitLab refuses is retried this many times, in case the cause was a name lookup that failed.
const REFUSED_URL_RETRIES: u32 = 4;
const AFTER_REFUSED_URL: Backoff =
    Backoff { first: Duration::from_secs(10), factor: 3, longest: Duration::from_secs(300) };

/// A `Requeue` says when a task should run next, and at which priority. It corresponds to kube's `Action::requeue`.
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

/// Returns the time until an object's next periodic check for drift. Each object is checked at a fixed offset within
/// its interval. The offset is measured on the wall clock, so checks stay spread out when the operator restarts.
fn until_next_check(CheckOffset(offset): CheckOffset, interval: Duration, now: Timestamp) -> Duration {
    let period = interval.as_millis().max(1) as u64;
    let since_last_check = (now.as_millisecond().unsigned_abs() + offset % period) % period;
    Duration::from_millis(period - since_last_check)
}

/// A `Schedule` says when a reconcile of one object has to call GitLab. A call is due when the hash of the reconcile's
/// inputs differs from the hash at the last call, or when the scheduled time has come.
#[derive(Clone, Copy, Debug, Default)]
pub enum Schedule {
    /// The next reconcile calls GitLab, whatever its inputs are.
    #[default]
    Due,
    /// No call to GitLab is needed before the next periodic check for drift, which is at `until`.
    Idle { inputs: InputHash, until: Instant },
    /// A drift check that was due at `due` could not be made, and is tried again at `until`. The object's status stays
    /// as it is meanwhile.
    Postponed { inputs: InputHash, due: Instant, until: Instant, transient_failures: u32 },
    /// The last call to GitLab failed, and is retried with back-off. The first retries keep the priority of the failed
    /// call, and later ones are routine.
    Retrying { inputs: InputHash, next: Requeue, failures: u32 },
}

/// A `Postponement` is the reason why a periodic check for drift could not be made.
#[derive(Clone, Copy, Debug)]
pub enum Postponement {
    /// The object's whole connection to GitLab is down.
    Outage { since: Instant },
    /// Few requests are left in GitLab's rate limit, and it was not this check's turn.
    Rationed,
    /// The drift check's own call to GitLab failed with an error that may not recur. `retry_after` is the wait that the
    /// server asked for.
    Transient { retry_after: Option<Duration> },
}

impl Schedule {
    /// Returns the schedule of an object whose current inputs an earlier operator process has already applied. Such an
    /// object needs no call to GitLab before its next periodic check for drift.
    pub fn resumed(Attempt { inputs, offset, interval, .. }: Attempt, now: Now) -> Self {
        Self::Idle { inputs, until: now.instant + until_next_check(offset, interval, now.wall) }
    }

    /// Returns the priority of the call to GitLab that is due now, or `None` if no call is due.
    ///
    /// `pool_priority` is the priority of the worker pool that runs this reconcile. A watch event that changed nothing
    /// can start a reconcile in the pool for changes just when a periodic check for drift is due. The result is then
    /// `None`, so that the check is requeued to the pool for checks and does not occupy a worker for changes.
    pub fn due(&self, current_inputs: InputHash, pool_priority: Priority, now: Now) -> Option<Priority> {
        if self.inputs() != Some(current_inputs) {
            return Some(Priority::Change);
        }
        let Some(next) = self.next() else { return Some(Priority::Change) };
        let is_check_in_change_pool = next.priority == Priority::Routine && pool_priority == Priority::Change;
        if next.at > now.instant || is_check_in_change_pool {
            return None;
        }
        Some(next.priority)
    }

    /// Returns the time and priority of the object's next call to GitLab, or `None` if a call is due unconditionally.
    pub fn next(&self) -> Option<Requeue> {
        match *self {
            Self::Due => None,
            Self::Idle { until, .. } | Self::Postponed { until, .. } => Some(Requeue::routine(until)),
            Self::Retrying { next, .. } => Some(next),
        }
    }

    /// Schedules the next call to GitLab after one has finished. An error is retried with back-off, unless only a
    /// person can fix it. After such an error, as after a success, the next call is the next periodic check for drift.
    pub fn finish(&mut self, attempt: Attempt, error: Option<&SyncError>, now: Now, jitter: Jitter) {
        let failures = self.failures(attempt.inputs);
        let has_url_retries_left = attempt.priority == Priority::Change && failures < REFUSED_URL_RETRIES;
        match error {
            Some(SyncError { kind: Some(SyncErrorKind::UrlRefused), .. }) if has_url_retries_left => {
                let wait = AFTER_REFUSED_URL.wait(failures, None, jitter).min(attempt.interval);
                *self = Self::retrying(attempt, failures + 1, now.instant + wait);
            }
            // Waiting for a turn is no failure. With a growing back-off, turns would pass unused.
            Some(SyncError { kind: Some(SyncErrorKind::Rationed), retry_after, .. }) => {
                let wait = attempt.backoff().wait(0, *retry_after, jitter);
                *self = Self::retrying(attempt, failures, now.instant + wait);
            }
            // A rate limit says nothing about the change that met it, so the change keeps its place ahead of the checks.
            Some(SyncError { reason: Reason::RateLimited, retry_after, .. }) => {
                self.back_off(attempt, *retry_after, now, jitter);
            }
            Some(error) if !error.reason.is_stalled() => self.retry(attempt, error.retry_after, now, jitter),
            _ => {
                let wait = self.wait_after_call(attempt, now);
                *self = Self::Idle { inputs: attempt.inputs, until: now.instant + wait };
            }
        }
    }

    /// Returns the time from a finished call to GitLab until the object's next periodic check for drift.
    ///
    /// A check that is less than a quarter of the interval away is skipped, because the call has just done its work.
    /// After a postponed check the threshold is three quarters, so that the object is not checked again while other
    /// objects are still catching up after an outage.
    fn wait_after_call(&self, attempt: Attempt, now: Now) -> Duration {
        let wait = until_next_check(attempt.offset, attempt.interval, now.wall);
        let quarters = if matches!(self, Self::Postponed { .. }) { 3 } else { 1 };
        let shortest_wait = attempt.interval / 4 * quarters;
        if wait < shortest_wait { wait + attempt.interval } else { wait }
    }

    /// Counts a failed call, and schedules a retry with back-off. `retry_after` is the wait that GitLab asked for.
    pub fn retry(&mut self, mut attempt: Attempt, retry_after: Option<Duration>, now: Now, jitter: Jitter) {
        let tries = self.failures(attempt.inputs).saturating_add(1);
        if tries >= TRIES_AS_CHANGE {
            attempt.priority = Priority::Routine;
        }
        self.back_off(attempt, retry_after, now, jitter);
    }

    fn back_off(&mut self, attempt: Attempt, retry_after: Option<Duration>, now: Now, jitter: Jitter) {
        let failures = self.failures(attempt.inputs);
        let wait = attempt.backoff().wait(failures, retry_after, jitter);
        *self = Self::retrying(attempt, failures.saturating_add(1), now.instant + wait);
    }

    fn retrying(attempt: Attempt, failures: u32, at: Instant) -> Self {
        Self::Retrying { inputs: attempt.inputs, next: Requeue { at, priority: attempt.priority }, failures }
    }

    /// Returns the schedule for a periodic drift check that could not be made and is tried again later. Returns `None`
    /// after too many transient errors in a row, and the caller must then report the error in the object's status.
    ///
    /// During an outage the wait is about as long as the outage has lasted, up to the interval. So when the outage
    /// ends, the checks that have piled up are spread over as much time as they took to pile up.
    pub fn postponed(&self, attempt: Attempt, why: Postponement, now: Instant, jitter: Jitter) -> Option<Self> {
        let earlier_failures = match *self {
            Self::Postponed { transient_failures, .. } => transient_failures,
            _ => 0,
        };
        let due = self.overdue_since(now);
        let as_long_again = |since: Instant| {
            let longest_wait = (now - since).max(SHORTEST_OUTAGE_WAIT).min(attempt.interval);
            longest_wait.mul_f64(1.0 - jitter.0 / 4.0)
        };
        let wait = match why {
            Postponement::Outage { since } => as_long_again(since),
            Postponement::Rationed => as_long_again(due),
            Postponement::Transient { .. } if earlier_failures >= TOLERATED_FAILURES => return None,
            Postponement::Transient { retry_after: asked } => attempt.backoff().wait(earlier_failures, asked, jitter),
        };
        let transient_failures = match why {
            Postponement::Outage { .. } | Postponement::Rationed => 0,
            Postponement::Transient { .. } => earlier_failures + 1,
        };
        Some(Self::Postponed { inputs: attempt.inputs, due, until: now + wait, transient_failures })
    }

    /// Returns the schedule for a reconcile whose inputs have changed in a way that leaves the hook as it is, and so
    /// need only a low-priority check for drift. The check is due at once, unless one is already postponed, which then
    /// keeps its time.
    pub fn with_check_for(self, inputs: InputHash, now: Instant) -> Self {
        match self {
            Self::Postponed { due, until, transient_failures, .. } => {
                Self::Postponed { inputs, due, until, transient_failures }
            }
            _ => Self::Idle { inputs, until: self.overdue_since(now) },
        }
    }

    /// Returns the time at which the next periodic check for drift is due, or was due if it is late. Returns `None`
    /// before the first call to GitLab, and while a failure that the status reports is being retried.
    pub fn check_due(&self) -> Option<Instant> {
        match *self {
            Self::Idle { until: due, .. } | Self::Postponed { due, .. } => Some(due),
            Self::Due | Self::Retrying { .. } => None,
        }
    }

    /// Returns the time at which a late check for drift was first due, or `now` if no check is late.
    fn overdue_since(&self, now: Instant) -> Instant {
        self.check_due().map_or(now, |due| due.min(now))
    }

    /// Returns how many calls to GitLab in a row have failed while the reconcile's inputs had this hash. New inputs
    /// start again from zero.
    pub fn failures(&self, current_inputs: InputHash) -> u32 {
        match *self {
            Self::Retrying { inputs, failures, .. } if inputs == current_inputs => failures,
            _ => 0,
        }
    }

    /// Moves the next drift check or retry forward to just after `deadline`, if it is scheduled for later than that. A
    /// check that was postponed because it could not be made keeps its time.
    pub fn not_after(&mut self, deadline: Timestamp, now: Now) {
        if let Self::Idle { until: at, .. } | Self::Retrying { next: Requeue { at, .. }, .. } = self {
            *at = (*at).min(now.instant_after(deadline));
        }
    }

    /// Returns the hash of the inputs with which GitLab was last called.
    pub fn inputs(&self) -> Option<InputHash> {
        match *self {
            Self::Due => None,
            Self::Idle { inputs, .. } | Self::Postponed { inputs, .. } | Self::Retrying { inputs, .. } => Some(inputs),
        }
    }
}

/// An `Attempt` describes one reconcile's calls to GitLab, with all that is needed to schedule the next ones.
#[derive(Clone, Copy)]
pub struct Attempt {
    pub inputs: InputHash,
    pub priority: Priority,
    /// Each object is checked for drift once per `interval`. This hash picks the point within the interval, so that the
    /// checks of different objects are spread out.
    pub offset: CheckOffset,
    pub interval: Duration,
}

impl Attempt {
    /// Returns the back-off for failed calls. Its longest wait is the object's interval, kept between 5 seconds and 5
    /// minutes.
    fn backoff(self) -> Backoff {
        let longest = self.interval.clamp(Duration::from_secs(5), Duration::from_secs(300));
        Backoff::doubling(Duration::from_secs(1), longest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const INTERVAL: Duration = Duration::from_secs(600);
    const ATTEMPT: Attempt =
        Attempt { inputs: InputHash(1), priority: Priority::Change, offset: CheckOffset(0), interval: INTERVAL };

    #[test]
    fn checks_are_spread_over_the_interval_and_keep_their_offset() {
        let now = Now::at(0).wall;
        let mut minutes = [0; 10];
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
        let outage = Postponement::Outage { since: due };
        let transient_error = Postponement::Transient { retry_after: None };
        let mut schedule = Schedule::Idle { inputs: InputHash(1), until: due };
        struct Step {
            why: Postponement,
            time: u64,
            wait: u64,
        }
        for Step { why, time, wait } in [
            Step { why: transient_error, time: 0, wait: 1 },
            Step { why: outage, time: 1, wait: 10 },
            Step { why: outage, time: 40, wait: 40 },
            Step { why: outage, time: 900, wait: 600 },
            Step { why: transient_error, time: 1500, wait: 1 },
            Step { why: transient_error, time: 1501, wait: 2 },
        ] {
            schedule = schedule.postponed(ATTEMPT, why, Now::at(time).instant, Jitter(0.0)).unwrap();
            assert_eq!(schedule.next(), Some(Requeue::routine(Now::at(time + wait).instant)));
            assert_eq!(schedule.check_due(), Some(due));
        }
        assert!(schedule.postponed(ATTEMPT, transient_error, Now::at(1503).instant, Jitter(0.0)).is_none());
    }

    #[test]
    fn failures_back_off_and_soon_become_routine_until_the_inputs_change() {
        let mut schedule = Schedule::Due;
        let down = Reason::GitLabUnavailable.because("down");
        let mut time = 0;
        for (tries, wait) in [1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300].into_iter().enumerate() {
            let priority = if tries < 3 { Priority::Change } else { Priority::Routine };
            assert_eq!(schedule.due(InputHash(1), priority, Now::at(time)), Some(priority));
            schedule.finish(Attempt { priority, ..ATTEMPT }, Some(&down), Now::at(time), Jitter(0.0));
            assert_eq!(schedule.due(InputHash(1), priority, Now::at(time + wait - 1)), None);
            time += wait;
        }
        schedule.finish(ATTEMPT, Some(&down), Now::at(time), Jitter(1.0));
        assert_eq!(schedule.next(), Some(Requeue::routine(Now::at(time + 225).instant)));
        assert_eq!(schedule.due(InputHash(2), Priority::Change, Now::at(time)), Some(Priority::Change));
    }

    #[test]
    fn a_change_that_meets_a_rate_limit_stays_a_change() {
        let mut schedule = Schedule::Due;
        for _ in 0..10 {
            schedule.finish(ATTEMPT, Some(&Reason::RateLimited.because("429")), Now::at(0), Jitter(0.0));
        }
        assert_eq!(schedule.next(), Some(Requeue::change(Now::at(300).instant)));
    }
}
