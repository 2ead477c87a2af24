//! The request budget: a client-side rate limiter for all requests that use one token at one GitLab.
//!
//! It spaces requests out to the configured rate, slows down or pauses when GitLab's `RateLimit-*` headers say so, and
//! limits how often test events are sent and deliveries resent. GitLab calls its limit on all of a user's requests a
//! throttle.

use std::collections::HashMap;
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use reqwest::header::HeaderMap;
use tokio::time::{Instant, sleep, sleep_until};

use super::fair_lock::FairLock;
use super::sliding_window::SlidingWindow;
use super::{GitLabError, Priority, Target};
use crate::fair_queue::FlowKey;

/// Requests to GitLab are never paused for longer than this, whatever a reply's headers ask for.
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
/// A throttle that counts per minute, as GitLab.com's do, resets within this time, which includes a margin. The default
/// period of a self-managed GitLab's throttle is an hour.
pub const THROTTLE_PERIOD: Duration = Duration::from_secs(65);
/// When the rate limiter lets a request through late, the following requests may go early to make up for this much of
/// the delay. Timers tick in whole milliseconds, which would otherwise keep a high request rate from being reached.
const CATCH_UP_ALLOWANCE: Duration = Duration::from_millis(10);
/// A request that applies a change waits at most this long for a pause to end, and any request for its rationed turn.
const PATIENCE: Duration = Duration::from_secs(2);
const DELIVERIES_PER_WINDOW: usize = 5;
/// GitLab limits test events and resent deliveries per minute. The window in which glhook counts them is a second
/// longer, because GitLab counts from when a request arrives and not from when it is sent.
const DELIVERY_WINDOW: Duration = Duration::from_secs(61);

impl Priority {
    /// Returns how long a request waits for a rate-limit pause to end before it fails. A request that applies a change
    /// fails almost at once, so that the rate limit is reported. A periodic check for drift waits, so that a short
    /// pause does not rewrite every object's status.
    fn longest_tolerated_pause(self) -> Duration {
        if self == Self::Change { PATIENCE } else { THROTTLE_PERIOD }
    }
}

/// An `Urgency` says what a request does when its rationed turn is too far off to wait for.
#[derive(Clone, Copy, PartialEq)]
pub enum Urgency {
    /// The request fails, so that its caller can report the wait and come back later.
    CanBeDeferred,
    /// The request goes before its turn, and later requests make up for that. Work that has begun needs this, because
    /// it starts again after a failure, and so would never get past its first request.
    MustProceed,
}

pub struct Budget {
    /// The request that holds this lock is the next one to be sent.
    admission: FairLock,
    next_request_at: Mutex<Instant>,
    throttle: Mutex<ThrottleState>,
    deliveries: Mutex<RecentDeliveries>,
}

/// `RecentDeliveries` holds, for each project or group, the times of its recent test events and resent deliveries.
#[derive(Default)]
struct RecentDeliveries {
    windows: HashMap<Target, SlidingWindow>,
    /// The windows that have run empty are removed once in each [`DELIVERY_WINDOW`], and last were at this time.
    swept_at: Option<Instant>,
}

/// `ThrottleState` holds what GitLab's replies have said about its rate limit for this token.
#[derive(Default)]
struct ThrottleState {
    paused_until: Option<Instant>,
    /// While at most a tenth of the requests that GitLab allows in its current rate-limit period are left, this spreads
    /// them over the rest of the period.
    rationing: Option<Rationing>,
    remaining: Option<u64>,
}

/// `Rationing` spreads the last requests of a rate-limit period over the rest of that period, by leaving `gap` between
/// them until `period_end`.
#[derive(Clone, Copy)]
struct Rationing {
    gap: Duration,
    period_end: Instant,
    /// A change waits only for the turns of other changes, or else a backlog of routine checks would take every turn.
    next_change_at: Instant,
    /// A routine check waits for the turns of all requests.
    next_check_at: Instant,
}

