//! What a delivery worker keeps between its runs, and its decisions about when to send a test or a resend. Nothing in
//! this file calls GitLab or reads the clock.

use std::time::Duration;

use jiff::Timestamp;
use tokio::time::Instant;

use super::failing_settings::{FailingSettings, Step};
use super::failure_tracker::{FailureTracker, GivenUp, Review};
use super::worker_job::{DeliveryRequest, HookHealth};
use crate::api::{Delivery, DeliveryStatus, Event, ResendFailed};
use crate::controller::injected_io::{Jitter, Now};
use crate::controller::queue::{Backoff, Retry};
use crate::engine::delivery_advice::SILENT_MODE;
use crate::engine::resend::{FailedDeliveries, Search};
use crate::engine::{Reason, SyncError};
use crate::gitlab::{AlertStatus, LOG_PAGE_SIZE, LogEntry};

/// This back-off applies after a failed test delivery, and after a failed call to GitLab.
const BACKOFF: Backoff = Backoff::doubling(Duration::from_secs(5), Duration::from_secs(300));
/// The back-off for resending failed deliveries grows faster than [`BACKOFF`], because each failed resend uses up one
/// of a delivery's few attempts.
const RESEND_BACKOFF: Backoff = Backoff { factor: 8, ..BACKOFF };
/// A webhook's status keeps the IDs that at most this many failed test deliveries have in GitLab's delivery log.
const MAX_FAILED_TESTS: usize = 50;
/// The failed deliveries of at most this many hooks are followed. More than one matter only while replaced hooks wait
/// to be deleted.
const MAX_TRACKED_HOOKS: usize = 8;

/// A `TestState` says how far the test delivery for the current version of the hook has got.
#[derive(Debug, Default)]
enum TestState {
    #[default]
    Untried,
    /// GitLab could not be asked to send the test delivery, so it must wait.
    Delayed(SyncError),
    Failed(SyncError, Retry),
    /// GitLab cannot report the result of a test of this hook, so none is sent until the hook changes.
    GivenUp(SyncError),
    /// The test delivery has passed, and the webhook's status does not show that yet. Passing re-enables the hook, so
    /// the `alert_status` that was last read from GitLab, which may say that it is disabled, is out of date.
    JustPassed,
    Passed,
}

/// A `SendDecision` says whether a webhook's test delivery, or its resends of failed deliveries, should be sent now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SendDecision {
    /// The test or the resends are not sent now, and the delivery worker schedules no later run for them.
    Skip,
    /// A back-off is in force, and the delivery worker must run again at this time.
    WaitUntil(Instant),
    Send,
}

/// A `DeliveryState` is what one webhook's delivery worker remembers about its tests and resends.
#[derive(Default)]
pub struct DeliveryState {
    /// `status.delivery.tested` must have this value for the current version of the hook to count as tested.
    wanted_test_id: String,
    /// This is the ID of the hook that the latest request was for.
    hook_id: u64,
    /// This holds the results of tests and monitoring for `status.delivery`. Whether GitLab has disabled the hook or
    /// lacks the licence for it is not taken from here, because the webhook's reconcile reads that from GitLab.
    status: DeliveryStatus,
    test: TestState,
    resend_retry: Retry,
    /// This back-off follows a failed request for a test or a resend. It stays in force when a reconcile asks for tests
    /// or resends again, unless the hook has changed.
    gitlab_retry: Retry,
    /// This back-off follows a failed read of the delivery log. It holds back no test.
    log_retry: Retry,
    pub failing: FailingSettings,
    /// These follow the failed deliveries of the webhook's hook, and of those that it has replaced. The latest is last.
    trackers: Vec<FailureTracker>,
    /// An Event has said that GitLab is in silent mode, and GitLab has sent nothing since.
    is_silent_mode_reported: bool,
    /// GitLab has declined to send a test of these events for the current version of the hook.
    untestable: Vec<Event>,
    /// A success in GitLab's delivery log resets the back-off for resends, and this is the ID of the last entry that
    /// did. It is kept so that each success resets the back-off only once.
    recovered_at: Option<u64>,
    /// This was the newest entry of the delivery log when the failures in a row were last counted.
    counted_through: Option<u64>,
}

