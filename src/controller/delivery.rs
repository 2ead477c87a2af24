//! Tests, resends and reads of the delivery log.
//!
//! These wait on receivers and on a limit of five a minute, so they are a task of
//! their own. A reconcile hands over a [`Job`] after each check, and later
//! [`collect`]s what came of it into the status.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::warn;

use super::context::Context;
use super::grants::Permit;
use super::object::Key;
use super::pace::{Next, backoff};
use super::queue::Task;
use crate::api::{Delivery, DeliveryStatus, Event, ResendFailed};
use crate::engine::{Problem, Reason, resend};
use crate::gitlab::{AlertStatus, Client, Hook, Hooks, LogEntry, Priority, ResendOutcome, Target, TestOutcome};

const FIRST_RETRY: Duration = Duration::from_secs(5);
const LONGEST_RETRY: Duration = Duration::from_secs(300);
const FAILED_TESTS_KEPT: usize = 50;

/// A hook that has just been found equal to its spec.
#[derive(Clone)]
pub struct Job {
    client: Client,
    target: Target,
    permit: Permit,
    hook_id: u64,
    spec: Delivery,
    /// The event to test with.
    probe: Event,
    fingerprint: String,
    enabled: bool,
    /// GitLab has paused or disabled it, and nothing has been delivered since.
    ailing: bool,
}

impl Job {
    pub fn new(
        hooks: Hooks,
        permit: Permit,
        hook: &Hook,
        spec: &Delivery,
        events: &[Event],
        fingerprint: &str,
    ) -> Self {
        let enabled = hook.alert_status == AlertStatus::Executable;
        // A receiver may refuse an event that it did not ask for.
        let subscribed = Event::testable().find(|event| events.contains(event));
        Self {
            client: hooks.client().clone().with_priority(Priority::Routine),
            target: hooks.target().clone(),
            permit,
            hook_id: hook.id,
            spec: spec.clone(),
            probe: spec.test_on_change.or(subscribed).unwrap_or(Event::Push),
            fingerprint: fingerprint.into(),
            enabled,
            ailing: !enabled || hook.disabled_until.is_some(),
        }
    }

    /// What `status.delivery.tested` says once this fingerprint has passed its test.
    fn proof(&self, fingerprint: &str) -> String {
        format!("{}/{}/{fingerprint}", self.probe.name(), self.hook_id)
    }
}

#[derive(Default)]
pub struct Courier {
    /// `None` while the object is suspended or failing.
    job: Option<Job>,
    /// The proof that the latest job was for.
    wanted: String,
    /// All but GitLab's alert status, which checks bring.
    found: DeliveryStatus,
    test_failure: Option<Problem>,
    /// A test succeeded, so the alert status of the last check is out of date.
    revived: bool,
    tests: Retry,
    resends: Retry,
    errors: u32,
    /// Deliveries not to send again, whatever the log says: it can lag behind a resend.
    settled: HashSet<String>,
    /// The latest success in the log that has already cut a backoff short.
    recovered_at: Option<u64>,
}

#[derive(Default)]
struct Retry {
    failures: u32,
    not_before: Option<Instant>,
}

impl Retry {
    fn waiting(&self) -> Option<Instant> {
        self.not_before.filter(|at| *at > Instant::now())
    }

    /// Each failure multiplies the wait by two to the power of `steepness`.
    fn fail(&mut self, steepness: u32) -> Instant {
        self.failures = self.failures.saturating_add(1);
        *self
            .not_before
            .insert(Instant::now() + backoff(FIRST_RETRY, (self.failures - 1).saturating_mul(steepness), LONGEST_RETRY))
    }
}

/// `rekeyed_from` is the fingerprint that this same hook had under the previous API token.
pub fn assign(context: &Context, key: &Key, reported: Option<&DeliveryStatus>, job: Job, rekeyed_from: Option<&str>) {
    let new = || Arc::new(Mutex::new(Courier { found: reported.cloned().unwrap_or_default(), ..Courier::default() }));
    let courier = context.couriers.lock().entry(key.clone()).or_insert_with(new).clone();
    let mut courier = courier.lock();
    let wanted = job.proof(&job.fingerprint);
    if rekeyed_from.is_some_and(|old| courier.found.tested == Some(job.proof(old))) {
        courier.found.tested = Some(wanted.clone());
    }
    if courier.wanted != wanted {
        (courier.wanted, courier.test_failure, courier.tests) = (wanted, None, Retry::default());
    }
    courier.job = Some(job);
    context.trigger(Task::Deliver(key.clone()));
}

