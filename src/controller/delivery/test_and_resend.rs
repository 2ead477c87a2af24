//! Makes the calls to GitLab in one run of a delivery worker: it sends a test delivery, resends failed deliveries, and
//! reads the delivery log, each as far as the spec asks for it.

use std::fmt::Display;

use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::warn;

use super::job::{DeliveryJob, DeliveryRequest, HookHealth};
use super::state::{DeliveryState, SendDecision};
use crate::api::{Event, ResendFailed};
use crate::controller::cluster::EventTarget;
use crate::controller::connection_grants::Permit;
use crate::controller::context::Context;
use crate::engine::resend::{self, FailureStreak, Undelivered};
use crate::engine::{SyncError, advice_for_no_sample, delivery_advice, template_not_object_error};
use crate::gitlab::{DeliveryError, Hooks, LogEntry, ResendOutcome, TestOutcome};

/// A `Worker` holds the test deliveries and resends that one webhook asks for, and how far they have got. The webhook's
/// reconciler can change both while a call to GitLab is in flight, so the worker's lock is never held across a call.
pub struct Worker {
    pub event_target: EventTarget,
    /// The job says which tests and resends the webhook wants. It is `None` while the webhook is suspended or failing,
    /// so that none is sent.
    pub job: Option<DeliveryJob>,
    pub state: DeliveryState,
}

/// A `DeliveryRun` is one pass in which a webhook's delivery worker sends the test and the resends that are due.
pub struct DeliveryRun<'a> {
    pub ctx: &'a Context<'a>,
    pub worker: &'a Mutex<Worker>,
    /// This is a copy of the tests, resends and monitoring that the webhook asked for when the `DeliveryRun` began. A
    /// reconcile may have asked for others since.
    pub request: DeliveryRequest,
    pub hooks: Hooks,
    pub permit: Permit,
}