impl DeliveryState {
    /// Builds the state of a new delivery worker from the webhook's status, so that a restart does not repeat a passed
    /// test.
    pub fn recover(reported: Option<&DeliveryStatus>) -> Self {
        let status = reported.cloned().unwrap_or_default();
        let tracker =
            status.handled_failures.as_ref().map(|handled| FailureTracker::new(handled.hook_id, Some(handled.through)));
        Self { status, trackers: Vec::from_iter(tracker), ..Self::default() }
    }

    /// Takes in the tests and resends that a reconcile has just asked for. If the hook has changed, testing starts
    /// afresh.
    ///
    /// A passed test is recorded with the hook's fingerprint, a hash of its settings that is keyed with the API token.
    /// If that token has just changed, `previous_token_fingerprint` is the hash under the old one, and a test that was
    /// recorded with it still counts.
    pub fn accept_request(&mut self, request: &DeliveryRequest, previous_token_fingerprint: Option<&str>) {
        if let Some(fingerprint) = previous_token_fingerprint
            && self.status.tested == Some(request.test_id_for(fingerprint))
        {
            self.status.tested = Some(request.test_id());
        }
        if self.status.stale_disabled_until != request.disabled_until_text() {
            self.status.stale_disabled_until = None;
        }
        if self.wanted_test_id != request.test_id() {
            self.wanted_test_id = request.test_id();
            self.test = TestState::Untried;
            self.gitlab_retry = Retry::default();
            self.trackers.iter_mut().for_each(FailureTracker::forget_refusals);
            self.untestable = Vec::new();
        }
        self.hook_id = request.hook.id;
        self.failing.keep_wanted(&request.spec);
        if request.spec.resend_failed.is_none() {
            self.trackers = Vec::new();
            self.status.handled_failures = None;
        }
    }

    /// Records that a delivery has succeeded since GitLab set the hook's `disabled_until`. GitLab then clears that
    /// time, unless auto-disabling is off. So if it goes on showing the same time, that means nothing.
    pub fn ignore_disabled_until(&mut self, request: &DeliveryRequest) {
        self.status.stale_disabled_until = request.disabled_until_text();
    }

    /// Returns the health of the hook in `request`, given what is known about its `disabled_until`.
    pub fn health(&self, request: &DeliveryRequest) -> HookHealth {
        let is_stale = self.status.stale_disabled_until == request.disabled_until_text();
        if request.health == HookHealth::Recovering && is_stale { HookHealth::Healthy } else { request.health }
    }

    /// Decides whether to send a test now. A test is needed for a changed hook, or to re-enable a disabled one.
    pub fn decide_test(&self, request: &DeliveryRequest, now: Instant) -> SendDecision {
        let needs_test = self.is_untested(request) || request.needs_reenabling();
        if !needs_test || matches!(self.test, TestState::GivenUp(_)) {
            return SendDecision::Skip;
        }
        let test_backoff_end = match &self.test {
            TestState::Failed(_, retry) => retry.blocked_until(now),
            _ => None,
        };
        match test_backoff_end.max(self.gitlab_retry.blocked_until(now)) {
            Some(at) => SendDecision::WaitUntil(at),
            None => SendDecision::Send,
        }
    }

    /// Returns true if the spec has `testOnChange`, and this version of the hook has not passed that test.
    pub fn is_untested(&self, request: &DeliveryRequest) -> bool {
        request.spec.test_on_change.is_some() && self.status.tested != Some(request.test_id())
    }

    /// Returns the event for the next test delivery, which is normally the first of `request.test_events`. A test of
    /// any event re-enables a hook, so a hook that needs re-enabling gets the first event that GitLab has not declined
    /// to send.
    pub fn test_event(&self, request: &DeliveryRequest) -> Event {
        if request.needs_reenabling()
            && let Some(event) = request.test_events.iter().find(|event| !self.untestable.contains(event))
        {
            return *event;
        }
        request.test_events[0]
    }

    /// Records that GitLab has declined to send a test of `event`.
    pub fn mark_untestable(&mut self, event: Event) {
        if !self.untestable.contains(&event) {
            self.untestable.push(event);
        }
    }

    /// Returns true if the next test would use an event that GitLab has not declined to send.
    pub fn has_another_test_event(&self, request: &DeliveryRequest) -> bool {
        !self.untestable.contains(&self.test_event(request))
    }

