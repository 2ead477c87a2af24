//! The request budget of one token at one GitLab.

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

/// No header is trusted to stop us for longer.
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
/// A little over the minute that GitLab's throttles count in.
pub const THROTTLE_PERIOD: Duration = Duration::from_secs(65);
/// Lost time that may be made up. Timers tick in milliseconds, which would otherwise cap a high rate.
const CATCH_UP_ALLOWANCE: Duration = Duration::from_millis(10);
const DELIVERIES_PER_WINDOW: usize = 5;
/// A second over GitLab's minute, as it counts from when a request arrives.
const DELIVERY_WINDOW: Duration = Duration::from_secs(61);

impl Priority {
    /// How long to sit out a pause. A change reports one at once; checks wait,
    /// so that a short pause does not rewrite every object's status.
    fn longest_tolerated_pause(self) -> Duration {
        if self == Self::Change { Duration::from_secs(2) } else { THROTTLE_PERIOD }
    }
}

pub struct Budget {
    /// Its holder is the next to go.
    admission: FairLock,
    next_request_at: Mutex<Instant>,
    throttle: Mutex<ThrottleState>,
    deliveries: Mutex<HashMap<Target, SlidingWindow>>,
}

/// What GitLab has told us.
#[derive(Default)]
struct ThrottleState {
    paused_until: Option<Instant>,
    /// The gap that makes the last requests of a period reach its end, and that end.
    rationing: Option<(Duration, Instant)>,
    remaining: Option<u64>,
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
    /// Waits for a turn, and keeps the next one `gap` away.
    pub async fn acquire(&self, priority: Priority, flow: FlowKey, gap: Duration) -> Result<(), GitLabError> {
        let give_up_at = Instant::now() + priority.longest_tolerated_pause();
        loop {
            if let Some(retry_after) = self.remaining_pause() {
                if Instant::now() + retry_after > give_up_at {
                    return Err(GitLabError::RateLimited { retry_after });
                }
                sleep(retry_after).await;
            }
            let _guard = self.admission.acquire(priority, flow).await;
            let turn = *self.next_request_at.lock();
            if turn > Instant::now() {
                sleep_until(turn).await;
            }
            if self.remaining_pause().is_none() {
                let now = Instant::now();
                let rationing = self.throttle.lock().rationing;
                let rationed = rationing.map_or(now - CATCH_UP_ALLOWANCE, |(gap, ends)| ends.min(now + gap));
                *self.next_request_at.lock() = (turn.max(now - CATCH_UP_ALLOWANCE) + gap).max(rationed);
                return Ok(());
            }
        }
    }

    fn remaining_pause(&self) -> Option<Duration> {
        self.throttle.lock().paused_until?.checked_duration_since(Instant::now()).filter(|left| !left.is_zero())
    }

    /// Takes note of the `RateLimit-*` headers of any reply.
    pub fn observe(&self, headers: &HeaderMap, now: Timestamp) {
        let (Some(remaining), Some(reset)) =
            (numeric_header(headers, "RateLimit-Remaining"), until_reset(headers, now))
        else {
            return;
        };
        let (mut throttle, ends) = (self.throttle.lock(), Instant::now() + reset);
        throttle.remaining = Some(remaining);
        let running_low = numeric_header(headers, "RateLimit-Limit").is_some_and(|limit| remaining <= limit / 10);
        throttle.rationing = (running_low && remaining > 0).then(|| (reset.div_f64(remaining as f64 + 1.0), ends));
        if remaining == 0 {
            throttle.paused_until = throttle.paused_until.max(Some(ends));
        }
    }

    /// Stops every request for this long.
    pub fn pause_for(&self, time: Duration) {
        let mut throttle = self.throttle.lock();
        throttle.paused_until = throttle.paused_until.max(Some(Instant::now() + time));
    }

    /// What GitLab last said is left; a GitLab without throttles says nothing.
    pub fn remaining(&self) -> Option<u64> {
        self.throttle.lock().remaining
    }

