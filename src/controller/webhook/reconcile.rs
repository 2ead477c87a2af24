//! One reconcile of a webhook, from start to end. [`Reconciler::reconcile`] is the function that you would pass to
//! kube's `Controller::run`, and its [`Requeue`] corresponds to kube's `Action`.
//!
//! A reconcile has these steps:
//!
//! 1. Read the object from the cache, and load the state that the previous reconcile kept.
//! 2. Gather the inputs: the spec, its Secrets and its connection to GitLab.
//! 3. Decide whether GitLab must be called. It is not, as long as the inputs are unchanged and no retry or routine
//!    check is due. A routine check is the periodic read that finds changes made to the hook in GitLab.
//! 4. If so, sync: read the hook, plan the writes that make it equal to the spec, and send them.
//! 5. Write the status if it has changed, and tell the queue when to reconcile again.
//!
//! For an object that is being deleted, steps 2 to 4 are replaced by the removal of its hooks and its finalizer.
//!
//! A reconcile returns no error. An error becomes part of the webhook's [`Phase`], which the status reports.

use std::time::Duration;

use super::current_reconcile::{ReconcileError, Reconciliation, settle_deadline};
use super::deletion::Grace;
use super::hook_list_cache::HookListCache;
use super::inputs::Inputs;
use super::phase::{self, CachedInputs, NextAction, Phase, SyncOptions};
use super::remembered_sessions::LatestSessions;
use super::state::WebhookState;
use super::unconfirmed_writes::{UnconfirmedWrites, WriteEvent};
use super::{placements, status};
use crate::api::{KEEP_HOOK, PLACEMENTS, WebhookStatus};
use crate::controller::access::{SessionError, require_reachable};
use crate::controller::cache::Webhook;
use crate::controller::change_hashes::{CheckOffset, InputHash};
use crate::controller::context::Context;
use crate::controller::delivery::DeliveryWorkers;
use crate::controller::injected_io::Now;
use crate::controller::object_key_and_task::ObjectKey;
use crate::controller::queue::{Attempt, Dequeued, Requeue, Schedule, StateMap};
use crate::engine::SyncError;
use crate::gitlab::Priority;

/// This interval between periodic checks for drift stands in for `spec.interval` when the spec cannot be decoded.
const FALLBACK_INTERVAL: Duration = Duration::from_secs(600);
/// A patch that has failed to put a lost finalizer back is tried again after this long.
const FINALIZER_RETRY: Duration = Duration::from_secs(10);

/// The `Reconciler` reconciles all three kinds of webhook. It lives for as long as this replica is the leader.
pub struct Reconciler<'a> {
    ctx: &'a Context<'a>,
    deliveries: &'a DeliveryWorkers<'a>,
    hook_lists: HookListCache,
    latest_sessions: LatestSessions,
    /// This map holds each object's state between reconciles. A reconcile takes the state out and puts it back, which
    /// is safe because the queue never runs two reconciles of one object at once.
    states: StateMap<ObjectKey, WebhookState>,
}

impl<'a> Reconciler<'a> {
    pub fn new(ctx: &'a Context<'a>, deliveries: &'a DeliveryWorkers<'a>) -> Self {
        Self {
            ctx,
            deliveries,
            hook_lists: HookListCache::default(),
            latest_sessions: LatestSessions::default(),
            states: StateMap::default(),
        }
    }