    /// Records a successful test delivery. Only a test of the event that `testOnChange` names satisfies that setting.
    pub fn pass_test(&mut self, request: &DeliveryRequest, event: Event) {
        if event == request.test_events[0] {
            self.status.tested = Some(request.test_id());
        }
        self.test = TestState::JustPassed;
        self.ignore_disabled_until(request);
    }

    /// Stops testing this version of the hook. Does nothing if the hook has changed since the test was sent.
    pub fn give_up_testing(&mut self, request: &DeliveryRequest, why: SyncError, now: Instant) {
        if self.wanted_test_id == request.test_id() {
            self.fail_reenabling(request, &why, now);
            self.test = TestState::GivenUp(why);
        }
    }

    /// Records that GitLab sends no test, if the hook needs one to be enabled again.
    pub fn fail_reenabling(&mut self, request: &DeliveryRequest, why: &SyncError, now: Instant) {
        if request.needs_reenabling() {
            self.failing.fail(Step::Reenable, why, now);
        }
    }

    /// Records a failed test, and returns when to send the next. If the hook has changed since the test was sent, the
    /// failure is ignored and the next test is due at once.
    pub fn fail_test(&mut self, request: &DeliveryRequest, why: &str, now: Instant, jitter: Jitter) -> Instant {
        if self.wanted_test_id != request.test_id() {
            return now;
        }
        let mut retry = match self.test {
            TestState::Failed(_, retry) => retry,
            _ => Retry::default(),
        };
        let retry_at = retry.record_failure(BACKOFF, None, now, jitter);
        let error = Reason::TestFailed.because(format!("the test delivery failed: {why}"));
        self.test = TestState::Failed(error, retry);
        retry_at
    }

    /// Remembers a failed test's entry in GitLab's delivery log, so that it is not resent as if it were a real
    /// delivery.
    pub fn remember_failed_test(&mut self, entry: u64) {
        let tests = &mut self.status.failed_tests;
        tests.push(entry);
        let excess = tests.len().saturating_sub(MAX_FAILED_TESTS);
        tests.drain(..excess);
    }

    /// Returns the tracker of a hook's failed deliveries, which is created if need be.
    pub fn tracker(&mut self, hook_id: u64) -> &mut FailureTracker {
        let position = self.trackers.iter().position(|tracker| tracker.hook_id == hook_id);
        let position = position.unwrap_or_else(|| {
            if self.trackers.len() == MAX_TRACKED_HOOKS {
                self.trackers.remove(0);
            }
            self.trackers.reserve_exact(1);
            self.trackers.push(FailureTracker::new(hook_id, None));
            self.trackers.len() - 1
        });
        &mut self.trackers[position]
    }

    /// Returns how far back to search the log of a hook for failed deliveries.
    pub fn search(&mut self, hook_id: u64, policy: &ResendFailed, now: Timestamp) -> Search {
        let tracker = self.tracker(hook_id);
        let handled_through = tracker.handled().map(|handled| handled.through);
        Search { now, max_age: policy.max_age.get(), handled_through, settled_through: tracker.settled_through(policy) }
    }

    /// Decides which of the failed deliveries in GitLab's log to resend, and which to give up. Also resets the back-off
    /// for resends if the log shows a new success.
    pub fn review(
        &mut self,
        request: &DeliveryRequest,
        policy: &ResendFailed,
        failed: FailedDeliveries,
        now: Now,
    ) -> Review {
        if failed.is_settled {
            return Review::default();
        }
        if failed.recovered_at > self.recovered_at {
            self.recovered_at = failed.recovered_at;
            self.resend_retry = Retry::default();
        }
        let age = |created_at| now.wall.duration_since(created_at).unsigned_abs();
        let is_hook_recent = request.hook_created_at.is_some_and(|at| age(at) <= policy.max_age.get());
        let failed_tests = self.status.failed_tests.clone();
        self.tracker(request.hook.id).review(failed, policy, &failed_tests, is_hook_recent, now.instant)
    }

    /// Gives up on the failed deliveries of a hook that is about to be deleted.
    pub fn abandon(&mut self, hook_id: u64, failed: &FailedDeliveries) -> Vec<GivenUp> {
        let failed_tests = self.status.failed_tests.clone();
        self.tracker(hook_id).abandon(failed, &failed_tests)
    }