    /// Claims one of the five tests and resends that a project or group has each minute.
    pub fn try_acquire_delivery(&self, target: &Target) -> Result<(), GitLabError> {
        let mut windows = self.deliveries.lock();
        let now = Instant::now();
        windows.retain(|_, window| {
            window.remove_expired(DELIVERY_WINDOW, now);
            !window.is_empty()
        });
        let window = windows.entry(target.clone()).or_default();
        let acquired = window.try_acquire(DELIVERIES_PER_WINDOW, DELIVERY_WINDOW, now);
        acquired.map_err(|retry_after| GitLabError::RateLimited { retry_after })
    }
}

/// `Retry-After` in seconds or as a date, else the end of the throttle's period.
pub fn retry_after(headers: &HeaderMap, now: Timestamp) -> Option<Duration> {
    let dated = || until(jiff::fmt::rfc2822::parse(headers.get("Retry-After")?.to_str().ok()?).ok()?.timestamp(), now);
    let wait = numeric_header(headers, "Retry-After")
        .map(Duration::from_secs)
        .or_else(dated)
        .or_else(|| until_reset(headers, now));
    wait.map(|wait| wait.clamp(Duration::from_secs(1), LONGEST_PAUSE))
}

fn until_reset(headers: &HeaderMap, now: Timestamp) -> Option<Duration> {
    until(Timestamp::from_second(numeric_header(headers, "RateLimit-Reset")?.try_into().ok()?).ok()?, now)
}

fn until(time: Timestamp, now: Timestamp) -> Option<Duration> {
    Some(Duration::try_from(time.duration_since(now)).ok()?.min(LONGEST_PAUSE))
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
        [("ratelimit-limit", 100), ("ratelimit-remaining", remaining), ("ratelimit-reset", reset)]
            .into_iter()
            .map(|(name, value)| (name.parse().unwrap(), value.into()))
            .collect()
    }

    #[tokio::test(start_paused = true)]
    async fn a_change_overtakes_waiting_checks_and_the_rate_guards() {
        let (budget, start) = (Budget::default(), Instant::now());
        let turn = async |priority| {
            budget.acquire(priority, FlowKey::default(), GAP).await.unwrap();
            start.elapsed()
        };
        let (checks, change) = tokio::join!(join_all((0..20).map(|_| turn(Priority::Routine))), turn(Priority::Change));
        assert_eq!(change, 2 * GAP);
        assert_eq!(checks.into_iter().max(), Some(20 * GAP));
    }

    #[tokio::test(start_paused = true)]
    async fn an_exhausted_throttle_fails_changes_and_delays_checks() {
        let (budget, start) = (Budget::default(), Instant::now());
        budget.observe(&throttle_headers(0), NOW);
        assert!(matches!(
            budget.acquire(Priority::Change, FlowKey::default(), GAP).await,
            Err(GitLabError::RateLimited { .. })
        ));
        budget.acquire(Priority::Routine, FlowKey::default(), GAP).await.unwrap();
        assert!(start.elapsed() > Duration::from_secs(29));
    }

    #[tokio::test(start_paused = true)]
    async fn the_last_requests_of_a_period_are_spread_over_it() {
        let (budget, start) = (Budget::default(), Instant::now());
        budget.observe(&throttle_headers(9), NOW);
        for _ in 0..2 {
            budget.acquire(Priority::Change, FlowKey::default(), GAP).await.unwrap();
        }
        assert!(start.elapsed() > Duration::from_millis(2900));
    }

    #[tokio::test(start_paused = true)]
    async fn each_project_has_five_deliveries_a_minute() {
        let budget = Budget::default();
        let turn = |id| budget.try_acquire_delivery(&Target::new(HookScope::Project, id));
        (0..5).for_each(|_| turn(1).unwrap());
        assert_eq!(turn(1), Err(GitLabError::RateLimited { retry_after: DELIVERY_WINDOW }));
        assert_eq!(turn(2), Ok(()));
        sleep(DELIVERY_WINDOW).await;
        assert_eq!(turn(1), Ok(()));
    }
}
