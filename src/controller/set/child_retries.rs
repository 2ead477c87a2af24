//! The children whose writes are not done, and when each may be tried again.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use crate::controller::environment::Jitter;
use crate::controller::queue::{Backoff, Requeue, Retry};
use crate::engine::SyncError;

/// No watch shows an object of another shard that is in the way, so its going is found within this time.
const AFTER_FAILURE: Backoff = Backoff::doubling(Duration::from_secs(1), Duration::from_secs(30));
const AFTER_CONFLICT: Backoff = Backoff { first: Duration::from_millis(200), ..AFTER_FAILURE };
const UNTIL_WATCHED: Backoff = Backoff { first: Duration::from_secs(5), ..AFTER_FAILURE };

pub enum WriteOutcome {
    Done,
    /// The watch has yet to show it, and triggers a pass when it does.
    AwaitingWatch,
    /// The child or the Set changed meanwhile.
    Conflict,
    Failed(SyncError),
}

struct Entry {
    /// The UID of the object that had the child's name. When another has it, or none, the wait is over.
    uid: Option<String>,
    retry: Retry,
    error: Option<SyncError>,
}

#[derive(Default)]
pub struct ChildRetries {
    entries: BTreeMap<u64, Entry>,
    /// The API server asked for a pause, which holds for every child.
    paused_until: Option<Instant>,
}

impl ChildRetries {
    pub fn may_try(&self, id: u64, uid: Option<&str>, now: Instant) -> bool {
        let entry = self.entries.get(&id).filter(|entry| entry.uid.as_deref() == uid);
        self.paused_until.is_none_or(|until| until <= now)
            && entry.is_none_or(|entry| entry.retry.waiting(now).is_none())
    }

    pub fn has_tried(&self, id: u64) -> bool {
        self.entries.contains_key(&id)
    }

    pub fn record(&mut self, id: u64, uid: Option<&str>, outcome: WriteOutcome, now: Instant, jitter: Jitter) {
        let earlier = self.entries.remove(&id).filter(|entry| entry.uid.as_deref() == uid);
        let (backoff, error) = match outcome {
            WriteOutcome::Done => return,
            WriteOutcome::AwaitingWatch => (UNTIL_WATCHED, None),
            WriteOutcome::Conflict => (AFTER_CONFLICT, None),
            WriteOutcome::Failed(error) => (AFTER_FAILURE, Some(error)),
        };
        let asked = error.as_ref().and_then(|error| error.retry_after);
        let mut retry = earlier.map(|entry| entry.retry).unwrap_or_default();
        retry.fail(backoff, asked, now, jitter);
        self.paused_until = self.paused_until.max(asked.map(|asked| now + asked));
        self.entries.insert(id, Entry { uid: uid.map(Into::into), retry, error });
    }

    pub fn error(&self, id: u64) -> Option<SyncError> {
        self.entries.get(&id)?.error.clone()
    }

    /// When this child's write may be tried.
    pub fn next(&self, id: u64, now: Instant) -> Requeue {
        let own = self.entries.get(&id).and_then(|entry| entry.retry.waiting(now));
        Requeue::change(own.max(self.paused_until).unwrap_or(now))
    }

    pub fn retain(&mut self, is_out_of_date: impl Fn(u64) -> bool) {
        self.entries.retain(|id, _| is_out_of_date(*id));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::controller::environment::Now;
    use crate::engine::Reason;

    #[test]
    fn a_failure_delays_its_own_child_and_retry_after_delays_every_child() {
        let refused = Reason::KubernetesUnavailable.because("");
        let throttled = SyncError { retry_after: Some(Duration::from_secs(8)), ..refused.clone() };
        for (error, id, uid, time, expected) in [
            (&refused, 1, Some("uid"), 0, false),
            (&refused, 1, Some("uid"), 1, true),
            (&refused, 1, None, 0, true),
            (&refused, 2, None, 0, true),
            (&throttled, 2, None, 7, false),
            (&throttled, 1, Some("uid"), 8, true),
        ] {
            let mut retries = ChildRetries::default();
            retries.record(1, Some("uid"), WriteOutcome::Failed(error.clone()), Now::at(0).instant, Jitter(0.0));
            assert_eq!(retries.may_try(id, uid, Now::at(time).instant), expected, "{error:?} {id} {uid:?} {time}");
        }
    }
}
