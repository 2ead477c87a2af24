//! The calls of one round: a test, then resends, then a look at the log.

use std::fmt::Display;

use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::warn;

use super::request::{DeliveryJob, DeliveryRequest, HookHealth};
use super::state::{DeliveryState, SendDecision};
use crate::api::ResendFailed;
use crate::controller::cluster::EventTarget;
use crate::controller::context::Context;
use crate::controller::grants::Permit;
use crate::engine::resend::{self, FailureStreak, Undelivered};
use crate::engine::{SyncError, cure_for_no_sample, template_is_no_object};
use crate::gitlab::{Hooks, LogEntry, ResendOutcome, TestOutcome};

/// The reconciler changes it while a round waits for GitLab.
pub struct Worker {
    pub event_target: EventTarget,
    /// `None` while the object is suspended or failing.
    pub job: Option<DeliveryJob>,
    pub state: DeliveryState,
}

pub struct DeliveryRun<'a> {
    pub ctx: &'a Context<'a>,
    pub worker: &'a Mutex<Worker>,
    pub request: DeliveryRequest,
    pub hooks: Hooks,
    pub permit: Permit,
}

impl DeliveryRun<'_> {
    /// Gives the time at which to go on, if that cannot wait for the next check.
    pub async fn execute(&mut self) -> Result<Option<Instant>, SyncError> {
        let decision = self.worker.lock().state.decide_test(&self.request, self.now());
        let mut next_run = match decision {
            SendDecision::Skip => None,
            SendDecision::WaitUntil(at) => Some(at),
            SendDecision::Send => self.test().await?,
        };
        if let Some(policy) = self.request.spec.resend_failed.clone()
            && next_run.is_none()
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

    fn now(&self) -> Instant {
        self.ctx.clock.now().instant
    }

    async fn read_latest_log_page(&mut self) -> Result<Vec<LogEntry>, SyncError> {
        Ok(self.hooks.log_page(self.request.hook_id, None, 1).await?.0)
    }

    fn is_current(&self) -> bool {
        self.worker.lock().job.as_ref().is_some_and(|job| job.request.hook_id == self.request.hook_id)
    }

    /// Gives the time of the next try, if there must be one.
    async fn test(&mut self) -> Result<Option<Instant>, SyncError> {
        let event = self.worker.lock().state.test_event(&self.request);
        self.permit.admit(&mut self.hooks).await?;
        let outcome = self.hooks.test(self.request.hook_id, &self.request.template, event.name()).await?;
        let (Worker { job, state, .. }, now) = (&mut *self.worker.lock(), self.now());
        let why = match outcome {
            TestOutcome::Delivered => {
                state.pass_test(&self.request, event);
                job.iter_mut().for_each(|job| job.request.health = HookHealth::Healthy);
                self.request.health = HookHealth::Healthy;
                return Ok(state.is_untested(&self.request).then_some(now));
            }
            TestOutcome::Unloggable => {
                state.give_up_testing(&self.request, template_is_no_object());
                return Ok(None);
            }
            TestOutcome::NotSent { .. } | TestOutcome::UnknownTrigger
                if state.mark_untestable(&self.request, event) =>
            {
                return Ok(Some(now));
            }
            TestOutcome::NotSent { .. } => {
                let (event, cure) = (event.name(), cure_for_no_sample(event.name()));
                format!("GitLab sent none, as when it has nothing there to make a {event} sample from; {cure}")
            }
            TestOutcome::UnknownTrigger => {
                format!("this release or edition of GitLab cannot test {} events; test with push", event.name())
            }
            TestOutcome::Failed { entries, .. } => {
                // Nothing in the log marks a test. If a real delivery failed at the same moment, both are resent.
                if let ([entry], Some(_)) = (&entries[..], &self.request.spec.resend_failed) {
                    state.remember_failed_test(entry.id);
                }
                explain_failed_test(entries.first(), &self.request.template)
            }
        };
        Ok(Some(state.fail_test(&self.request, &why, now, self.ctx.rng.jitter())))
    }

    async fn resend(&mut self, policy: &ResendFailed) -> Result<Option<Instant>, SyncError> {
        let (DeliveryRequest { hook_id, template, .. }, now) = (&self.request, self.ctx.clock.now().wall);
        let failed_deliveries =
            resend::failed_deliveries(&mut self.hooks, *hook_id, template, policy.max_age.get(), now).await?;
        if failed_deliveries.truncated {
            warn!("the delivery log is too long to read back to maxAge; older failures are not sent again");
        }
        let streak = failed_deliveries.streak;
        let pending = self.worker.lock().state.pending_resends(failed_deliveries, policy);
        let (mismatched, deliveries): (Vec<_>, Vec<_>) =
            pending.into_iter().partition(|delivery| delivery.mismatch.is_some());
        self.skip_resends(&mismatched, mismatched.iter().find_map(|delivery| delivery.mismatch));
        let decision = match deliveries.is_empty() || streak.endangers_the_hook() {
            true => SendDecision::Skip,
            false => self.worker.lock().state.decide_resend(self.now()),
        };
        match decision {
            SendDecision::Skip => Ok(None),
            SendDecision::WaitUntil(at) => Ok(Some(at)),
            SendDecision::Send => self.resend_each(deliveries, streak).await,
        }
    }

    /// While the receiver is not known to work, it stops at the first failure, which keeps the order and spares the attempts
    /// of the rest. Otherwise it goes on past those that are refused, for as long as that cannot pause the hook.
    async fn resend_each(
        &mut self,
        deliveries: Vec<Undelivered>,
        mut streak: FailureStreak,
    ) -> Result<Option<Instant>, SyncError> {
        self.permit.admit(&mut self.hooks).await?;
        let mut next_run = None;
        for delivery in deliveries {
            if !self.is_current() || streak.endangers_the_hook() {
                break;
            }
            let Undelivered { key, entry, latest, .. } = &delivery;
            match self.hooks.resend(self.request.hook_id, *entry, key.as_deref(), *latest).await? {
                ResendOutcome::Delivered(_) => {
                    let Worker { event_target, state, .. } = &mut *self.worker.lock();
                    self.ctx.events.normal(
                        event_target.clone(),
                        "Resent",
                        &format!("sent the failed delivery {entry} again"),
                    );
                    state.finish_resend(&delivery);
                    streak = streak.after_resend(true);
                }
                ResendOutcome::NotSent { .. } => {
                    self.skip_resends(
                        &[delivery],
                        Some("GitLab refuses to, as it does once the hook's URL has changed"),
                    );
                }
                ResendOutcome::HookDisabled => break,
                failed @ (ResendOutcome::Refused(_) | ResendOutcome::NotReached) => {
                    let at = self.worker.lock().state.fail_resend(self.now(), self.ctx.rng.jitter());
                    streak = streak.after_resend(false);
                    // With no sign that the receiver is up, attempts are spent no faster than checks come.
                    next_run = (streak != FailureStreak::OfDeliveries).then_some(at);
                    if next_run.is_none() || matches!(failed, ResendOutcome::NotReached) {
                        break;
                    }
                }
            }
        }
        Ok(next_run)
    }

    /// `why` is the reason for the first.
    fn skip_resends(&self, deliveries: &[Undelivered], why: Option<impl Display>) {
        let (Some(first), Some(why)) = (deliveries.first(), why) else { return };
        let Worker { event_target, state, .. } = &mut *self.worker.lock();
        deliveries.iter().for_each(|delivery| state.skip_resend(delivery));
        let others =
            if deliveries.len() > 1 { format!("; nor are {} more", deliveries.len() - 1) } else { String::new() };
        let note = format!("the failed delivery {} is not sent again, because {why}{others}", first.entry);
        self.ctx.events.warning(event_target.clone(), "NotResent", &note);
    }
}

/// GitLab's answer to a test is the receiver's body, which must not be shown. The log has the status.
fn explain_failed_test(entry: Option<&LogEntry>, template: &str) -> String {
    match entry.map(|entry| (entry, entry.status())) {
        Some((_, Some(status))) => format!("the receiver answered {status}; check its URL and its token"),
        Some((entry, None)) if resend::is_template_error(entry, template) => {
            "GitLab cannot make JSON of customWebhookTemplate; `glhook test` shows more".into()
        }
        Some((_, None)) => "GitLab could not reach the receiver; check its address and its certificate".into(),
        None => "the receiver refused it or was not reached; `glhook test` shows more".into(),
    }
}