    /// Decides whether to resend failed deliveries now. During the back-off after a failed resend, this schedules no
    /// run of the delivery worker, because the webhook's next periodic check for drift starts one.
    pub fn decide_resend(&self, now: Instant) -> SendDecision {
        if self.resend_retry.blocked_until(now).is_some() {
            return SendDecision::Skip;
        }
        match self.gitlab_retry.blocked_until(now) {
            Some(at) => SendDecision::WaitUntil(at),
            None => SendDecision::Send,
        }
    }

    /// Ends the back-off for resends, after one has succeeded.
    pub fn reset_resend_backoff(&mut self) {
        self.resend_retry = Retry::default();
    }

    /// Starts or lengthens the back-off for resends, and returns when it ends.
    pub fn back_off_resends(&mut self, now: Instant, jitter: Jitter) -> Instant {
        self.resend_retry.record_failure(RESEND_BACKOFF, None, now, jitter)
    }

    /// Holds back tests and resends because GitLab is in silent mode, and returns when to try again.
    pub fn wait_for_silent_mode(&mut self, now: Instant, jitter: Jitter) -> Instant {
        if !matches!(self.test, TestState::GivenUp(_) | TestState::JustPassed) {
            let pending = Reason::TestPending.because(format!("the test delivery must wait: {SILENT_MODE}"));
            self.test = TestState::Delayed(pending);
        }
        self.gitlab_retry.record_failure(BACKOFF, None, now, jitter)
    }

    /// Records whether GitLab's latest answer showed silent mode. Returns true if silent mode has just begun.
    pub fn observe_silent_mode(&mut self, is_silent: bool) -> bool {
        let was_silent = std::mem::replace(&mut self.is_silent_mode_reported, is_silent);
        is_silent && !was_silent
    }

    /// Returns the entry of the delivery log up to which the failures in a row have been counted already.
    pub fn counted_through(&self) -> Option<u64> {
        self.counted_through
    }

    /// Records for the status how many of the latest deliveries have failed in a row, and how the last one failed.
    /// `log` has the newest entries of GitLab's delivery log, back to a success or to [`Self::counted_through`].
    pub fn count_failures(&mut self, log: &[LogEntry]) {
        let mut failures: i32 = 0;
        for entry in log.iter().take_while(|entry| !entry.succeeded()) {
            if Some(entry.id) == self.counted_through {
                failures += self.status.consecutive_failures.unwrap_or_default();
                break;
            }
            failures += 1;
        }
        self.counted_through = log.first().map(|entry| entry.id);
        self.status.consecutive_failures = Some(failures.min(LOG_PAGE_SIZE as i32));
        self.status.last_failure = log.first().filter(|entry| !entry.succeeded()).map(|entry| entry.outcome().into());
    }

    /// Ends the back-off for requests for tests and resends, after GitLab has carried one out.
    pub fn reset_gitlab_backoff(&mut self) {
        self.gitlab_retry = Retry::default();
    }

    /// Ends the back-off for reads of the delivery log, after a run in which none has failed.
    pub fn reset_log_backoff(&mut self) {
        self.log_retry = Retry::default();
    }

    /// Records that GitLab could not be asked for the test that is due.
    pub fn delay_test(&mut self, error: &SyncError) {
        let pending = Reason::TestPending.because(format!("the test delivery must wait: {error}"));
        // An error that only waiting cures does not replace what is known about an earlier attempt.
        let is_replaced = match self.test {
            TestState::Untried => true,
            TestState::Delayed(_) | TestState::Failed(..) => !error.reason.is_outage(),
            TestState::GivenUp(_) | TestState::JustPassed | TestState::Passed => false,
        };
        if is_replaced {
            self.test = TestState::Delayed(pending);
        }
    }

    /// Lengthens the back-off of a step that has failed with `error`, and returns when to run again.
    pub fn back_off(&mut self, step: Step, error: &SyncError, now: Instant, jitter: Jitter) -> Instant {
        let retry = match step {
            Step::Reenable | Step::Resend => &mut self.gitlab_retry,
            Step::FindFailures | Step::Monitor => &mut self.log_retry,
        };
        // A run during a back-off, as each check starts one, does not lengthen it.
        retry.blocked_until(now).unwrap_or_else(|| retry.record_failure(BACKOFF, error.retry_after, now, jitter))
    }