impl Rationing {
    fn next_turn(&self, priority: Priority) -> Instant {
        let turn = if priority == Priority::Change { self.next_change_at } else { self.next_check_at };
        turn.min(self.period_end)
    }

    fn take_turn(&mut self, priority: Priority, now: Instant) {
        self.next_check_at = self.period_end.min(self.next_check_at.max(now) + self.gap);
        if priority == Priority::Change {
            self.next_change_at = self.period_end.min(self.next_change_at.max(now) + self.gap);
        }
    }
}

impl Default for Budget {
    fn default() -> Self {
        Self {
            next_request_at: Instant::now().into(),
            admission: FairLock::default(),
            throttle: Mutex::default(),
            deliveries: Mutex::default(),
        }
    }
}

impl Budget {
    /// Waits until a request may be sent, and makes the request after it wait for at least `gap`. Fails if GitLab's
    /// rate limit has paused requests for longer than a request of this priority is willing to wait, or if the
    /// request can be deferred and its rationed turn is too far off.
    pub async fn acquire(
        &self,
        priority: Priority,
        urgency: Urgency,
        flow: FlowKey,
        gap: Duration,
    ) -> Result<(), GitLabError> {
        let give_up_at = Instant::now() + priority.longest_tolerated_pause();
        loop {
            if let Some(retry_after) = self.remaining_pause() {
                if Instant::now() + retry_after > give_up_at {
                    return Err(GitLabError::RateLimited { retry_after });
                }
                sleep(retry_after).await;
            }
            let _guard = self.admission.acquire(priority, flow).await;
            let until_turn = self.until_rationed_turn(priority);
            if until_turn > PATIENCE && urgency == Urgency::CanBeDeferred {
                return Err(GitLabError::Rationed { retry_after: until_turn });
            }
            let mut scheduled_at = *self.next_request_at.lock();
            if !until_turn.is_zero() {
                scheduled_at = scheduled_at.max(Instant::now() + until_turn.min(PATIENCE));
            }
            if scheduled_at > Instant::now() {
                sleep_until(scheduled_at).await;
            }
            // The reply to another request may have reported GitLab's rate limit, and so paused all requests, while
            // this one waited for its turn. The loop then starts again.
            if self.remaining_pause().is_none() {
                self.schedule_next_request(priority, scheduled_at, gap);
                return Ok(());
            }
        }
    }

    /// Sets the earliest time of the next request, after the one that was scheduled for `scheduled_at` is let through.
    fn schedule_next_request(&self, priority: Priority, scheduled_at: Instant, gap: Duration) {
        let now = Instant::now();
        *self.next_request_at.lock() = scheduled_at.max(now - CATCH_UP_ALLOWANCE) + gap;
        if let Some(rationing) = &mut self.throttle.lock().rationing {
            rationing.take_turn(priority, now);
        }
    }

    fn until_rationed_turn(&self, priority: Priority) -> Duration {
        let Some(rationing) = self.throttle.lock().rationing else { return Duration::ZERO };
        rationing.next_turn(priority).saturating_duration_since(Instant::now())
    }

    fn remaining_pause(&self) -> Option<Duration> {
        let paused_until = self.throttle.lock().paused_until?;
        paused_until.checked_duration_since(Instant::now()).filter(|left| !left.is_zero())
    }

    /// Updates this rate limiter from the `RateLimit-*` headers of a reply from GitLab. Requests are slowed down when
    /// GitLab allows only a few more, and are paused until the limit resets when it allows none.
    pub fn observe(&self, headers: &HeaderMap, now: Timestamp) {
        let Some(remaining) = numeric_header(headers, "RateLimit-Remaining") else { return };
        let Some(reset) = until_reset(headers, now) else { return };
        let mut throttle = self.throttle.lock();
        let period_end = Instant::now() + reset;
        throttle.remaining = Some(remaining);
        let is_running_low = requests_per_period(headers, remaining).is_some_and(|allowed| remaining <= allowed / 10);
        throttle.rationing = if is_running_low && remaining > 0 {
            let gap = reset.div_f64(remaining as f64 + 1.0);
            Some(match throttle.rationing {
                Some(rationing) => Rationing { gap, period_end, ..rationing },
                None => Rationing { gap, period_end, next_change_at: Instant::now(), next_check_at: Instant::now() },
            })
        } else {
            None
        };
        if remaining == 0 {
            throttle.paused_until = throttle.paused_until.max(Some(period_end));
        }
    }

