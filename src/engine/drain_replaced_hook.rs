//! Retires a hook whose place another hook has taken, and deletes it once the drain period is over.
//!
//! GitLab delivers from a queue. A queued delivery names its hook by ID, and is dropped without a trace if that hook is
//! gone when its turn comes. So a hook is first *retired*: its events are switched off, which keeps new deliveries out
//! of the queue, and its URL and secrets stay for those that are in it. The time of that is written into the hook's
//! ownership mark, so whichever process finds the hook later knows when it may go.

use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;

use super::journal::Journal;
use super::ownership_mark::{self, Identity};
use crate::api::RetiredHook;
use crate::gitlab::{GitLabError, Hook, Hooks};

/// The clocks of two processes may differ by this much. A hook that claims to have been retired further in the future
/// has had its mark edited, and would otherwise never be deleted.
const MAX_CLOCK_SKEW: SignedDuration = SignedDuration::from_hours(1);

/// A `Drain` says how long a retired hook stays in GitLab.
#[derive(Clone, Copy)]
pub struct Drain {
    /// With a period of zero, a hook is deleted at once and never retired.
    pub period: Duration,
    /// The clock is read when a hook is retired, because a request can wait for minutes after its plan was made.
    pub clock: fn() -> Timestamp,
}

impl Drain {
    /// Returns the hook `id` with the end of its drain period, which is a whole second, as times in a status are.
    pub fn starting_at(self, id: u64, retired_at: Timestamp) -> RetiredHook {
        let period = Duration::from_secs(self.period.as_secs_f64().ceil() as u64);
        RetiredHook { hook_id: id, until: Time(retired_at.checked_add(period).unwrap_or(Timestamp::MAX)) }
    }

    /// Returns the end of the drain period for a retired hook, or `None` if that period is over.
    pub fn remaining(self, hook: &Hook, now: Timestamp) -> Option<RetiredHook> {
        self.remaining_since(hook.id, ownership_mark::retired_at(hook)?, now)
    }

    fn remaining_since(self, id: u64, start: Timestamp, now: Timestamp) -> Option<RetiredHook> {
        if self.period.is_zero() || start.duration_since(now) > MAX_CLOCK_SKEW {
            return None;
        }
        let retired = self.starting_at(id, start);
        (now < retired.until.0).then_some(retired)
    }

    /// Returns the current time, rounded up to the whole second that an ownership mark can hold.
    pub fn next_second(self) -> Timestamp {
        next_whole_second((self.clock)())
    }
}

/// Returns the first whole second after `time`. Neither an ownership mark nor a status can hold fractions of one.
pub fn next_whole_second(time: Timestamp) -> Timestamp {
    Timestamp::from_second(time.as_second() + 1).unwrap_or(Timestamp::MAX)
}

/// Takes the next step in removing a hook that another has replaced. A working hook is retired, and a retired hook is
/// deleted once its drain period is over. Returns when to call this again, or `None` if the hook is gone.
///
/// `successor` is the hook that has taken its place. Without one, the hook counts as having been replaced just now.
pub async fn retire(
    hooks: &mut Hooks,
    hook: &Hook,
    successor: Option<&Hook>,
    identity: &Identity,
    drain: Drain,
    journal: &mut impl Journal,
) -> Result<Option<RetiredHook>, GitLabError> {
    if let Some(draining) = drain.remaining(hook, (drain.clock)()) {
        return Ok(Some(draining));
    }
    if !drain.period.is_zero() && !ownership_mark::is_retired(hook) {
        journal.record_retirement(hook.id);
        let now = drain.next_second();
        let description = ownership_mark::retired_description(hook, identity, now);
        match hooks.switch_events_off(hook, &description).await {
            Ok(()) => return Ok(Some(drain.starting_at(hook.id, now))),
            Err(GitLabError::RecordNotFound) => return Ok(None),
            // GitLab validates the whole hook at each write, so it refuses to change one whose address has since been
            // blocked or cannot be looked up just now. That hook keeps its events, and is deleted once its successor
            // has had them too for a whole drain period.
            Err(GitLabError::Rejected(_)) => {
                let replaced_at = successor.map_or(now, creation_time);
                if let Some(draining) = drain.remaining_since(hook.id, replaced_at, (drain.clock)()) {
                    return Ok(Some(draining));
                }
            }
            Err(error) => return Err(error),
        }
    }
    delete_replaced(hooks, hook, journal).await?;
    Ok(None)
}

/// Returns when GitLab created the hook, rounded up to a whole second. A time that cannot be read counts as long ago.
fn creation_time(hook: &Hook) -> Timestamp {
    let created_at = hook.created_at.as_deref().and_then(|text| text.parse::<Timestamp>().ok()).unwrap_or_default();
    next_whole_second(created_at)
}

/// Deletes a hook that another has replaced, without waiting for what GitLab may have queued for it.
pub(super) async fn delete_replaced(
    hooks: &mut Hooks,
    hook: &Hook,
    journal: &mut impl Journal,
) -> Result<(), GitLabError> {
    journal.record_deletion(hooks, hook).await;
    hooks.delete(hook.id).await
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_retired_hook_stays_for_the_period_unless_its_time_cannot_be_true() {
        struct Case {
            retired: &'static str,
            period: u64,
            until: Option<i64>,
        }
        let now = Timestamp::constant(1000, 0);
        for Case { retired, period, until } in [
            Case { retired: "1000", period: 300, until: Some(1300) },
            Case { retired: "701", period: 300, until: Some(1001) },
            Case { retired: "700", period: 300, until: None },
            Case { retired: "1001", period: 0, until: None },
            Case { retired: "1060", period: 300, until: Some(1360) },
            Case { retired: "99999999", period: 300, until: None },
            Case { retired: "9223372036854775807", period: 300, until: None },
            Case { retired: "soon", period: 300, until: None },
        ] {
            let description = format!("glhook:v1 owner=prod object=shop/ci retired={retired}");
            let hook = serde_json::from_value(json!({"id": 1, "url": "", "description": description})).unwrap();
            let drain = Drain { period: Duration::from_secs(period), clock: || Timestamp::UNIX_EPOCH };
            assert!(ownership_mark::is_retired(&hook), "{retired}");
            assert_eq!(drain.remaining(&hook, now).map(|hook| hook.until.0.as_second()), until, "{retired}");
        }
    }
}
