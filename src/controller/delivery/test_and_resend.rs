//! Makes the calls to GitLab in one run of a delivery worker: it sends a test delivery, resends failed deliveries, and
//! reads the delivery log, each as far as the spec asks for it.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::warn;

use super::failing_settings::{Step, check_template};
use super::failure_tracker::GivenUp;
use super::not_resent;
use super::send_guard::SendGuard;
use super::state::{DeliveryState, SendDecision};
use super::worker_job::{DeliveryJob, DeliveryRequest, HookHealth};
use crate::api::{Event, ResendFailed};
use crate::controller::access::{Session, SessionError};
use crate::controller::cluster::EventTarget;
use crate::controller::context::Context;
use crate::engine::resend::{self, FailureStreak, Undelivered};
use crate::engine::{Reason, SyncError, advice_for_no_sample, delivery_advice, template_not_object_error};
use crate::gitlab::{DeliveryError, HookScope, Hooks, LogEntry, LogQuery, ResendOutcome, TestOutcome};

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
    pub guard: Option<Arc<SendGuard>>,
}

/// A `RunReport` sums up the steps of a [`DeliveryRun`].
#[derive(Default)]
struct RunReport {
    next_run: Option<Instant>,
    has_failed_read: bool,
    has_met_outage: bool,
}

impl RunReport {
    fn run_again_by(&mut self, at: Option<Instant>) {
        self.next_run = self.next_run.into_iter().chain(at).min();
    }
}

