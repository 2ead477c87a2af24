//! A pass from start to end: gather, decide, call, report.

use std::time::Duration;

use super::current_reconcile::{ReconcileError, Reconciliation, settle_deadline};
use super::deletion::Grace;
use super::hook_list_cache::HookListCache;
use super::inputs::Inputs;
use super::phase::{self, NextAction, Phase, SyncOptions};
use super::state::WebhookState;
use super::unconfirmed_writes::{UnconfirmedWrites, WriteEvent};
use super::{placements, status};
use crate::api::WebhookStatus;
use crate::controller::access::{SessionError, require_reachable};
use crate::controller::context::Context;
use crate::controller::delivery::DeliveryWorkers;
use crate::controller::environment::Now;
use crate::controller::hash::{CheckOffset, InputHash};
use crate::controller::key::ObjectKey;
use crate::controller::queue::{Attempt, Dequeued, Requeue, Schedule, StateMap};
use crate::gitlab::Priority;

/// The interval of an object whose spec cannot be read.
const FALLBACK_INTERVAL: Duration = Duration::from_secs(600);

pub struct Reconciler<'a> {
    ctx: &'a Context<'a>,
    deliveries: &'a DeliveryWorkers<'a>,
    hook_lists: HookListCache,
    states: StateMap<ObjectKey, WebhookState>,
}

impl<'a> Reconciler<'a> {
    pub fn new(ctx: &'a Context<'a>, deliveries: &'a DeliveryWorkers<'a>) -> Self {
        Self { ctx, deliveries, hook_lists: HookListCache::default(), states: StateMap::default() }
    }

    pub async fn reconcile(&self, key: &ObjectKey, dequeued: Dequeued) -> Option<Requeue> {
        let (object, is_check_early) = (self.ctx.cache.webhooks.get(key), self.ctx.cache.checks.take_early_check(key));
        let uid = object.as_ref().map(|object| object.uid());
        let remembered = self.states.take(key).filter(|state| Some(&*state.uid) == uid);
        if remembered.is_none() {
            self.deliveries.remove(key);
        }
        let Some(object) = object else {
            self.ctx.cache.checks.set(key, None);
            return None;
        };
        // One with a status has been in another shard, which a gap in the watch can hide.
        let is_just_created =
            self.ctx.cache.expectations.take(key, object.uid()).await && object.status.conditions.is_empty();
        let mut state =
            remembered.unwrap_or_else(|| Box::new(WebhookState::recover(&object, settle_deadline(self.ctx))));
        if is_just_created {
            state.track_write_event(WriteEvent::CreatedBySet, settle_deadline(self.ctx));
        }
        state.merge_writes_recorded_by_others(&object, settle_deadline(self.ctx));
        if is_check_early {
            state.schedule_list_check(self.ctx.clock.now().instant);
        }

        let mut reconciliation = Reconciliation {
            ctx: self.ctx,
            deliveries: self.deliveries,
            hook_lists: &self.hook_lists,
            key,
            dequeued,
            object,
            status_draft: state.status_draft(),
            state: &mut state,
            has_planned_writes: false,
        };
        if reconciliation.object.is_deleting() {
            reconciliation.finalize().await
        } else {
            reconciliation.reconcile_live().await
        }
        if is_just_created {
            reconciliation.remove_unused_placement().await;
        }
        let next = reconciliation.write_status().await;
        reconciliation.state.end_reconcile(&reconciliation.object, reconciliation.status_draft);
        self.ctx.cache.checks.set(key, state.schedule.check_due());
        self.states.keep(key, state);
        next
    }
}

