//! Tracks the children of a Set whose writes have not finished, and when each write may be tried again.
//!
//! Each child has a back-off of its own, so one child that cannot be written delays no other.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use crate::controller::injected_io::Jitter;
use crate::controller::queue::{Backoff, Requeue, Retry};
use crate::engine::SyncError;

/// The back-off after a failed write to a Set's child stays short, because the child's name may be held by an object
/// outside this operator's `--selector`. The watch does not show when that object is deleted, so only a retry finds
/// out.
const AFTER_FAILURE: Backoff = Backoff::doubling(Duration::from_secs(1), Duration::from_secs(30));
const AFTER_CONFLICT: Backoff = Backoff { first: Duration::from_millis(200), ..AFTER_FAILURE };
const UNTIL_WATCHED: Backoff = Backoff { first: Duration::from_secs(5), ..AFTER_FAILURE };

/// A `WriteOutcome` says how one create, patch or delete of a Set's child ended.
pub enum WriteOutcome {
    Done,
    /// The Set's child is as it should be in the API server, but not yet in the informer cache. The watch event that
    /// updates the cache will enqueue the Set again.
    AwaitingWatch,
    /// The child or the Set has changed since this reconcile read it, so the write was not made and must be retried.
    Conflict,
    Failed(SyncError),
}

struct Entry {
    /// When the Set last tried to write this child, a ProjectWebhook with the child's name may already have existed,
    /// and this is its UID. The child's back-off ends early if an object of that name is created, deleted or replaced.
    uid: Option<String>,
    retry: Retry,
    error: Option<SyncError>,
}

/// `ChildRetries` holds the back-off of each child that one Set has yet to finish writing, by project ID.
#[derive(Default)]
pub struct ChildRetries {
    entries: BTreeMap<u64, Entry>,
    /// None of the Set's children is written before this time, because the API server has asked for a pause with
    /// `Retry-After`.
    paused_until: Option<Instant>,
}

impl ChildRetries {
    /// Returns true if no back-off keeps the Set from writing its child for the project `id` now. `uid` is that of the
    /// ProjectWebhook which has the child's name.
    pub fn may_try(&self, id: u64, uid: Option<&str>, now: Instant) -> bool {
        let is_paused = self.paused_until.is_some_and(|until| until > now);
        let entry = self.entries.get(&id).filter(|entry| entry.uid.as_deref() == uid);
        let is_backing_off = entry.is_some_and(|entry| entry.retry.blocked_until(now).is_some());
        !is_paused && !is_backing_off
    }

    /// Returns true if the Set has already tried to write its child for the project `id`, and is not done with that.
    pub fn has_tried(&self, id: u64) -> bool {
        self.entries.contains_key(&id)
    }

    /// Records how a write to a Set's child ended, and starts or lengthens that child's back-off unless the write is
    /// done.
    pub fn record(&mut self, id: u64, uid: Option<&str>, outcome: WriteOutcome, now: Instant, jitter: Jitter) {
        let earlier = self.entries.remove(&id).filter(|entry| entry.uid.as_deref() == uid);
        let (backoff, error) = match outcome {
            WriteOutcome::Done => return,
            WriteOutcome::AwaitingWatch => (UNTIL_WATCHED, None),
            WriteOutcome::Conflict => (AFTER_CONFLICT, None),
            WriteOutcome::Failed(error) => (AFTER_FAILURE, Some(error)),
        };
        let retry_after = error.as_ref().and_then(|error| error.retry_after);
        let mut retry = earlier.map(|entry| entry.retry).unwrap_or_default();
        retry.record_failure(backoff, retry_after, now, jitter);
        self.paused_until = self.paused_until.max(retry_after.map(|wait| now + wait));
        self.entries.insert(id, Entry { uid: uid.map(Into::into), retry, error });
    }

    /// Returns the error of the last write to the Set's child for the project `id`, if that write failed.
    pub fn error(&self, id: u64) -> Option<SyncError> {
        self.entries.get(&id)?.error.clone()
    }

    /// Returns the earliest time at which the Set's child for the project `id` may be written again.
    pub fn next(&self, id: u64, now: Instant) -> Requeue {
        let backoff_ends = self.entries.get(&id).and_then(|entry| entry.retry.blocked_until(now));
        Requeue::change(backoff_ends.max(self.paused_until).unwrap_or(now))
    }

    /// Forgets the back-off of each of the Set's children that no longer needs a write.
    pub fn retain(&mut self, is_out_of_date: impl Fn(u64) -> bool) {
        self.entries.retain(|id, _| is_out_of_date(*id));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::controller::injected_io::Now;
    use crate::engine::Reason;

    /// Each case starts with a write to the Set's child for project 1, whose UID is "uid", failing with `error`. It
    /// then asks whether the child for project `id` may be written `second` seconds later.
    #[derive(Debug)]
    struct Case<'a> {
        error: &'a SyncError,
        id: u64,
        uid: Option<&'a str>,
        second: u64,
        may_try: bool,
    }

    #[test]
    fn a_failure_delays_its_own_child_and_retry_after_delays_every_child() {
        let failed = &Reason::KubernetesUnavailable.because("");
        let throttled = &SyncError { retry_after: Some(Duration::from_secs(8)), ..failed.clone() };
        for case in [
            Case { error: failed, id: 1, uid: Some("uid"), second: 0, may_try: false },
            Case { error: failed, id: 1, uid: Some("uid"), second: 1, may_try: true },
            Case { error: failed, id: 1, uid: None, second: 0, may_try: true },
            Case { error: failed, id: 2, uid: None, second: 0, may_try: true },
            Case { error: throttled, id: 2, uid: None, second: 7, may_try: false },
            Case { error: throttled, id: 1, uid: Some("uid"), second: 8, may_try: true },
        ] {
            let mut retries = ChildRetries::default();
            retries.record(1, Some("uid"), WriteOutcome::Failed(case.error.clone()), Now::at(0).instant, Jitter(0.0));
            assert_eq!(retries.may_try(case.id, case.uid, Now::at(case.second).instant), case.may_try, "{case:?}");
        }
    }
}