impl DeliveryRun<'_> {
    /// Sends the test and the resends that are due, and reads the delivery log if the spec asks for monitoring. Returns
    /// when the worker must run again, or `None` if that can wait until a reconcile next checks the hook in GitLab.
    ///
    /// A step that fails does not keep the later ones from running.
    pub async fn execute(&mut self, session: &Session) -> Option<Instant> {
        let outages = &self.ctx.outages;
        let mut report = RunReport::default();

        let tested = outages.guard(session, self.test_if_due()).await;
        let is_test_outstanding = !matches!(tested, Ok(None));
        self.finish_step(Step::Reenable, tested, &mut report);

        if let Some(policy) = self.request.spec.resend_failed.clone() {
            // The log is read even while nothing can be resent, since deliveries grow too old in that time too.
            match outages.guard(session, self.review_failures(&policy)).await {
                Ok((pending, streak)) => {
                    self.finish_reading(Step::FindFailures);
                    if pending.is_empty() {
                        self.worker.lock().state.failing.clear(Step::Resend);
                    } else if !is_test_outstanding && self.request.health != HookHealth::Disabled {
                        let resent = outages.guard(session, self.resend(&policy, pending, streak)).await;
                        self.finish_step(Step::Resend, resent, &mut report);
                    }
                }
                Err(error) => self.finish_step(Step::FindFailures, Err(error), &mut report),
            }
        }
        if self.request.spec.monitor {
            match outages.guard(session, self.monitor()).await {
                Ok(()) => self.finish_reading(Step::Monitor),
                Err(error) => self.finish_step(Step::Monitor, Err(error), &mut report),
            }
        }

        let state = &mut self.worker.lock().state;
        if !report.has_failed_read {
            state.reset_log_backoff();
        }
        if !report.has_met_outage {
            state.failing.finish_run();
        }
        report.next_run
    }

    /// Records the result of a step. `Ok` holds the time at which the step wants to run again, if there is one.
    fn finish_step(&self, step: Step, result: Result<Option<Instant>, SessionError>, report: &mut RunReport) {
        let SessionError { error, outage } = match result {
            Ok(next_run) => return report.run_again_by(next_run),
            Err(error) => error,
        };
        let now = self.now();
        let state = &mut self.worker.lock().state;
        report.run_again_by(Some(state.back_off(step, &error, now, self.ctx.rng.jitter())));
        report.has_failed_read |= matches!(step, Step::FindFailures | Step::Monitor);
        if step == Step::Reenable {
            state.delay_test(&error);
        }
        // The connection's own status reports an outage.
        if outage.is_some() {
            report.has_met_outage = true;
            return;
        }
        // GitLab's rate limit on tests and resends is expected.
        if error.reason != Reason::RateLimited {
            warn!(reason = %error.reason, "cannot test, resend or monitor deliveries: {error}");
        }
        match step {
            Step::Reenable => state.fail_reenabling(&self.request, &error, now),
            Step::FindFailures | Step::Resend | Step::Monitor => state.failing.fail(step, &error, now),
        }
    }

    /// Records that a step has read the log. Its setting then works, unless the hook's template defeats it.
    fn finish_reading(&self, step: Step) {
        let failing = &mut self.worker.lock().state.failing;
        match check_template(step, &self.request) {
            Ok(()) => failing.clear(step),
            Err(error) => failing.fail(step, &error, self.now()),
        }
    }

    /// Sends a test if one is due. Returns when to send the next test, if another is needed.
    async fn test_if_due(&mut self) -> Result<Option<Instant>, SyncError> {
        if self.request.health == HookHealth::Recovering {
            self.look_for_success_since_pause().await;
        }
        if !self.request.needs_reenabling() {
            self.worker.lock().state.failing.clear(Step::Reenable);
        }
        let decision = self.worker.lock().state.decide_test(&self.request, self.now());
        match decision {
            SendDecision::Skip => Ok(None),
            SendDecision::WaitUntil(at) => Ok(Some(at)),
            SendDecision::Send => self.test().await,
        }
    }

    async fn monitor(&mut self) -> Result<(), SyncError> {
        let counted_through = self.worker.lock().state.counted_through();
        let log = self.read_log_until(|entry| entry.succeeded() || Some(entry.id) == counted_through).await?;
        self.worker.lock().state.count_failures(&log);
        Ok(())
    }

    /// Takes the hook for healthy if its log shows a success that GitLab's `disabled_until` has outlasted. If the log
    /// cannot be read, as before GitLab 17.3, only a test can show that.
    async fn look_for_success_since_pause(&mut self) {
        let pause_end = self.request.disabled_until;
        let precedes_pause_end = |entry: &LogEntry| entry.created_at.is_some() && entry.created_at <= pause_end;
        let log = self.read_log_until(|entry| entry.succeeded() || precedes_pause_end(entry)).await.unwrap_or_default();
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

    /// Returns the newest entries of the delivery log, up to the first that `is_last` accepts, and at most a page.
    async fn read_log_until(&mut self, is_last: impl Fn(&LogEntry) -> bool) -> Result<Vec<LogEntry>, SyncError> {
        let (entries, _has_next_page) =
            self.hooks.newest_log_entries(LogQuery::of(self.request.hook.id), is_last).await?;
        Ok(entries)
    }

    /// Returns true if the webhook still wants tests and resends for the hook that this `DeliveryRun` began with. A
    /// reconcile may since have paused them, or switched them to another hook.
    fn is_current(&self) -> bool {
        self.worker.lock().job.as_ref().is_some_and(|job| job.request.hook.id == self.request.hook.id)
    }

    async fn check_grants(&mut self) -> Result<(), SyncError> {
        match &self.guard {
            Some(guard) => guard.check(self.ctx.cache, &mut self.hooks).await,
            None => Ok(()),
        }
    }

    /// Asks GitLab to send a test delivery. Returns when to send the next test, if another is needed.
    async fn test(&mut self) -> Result<Option<Instant>, SyncError> {
        let event = self.worker.lock().state.test_event(&self.request);
        self.check_grants().await?;
        let outcome = self.hooks.test(self.request.hook.id, &self.request.hook.template, event.name()).await?;
        self.observe_silent_mode(matches!(outcome, TestOutcome::SilentMode));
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
        let is_sent = matches!(outcome, TestOutcome::Delivered | TestOutcome::Failed { .. });
        if is_sent {
            state.reset_gitlab_backoff();
            state.failing.clear(Step::Reenable);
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
                state.give_up_testing(&self.request, template_not_object_error(), now);
                return None;
            }
            TestOutcome::SilentMode => {
                state.fail_reenabling(&self.request, &silent_mode_error(), now);
                return Some(state.wait_for_silent_mode(now, self.ctx.rng.jitter()));
            }
            // GitLab makes up a push for any project, so a missing sample cannot be the cause.
            TestOutcome::NotSent { .. } if event == Event::Push && self.hooks.target().scope == HookScope::Project => {
                "GitLab refused to send it; `glhook test` shows why".into()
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
                explain_failed_test(&said, entries.first(), &self.request.hook.template)
            }
        };
        if !is_sent {
            state.fail_reenabling(&self.request, &Reason::TestFailed.because(&why), now);
        }
        Some(state.fail_test(&self.request, &why, now, self.ctx.rng.jitter()))
    }

    /// Reads the failed deliveries from GitLab's log, reports those that `policy` gives up on, and returns the others
    /// with the hook's streak of failures.
    async fn review_failures(&mut self, policy: &ResendFailed) -> Result<(Vec<Undelivered>, FailureStreak), SyncError> {
        let now = self.ctx.clock.now();
        let search = self.worker.lock().state.search(self.request.hook.id, policy, now.wall);
        let failed = resend::failed_deliveries(&mut self.hooks, &self.request.hook, search).await?;
        if failed.truncated {
            warn!("the delivery log is too long to read back to maxAge; older failures are not sent again");
        }
        let mut streak = failed.streak;
        let review = self.worker.lock().state.review(&self.request, policy, failed, now);
        streak.unlogged = review.unlogged_failures;
        self.report_given_up(review.given_up);
        Ok((review.pending, streak))
    }

    /// Resends `deliveries`, unless a back-off is in force. Returns when the worker must run again, or `None` if that
    /// can wait until a reconcile next checks the hook in GitLab.
    async fn resend(
        &mut self,
        policy: &ResendFailed,
        deliveries: Vec<Undelivered>,
        streak: FailureStreak,
    ) -> Result<Option<Instant>, SyncError> {
        let decision = self.worker.lock().state.decide_resend(self.now());
        match decision {
            SendDecision::Skip => Ok(None),
            SendDecision::WaitUntil(at) => Ok(Some(at)),
            SendDecision::Send => self.resend_each(policy, deliveries, streak).await,
        }
    }

    /// Resends `deliveries` in order, and returns when to retry those that fail.
    ///
    /// While the receiver at the hook's URL is not known to work, the first failure ends the resending. That keeps the
    /// deliveries in order, and saves the limited attempts of the later ones. If the receiver works and only refuses
    /// some deliveries, resending continues past those. Either way it ends before a failure could make GitLab pause the
    /// hook.
    async fn resend_each(
        &mut self,
        policy: &ResendFailed,
        deliveries: Vec<Undelivered>,
        mut streak: FailureStreak,
    ) -> Result<Option<Instant>, SyncError> {
        let has_been_paused = self.request.health != HookHealth::Healthy;
        let can_pause = streak.can_pause(self.hooks.client(), deliveries.len(), has_been_paused).await;
        if streak.risks_pausing_hook(can_pause) {
            return Ok(None);
        }
        self.check_grants().await?;
        let mut next_run = None;
        for delivery in deliveries {
            if !self.is_current() || streak.risks_pausing_hook(can_pause) {
                break;
            }
            let outcome = delivery.resend(&mut self.hooks, self.request.hook.id).await?;
            self.record_resend(delivery.entry, &outcome, policy);
            self.observe_silent_mode(matches!(outcome, ResendOutcome::SilentMode));

            let state = &mut self.worker.lock().state;
            if !matches!(outcome, ResendOutcome::SilentMode) {
                state.reset_gitlab_backoff();
                state.failing.clear(Step::Resend);
            }
            match outcome {
                ResendOutcome::Delivered(_) => {
                    state.reset_resend_backoff();
                    streak = streak.after_resend(true);
                }
                ResendOutcome::UrlChanged => {}
                ResendOutcome::HookDisabled => break,
                ResendOutcome::SilentMode => {
                    state.failing.fail(Step::Resend, &silent_mode_error(), self.now());
                    state.wait_for_silent_mode(self.now(), self.ctx.rng.jitter());
                    break;
                }
                ResendOutcome::Refused(_) | ResendOutcome::NotReached(_) | ResendOutcome::Unexplained { .. } => {
                    let retry_at = state.back_off_resends(self.now(), self.ctx.rng.jitter());
                    streak = streak.after_resend(false);
                    if !streak.is_receiver_up {
                        // Nothing shows that the hook's receiver is up, so the failed resend is not retried on a timer.
                        // It waits for the webhook's next periodic check for drift, so that an outage does not quickly
                        // use up the delivery's limited number of resends.
                        return Ok(None);
                    }
                    next_run = Some(retry_at);
                    if !matches!(outcome, ResendOutcome::Refused(_)) {
                        break;
                    }
                }
            }
        }
        Ok(next_run)
    }

    /// Records how the resend of the delivery `entry` went, and publishes an Event if it arrived or is given up.
    fn record_resend(&self, entry: u64, outcome: &ResendOutcome, policy: &ResendFailed) {
        let Worker { event_target, state, .. } = &mut *self.worker.lock();
        let tracker = state.tracker(self.request.hook.id);
        let mut given_up = None;
        match outcome {
            ResendOutcome::Delivered(_) => {
                tracker.finish_resend(entry);
                self.ctx.events.normal(
                    event_target.clone(),
                    "Resent",
                    &format!("sent the failed delivery {entry} again"),
                );
            }
            ResendOutcome::Refused(_) | ResendOutcome::NotReached(_) => given_up = tracker.fail_resend(entry, policy),
            ResendOutcome::UrlChanged => given_up = tracker.refuse_resend(entry),
            ResendOutcome::Unexplained { .. } => tracker.doubt_resend(entry, self.now()),
            ResendOutcome::HookDisabled | ResendOutcome::SilentMode => {}
        }
        not_resent::report(self.ctx, event_target, Vec::from_iter(given_up));
    }

    fn report_given_up(&self, given_up: Vec<GivenUp>) {
        not_resent::report(self.ctx, &self.worker.lock().event_target, given_up);
    }

    /// Publishes a Warning Event when GitLab first answers a test or a resend with its silent mode.
    fn observe_silent_mode(&self, is_silent: bool) {
        let Worker { event_target, state, .. } = &mut *self.worker.lock();
        if state.observe_silent_mode(is_silent) {
            let note = format!("tests and resends wait, because {}", delivery_advice::SILENT_MODE);
            self.ctx.events.warning(event_target.clone(), "SilentMode", &note);
        }
    }
}

fn silent_mode_error() -> SyncError {
    Reason::TestPending.because(delivery_advice::SILENT_MODE)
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
