//! The delivery worker of each webhook that has one, as its reconciler and the queue see it.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tracing::warn;

use super::request::DeliveryJob;
use super::state::DeliveryState;
use super::test_and_resend::{DeliveryRun, Worker};
use crate::api::{Delivery, DeliveryStatus};
use crate::controller::access::SessionError;
use crate::controller::cache::Webhook;
use crate::controller::cluster::EventTarget;
use crate::controller::context::Context;
use crate::controller::key::{ObjectKey, Task};
use crate::controller::queue::Requeue;
use crate::engine::{Reason, SyncError};
use crate::fair_queue::FlowKey;

pub struct DeliveryWorkers<'a> {
    ctx: &'a Context<'a>,
    workers: Mutex<BTreeMap<ObjectKey, Arc<Mutex<Worker>>>>,
}

impl<'a> DeliveryWorkers<'a> {
    pub fn new(ctx: &'a Context<'a>) -> Self {
        Self { ctx, workers: Mutex::default() }
    }

    /// `previous_token_fingerprint` is the fingerprint that this same hook had under the previous API token.
    pub fn assign(
        &self,
        key: &ObjectKey,
        webhook: &Webhook,
        job: DeliveryJob,
        previous_token_fingerprint: Option<&str>,
        flow: FlowKey,
    ) {
        let new = || Worker {
            event_target: EventTarget::of(key, webhook),
            job: None,
            state: DeliveryState::recover(webhook.status.delivery.as_ref()),
        };
        let mut workers = self.workers.lock();
        let mut worker = workers.entry(key.clone()).or_insert_with(|| Arc::new(new().into())).lock();
        worker.state.accept_request(&job.request, previous_token_fingerprint);
        (worker.job, worker.event_target) = (Some(job), EventTarget::of(key, webhook));
        self.ctx.queue.for_flow(flow, Task::Deliver(key.clone()));
    }

    pub fn pause(&self, key: &ObjectKey) {
        if let Some(worker) = self.get(key) {
            worker.lock().job = None;
        }
    }

    pub fn remove(&self, key: &ObjectKey) {
        self.pause(key);
        self.workers.lock().remove(key);
    }

    /// Brings `status` up to date, and gives what keeps the object from being Ready.
    pub fn update_status(
        &self,
        key: &ObjectKey,
        spec: Option<&Delivery>,
        status: &mut DeliveryStatus,
    ) -> Option<SyncError> {
        let spec = spec.cloned().unwrap_or_default();
        let untested = self.get(key).and_then(|worker| worker.lock().state.update_status(&spec, status));
        if !spec.monitor {
            (status.consecutive_failures, status.last_failure) = (None, None);
        }
        if spec.test_on_change.is_none() {
            status.tested = None;
        }
        if spec.resend_failed.is_none() {
            status.failed_tests.clear();
        }
        untested
    }

    pub async fn run(&self, key: &ObjectKey) -> Option<Requeue> {
        let worker = self.get(key)?;
        let DeliveryJob { request, session, client, target, permit } = worker.lock().job.clone()?;
        let mut run = DeliveryRun { ctx: self.ctx, worker: &worker, request, hooks: client.hooks(target), permit };
        let result = self.ctx.outages.guard(&session, run.execute()).await;

        let (state, now) = (&mut worker.lock().state, self.ctx.clock.now().instant);
        let next_run = match result {
            Ok(next_run) => {
                state.finish_run(now);
                next_run
            }
            Err(SessionError { error, outage }) => {
                if error.reason != Reason::RateLimited && outage.is_none() {
                    warn!(reason = %error.reason, "cannot look after deliveries: {error}");
                }
                Some(state.fail_run(&error, now, self.ctx.rng.jitter()))
            }
        };
        self.ctx.queue.now(Task::Reconcile(key.clone()));
        next_run.map(Requeue::change)
    }

    fn get(&self, key: &ObjectKey) -> Option<Arc<Mutex<Worker>>> {
        self.workers.lock().get(key).cloned()
    }
}
