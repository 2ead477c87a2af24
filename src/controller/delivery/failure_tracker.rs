//! Follows each failed delivery of one hook until it has been resent or given up. Nothing in this file calls GitLab or
//! reads the clock.
//!
//! GitLab's delivery log is the record of what has been tried. The tracker adds what the log cannot tell: the resends
//! that it does not show yet, since a background job writes it, and which deliveries have been reported as given up.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use crate::api::{HandledFailures, ResendFailed};
use crate::engine::resend::{FailedDeliveries, PayloadMismatch, Undelivered};

/// A resend that GitLab answered with an unexplained 422 is taken for a failed attempt for this long. If the log does
/// not show it by then, GitLab most likely sent nothing.
const LONGEST_LOG_LAG: Duration = Duration::from_mins(2);

/// A `GiveUpReason` says why a failed delivery is not sent again. Its text is to follow "because".
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum GiveUpReason {
    #[error("{0}")]
    Payload(PayloadMismatch),
    #[error("the hook's URL has changed since, and GitLab then refuses to resend")]
    UrlChanged,
    #[error("it failed in all of resendFailed.maxAttempts; repair the receiver, then use `glhook resend`")]
    MaxAttempts,
    #[error("it is older than resendFailed.maxAge; repair the receiver, then use `glhook resend`")]
    MaxAge,
    #[error("GitLab does not say when it was made, so it may be older than resendFailed.maxAge; use `glhook resend`")]
    UnknownAge,
    #[error("it is too far back in the delivery log, as others may be; use `glhook resend`")]
    OutOfReach,
    #[error("its hook is replaced, and GitLab deletes the delivery log with the hook")]
    HookReplaced,
}

/// A `GivenUp` is a failed delivery that is not sent again, and that has yet to be reported.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct GivenUp {
    /// This is the ID of the delivery's first entry in the log.
    pub entry: u64,
    pub reason: GiveUpReason,
}

/// A `Review` is what is to be done about the failed deliveries in a hook's log.
#[derive(Debug, Default)]
pub struct Review {
    /// These deliveries are to be resent, in this order.
    pub pending: Vec<Undelivered>,
    pub given_up: Vec<GivenUp>,
    /// This many resends have failed, or may have, which the log does not show yet.
    pub unlogged_failures: usize,
}

/// `Progress` is what is known about one failed delivery.
#[derive(Debug, Default)]
struct Progress {
    /// The delivery has been resent or reported, or was a test.
    is_handled: bool,
    is_resent: bool,
    /// The delivery is to be resent. That can be so although it was given up before, if the spec has changed since.
    is_pending: bool,
    /// GitLab has refused to resend the delivery to the hook's present URL.
    is_refused: bool,
    failed_resends: usize,
    /// This many resends have failed at most. It exceeds `failed_resends` by those that were unexplained.
    possible_resends: usize,
    last_unexplained_at: Option<Instant>,
    /// GitLab has refused a resend without a known cause. The delivery is tried after the others, so that it holds
    /// none back.
    goes_last: bool,
    /// This time stands in for that of the first attempt, if the log does not give it.
    first_seen_at: Option<Instant>,
}

impl Progress {
    /// Takes in that the log shows this many resends.
    fn count_logged(&mut self, resends: usize, now: Instant) {
        self.failed_resends = self.failed_resends.max(resends);
        self.possible_resends = self.possible_resends.max(resends);
        if self.last_unexplained_at.take_if(|at| now >= *at + LONGEST_LOG_LAG).is_some() {
            self.goes_last |= self.possible_resends > self.failed_resends;
            self.possible_resends = self.failed_resends;
        }
    }
}

/// A `FailureTracker` follows the failed deliveries of one hook.
#[derive(Debug)]
pub struct FailureTracker {
    pub hook_id: u64,
    /// Every failure up to this log entry is handled. It is `None` until the log has been read once.
    handled_through: Option<u64>,
    newest_failure: u64,
    /// The latest review went by this policy. It is `None` if there was none, or if the hook has changed since.
    reviewed_with: Option<ResendFailed>,
    /// The deliveries are keyed by the ID of their first log entry.
    deliveries: BTreeMap<u64, Progress>,
}

impl FailureTracker {
    pub fn new(hook_id: u64, handled_through: Option<u64>) -> Self {
        Self { hook_id, handled_through, newest_failure: 0, reviewed_with: None, deliveries: BTreeMap::new() }
    }

