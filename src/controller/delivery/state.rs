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
const FAILED_TESTS_KEPT: usize = 50;

/// How the test for the latest order stands.
#[derive(Debug, Default)]
enum Test {
    #[default]
    Untried,
    /// GitLab could not be asked to send it.
    Delayed(SyncError),
    Failed(SyncError, Retry),
    /// Another would tell no more, until the hook changes.
    Pointless(SyncError),
    /// It enabled the hook, so the alert status that the last check brought is out of date.
    JustPassed,
    Passed,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NextAction {
    Skip,
    WaitUntil(Instant),
    Run,
}

#[derive(Default)]
pub struct DeliveryState {
    /// The proof that the latest order asks for.
    wanted: String,
    /// All but GitLab's alert status and the licence, which checks bring.
    found: DeliveryStatus,
    test: Test,
    resends: Retry,
    /// Of calls to GitLab. New orders must wait too.
    errors: Retry,
    /// Deliveries not to send again, whatever the log says: it can lag behind a resend.
    resent: BTreeSet<u64>,
    /// The latest entries of those that cannot be sent again, or not as they were.
    passed_over: BTreeSet<u64>,
    /// The events of which GitLab has sent no test for the latest order.
    untestable: Vec<Event>,
    /// The latest success in the log that has already cut a back-off short.
    recovered_at: Option<u64>,
}

impl DeliveryState {
    pub fn recover(reported: Option<&DeliveryStatus>) -> Self {
        Self { found: reported.cloned().unwrap_or_default(), ..Self::default() }
    }

    /// `rekeyed_from` is the fingerprint that this same hook had under the previous API token.
    pub fn take_request(&mut self, request: &DeliveryRequest, rekeyed_from: Option<&str>) {
        if rekeyed_from.is_some_and(|old| self.found.tested == Some(request.test_id_for(old))) {
            self.found.tested = Some(request.test_id());
        }
        if self.wanted != request.test_id() {
            (self.wanted, self.test, self.errors) = (request.test_id(), Test::Untried, Retry::default());
            (self.passed_over, self.untestable) = Default::default();
        }
    }

    pub fn test_step(&self, request: &DeliveryRequest, now: Instant) -> NextAction {
        if !self.is_untested(request) && !request.needs_reviving() || matches!(self.test, Test::Pointless(_)) {
            return NextAction::Skip;
        }
        let retry = if let Test::Failed(_, retry) = &self.test { retry.waiting(now) } else { None };
        retry.max(self.errors.waiting(now)).map_or(NextAction::Run, NextAction::WaitUntil)
    }

    pub fn is_untested(&self, request: &DeliveryRequest) -> bool {
        request.spec.test_on_change.is_some() && self.found.tested != Some(request.test_id())
    }

    /// Any that GitLab can send will revive a hook.
    pub fn test_event(&self, request: &DeliveryRequest) -> Event {
        let usable = request.test_events.iter().find(|event| !self.untestable.contains(event));
        *usable.filter(|_| request.needs_reviving()).unwrap_or(&request.test_events[0])
    }

    /// Gives whether there is another event to try.
    pub fn rule_out(&mut self, request: &DeliveryRequest, event: Event) -> bool {
        if !self.untestable.contains(&event) {
            self.untestable.push(event);
        }
        !self.untestable.contains(&self.test_event(request))
    }

    pub fn pass_test(&mut self, request: &DeliveryRequest, event: Event) {
        if event == request.test_events[0] {
            self.found.tested = Some(request.test_id());
        }
        self.test = Test::JustPassed;
    }

    pub fn give_up_testing(&mut self, request: &DeliveryRequest, why: SyncError) {
        if self.wanted == request.test_id() {
            self.test = Test::Pointless(why);
        }
    }

    /// Gives the time of the next try.
    pub fn fail_test(&mut self, request: &DeliveryRequest, why: &str, now: Instant, jitter: Jitter) -> Instant {
        if self.wanted != request.test_id() {
            return now;
        }
        let mut retry = if let Test::Failed(_, retry) = self.test { retry } else { Retry::default() };
        let at = retry.fail(BACKOFF, None, now, jitter);
        self.test = Test::Failed(Reason::TestFailed.because(format!("the test delivery failed: {why}")), retry);
        at
    }

    /// Keeps the log entry of a failed test from being resent.
    pub fn note_failed_test(&mut self, entry: u64) {
        let tests = &mut self.found.failed_tests;
        tests.push(entry);
        tests.drain(..tests.len().saturating_sub(FAILED_TESTS_KEPT));
    }

    /// Takes in the log's backlog, and gives the deliveries that are still to be resent.
    pub fn pending_resends(&mut self, backlog: FailedDeliveries, policy: &ResendFailed) -> Vec<Undelivered> {
        self.resent.retain(|entry| backlog.deliveries.iter().any(|delivery| delivery.entry == *entry));
        self.passed_over.retain(|latest| backlog.deliveries.iter().any(|delivery| delivery.latest == *latest));
        if backlog.recovered_at > self.recovered_at {
            (self.recovered_at, self.resends) = (backlog.recovered_at, Retry::default());
        }
        let is_wanted = |delivery: &Undelivered| {
            delivery.resends < policy.max_attempts.unsigned_abs() as usize
                && !self.resent.contains(&delivery.entry)
                && !self.passed_over.contains(&delivery.latest)
                && !self.found.failed_tests.contains(&delivery.entry)
        };
        backlog.deliveries.into_iter().filter(is_wanted).collect()
    }