impl Reconciliation<'_> {
    async fn reconcile_live(&mut self) {
        let object = self.object.clone();
        let inputs = match &object.spec {
            Ok(spec) if spec.settings.suspend => {
                self.deliveries.pause(self.key);
                (self.state.phase, self.state.schedule) = (Phase::Suspended, Schedule::Due);
                return;
            }
            Ok(spec) => self.gather_inputs(spec).await,
            Err(error) => Err(error.clone()),
        };
        let (cached, now, state) = (self.cached_inputs(&inputs), self.ctx.clock.now(), &*self.state);
        match phase::decide(&state.phase, state.writes(), &state.schedule, &cached, now) {
            NextAction::Wait => {}
            NextAction::Resume => {
                self.state.phase = Phase::RESUMED;
                self.state.schedule =
                    Schedule::resumed(self.attempt(cached.input_hash(&self.state.phase), Priority::Routine), now);
            }
            NextAction::Check => {
                self.state.schedule = state.schedule.with_check_for(cached.input_hash(&state.phase), now.instant)
            }
            NextAction::Sync(options) => {
                if state.phase == Phase::Recovered {
                    self.track_write_event(WriteEvent::FirstSync { has_placements: !self.placements().is_empty() });
                }
                let visited = match inputs {
                    Ok(inputs) => Box::pin(self.sync_with_gitlab(&inputs, options)).await,
                    Err(error) => Ok(Phase::Failing(error)),
                };
                let phase = match visited {
                    Ok(phase) => phase,
                    Err(session_error) => {
                        match self.postponed_schedule(cached.input_hash(&self.state.phase), options, &session_error) {
                            Some(schedule) => return self.state.schedule = schedule,
                            None => Phase::Failing(session_error.error),
                        }
                    }
                };
                self.finish_attempt(cached.input_hash(&phase), phase, options.priority, now);
            }
        }
    }

    async fn sync_with_gitlab(&mut self, inputs: &Inputs<'_>, options: SyncOptions) -> Result<Phase, SessionError> {
        require_reachable(&inputs.session)?;
        match self.apply(inputs, options).await {
            Err(ReconcileError(Phase::Failing(error))) => Err(self.ctx.outages.diagnose(&inputs.session, error).await),
            Ok(phase) | Err(ReconcileError(phase)) => Ok(phase),
        }
    }

    /// `None` if the status must tell of the trouble.
    fn postponed_schedule(
        &self,
        input_hash: InputHash,
        options: SyncOptions,
        session_error: &SessionError,
    ) -> Option<Schedule> {
        let why = session_error.postponement().filter(|_| options.can_wait && !self.has_planned_writes)?;
        let (now, jitter) = (self.ctx.clock.now().instant, self.ctx.rng.jitter());
        self.state.schedule.postponed(self.attempt(input_hash, options.priority), why, now, jitter)
    }

    /// A child that has not got as far as a write must be as free to go as any such object, whoever leads then. If this
    /// fails, its deletion only takes longer.
    async fn remove_unused_placement(&mut self) {
        if *self.state.writes() == UnconfirmedWrites::NeverWritten
            && self.object.has_finalizer()
            && !self.object.is_deleting()
        {
            _ = self.patch_to_remove_placements(placements::clearing_patch(&self.object)).await;
        }
    }

    async fn finalize(&mut self) {
        self.deliveries.remove(self.key);
        if !self.object.has_finalizer() {
            return;
        }
        // A new token or grant is worth a try at once; anything else waits for the back-off.
        let access = self.access_hash().await;
        let (input_hash, now) =
            (InputHash::of((self.object.generation(), self.reconcile_request(), access)), self.ctx.clock.now());
        if let Some(priority) = self.state.schedule.due(input_hash, self.dequeued.line, now) {
            match Box::pin(self.remove_hooks_and_finalizer(now)).await {
                Ok(()) => self.ctx.metrics.count_reconcile(self.key.kind, now.instant, None),
                Err(ReconcileError(phase)) => self.finish_attempt(input_hash, phase, priority, now),
            }
        }
    }

    /// Takes up the state that calls which `began` then have led to, and sets when the next are due.
    fn finish_attempt(&mut self, input_hash: InputHash, phase: Phase, priority: Priority, began: Now) {
        let (ctx, now) = (self.ctx, self.ctx.clock.now());
        let attempt = self.attempt(input_hash, priority);
        let state = &mut *self.state;
        if phase.is_interrupted() {
            state.schedule.retry(attempt, None, now, ctx.rng.jitter());
        } else {
            state.schedule.finish(attempt, phase.error(), now, ctx.rng.jitter());
            ctx.metrics.count_reconcile(self.key.kind, began.instant, phase.error());
        }
        if let Some(error) = phase.error() {
            tracing::debug!(reason = %error.reason, "{error}");
            self.deliveries.pause(self.key);
        }
        let waiting_since = match &phase {
            Phase::Moving { since, .. } => Some(*since),
            _ => self.object.deleted_at,
        };
        let grace_end = waiting_since.map(|since| Grace::new(since, ctx.options.deletion_grace.get()).ends);
        let deadlines = [state.writes().deadline(), grace_end].into_iter().flatten();
        deadlines
            .filter(|deadline| *deadline > began.wall)
            .for_each(|deadline| state.schedule.not_after(deadline, now));
        state.phase = phase;
    }

    /// Writes the status if it has changed, and says when the next pass is due.
    async fn write_status(&mut self) -> Option<Requeue> {
        if self.object.is_deleting() && !self.object.has_finalizer() {
            return None;
        }
        let spec = self.object.spec.as_ref().ok().and_then(|spec| spec.settings.delivery.as_deref());
        let pending_writes = self.state.writes().pending();
        let (WebhookState { phase, schedule, status_retry, .. }, status_draft) =
            (&mut *self.state, &mut self.status_draft);
        let untested =
            status_draft.delivery.as_mut().and_then(|status| self.deliveries.update_status(self.key, spec, status));
        let Some(new_conditions) = status::new_conditions(phase, untested.as_ref(), status_draft) else {
            return schedule.next();
        };
        let status = WebhookStatus { pending_writes, ..status_draft.clone() };
        let retry =
            self.ctx.status_writer.report(self.key, &mut self.object, (status, new_conditions), status_retry).await;
        Requeue::earliest([schedule.next(), retry])
    }

    fn attempt(&self, input_hash: InputHash, priority: Priority) -> Attempt {
        let offset = self
            .object
            .shareable_list(&self.status_draft)
            .map_or_else(|| CheckOffset::of(self.object.uid()), CheckOffset::of);
        Attempt { inputs: input_hash, priority, offset, interval: self.interval() }
    }

    fn interval(&self) -> Duration {
        self.object.spec.as_ref().map_or(FALLBACK_INTERVAL, |spec| spec.settings.interval.get())
    }
}
