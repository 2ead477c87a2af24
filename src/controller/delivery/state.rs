//! What is known of one hook's deliveries, and what to do about them next.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::time::Instant;

use super::request::DeliveryRequest;
use crate::api::{Delivery, DeliveryStatus, Event, ResendFailed};
use crate::controller::environment::Jitter;
use crate::controller::queue::{Backoff, Retry};
use crate::engine::resend::{FailedDeliveries, Undelivered};
use crate::engine::{Reason, SyncError};
use crate::gitlab::{AlertStatus, LogEntry};

const BACKOFF: Backoff = Backoff::doubling(Duration::from_secs(5), Duration::from_secs(300));
/// Steeper, since each failure spends one of a delivery's few attempts.
const RESEND_BACKOFF: Backoff = Backoff { factor: 8, ..BACKOFF };
const MAX_FAILED_TESTS: usize = 50;

/// How the test for the latest order stands.
#[derive(Debug, Default)]
enum TestState {
    #[default]
    Untried,
    /// GitLab could not be asked to send it.
    Delayed(SyncError),
    Failed(SyncError, Retry),
    /// Another would tell no more, until the hook changes.
    GivenUp(SyncError),
    /// It enabled the hook, so the alert status that the last check brought is out of date.
    JustPassed,
    Passed,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SendDecision {
    Skip,
    WaitUntil(Instant),
    Send,
}

#[derive(Default)]
pub struct DeliveryState {
    /// The proof that the latest order asks for.
    wanted_test_id: String,
    /// All but GitLab's alert status and the licence, which checks bring.
    status: DeliveryStatus,
    test: TestState,
    resend_retry: Retry,
    /// Of calls to GitLab. New orders must wait too.
    gitlab_retry: Retry,
    /// Deliveries not to send again, whatever the log says: it can lag behind a resend.
    resent: BTreeSet<u64>,
    /// The latest entries of those that cannot be sent again, or not as they were.
    skipped: BTreeSet<u64>,
    /// The events of which GitLab has sent no test for the latest order.
    untestable: Vec<Event>,
    /// The latest success in the log that has already cut a back-off short.
    recovered_at: Option<u64>,
}

impl DeliveryState {
    pub fn recover(reported: Option<&DeliveryStatus>) -> Self {
        Self { status: reported.cloned().unwrap_or_default(), ..Self::default() }
    }

    /// `previous_token_fingerprint` is the fingerprint that this same hook had under the previous API token.
    pub fn accept_request(&mut self, request: &DeliveryRequest, previous_token_fingerprint: Option<&str>) {
        if previous_token_fingerprint.is_some_and(|old| self.status.tested == Some(request.test_id_for(old))) {
            self.status.tested = Some(request.test_id());
        }
        if self.wanted_test_id != request.test_id() {
            (self.wanted_test_id, self.test, self.gitlab_retry) =
                (request.test_id(), TestState::Untried, Retry::default());
            (self.skipped, self.untestable) = Default::default();
        }
    }

    pub fn decide_test(&self, request: &DeliveryRequest, now: Instant) -> SendDecision {
        if !self.is_untested(request) && !request.needs_reenabling() || matches!(self.test, TestState::GivenUp(_)) {
            return SendDecision::Skip;
        }
        let retry = if let TestState::Failed(_, retry) = &self.test { retry.waiting(now) } else { None };
        retry.max(self.gitlab_retry.waiting(now)).map_or(SendDecision::Send, SendDecision::WaitUntil)
    }

    pub fn is_untested(&self, request: &DeliveryRequest) -> bool {
        request.spec.test_on_change.is_some() && self.status.tested != Some(request.test_id())
    }

    /// Any that GitLab can send will revive a hook.
    pub fn test_event(&self, request: &DeliveryRequest) -> Event {
        let usable = request.test_events.iter().find(|event| !self.untestable.contains(event));
        *usable.filter(|_| request.needs_reenabling()).unwrap_or(&request.test_events[0])
    }

    /// Gives whether there is another event to try.
    pub fn mark_untestable(&mut self, request: &DeliveryRequest, event: Event) -> bool {
        if !self.untestable.contains(&event) {
            self.untestable.push(event);
        }
        !self.untestable.contains(&self.test_event(request))
    }

    pub fn pass_test(&mut self, request: &DeliveryRequest, event: Event) {
        if event == request.test_events[0] {
            self.status.tested = Some(request.test_id());
        }
        self.test = TestState::JustPassed;
    }

    pub fn give_up_testing(&mut self, request: &DeliveryRequest, why: SyncError) {
        if self.wanted_test_id == request.test_id() {
            self.test = TestState::GivenUp(why);
        }
    }

    /// Gives the time of the next try.
    pub fn fail_test(&mut self, request: &DeliveryRequest, why: &str, now: Instant, jitter: Jitter) -> Instant {
        if self.wanted_test_id != request.test_id() {
            return now;
        }
        let mut retry = if let TestState::Failed(_, retry) = self.test { retry } else { Retry::default() };
        let at = retry.fail(BACKOFF, None, now, jitter);
        self.test = TestState::Failed(Reason::TestFailed.because(format!("the test delivery failed: {why}")), retry);
        at
    }