    /// After a refused resend, it is the next check that brings another round.
    pub fn resend_step(&self, now: Instant) -> NextAction {
        match (self.errors.waiting(now), self.resends.waiting(now)) {
            (_, Some(_)) => NextAction::Skip,
            (Some(at), None) => NextAction::WaitUntil(at),
            (None, None) => NextAction::Run,
        }
    }

    pub fn finish_resend(&mut self, delivery: &Undelivered) {
        self.resent.insert(delivery.entry);
        self.resends = Retry::default();
    }

    /// Should the log show another attempt after all, it is taken up again.
    pub fn pass_over(&mut self, delivery: &Undelivered) {
        self.passed_over.insert(delivery.latest);
    }

    pub fn fail_resend(&mut self, now: Instant, jitter: Jitter) -> Instant {
        self.resends.fail(RESEND_BACKOFF, None, now, jitter)
    }

    /// The log's first page, newest first.
    pub fn monitor(&mut self, log: &[LogEntry]) {
        self.found.consecutive_failures = log.iter().take_while(|entry| !entry.succeeded()).count().try_into().ok();
        self.found.last_failure = log.first().filter(|entry| !entry.succeeded()).map(LogEntry::outcome);
    }

    pub fn finish_round(&mut self, now: Instant) {
        if self.errors.waiting(now).is_none() {
            self.errors = Retry::default();
        }
    }

    /// Gives the time of the next try.
    pub fn fail_round(&mut self, error: &SyncError, now: Instant, jitter: Jitter) -> Instant {
        if matches!(self.test, Test::Untried) {
            self.test = Test::Delayed(Reason::TestPending.because(format!("the test delivery must wait: {error}")));
        }
        self.errors.fail(BACKOFF, error.retry_after, now, jitter)
    }

    /// Brings `status` up to date, and gives what keeps the object from being Ready.
    pub fn report(&mut self, spec: &Delivery, status: &mut DeliveryStatus) -> Option<SyncError> {
        let (alert_status, disabled_until) = (status.alert_status.take(), status.disabled_until.take());
        *status = DeliveryStatus { alert_status, disabled_until, unlicensed: status.unlicensed, ..self.found.clone() };
        if matches!(self.test, Test::JustPassed) {
            (status.alert_status, status.disabled_until) = (Some(AlertStatus::Executable.to_string()), None);
            self.test = Test::Passed;
        }
        if spec.test_on_change.is_none() || status.tested.as_ref() == Some(&self.wanted) {
            return None;
        }
        Some(match &self.test {
            Test::Delayed(error) | Test::Failed(error, _) | Test::Pointless(error) => error.clone(),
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
    fn a_test_is_sent_for_a_change_or_to_revive_a_hook() {
        use HookHealth::*;
        let (on_change, reenable) = (json!({"testOnChange": "push"}), json!({"reenable": true}));
        for (case, spec, health, fingerprint, rekeyed_from, expected) in [
            ("tested already", &on_change, Healthy, "old", None, NextAction::Skip),
            ("changed", &on_change, Healthy, "new", None, NextAction::Run),
            ("only the API token is new", &on_change, Healthy, "new", Some("old"), NextAction::Skip),
            ("disabled, and left alone", &on_change, Disabled, "old", None, NextAction::Skip),
            ("healthy", &reenable, Healthy, "new", None, NextAction::Skip),
            ("after a pause", &reenable, Recovering, "old", None, NextAction::Run),
            ("disabled", &reenable, Disabled, "old", None, NextAction::Run),
        ] {
            let request = request(spec.clone(), health, fingerprint);
            let mut state = DeliveryState::recover(Some(&DeliveryStatus {
                tested: Some("push/1/old".into()),
                ..Default::default()
            }));
            state.take_request(&request, rekeyed_from);
            assert_eq!(state.test_step(&request, Now::at(0).instant), expected, "{case}");
        }
    }

    #[test]
    fn a_failed_test_backs_off_until_the_hook_changes() {
        let [first, second] =
            ["first", "second"].map(|print| request(json!({"testOnChange": "push"}), HookHealth::Healthy, print));
        let (mut state, now) = (DeliveryState::default(), Now::at(0).instant);
        for wait in [5, 10, 20] {
            state.take_request(&first, None);
            state.fail_test(&first, "401", now, Jitter(0.0));
            assert_eq!(state.test_step(&first, now), NextAction::WaitUntil(Now::at(wait).instant));
        }
        assert_eq!(state.report(&first.spec, &mut DeliveryStatus::default()).unwrap().reason, Reason::TestFailed);
        state.take_request(&second, None);
        assert_eq!(state.test_step(&second, now), NextAction::Run);
    }
}
