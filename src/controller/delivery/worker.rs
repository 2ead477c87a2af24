//! Keeps a delivery worker for each webhook that has `spec.delivery`, or whose hook has been paused. The webhook's
//! reconciler assigns jobs to the workers and reads their results, and the work queue runs them.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tracing::warn;

use super::failing_settings::{FailingSettings, SETTINGS_FAIL};
use super::not_resent;
use super::state::DeliveryState;
use super::test_and_resend::{DeliveryRun, Worker};
use super::worker_job::DeliveryJob;
use crate::api::{Delivery, DeliveryStatus};
use crate::controller::cache::Webhook;
use crate::controller::cluster::EventTarget;
use crate::controller::conditions::{DELIVERING, Status};
use crate::controller::context::Context;
use crate::controller::object_key_and_task::{ObjectKey, Task};
use crate::controller::queue::Requeue;
use crate::engine::SyncError;
use crate::engine::resend::{self, CurrentHook};
use crate::fair_queue::FlowKey;
use crate::gitlab::Hooks;

/// `TestProgress` is what a webhook's conditions need to know about its tests, resends and monitoring.
pub struct TestProgress {
    /// This error is set while the test that `testOnChange` asks for has not passed, and keeps the webhook from being
    /// Ready.
    pub error: Option<SyncError>,
    /// The spec asks for tests that bring a paused or disabled hook back.
    pub reenables: bool,
    /// This text names each setting in `spec.delivery` that cannot work, with its cause.
    pub failing_settings: Option<String>,
}

/// `DeliveryWorkers` holds the delivery worker of each webhook. A worker is only data: it does its work when the queue
/// calls [`Self::run`].
pub struct DeliveryWorkers<'a> {
    ctx: &'a Context<'a>,
    workers: Mutex<BTreeMap<ObjectKey, Arc<Mutex<Worker>>>>,
}

impl<'a> DeliveryWorkers<'a> {
    pub fn new(ctx: &'a Context<'a>) -> Self {
        Self { ctx, workers: Mutex::default() }
    }

    /// Gives `job` to the webhook's delivery worker, which is created if need be, and enqueues a run of that worker.
    ///
    /// A passed test delivery is recorded with the hook's fingerprint, a hash of its settings that is keyed with the
    /// API token. If that token has just changed, `previous_token_fingerprint` is the hash under the old one, so that a
    /// test which has passed is not repeated.
    pub fn assign(
        &self,
        key: &ObjectKey,
        webhook: &Webhook,
        mut job: DeliveryJob,
        previous_token_fingerprint: Option<&str>,
        flow: FlowKey,
    ) {
        let worker = self.get_or_recover(key, webhook);
        let mut worker = worker.lock();
        worker.state.accept_request(&job.request, previous_token_fingerprint);
        job.request.health = worker.state.health(&job.request);
        worker.job = Some(job);
        worker.event_target = EventTarget::of(key, webhook);
        self.ctx.queue.enqueue_in_flow(flow, Task::Deliver(key.clone()));
    }

    /// Stops the webhook's test deliveries and resends until a reconcile assigns its worker another job. The worker
    /// keeps its state.
    pub fn pause(&self, key: &ObjectKey) {
        if let Some(worker) = self.get(key) {
            worker.lock().job = None;
        }
    }

    /// Drops the webhook's delivery worker. It is paused first, so that a run which is in progress stops resending.
    pub fn remove(&self, key: &ObjectKey) {
        self.pause(key);
        self.workers.lock().remove(key);
    }