impl DeliveryRun<'_> {
    /// Sends the test and the resends that are due, and reads the delivery log if the spec asks for monitoring. Returns
    /// when the worker must run again, or `None` if that can wait until a reconcile next checks the hook in GitLab.
    pub async fn execute(&mut self) -> Result<Option<Instant>, SyncError> {
        if self.request.health == HookHealth::Recovering {
            self.look_for_success_since_pause().await;
        }
        let decision = self.worker.lock().state.decide_test(&self.request, self.now());
        let mut next_run = match decision {
            SendDecision::Skip => None,
            SendDecision::WaitUntil(at) => Some(at),
            SendDecision::Send => self.test().await?,
        };
        let is_test_outstanding = next_run.is_some();
        if let Some(policy) = self.request.spec.resend_failed.clone()
            && !is_test_outstanding
            && self.request.health != HookHealth::Disabled
        {
            next_run = self.resend(&policy).await?;
        }
        if self.request.spec.monitor {
            let log = self.read_latest_log_page().await?;
            self.worker.lock().state.count_failures(&log);
        }
        Ok(next_run)
    }

    /// Takes the hook for healthy if its log shows a success that GitLab's `disabled_until` has outlasted. If the log
    /// cannot be read, as before GitLab 17.3, only a test can show that.
    async fn look_for_success_since_pause(&mut self) {
        let log = self.read_latest_log_page().await.unwrap_or_default();
        if self.request.has_succeeded_since_pause(&log) {
            let Worker { job, state, .. } = &mut *self.worker.lock();
            state.ignore_disabled_until(&self.request);
            self.request.health = HookHealth::Healthy;
            if let Some(job) = job {
                job.request.health = state.health(&job.request);
            }
        }
    }

    fn now(&self) -> Instant {
        self.ctx.clock.now().instant
    }

    async fn read_latest_log_page(&mut self) -> Result<Vec<LogEntry>, SyncError> {
        let (entries, _has_next_page) = self.hooks.log_page(self.request.hook_id, None, 1).await?;
        Ok(entries)
    }

    /// Returns true if the webhook still wants tests and resends for the hook that this `DeliveryRun` began with. A
    /// reconcile may since have paused them, or switched them to another hook.
    fn is_current(&self) -> bool {
        self.worker.lock().job.as_ref().is_some_and(|job| job.request.hook_id == self.request.hook_id)
    }

    /// Asks GitLab to send a test delivery. Returns when to send the next test, if another is needed.
    async fn test(&mut self) -> Result<Option<Instant>, SyncError> {
        let event = self.worker.lock().state.test_event(&self.request);
        self.permit.check_current_path(&mut self.hooks).await?;
        let outcome = self.hooks.test(self.request.hook_id, &self.request.template, event.name()).await?;
        Ok(self.handle_test_outcome(event, outcome))
    }

    /// Stores the outcome of a test delivery of `event` in the worker's state. Returns when to send the next test, if
    /// another is needed.
    fn handle_test_outcome(&mut self, event: Event, outcome: TestOutcome) -> Option<Instant> {
        let Worker { job, state, .. } = &mut *self.worker.lock();
        let now = self.now();
        if matches!(outcome, TestOutcome::NotSent { .. } | TestOutcome::UnknownTrigger) {
            state.mark_untestable(event);
            if state.has_another_test_event(&self.request) {
                return Some(now);
            }
        }
        let why = match outcome {
            TestOutcome::Delivered => {
                state.pass_test(&self.request, event);
                // GitLab re-enables a hook whose test succeeds.
                if let Some(job) = job {
                    job.request.health = HookHealth::Healthy;
                }
                self.request.health = HookHealth::Healthy;
                // A test that is sent to re-enable a disabled hook may use another event than the one that
                // `testOnChange` names. If that named event is still untested, the next test is due at once.
                return if state.is_untested(&self.request) { Some(now) } else { None };
            }
            TestOutcome::Unloggable => {
                state.give_up_testing(&self.request, template_not_object_error());
                return None;
            }
            TestOutcome::NotSent { .. } => {
                let event = event.name();
                let advice = advice_for_no_sample(event);
                format!("GitLab sent no test, as happens when it has no data to make a {event} sample from; {advice}")
            }
            TestOutcome::UnknownTrigger => {
                format!("this release or edition of GitLab cannot test {} events; test with push", event.name())
            }
            TestOutcome::Failed { said, entries } => {
                // A failed test is remembered so that it is not resent like a failed delivery, since GitLab's log does
                // not say which entries are tests. If a real delivery failed during the test, their two entries cannot
                // be told apart, and both are resent.
                if let [entry] = &entries[..]
                    && self.request.spec.resend_failed.is_some()
                {
                    state.remember_failed_test(entry.id);
                }
                explain_failed_test(&said, entries.first(), &self.request.template)
            }
        };
        Some(state.fail_test(&self.request, &why, now, self.ctx.rng.jitter()))
    }

    /// Reads the failed deliveries from GitLab's log, and resends those that `policy` allows. Returns when the worker
    /// must run again, or `None` if that can wait until a reconcile next checks the hook in GitLab.
    async fn resend(&mut self, policy: &ResendFailed) -> Result<Option<Instant>, SyncError> {
        let DeliveryRequest { hook_id, template, .. } = &self.request;
        let now = self.ctx.clock.now().wall;
        let failed = resend::failed_deliveries(&mut self.hooks, *hook_id, template, policy.max_age.get(), now).await?;
        if failed.truncated {
            warn!("the delivery log is too long to read back to maxAge; older failures are not sent again");
        }
        let streak = failed.streak;
        let pending = self.worker.lock().state.pending_resends(failed, policy);

        // GitLab resends a delivery from the payload in its log, which may be incomplete or redacted, or be run through
        // the hook's template again. A delivery is skipped if the receiver would not get its original payload.
        let (mismatched, deliveries): (Vec<_>, Vec<_>) =
            pending.into_iter().partition(|delivery| delivery.mismatch.is_some());
        if let Some(first_mismatch) = mismatched.iter().find_map(|delivery| delivery.mismatch) {
            self.skip_resends(&mismatched, first_mismatch);
        }
        if deliveries.is_empty() {
            return Ok(None);
        }
        let decision = self.worker.lock().state.decide_resend(self.now());
        match decision {
            SendDecision::Skip => Ok(None),
            SendDecision::WaitUntil(at) => Ok(Some(at)),
            SendDecision::Send => self.resend_each(deliveries, streak).await,
        }
    }

    /// Resends `deliveries`, oldest first, and returns when to retry those that fail.
    ///
    /// While the receiver at the hook's URL is not known to work, the first failure ends the resending. That keeps the
    /// deliveries in order, and saves the limited attempts of the later ones. If the receiver works and only refuses
    /// some deliveries, resending continues past those. Either way it ends before a failure could make GitLab
    /// pause the hook.
    async fn resend_each(
        &mut self,
        deliveries: Vec<Undelivered>,
        mut streak: FailureStreak,
    ) -> Result<Option<Instant>, SyncError> {
        let has_been_paused = self.request.health != HookHealth::Healthy;
        let can_pause = streak.can_pause(self.hooks.client(), deliveries.len(), has_been_paused).await;
        if streak.risks_pausing_hook(can_pause) {
            return Ok(None);
        }
        self.permit.check_current_path(&mut self.hooks).await?;
        let mut next_run = None;
        for delivery in deliveries {
            if !self.is_current() || streak.risks_pausing_hook(can_pause) {
                break;
            }
            let Undelivered { key, entry, latest, .. } = &delivery;
            match self.hooks.resend(self.request.hook_id, *entry, key.as_deref(), *latest).await? {
                ResendOutcome::Delivered(_) => {
                    self.finish_resend(&delivery);
                    streak = streak.after_resend(true);
                }
                ResendOutcome::NotSent { .. } => {
                    self.skip_resends(
                        &[delivery],
                        "GitLab refuses to resend it, as it does once the hook's URL has changed",
                    );
                }
                ResendOutcome::HookDisabled => break,
                failed @ (ResendOutcome::Refused(_) | ResendOutcome::NotReached(_)) => {
                    let retry_at = self.worker.lock().state.fail_resend(self.now(), self.ctx.rng.jitter());
                    streak = streak.after_resend(false);
                    if !streak.is_receiver_up {
                        // Nothing shows that the hook's receiver is up, so the failed resend is not retried on a timer.
                        // It waits for the webhook's next periodic check for drift, so that an outage does not quickly
                        // use up the delivery's limited number of resends.
                        return Ok(None);
                    }
                    next_run = Some(retry_at);
                    if matches!(failed, ResendOutcome::NotReached(_)) {
                        break;
                    }
                }
            }
        }
        Ok(next_run)
    }

    /// Publishes an Event for a delivery that has been resent successfully, and keeps it from being resent again.
    fn finish_resend(&self, delivery: &Undelivered) {
        let Worker { event_target, state, .. } = &mut *self.worker.lock();
        let note = format!("sent the failed delivery {} again", delivery.entry);
        self.ctx.events.normal(event_target.clone(), "Resent", &note);
        state.finish_resend(delivery);
    }

    /// Gives up on resending `deliveries`, and publishes one Warning Event for them all. `why` is the reason that
    /// applies to the first of them.
    fn skip_resends(&self, deliveries: &[Undelivered], why: impl Display) {
        let Some((first, others)) = deliveries.split_first() else { return };
        let Worker { event_target, state, .. } = &mut *self.worker.lock();
        for delivery in deliveries {
            state.skip_resend(delivery);
        }
        let more = if others.is_empty() { String::new() } else { format!("; nor are {} more", others.len()) };
        let note = format!("the failed delivery {} is not sent again, because {why}{more}", first.entry);
        self.ctx.events.warning(event_target.clone(), "NotResent", &note);
    }
}

/// Explains a failed test from its entry in the delivery log, which has the receiver's HTTP status. `said` is GitLab's
/// reply to the test. It is never quoted, because it can be the receiver's response body.
fn explain_failed_test(said: &str, entry: Option<&LogEntry>, template: &str) -> String {
    if let Some(status) = entry.and_then(LogEntry::status) {
        return format!("the receiver answered {status}; check its URL and its token");
    }
    if let Some(error) = DeliveryError::of(said) {
        return delivery_advice::explain(error).into();
    }
    let why = match entry {
        None => "the receiver refused it or was not reached; `glhook test` shows more",
        Some(entry) if entry.has_timed_out() => delivery_advice::TIMED_OUT,
        Some(entry) if resend::is_template_error(entry, template) => {
            "GitLab cannot render customWebhookTemplate as JSON; `glhook test` shows more"
        }
        Some(_) => "GitLab could not reach the receiver; check its address and its certificate",
    };
    why.into()
}