    /// Keeps the log entry of a failed test from being resent.
    pub fn remember_failed_test(&mut self, entry: u64) {
        let tests = &mut self.status.failed_tests;
        tests.push(entry);
        tests.drain(..tests.len().saturating_sub(MAX_FAILED_TESTS));
    }

    /// Takes in the log's backlog, and gives the deliveries that are still to be resent.
    pub fn pending_resends(&mut self, failed_deliveries: FailedDeliveries, policy: &ResendFailed) -> Vec<Undelivered> {
        self.resent.retain(|entry| failed_deliveries.deliveries.iter().any(|delivery| delivery.entry == *entry));
        self.skipped.retain(|latest| failed_deliveries.deliveries.iter().any(|delivery| delivery.latest == *latest));
        if failed_deliveries.recovered_at > self.recovered_at {
            (self.recovered_at, self.resend_retry) = (failed_deliveries.recovered_at, Retry::default());
        }
        let is_wanted = |delivery: &Undelivered| {
            delivery.resends < policy.max_attempts.unsigned_abs() as usize
                && !self.resent.contains(&delivery.entry)
                && !self.skipped.contains(&delivery.latest)
                && !self.status.failed_tests.contains(&delivery.entry)
        };
        failed_deliveries.deliveries.into_iter().filter(is_wanted).collect()
    }

    /// After a refused resend, it is the next check that brings another round.
    pub fn decide_resend(&self, now: Instant) -> SendDecision {
        match (self.gitlab_retry.waiting(now), self.resend_retry.waiting(now)) {
            (_, Some(_)) => SendDecision::Skip,
            (Some(at), None) => SendDecision::WaitUntil(at),
            (None, None) => SendDecision::Send,
        }
    }

    pub fn finish_resend(&mut self, delivery: &Undelivered) {
        self.resent.insert(delivery.entry);
        self.resend_retry = Retry::default();
    }

    /// Should the log show another attempt after all, it is taken up again.
    pub fn skip_resend(&mut self, delivery: &Undelivered) {
        self.skipped.insert(delivery.latest);
    }

    pub fn fail_resend(&mut self, now: Instant, jitter: Jitter) -> Instant {
        self.resend_retry.fail(RESEND_BACKOFF, None, now, jitter)
    }

    /// The log's first page, newest first.
    pub fn count_failures(&mut self, log: &[LogEntry]) {
        self.status.consecutive_failures = log.iter().take_while(|entry| !entry.succeeded()).count().try_into().ok();
        self.status.last_failure = log.first().filter(|entry| !entry.succeeded()).map(LogEntry::outcome);
    }

    pub fn finish_run(&mut self, now: Instant) {
        if self.gitlab_retry.waiting(now).is_none() {
            self.gitlab_retry = Retry::default();
        }
    }

    /// Gives the time of the next try.
    pub fn fail_run(&mut self, error: &SyncError, now: Instant, jitter: Jitter) -> Instant {
        if matches!(self.test, TestState::Untried) {
            self.test =
                TestState::Delayed(Reason::TestPending.because(format!("the test delivery must wait: {error}")));
        }
        self.gitlab_retry.fail(BACKOFF, error.retry_after, now, jitter)
    }

    /// Brings `status` up to date, and gives what keeps the object from being Ready.
    pub fn update_status(&mut self, spec: &Delivery, status: &mut DeliveryStatus) -> Option<SyncError> {
        let (alert_status, disabled_until) = (status.alert_status.take(), status.disabled_until.take());
        *status = DeliveryStatus { alert_status, disabled_until, unlicensed: status.unlicensed, ..self.status.clone() };
        if matches!(self.test, TestState::JustPassed) {
            (status.alert_status, status.disabled_until) = (Some(AlertStatus::Executable.to_string()), None);
            self.test = TestState::Passed;
        }
        if spec.test_on_change.is_none() || status.tested.as_ref() == Some(&self.wanted_test_id) {
            return None;
        }
        Some(match &self.test {
            TestState::Delayed(error) | TestState::Failed(error, _) | TestState::GivenUp(error) => error.clone(),
            _ => Reason::TestPending.because("waiting for a test delivery"),
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;
    use crate::controller::delivery::request::HookHealth;
    use crate::controller::environment::Now;

    fn request(spec: Value, health: HookHealth, fingerprint: &str) -> DeliveryRequest {
        DeliveryRequest {
            hook_id: 1,
            spec: from_value(spec).unwrap(),
            test_events: vec![Event::Push],
            template: String::new(),
            fingerprint: fingerprint.into(),
            health,
        }
    }

    #[test]
    fn a_test_is_sent_for_a_change_or_to_reenable_a_hook() {
        use HookHealth::*;
        let (on_change, reenable) = (json!({"testOnChange": "push"}), json!({"reenable": true}));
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
        let [first, second] =
            ["first", "second"].map(|print| request(json!({"testOnChange": "push"}), HookHealth::Healthy, print));
        let (mut state, now) = (DeliveryState::default(), Now::at(0).instant);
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