    /// Copies the results of the webhook's test deliveries and monitoring into `status`, and clears the fields that
    /// `spec` no longer asks for.
    pub fn update_status(
        &self,
        key: &ObjectKey,
        spec: Option<&Delivery>,
        status: &mut DeliveryStatus,
    ) -> Option<TestProgress> {
        let spec = spec.cloned().unwrap_or_default();
        let progress = match self.get(key) {
            Some(worker) => {
                let state = &mut worker.lock().state;
                let error = state.update_status(&spec, status);
                self.progress(key, &spec, error, &state.failing)
            }
            None => self.progress(key, &spec, None, &FailingSettings::default()),
        };
        if status.disabled_until == status.stale_disabled_until {
            status.disabled_until = None;
        }
        if !spec.monitor {
            status.consecutive_failures = None;
            status.last_failure = None;
        }
        if spec.test_on_change.is_none() {
            status.tested = None;
        }
        if spec.resend_failed.is_none() {
            status.failed_tests.clear();
            status.handled_failures = None;
        }
        Some(progress)
    }

    fn progress(
        &self,
        key: &ObjectKey,
        spec: &Delivery,
        error: Option<SyncError>,
        failing: &FailingSettings,
    ) -> TestProgress {
        let can_fail = spec.monitor || spec.reenable || spec.resend_failed.is_some();
        if !can_fail {
            return TestProgress { error, reenables: false, failing_settings: None };
        }
        let webhook = self.ctx.cache.webhooks.get(key);
        let delivering = webhook.as_ref().and_then(|webhook| webhook.status.condition(DELIVERING));
        let stored = delivering.and_then(|condition| Some(condition.message.split_once(SETTINGS_FAIL)?.1));
        TestProgress { error, reenables: spec.reenable, failing_settings: failing.describe(stored) }
    }

    /// Runs the webhook's delivery worker once, and then enqueues a reconcile, which writes the results to the status.
    /// Returns when to run the worker again, or `None` if that can wait until a reconcile assigns it another job.
    pub async fn run(&self, key: &ObjectKey) -> Option<Requeue> {
        let worker = self.get(key)?;
        let DeliveryJob { request, session, client, target, guard } = worker.lock().job.clone()?;
        let hooks = client.hooks(target);
        let next_run = DeliveryRun { ctx: self.ctx, worker: &worker, request, hooks, guard }.execute(&session).await;
        self.ctx.queue.enqueue(Task::Reconcile(key.clone()));
        next_run.map(Requeue::change)
    }

    /// Reports the failed deliveries of hook `hook_id` that `resendFailed` covers, and that were never delivered or
    /// reported. Call this just before deleting a hook that another has replaced, because its log goes with it.
    ///
    /// It does nothing if the spec has no `resendFailed`. It is best effort, and only logs a failure to read the log.
    pub async fn report_abandoned(&self, key: &ObjectKey, webhook: &Webhook, hooks: &mut Hooks, hook_id: u64) {
        let delivery = webhook.spec.as_ref().ok().and_then(|spec| spec.settings.delivery.as_ref());
        let Some(policy) = delivery.and_then(|delivery| delivery.resend_failed.as_ref()) else { return };
        let worker = self.get_or_recover(key, webhook);
        let search = worker.lock().state.search(hook_id, policy, self.ctx.clock.now().wall);
        match resend::failed_deliveries(hooks, &CurrentHook::with_id(hook_id), search).await {
            Ok(failed) => {
                let given_up = worker.lock().state.abandon(hook_id, &failed);
                not_resent::report(self.ctx, &EventTarget::of(key, webhook), given_up);
            }
            Err(error) => warn!("cannot tell whether the replaced hook {hook_id} has failed deliveries: {error}"),
        }
    }

    /// Returns the webhook's worker. If it has none, one is built from its status.
    fn get_or_recover(&self, key: &ObjectKey, webhook: &Webhook) -> Arc<Mutex<Worker>> {
        let new_worker = || {
            let state = DeliveryState::recover(webhook.status.delivery.as_ref());
            Arc::new(Mutex::new(Worker { event_target: EventTarget::of(key, webhook), job: None, state }))
        };
        self.workers.lock().entry(key.clone()).or_insert_with(new_worker).clone()
    }

    fn get(&self, key: &ObjectKey) -> Option<Arc<Mutex<Worker>>> {
        self.workers.lock().get(key).cloned()
    }
}