    /// Returns how far the failures in the log are handled, for the status and for the next search.
    pub fn handled(&self) -> Option<HandledFailures> {
        let through = self.handled_through?;
        let open = self.deliveries.iter().find(|(entry, progress)| **entry > through && !progress.is_handled);
        let through = open.map_or(self.newest_failure.max(through), |(entry, _)| entry - 1);
        Some(HandledFailures { hook_id: self.hook_id, through })
    }

    /// Returns the newest failure in the log, if another review under `policy` would find nothing to do up to there.
    pub fn settled_through(&self, policy: &ResendFailed) -> Option<u64> {
        let is_settled = self.reviewed_with.as_ref() == Some(policy)
            && self.deliveries.values().all(|progress| progress.is_handled && !progress.is_pending);
        is_settled.then_some(self.newest_failure)
    }

    /// Decides which deliveries in `failed` to resend, and which to give up.
    ///
    /// `failed_tests` are the log entries of the operator's own tests. `is_hook_recent` is true if the hook itself is
    /// younger than `maxAge`, as all its deliveries then are.
    pub fn review(
        &mut self,
        failed: FailedDeliveries,
        policy: &ResendFailed,
        failed_tests: &[u64],
        is_hook_recent: bool,
        now: Instant,
    ) -> Review {
        let may_predate_max_age = self.handled_through.is_none() && !is_hook_recent;
        self.follow(&failed, failed_tests);
        self.reviewed_with = Some(policy.clone());
        let mut review = Review::default();
        for entry in failed.out_of_reach {
            review.given_up.extend(self.give_up(entry, GiveUpReason::OutOfReach));
        }
        for entry in failed.too_old {
            review.given_up.extend(self.give_up(entry, GiveUpReason::MaxAge));
        }
        for delivery in failed.deliveries {
            let progress = self.progress(delivery.entry);
            progress.count_logged(delivery.resends, now);
            if progress.is_resent || progress.is_refused || failed_tests.contains(&delivery.entry) {
                continue;
            }
            review.unlogged_failures += progress.possible_resends - delivery.resends;
            let seen_for = now - *progress.first_seen_at.get_or_insert(now);
            let reason = match (delivery.mismatch, delivery.first_tried) {
                (Some(mismatch), _) => Some(GiveUpReason::Payload(mismatch)),
                _ if progress.failed_resends >= max_attempts(policy) => Some(GiveUpReason::MaxAttempts),
                (None, None) if may_predate_max_age => Some(GiveUpReason::UnknownAge),
                (None, None) if seen_for > policy.max_age.get() => Some(GiveUpReason::MaxAge),
                _ => None,
            };
            progress.is_pending = reason.is_none();
            match reason {
                Some(reason) => review.given_up.extend(self.give_up(delivery.entry, reason)),
                None if progress.possible_resends < max_attempts(policy) => review.pending.push(delivery),
                // The log has yet to show whether the last attempt was made.
                None => {}
            }
        }
        review.pending.sort_by_key(|delivery| self.deliveries.get(&delivery.entry).is_some_and(|one| one.goes_last));
        review
    }

    /// Gives up on all of `failed`, because the hook is about to be deleted.
    pub fn abandon(&mut self, failed: &FailedDeliveries, failed_tests: &[u64]) -> Vec<GivenUp> {
        self.follow(failed, failed_tests);
        let entries = Vec::from_iter(self.deliveries.keys().copied());
        entries.into_iter().filter_map(|entry| self.give_up(entry, GiveUpReason::HookReplaced)).collect()
    }

    /// Records a successful resend.
    pub fn finish_resend(&mut self, entry: u64) {
        let progress = self.progress(entry);
        progress.is_resent = true;
        progress.is_pending = false;
        progress.is_handled = true;
    }

    /// Records a failed resend, and gives the delivery up if that was its last attempt.
    pub fn fail_resend(&mut self, entry: u64, policy: &ResendFailed) -> Option<GivenUp> {
        let progress = self.progress(entry);
        progress.failed_resends += 1;
        progress.possible_resends += 1;
        if progress.failed_resends < max_attempts(policy) {
            return None;
        }
        self.give_up(entry, GiveUpReason::MaxAttempts)
    }