    /// Pauses all requests with this token for `time`, unless they are already paused for longer.
    pub fn pause_for(&self, time: Duration) {
        let mut throttle = self.throttle.lock();
        throttle.paused_until = throttle.paused_until.max(Some(Instant::now() + time));
    }

    /// Returns how many requests GitLab last said are left in its rate limit. Returns `None` for a GitLab whose rate
    /// limits are off, because it sends no `RateLimit-Remaining` header.
    pub fn remaining(&self) -> Option<u64> {
        self.throttle.lock().remaining
    }

    /// Counts one test event or resent delivery against the five per minute that each project or group may make. Fails
    /// with the time to wait if all five are used.
    pub fn try_acquire_delivery(&self, target: &Target) -> Result<(), GitLabError> {
        let RecentDeliveries { windows, swept_at } = &mut *self.deliveries.lock();
        let now = Instant::now();
        if swept_at.is_none_or(|at| now - at >= DELIVERY_WINDOW) {
            windows.retain(|_, window| {
                window.remove_expired(DELIVERY_WINDOW, now);
                !window.is_empty()
            });
            *swept_at = Some(now);
        }
        let window = windows.entry(target.clone()).or_default();
        let acquired = window.try_acquire(DELIVERIES_PER_WINDOW, DELIVERY_WINDOW, now);
        acquired.map_err(|retry_after| GitLabError::RateLimited { retry_after })
    }
}

/// Returns how many requests the throttle allows in its whole period. GitLab scales `RateLimit-Limit` to one minute,
/// whatever the period is, so that header serves only where `RateLimit-Observed` is missing.
fn requests_per_period(headers: &HeaderMap, remaining: u64) -> Option<u64> {
    match numeric_header(headers, "RateLimit-Observed") {
        Some(observed) => Some(observed.saturating_add(remaining)),
        None => numeric_header(headers, "RateLimit-Limit"),
    }
}

/// Returns how long a reply asks the client to wait. That is its `Retry-After` header, in seconds or as a date, or else
/// the time until its rate limit resets.
pub fn retry_after(headers: &HeaderMap, now: Timestamp) -> Option<Duration> {
    let wait = until_retry_after(headers, now).or_else(|| until_reset(headers, now))?;
    Some(wait.clamp(Duration::from_secs(1), LONGEST_PAUSE))
}

fn until_retry_after(headers: &HeaderMap, now: Timestamp) -> Option<Duration> {
    if let Some(seconds) = numeric_header(headers, "Retry-After") {
        return Some(Duration::from_secs(seconds));
    }
    let text = headers.get("Retry-After")?.to_str().ok()?;
    let date = jiff::fmt::rfc2822::parse(text).ok()?;
    until(date.timestamp(), now)
}

fn until_reset(headers: &HeaderMap, now: Timestamp) -> Option<Duration> {
    let unix_seconds = numeric_header(headers, "RateLimit-Reset")?.try_into().ok()?;
    let reset_at = Timestamp::from_second(unix_seconds).ok()?;
    until(reset_at, now)
}

/// Returns the time from `now` until `time`, capped at [`LONGEST_PAUSE`], or `None` if `time` is in the past.
fn until(time: Timestamp, now: Timestamp) -> Option<Duration> {
    let wait = Duration::try_from(time.duration_since(now)).ok()?;
    Some(wait.min(LONGEST_PAUSE))
}