    /// Reconciles the webhook `key`. Returns when to reconcile it again, or `None` to wait for a change.
    pub async fn reconcile(&self, key: &ObjectKey, dequeued: Dequeued) -> Option<Requeue> {
        let cache = self.ctx.cache;
        let object = cache.webhooks.get(key);
        let is_early_check_requested = cache.checks.take_early_check(key);
        let kept_state = self.take_state(key, object.as_deref());
        let Some(object) = object else {
            // The object is gone, so the metrics must stop counting its next check for drift as overdue.
            cache.checks.set(key, None);
            return None;
        };

        let is_new_child = self.take_expectation(key, &object).await;
        let mut state = match kept_state {
            Some(state) => state,
            None => Box::new(WebhookState::recover(&object, settle_deadline(self.ctx))),
        };
        if is_new_child {
            state.track_write_event(WriteEvent::CreatedBySet, settle_deadline(self.ctx));
        }
        state.merge_writes_recorded_by_others(&object, settle_deadline(self.ctx));
        if is_early_check_requested {
            // Another object's reconcile may have pruned this object's hook, or handed a hook over to it.
            state.schedule_list_check(self.ctx.clock.now().instant);
        }

        let mut reconciliation = Reconciliation {
            ctx: self.ctx,
            deliveries: self.deliveries,
            hook_lists: &self.hook_lists,
            latest_sessions: &self.latest_sessions,
            key,
            dequeued,
            object,
            status_draft: state.status_draft(),
            state: &mut state,
            has_planned_writes: false,
        };
        let mut finalizer_retry = None;
        if reconciliation.object.is_deleting() {
            reconciliation.finalize().await;
        } else {
            finalizer_retry = reconciliation.restore_finalizer().await;
            reconciliation.reconcile_live().await;
        }
        if is_new_child {
            reconciliation.remove_unused_placement().await;
        }
        let requeue = reconciliation.write_status().await;

        reconciliation.state.end_reconcile(&reconciliation.object, reconciliation.status_draft);
        cache.checks.set(key, state.schedule.check_due());
        self.states.put(key, state);
        Requeue::earliest([requeue, finalizer_retry])
    }

    /// Takes out the state that the previous reconcile of `key` kept. If the object is gone, or has been replaced by
    /// another of the same name, that state is dropped, as is the worker that tests the hook and resends its
    /// deliveries, and `None` is returned.
    fn take_state(&self, key: &ObjectKey, object: Option<&Webhook>) -> Option<Box<WebhookState>> {
        let uid = object.map(Webhook::uid);
        let state = self.states.take(key).filter(|state| Some(state.uid.as_str()) == uid);
        if state.is_none() {
            self.deliveries.remove(key);
        }
        state
    }

    /// Returns true, once, if this process has just created `object` as the child of a ProjectWebhookSet. Nothing can
    /// have been sent to GitLab for such an object yet.
    async fn take_expectation(&self, key: &ObjectKey, object: &Webhook) -> bool {
        let was_created_here = self.ctx.cache.expectations.take(key, object.uid()).await;
        // If a child that this process created already has conditions, another shard of the operator has reconciled it
        // and may have written to GitLab. That happens when the child's labels move it to that shard and back during a
        // gap in this process's watch.
        was_created_here && object.status.conditions.is_empty()
    }
}