    /// Records a resend that GitLab either refused, or tried without success.
    pub fn doubt_resend(&mut self, entry: u64, now: Instant) {
        let progress = self.progress(entry);
        progress.possible_resends += 1;
        progress.last_unexplained_at = Some(now);
    }

    /// Gives up on a delivery that GitLab refuses to resend because the hook's URL has changed.
    pub fn refuse_resend(&mut self, entry: u64) -> Option<GivenUp> {
        self.progress(entry).is_refused = true;
        self.give_up(entry, GiveUpReason::UrlChanged)
    }

    /// Lets the refused deliveries be tried again after a change to the hook, which may have brought their URL back.
    pub fn forget_refusals(&mut self) {
        self.reviewed_with = None;
        for progress in self.deliveries.values_mut() {
            progress.is_refused = false;
        }
    }

    /// Starts to follow the deliveries that are new in `failed`, and forgets those that it no longer has.
    fn follow(&mut self, failed: &FailedDeliveries, failed_tests: &[u64]) {
        let handled_through = self.handled().map_or(0, |handled| handled.through);
        let mut known = std::mem::take(&mut self.deliveries);
        let recent = failed.deliveries.iter().map(|delivery| &delivery.entry);
        for entry in recent.chain(&failed.too_old).chain(&failed.out_of_reach) {
            let mut progress = known.remove(entry).unwrap_or_default();
            progress.is_handled |= *entry <= handled_through || failed_tests.contains(entry);
            self.deliveries.insert(*entry, progress);
        }
        self.handled_through = Some(handled_through);
        self.newest_failure = failed.newest_failure;
    }

    /// Marks a delivery as handled. Returns `None` if it was handled already, so that none is reported twice.
    fn give_up(&mut self, entry: u64, reason: GiveUpReason) -> Option<GivenUp> {
        let progress = self.progress(entry);
        progress.is_pending = false;
        let was_handled = std::mem::replace(&mut progress.is_handled, true);
        (!was_handled).then_some(GivenUp { entry, reason })
    }

    fn progress(&mut self, entry: u64) -> &mut Progress {
        self.deliveries.entry(entry).or_default()
    }
}

fn max_attempts(policy: &ResendFailed) -> usize {
    policy.max_attempts.unsigned_abs() as usize
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;
    use crate::controller::injected_io::Now;

    /// Reviews a log without times, in which the deliveries 10 and 20 have failed and no resend shows.
    fn review(tracker: &mut FailureTracker, seconds: u64) -> Review {
        let deliveries = [10, 20].map(|entry| Undelivered { entry, latest: entry, ..Undelivered::default() }).into();
        let failed = FailedDeliveries { deliveries, newest_failure: 20, ..FailedDeliveries::default() };
        let policy = from_value(json!({"maxAge": "10m", "maxAttempts": 1})).unwrap();
        tracker.review(failed, &policy, &[], true, Now::at(seconds).instant)
    }

    fn pending(review: &Review) -> Vec<u64> {
        review.pending.iter().map(|delivery| delivery.entry).collect()
    }

    #[test]
    fn an_unexplained_resend_counts_until_the_log_has_had_time_to_show_it() {
        let mut tracker = FailureTracker::new(1, None);
        assert_eq!(pending(&review(&mut tracker, 0)), [10, 20]);
        tracker.doubt_resend(10, Now::at(0).instant);

        let soon = review(&mut tracker, 60);
        assert_eq!(pending(&soon), [20]);
        assert_eq!(soon.unlogged_failures, 1);
        assert_eq!(soon.given_up, []);

        let later = review(&mut tracker, 120);
        assert_eq!(pending(&later), [20, 10]);
        assert_eq!(later.unlogged_failures, 0);
    }

    #[test]
    fn a_delivery_without_a_time_ages_from_when_it_was_first_seen() {
        let mut tracker = FailureTracker::new(1, None);
        review(&mut tracker, 0);
        tracker.finish_resend(20);
        assert_eq!(tracker.handled().unwrap().through, 9);
        assert_eq!(review(&mut tracker, 601).given_up, [GivenUp { entry: 10, reason: GiveUpReason::MaxAge }]);
        assert_eq!(tracker.handled().unwrap().through, 20);
        assert_eq!(review(&mut tracker, 602).given_up, []);
    }
}