pub fn pause(context: &Context, key: &Key) {
    if let Some(courier) = context.couriers.lock().get(key) {
        courier.lock().job = None;
    }
}

pub fn dismiss(context: &Context, key: &Key) {
    pause(context, key);
    context.couriers.lock().remove(key);
}

/// Brings `status` up to date, and gives what keeps the object from being Ready.
pub fn collect(context: &Context, key: &Key, spec: Option<&Delivery>, status: &mut DeliveryStatus) -> Option<Problem> {
    let (spec, mut untested) = (spec.cloned().unwrap_or_default(), None);
    if let Some(courier) = context.couriers.lock().get(key) {
        let mut courier = courier.lock();
        let (alert_status, disabled_until) = match std::mem::take(&mut courier.revived) {
            true => (Some(AlertStatus::Executable.to_string()), None),
            false => (status.alert_status.take(), status.disabled_until.take()),
        };
        *status = DeliveryStatus { alert_status, disabled_until, ..courier.found.clone() };
        if spec.test_on_change.is_some() && status.tested.as_ref() != Some(&courier.wanted) {
            untested = courier
                .test_failure
                .clone()
                .or_else(|| Some(Reason::TestPending.because("waiting for a test delivery")));
        }
    }
    if !spec.monitor {
        (status.consecutive_failures, status.last_failure) = (None, None);
    }
    status.tested.take_if(|_| spec.test_on_change.is_none());
    status.failed_tests.retain(|_| spec.resend_failed.is_some());
    untested
}

pub async fn run(context: &Context, key: &Key) -> Option<Next> {
    let courier = context.couriers.lock().get(key)?.clone();
    let job = courier.lock().job.clone()?;
    let hooks = job.client.hooks(job.target.clone());
    let mut round = Round { context, key, courier: &courier, job, hooks };
    let again = match round.work().await {
        Ok(again) => {
            courier.lock().errors = 0;
            again
        }
        Err(problem) => {
            if problem.reason != Reason::RateLimited {
                warn!(reason = %problem.reason, "cannot look after deliveries: {problem}");
            }
            let mut courier = courier.lock();
            let at = Instant::now()
                + problem.retry_after.unwrap_or_else(|| backoff(FIRST_RETRY, courier.errors, LONGEST_RETRY));
            courier.errors = courier.errors.saturating_add(1);
            // Checks hand over new jobs meanwhile, and those must wait too.
            courier.tests.not_before = courier.tests.not_before.max(Some(at));
            courier.resends.not_before = courier.resends.not_before.max(Some(at));
            courier
                .test_failure
                .get_or_insert_with(|| Reason::TestPending.because(format!("the test delivery must wait: {problem}")));
            Some(at)
        }
    };
    context.trigger(Task::Reconcile(key.clone()));
    again.map(|at| Next { at, priority: Priority::Change })
}

struct Round<'a> {
    context: &'a Context,
    key: &'a Key,
    courier: &'a Mutex<Courier>,
    job: Job,
    hooks: Hooks,
}