impl Reconciliation<'_> {
    /// Puts back the finalizer and the annotation of where the hook is, if the status names a hook and somebody has
    /// removed them, as `kubectl replace` does. This depends neither on the spec nor on GitLab, because a deletion
    /// without them would leave the hook behind in silence. Returns when to try again if the patch fails.
    async fn restore_finalizer(&mut self) -> Option<Requeue> {
        if self.object.has_finalizer() && self.object.annotation(PLACEMENTS).is_some() {
            return None;
        }
        let place = self.status_draft.placement.clone()?;
        // The future of a patch is large, and few reconciles make one.
        let error = Box::pin(self.add_placement(&place)).await.err()?;
        let wait = match error.into_sync_error() {
            Some(error) => {
                tracing::warn!("the finalizer cannot be put back yet: {error}");
                error.retry_after.unwrap_or(FINALIZER_RETRY)
            }
            // The object has changed, and the cache has the new version.
            None => Duration::from_secs(1),
        };
        Some(Requeue::change(self.ctx.clock.now().instant + wait))
    }

    /// Reconciles an object that is not being deleted. The outcome is stored as the webhook's phase, and the time of
    /// the next call to GitLab as its schedule.
    async fn reconcile_live(&mut self) {
        let object = self.object.clone();
        let inputs = match &object.spec {
            Ok(spec) if spec.settings.suspend => {
                self.suspend();
                return;
            }
            Ok(spec) => self.gather_inputs(spec).await,
            Err(error) => Err(error.clone()),
        };
        let cached = self.cached_inputs(&inputs);
        let now = self.ctx.clock.now();

        match phase::decide(&self.state.phase, self.state.writes(), &self.state.schedule, &cached, now) {
            NextAction::Wait => {}
            NextAction::Resume => {
                self.state.phase = Phase::RESUMED;
                let attempt = self.attempt(cached.input_hash(&self.state.phase), Priority::Routine);
                self.state.schedule = Schedule::resumed(attempt, now);
            }
            NextAction::Check => {
                let input_hash = cached.input_hash(&self.state.phase);
                self.state.schedule = self.state.schedule.with_check_for(input_hash, now.instant);
            }
            NextAction::Sync(options) => self.sync(inputs, &cached, options, now).await,
        }
    }

    /// Stops all work for a suspended object. Its schedule is reset, so that it is synced as soon as it is resumed.
    fn suspend(&mut self) {
        self.deliveries.pause(self.key);
        self.state.phase = Phase::Suspended;
        self.state.schedule = Schedule::Due;
    }

    /// Syncs the hook with GitLab, stores the resulting phase and schedules the next sync. If the spec, its Secrets or
    /// its connection could not be resolved, the webhook fails with that error and GitLab is not called.
    async fn sync(
        &mut self,
        inputs: Result<Inputs<'_>, SyncError>,
        cached: &CachedInputs,
        options: SyncOptions,
        began: Now,
    ) {
        if self.state.phase == Phase::Recovered {
            let has_placements = !self.placements().is_empty();
            self.track_write_event(WriteEvent::FirstSync { has_placements });
        }
        let result = match inputs {
            // The future of a sync is large. Boxing it keeps the many reconciles that do not call GitLab small.
            Ok(inputs) => Box::pin(self.sync_with_gitlab(&inputs, options)).await,
            Err(error) => Ok(Phase::Failing(error)),
        };
        let phase = match result {
            Ok(phase) => phase,
            Err(session_error) => {
                let input_hash = cached.input_hash(&self.state.phase);
                if let Some(schedule) = self.postponed_schedule(input_hash, options, &session_error) {
                    self.state.schedule = schedule;
                    return;
                }
                Phase::Failing(session_error.error)
            }
        };
        self.finish_attempt(cached.input_hash(&phase), phase, options.priority, began);
    }

    /// Makes the hook equal to the spec, unless the connection to GitLab is known to be down, and returns the new
    /// phase. The error of a failed sync says whether the whole connection is down or only this object is affected.
    async fn sync_with_gitlab(&mut self, inputs: &Inputs<'_>, options: SyncOptions) -> Result<Phase, SessionError> {
        require_reachable(&inputs.session)?;
        match self.apply(inputs, options).await {
            Err(ReconcileError(Phase::Failing(error))) => Err(self.ctx.outages.diagnose(&inputs.session, error).await),
            Ok(phase) | Err(ReconcileError(phase)) => Ok(phase),
        }
    }

    /// Returns a schedule that retries a failed sync later and leaves the status alone, or `None` if the status must
    /// report the error.
    ///
    /// Only a sync with nothing new to write is postponed, and only for an outage or a transient error. That way an
    /// outage of GitLab is reported once, by the connection, and not by each of its healthy webhooks.
    fn postponed_schedule(
        &self,
        input_hash: InputHash,
        options: SyncOptions,
        session_error: &SessionError,
    ) -> Option<Schedule> {
        if !options.can_wait || self.has_planned_writes {
            return None;
        }
        let cause = session_error.postponement()?;
        let now = self.ctx.clock.now().instant;
        let jitter = self.ctx.rng.jitter();
        self.state.schedule.postponed(self.attempt(input_hash, options.priority), cause, now, jitter)
    }

    /// Removes the finalizer, and the annotation that lists where the object may have a hook, from a Set's new child
    /// whose first reconcile wrote nothing to GitLab.
    ///
    /// A Set creates each child with both, to save a patch. Only this process knows that no hook was created, so a
    /// later leader would hold up the child's deletion to look for one.
    async fn remove_unused_placement(&mut self) {
        let has_never_written = *self.state.writes() == UnconfirmedWrites::NeverWritten;
        if has_never_written && self.object.has_finalizer() && !self.object.is_deleting() {
            // If the finalizer cannot be removed now, the only harm is that deleting this child of a Set takes longer.
            let _ = self.patch_to_remove_placements(placements::clearing_patch(&self.object)).await;
        }
    }

    /// Reconciles an object that is being deleted: removes its hooks from GitLab, and then its finalizer. This
    /// corresponds to the `Cleanup` event of kube's `finalizer` helper.
    async fn finalize(&mut self) {
        self.deliveries.remove(self.key);
        if !self.object.has_finalizer() {
            return;
        }
        // A failed removal of the hook is retried at once if the spec, one of two annotations, an API token or what the
        // connection allows this namespace has changed. Otherwise it waits for its back-off.
        let access_hash = self.access_hash().await;
        let annotations = [self.reconcile_request(), self.object.annotation(KEEP_HOOK)];
        let input_hash = InputHash::of((self.object.generation(), annotations, access_hash));
        let now = self.ctx.clock.now();
        let Some(priority) = self.state.schedule.due(input_hash, self.dequeued.pool_priority, now) else {
            return;
        };
        match Box::pin(self.remove_hooks_and_finalizer(now)).await {
            Ok(()) => self.ctx.metrics.count_reconcile(self.key.kind, now.instant, None),
            Err(ReconcileError(phase)) => self.finish_attempt(input_hash, phase, priority, now),
        }
    }

    /// Stores the outcome of a sync or of a removal of hooks as the webhook's phase, and schedules the next call to
    /// GitLab. `began` is when the calls of that sync or removal started.
    fn finish_attempt(&mut self, input_hash: InputHash, phase: Phase, priority: Priority, began: Now) {
        let ctx = self.ctx;
        let now = ctx.clock.now();
        let attempt = self.attempt(input_hash, priority);
        if phase.is_interrupted() {
            self.state.schedule.retry(attempt, None, now, ctx.rng.jitter());
        } else {
            self.state.schedule.finish(attempt, phase.error(), now, ctx.rng.jitter());
            ctx.metrics.count_reconcile(self.key.kind, began.instant, phase.error());
        }
        if let Some(error) = phase.error() {
            tracing::debug!(reason = %error.reason, "{error}");
            self.deliveries.pause(self.key);
        }
        self.schedule_for_deadlines(&phase, began, now);
        self.state.phase = phase;
    }

    /// Brings the next call to GitLab forward to any deadline that the webhook is waiting for. One is the time by which
    /// GitLab has either carried out the writes that it did not answer, or never will. Another is the end of the
    /// grace period after a move or a deletion, when glhook may give up on removing the old hook. The last is the end
    /// of a retired hook's drain period.
    fn schedule_for_deadlines(&mut self, phase: &Phase, began: Now, now: Now) {
        let grace_start = match phase {
            Phase::Moving { since, .. } => Some(*since),
            _ => self.object.deleted_at,
        };
        let grace_end = grace_start.map(|start| Grace::new(start, self.ctx.options.deletion_grace.get()).ends);
        let drain_ends = self.status_draft.retired_hooks.iter().map(|retired| retired.until.0);
        for deadline in [self.state.writes().deadline(), grace_end].into_iter().flatten().chain(drain_ends) {
            // If the deadline had passed before this reconcile began to call GitLab, those calls already came after it,
            // and no further one is needed.
            if deadline > began.wall {
                self.state.schedule.not_after(deadline, now);
            }
        }
    }

    /// Writes the status if it has changed, and returns when the next reconcile is due.
    async fn write_status(&mut self) -> Option<Requeue> {
        if self.object.is_deleting() && !self.object.has_finalizer() {
            return None;
        }
        let delivery_spec = self.object.spec.as_ref().ok().and_then(|spec| spec.settings.delivery.as_deref());
        let test_progress = match &mut self.status_draft.delivery {
            Some(delivery_status) => self.deliveries.update_status(self.key, delivery_spec, delivery_status),
            None => None,
        };
        let state = &mut *self.state;
        let Some(conditions) = status::new_conditions(&state.phase, test_progress.as_ref(), &self.status_draft) else {
            return state.schedule.next();
        };
        let status =
            WebhookStatus { pending_writes: state.writes().pending().map(Box::new), ..self.status_draft.clone() };
        let writer = &self.ctx.status_writer;
        let retry = writer.report(self.key, &mut self.object, (status, conditions), &mut state.status_retry).await;
        Requeue::earliest([state.schedule.next(), retry])
    }

    /// Describes this reconcile's calls to GitLab for the [`Schedule`], which works out when the next are due.
    fn attempt(&self, input_hash: InputHash, priority: Priority) -> Attempt {
        // The periodic checks for drift are spread over `spec.interval` by the object's UID. Webhooks that can share a
        // read of their project's list of hooks are spread by project instead, so that their checks fall due together.
        let offset = match self.object.shareable_list(&self.status_draft) {
            Some(list) => CheckOffset::of(list),
            None => CheckOffset::of(self.object.uid()),
        };
        let interval = self.object.spec.as_ref().map_or(FALLBACK_INTERVAL, |spec| spec.settings.interval.get());
        Attempt { inputs: input_hash, priority, offset, interval }
    }
}