fn numeric_header(headers: &HeaderMap, name: &str) -> Option<u64> {
    headers.get(name)?.to_str().ok()?.trim().parse().ok()
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;

    use super::*;
    use crate::gitlab::HookScope;

    const GAP: Duration = Duration::from_millis(50);
    const NOW: Timestamp = Timestamp::constant(1_800_000_000, 0);

    fn throttle_headers(remaining: u64) -> HeaderMap {
        let reset = NOW.as_second().unsigned_abs() + 30;
        [
            ("ratelimit-limit", 10),
            ("ratelimit-observed", 600 - remaining),
            ("ratelimit-remaining", remaining),
            ("ratelimit-reset", reset),
        ]
        .into_iter()
        .map(|(name, value)| (name.parse().unwrap(), value.into()))
        .collect()
    }

    #[tokio::test(start_paused = true)]
    async fn a_change_overtakes_waiting_checks_and_the_rate_holds() {
        let budget = Budget::default();
        let start = Instant::now();
        let acquire = async |priority| {
            budget.acquire(priority, Urgency::CanBeDeferred, FlowKey::default(), GAP).await.unwrap();
            start.elapsed()
        };
        let (checks, change) =
            tokio::join!(join_all((0..20).map(|_| acquire(Priority::Routine))), acquire(Priority::Change));
        assert_eq!(change, 2 * GAP);
        assert_eq!(checks.into_iter().max(), Some(20 * GAP));
    }

    #[tokio::test(start_paused = true)]
    async fn an_exhausted_throttle_fails_changes_and_delays_checks() {
        let budget = Budget::default();
        let start = Instant::now();
        budget.observe(&throttle_headers(0), NOW);
        assert!(matches!(
            budget.acquire(Priority::Change, Urgency::CanBeDeferred, FlowKey::default(), GAP).await,
            Err(GitLabError::RateLimited { .. })
        ));
        budget.acquire(Priority::Routine, Urgency::CanBeDeferred, FlowKey::default(), GAP).await.unwrap();
        assert!(start.elapsed() > Duration::from_secs(29));
    }

    #[tokio::test(start_paused = true)]
    async fn the_last_requests_of_a_period_are_spread_over_it() {
        let budget = Budget::default();
        let start = Instant::now();
        budget.observe(&throttle_headers(29), NOW);
        for _ in 0..4 {
            budget.acquire(Priority::Change, Urgency::CanBeDeferred, FlowKey::default(), GAP).await.unwrap();
        }
        assert!(start.elapsed() > Duration::from_millis(2900));
    }

    #[tokio::test(start_paused = true)]
    async fn a_distant_turn_defers_new_work_and_is_lent_to_work_that_has_begun() {
        let budget = Budget::default();
        let start = Instant::now();
        let acquire =
            async |priority, urgency| budget.acquire(priority, urgency, FlowKey::default(), Duration::ZERO).await;
        let deferred = |seconds| Err(GitLabError::Rationed { retry_after: Duration::from_secs(seconds) });
        budget.observe(&throttle_headers(4), NOW);
        assert_eq!(acquire(Priority::Routine, Urgency::CanBeDeferred).await, Ok(()));
        assert_eq!(acquire(Priority::Change, Urgency::CanBeDeferred).await, Ok(()));
        assert_eq!(acquire(Priority::Change, Urgency::CanBeDeferred).await, deferred(6));
        assert_eq!(acquire(Priority::Change, Urgency::MustProceed).await, Ok(()));
        assert_eq!(start.elapsed(), PATIENCE);
        assert_eq!(acquire(Priority::Change, Urgency::CanBeDeferred).await, deferred(10));
        assert_eq!(acquire(Priority::Routine, Urgency::CanBeDeferred).await, deferred(16));
    }

    #[tokio::test(start_paused = true)]
    async fn each_project_has_five_deliveries_a_minute() {
        let budget = Budget::default();
        let acquire = |id| budget.try_acquire_delivery(&Target::new(HookScope::Project, id));
        for _ in 0..5 {
            acquire(1).unwrap();
        }
        assert_eq!(acquire(1), Err(GitLabError::RateLimited { retry_after: DELIVERY_WINDOW }));
        assert_eq!(acquire(2), Ok(()));
        sleep(DELIVERY_WINDOW).await;
        assert_eq!(acquire(1), Ok(()));
    }
}