impl Round<'_> {
    /// Gives the time at which to go on, if that cannot wait for the next check.
    async fn work(&mut self) -> Result<Option<Instant>, Problem> {
        let proof = self.job.proof(&self.job.fingerprint);
        let untested =
            self.job.spec.test_on_change.is_some() && self.courier.lock().found.tested.as_ref() != Some(&proof);
        let mut again = None;
        if untested || self.job.spec.reenable && self.job.ailing {
            let waiting = self.courier.lock().tests.waiting();
            again = if waiting.is_some() { waiting } else { self.test(proof).await? };
        }
        if let Some(policy) = self.job.spec.resend_failed.clone().filter(|_| again.is_none() && self.job.enabled) {
            again = self.resend(&policy).await?;
        }
        if self.job.spec.monitor {
            let log = self.latest().await?;
            let found = &mut self.courier.lock().found;
            found.consecutive_failures = log.iter().take_while(|entry| !entry.succeeded()).count().try_into().ok();
            found.last_failure = log.first().filter(|entry| !entry.succeeded()).map(LogEntry::outcome);
        }
        Ok(again)
    }

    async fn latest(&mut self) -> Result<Vec<LogEntry>, Problem> {
        Ok(self.hooks.log_page(self.job.hook_id, None, 1).await?.0)
    }

    fn is_current(&self) -> bool {
        self.courier.lock().job.as_ref().is_some_and(|job| job.hook_id == self.job.hook_id)
    }

    /// Gives the time of the next try, if the test failed.
    async fn test(&mut self, proof: String) -> Result<Option<Instant>, Problem> {
        let event = self.job.probe.name();
        self.job.permit.admit(&mut self.hooks).await?;
        let before = match self.job.spec.resend_failed {
            Some(_) => Some(self.latest().await?.first().map_or(0, |entry| entry.id)),
            None => None,
        };
        let why = match self.hooks.test(self.job.hook_id, event).await? {
            TestOutcome::Delivered => {
                let mut courier = self.courier.lock();
                (courier.found.tested, courier.test_failure, courier.tests) = (Some(proof), None, Retry::default());
                courier.revived = true;
                for job in courier.job.iter_mut().chain([&mut self.job]) {
                    (job.enabled, job.ailing) = (true, false);
                }
                return Ok(None);
            }
            TestOutcome::NoSample => format!("GitLab has nothing there to make a {event} sample from; test with push"),
            TestOutcome::Failed(_) => self.explain_failed_test(before).await,
        };
        let mut courier = self.courier.lock();
        if courier.wanted != proof {
            return Ok(Some(Instant::now()));
        }
        courier.test_failure = Some(Reason::TestFailed.because(format!("the test delivery failed: {why}")));
        Ok(Some(courier.tests.fail(1)))
    }

    /// GitLab's answer to a test is the receiver's body, which must not be shown. The log has the status.
    async fn explain_failed_test(&mut self, before: Option<u64>) -> String {
        let (log, trigger) = (self.latest().await.unwrap_or_default(), self.job.probe.name().trim_end_matches('s'));
        let mut candidates = log
            .iter()
            .filter(|entry| !entry.succeeded() && entry.trigger.starts_with(trigger) && Some(entry.id) > before);
        let entry = candidates.next();
        // Nothing in the log marks a test. If a real delivery failed at the same moment, both are resent.
        if let (Some(entry), Some(_), None) = (entry, before, candidates.next()) {
            let tests = &mut self.courier.lock().found.failed_tests;
            tests.push(entry.id);
            tests.drain(..tests.len().saturating_sub(FAILED_TESTS_KEPT));
        }
        match entry.map(LogEntry::status) {
            Some(Some(status)) => format!("the receiver answered {status}; check its URL and its token"),
            Some(None) => "GitLab could not reach the receiver; check its address and its certificate".into(),
            None => "the receiver refused it or was not reached; `glhook test` shows more".into(),
        }
    }

    /// Stops at the first failure, which keeps the order, and spares the attempts of the rest.
    async fn resend(&mut self, policy: &ResendFailed) -> Result<Option<Instant>, Problem> {
        let mut backlog =
            resend::backlog(&mut self.hooks, self.job.hook_id, policy.max_age.get(), crate::controller::seams::now())
                .await?;
        if backlog.truncated {
            warn!("the delivery log is too long to read back to maxAge; older failures are not sent again");
        }
        {
            let mut courier = self.courier.lock();
            courier.settled.retain(|key| backlog.deliveries.iter().any(|delivery| delivery.key == *key));
            backlog.deliveries.retain(|delivery| {
                delivery.resends < policy.max_attempts.unsigned_abs() as usize
                    && !courier.settled.contains(&delivery.key)
                    && !courier.found.failed_tests.contains(&delivery.entry)
            });
            if backlog.recovered_at > courier.recovered_at && courier.resends.failures > 0 {
                courier.resends = Retry::default();
            }
            courier.recovered_at = courier.recovered_at.max(backlog.recovered_at);
            if backlog.deliveries.is_empty() || courier.resends.waiting().is_some() {
                return Ok(courier.resends.waiting().filter(|_| courier.resends.failures == 0));
            }
        }
        self.job.permit.admit(&mut self.hooks).await?;
        for delivery in backlog.deliveries {
            if !self.is_current() {
                break;
            }
            let outcome = self.hooks.resend(self.job.hook_id, delivery.entry).await?;
            let mut courier = self.courier.lock();
            match outcome {
                ResendOutcome::Delivered(_) => {
                    courier.resends = Retry::default();
                    let uid =
                        self.context.webhooks.get(self.key).map(|object| object.uid().to_owned()).unwrap_or_default();
                    self.context.events.normal(
                        self.key,
                        &uid,
                        "Resent",
                        &format!("sent the failed delivery {} again", delivery.entry),
                    );
                }
                ResendOutcome::UrlChanged => {}
                ResendOutcome::HookDisabled => break,
                // With no sign that the receiver is up, attempts are spent no faster than checks come.
                ResendOutcome::Refused(_) | ResendOutcome::NotReached => {
                    let at = courier.resends.fail(3);
                    return Ok(backlog.recovered_at.map(|_| at));
                }
            }
            courier.settled.insert(delivery.key);
        }
        Ok(None)
    }
}