    /// Copies the results of the test deliveries and of monitoring into `status`. Returns an error while the test that
    /// `testOnChange` asks for has not passed, which keeps the webhook from being Ready.
    pub fn update_status(&mut self, spec: &Delivery, status: &mut DeliveryStatus) -> Option<SyncError> {
        let tracker = self.trackers.iter().find(|tracker| tracker.hook_id == self.hook_id);
        if let Some(handled) = tracker.and_then(FailureTracker::handled) {
            self.status.handled_failures = Some(handled.into());
        }
        *status = DeliveryStatus {
            alert_status: status.alert_status.take(),
            disabled_until: status.disabled_until.take(),
            unlicensed: status.unlicensed,
            licence_unknown: status.licence_unknown,
            ..self.status.clone()
        };
        if self.failing.is_failing(Step::Monitor) && status.last_failure.is_none() {
            status.consecutive_failures = None;
        }
        if matches!(self.test, TestState::JustPassed) {
            status.alert_status = Some(AlertStatus::Executable.to_string().into());
            status.disabled_until = None;
            self.test = TestState::Passed;
        }
        if spec.test_on_change.is_none() || status.tested.as_ref() == Some(&self.wanted_test_id) {
            return None;
        }
        match &self.test {
            TestState::Delayed(error) | TestState::Failed(error, _) | TestState::GivenUp(error) => Some(error.clone()),
            _ => Some(Reason::TestPending.because("waiting for a test delivery")),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;
    use crate::engine::resend::CurrentHook;

    fn request(spec: Value, health: HookHealth, fingerprint: &str) -> DeliveryRequest {
        DeliveryRequest {
            hook: CurrentHook::with_id(1),
            hook_created_at: None,
            spec: from_value(spec).unwrap(),
            test_events: vec![Event::Push],
            fingerprint: fingerprint.into(),
            health,
            disabled_until: None,
        }
    }

    #[test]
    fn a_test_is_sent_for_a_change_or_to_reenable_a_hook() {
        use HookHealth::*;
        let on_change = json!({"testOnChange": "push"});
        let reenable = json!({"reenable": true});
        for (case, spec, health, fingerprint, previous_token_fingerprint, expected) in [
            ("tested already", &on_change, Healthy, "old", None, SendDecision::Skip),
            ("changed", &on_change, Healthy, "new", None, SendDecision::Send),
            ("only the API token is new", &on_change, Healthy, "new", Some("old"), SendDecision::Skip),
            ("disabled, and left alone", &on_change, Disabled, "old", None, SendDecision::Skip),
            ("healthy", &reenable, Healthy, "new", None, SendDecision::Skip),
            ("after a pause", &reenable, Recovering, "old", None, SendDecision::Send),
            ("disabled", &reenable, Disabled, "old", None, SendDecision::Send),
        ] {
            let request = request(spec.clone(), health, fingerprint);
            let mut state = DeliveryState::recover(Some(&DeliveryStatus {
                tested: Some("push/1/old".into()),
                ..Default::default()
            }));
            state.accept_request(&request, previous_token_fingerprint);
            assert_eq!(state.decide_test(&request, Now::at(0).instant), expected, "{case}");
        }
    }

    #[test]
    fn a_failed_test_backs_off_until_the_hook_changes() {
        let [first, second] = ["first", "second"]
            .map(|fingerprint| request(json!({"testOnChange": "push"}), HookHealth::Healthy, fingerprint));
        let mut state = DeliveryState::default();
        let now = Now::at(0).instant;
        for wait in [5, 10, 20] {
            state.accept_request(&first, None);
            state.fail_test(&first, "401", now, Jitter(0.0));
            assert_eq!(state.decide_test(&first, now), SendDecision::WaitUntil(Now::at(wait).instant));
        }
        assert_eq!(
            state.update_status(&first.spec, &mut DeliveryStatus::default()).unwrap().reason,
            Reason::TestFailed
        );
        state.accept_request(&second, None);
        assert_eq!(state.decide_test(&second, now), SendDecision::Send);
    }
}
