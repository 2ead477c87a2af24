//! The calls of one round: a test, then resends, then a look at the log.

use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::warn;

use super::job::{Job, Order, Standing};
use super::state::{State, Step};
use crate::api::ResendFailed;
use crate::controller::cluster::{Events, Origin};
use crate::controller::known::Permit;
use crate::controller::seams::{Chance, Clock};
use crate::engine::{Problem, resend};
use crate::gitlab::{Hooks, LogEntry, ResendOutcome, TestOutcome};

/// The reconciler changes it while a round waits for GitLab.
pub struct Worker {
    pub origin: Origin,
    /// `None` while the object is suspended or failing.
    pub job: Option<Job>,
    pub state: State,
}

pub struct Round<'a> {
    pub worker: &'a Mutex<Worker>,
    pub order: Order,
    pub hooks: Hooks,
    pub permit: Permit,
    pub events: &'a Events,
    pub clock: Clock,
    pub chance: Chance,
}

impl Round<'_> {
    /// Gives the time at which to go on, if that cannot wait for the next check.
    pub async fn work(&mut self) -> Result<Option<Instant>, Problem> {
        let step = self.worker.lock().state.test_step(&self.order, self.now());
        let mut again = match step {
            Step::Skip => None,
            Step::WaitUntil(at) => Some(at),
            Step::Run => self.test().await?,
        };
        if let Some(policy) = self.order.spec.resend_failed.clone()
            && again.is_none()
            && self.order.standing != Standing::Disabled
        {
            again = self.resend(&policy).await?;
        }
        if self.order.spec.monitor {
            let log = self.latest().await?;
            self.worker.lock().state.monitor(&log);
        }
        Ok(again)
    }

    fn now(&self) -> Instant {
        self.clock.now().instant
    }

    async fn latest(&mut self) -> Result<Vec<LogEntry>, Problem> {
        Ok(self.hooks.log_page(self.order.hook_id, None, 1).await?.0)
    }

    fn is_current(&self) -> bool {
        self.worker.lock().job.as_ref().is_some_and(|job| job.order.hook_id == self.order.hook_id)
    }

    /// Gives the time of the next try, if the test failed.
    async fn test(&mut self) -> Result<Option<Instant>, Problem> {
        let event = self.order.test_event.name();
        self.permit.admit(&mut self.hooks).await?;
        let newest_before = match self.order.spec.resend_failed {
            Some(_) => Some(self.latest().await?.first().map_or(0, |entry| entry.id)),
            None => None,
        };
        let why = match self.hooks.test(self.order.hook_id, event).await? {
            TestOutcome::Delivered => {
                let mut worker = self.worker.lock();
                worker.state.pass_test(&self.order);
                worker.job.iter_mut().for_each(|job| job.order.standing = Standing::Healthy);
                self.order.standing = Standing::Healthy;
                return Ok(None);
            }
            TestOutcome::NoSample => format!("GitLab has nothing there to make a {event} sample from; test with push"),
            TestOutcome::Failed(_) => self.explain_failed_test(newest_before).await,
        };
        Ok(Some(self.worker.lock().state.fail_test(&self.order, &why, self.now(), self.chance.jitter())))
    }

    /// GitLab's answer to a test is the receiver's body, which must not be shown. The log has the status.
    async fn explain_failed_test(&mut self, newest_before: Option<u64>) -> String {
        let trigger = self.order.test_event.name().trim_end_matches('s');
        let mut failures = self.latest().await.unwrap_or_default();
        failures
            .retain(|entry| !entry.succeeded() && entry.trigger.starts_with(trigger) && Some(entry.id) > newest_before);
        // Nothing in the log marks a test. If a real delivery failed at the same moment, both are resent.
        if let ([entry], Some(_)) = (&failures[..], newest_before) {
            self.worker.lock().state.note_failed_test(entry.id);
        }
        match failures.first().map(LogEntry::status) {
            Some(Some(status)) => format!("the receiver answered {status}; check its URL and its token"),
            Some(None) => "GitLab could not reach the receiver; check its address and its certificate".into(),
            None => "the receiver refused it or was not reached; `glhook test` shows more".into(),
        }
    }

    /// Stops at the first failure, which keeps the order, and spares the attempts of the rest.
    async fn resend(&mut self, policy: &ResendFailed) -> Result<Option<Instant>, Problem> {
        let backlog =
            resend::backlog(&mut self.hooks, self.order.hook_id, policy.max_age.get(), self.clock.now().wall).await?;
        if backlog.truncated {
            warn!("the delivery log is too long to read back to maxAge; older failures are not sent again");
        }
        let receiver_is_up = backlog.recovered_at.is_some();
        let deliveries = self.worker.lock().state.sift(backlog, policy);
        let step = if deliveries.is_empty() { Step::Skip } else { self.worker.lock().state.resend_step(self.now()) };
        match step {
            Step::Skip => return Ok(None),
            Step::WaitUntil(at) => return Ok(Some(at)),
            Step::Run => self.permit.admit(&mut self.hooks).await?,
        }
        for delivery in deliveries {
            if !self.is_current() {
                break;
            }
            let outcome = self.hooks.resend(self.order.hook_id, delivery.entry).await?;
            let Worker { origin, state, .. } = &mut *self.worker.lock();
            match outcome {
                ResendOutcome::Delivered(_) => {
                    self.events.normal(
                        origin.clone(),
                        "Resent",
                        &format!("sent the failed delivery {} again", delivery.entry),
                    );
                    state.finish_resend(delivery, true);
                }
                ResendOutcome::UrlChanged => state.finish_resend(delivery, false),
                ResendOutcome::HookDisabled => break,
                // With no sign that the receiver is up, attempts are spent no faster than checks come.
                ResendOutcome::Refused(_) | ResendOutcome::NotReached => {
                    let at = state.fail_resend(self.now(), self.chance.jitter());
                    return Ok(receiver_is_up.then_some(at));
                }
            }
        }
        Ok(None)
    }
}
