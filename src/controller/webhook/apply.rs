//! A visit: making the hook equal to the spec.

use super::current_reconcile::{ReconcileError, Reconciliation};
use super::inputs::Inputs;
use super::phase::{Phase, SyncOptions};
use super::unconfirmed_writes::WriteEvent;
use super::write_journal::StatusJournal;
use super::{placements, prune_claim_lookups, prune_claims, status};
use crate::api::{Kind, Placement, SparedHook};
use crate::controller::access::{InstanceChange, foreign_id};
use crate::controller::conditions::Status;
use crate::engine::{
    self, Action, Applied, DesiredHook, HiddenValuePolicy, PreparedPlan, ReadMode, Reason, Surplus, SyncError,
};
use crate::gitlab::{Hook, Hooks};

const MAX_SPARED_IN_STATUS: usize = 10;

impl Reconciliation<'_> {
    pub async fn apply(&mut self, inputs: &Inputs<'_>, options: SyncOptions) -> Result<Phase, ReconcileError> {
        if options.resends_hidden_values {
            self.state.last_seen_path.forget();
        }
        if let Phase::Recording(place, _) = &self.state.phase
            && place.is_same_place(&inputs.place)
        {
            self.record_placement(&Placement { connection: inputs.place.connection.clone(), ..(**place).clone() })
                .await?;
        }
        let mut here = inputs.place.clone();
        let mut result = self.apply_at(inputs, &mut here, options).await;
        let is_gone = matches!(&result, Err(ReconcileError(Phase::Failing(error))) if error.reason.is_parent_missing());
        if is_gone && here.id.is_some() && engine::target(self.key.kind, &here.reference).path().is_some() {
            // The path may lead to a successor.
            (here.id, here.granted_path) = (None, None);
            result = self
                .apply_at(inputs, &mut here, SyncOptions { read_mode: ReadMode::Both, shares_list: false, ..options })
                .await;
        }
        let (outcome, hooks) = result?;

        self.state.remember_session(&inputs.session);
        self.publish_plan_events(inputs, &outcome);
        let moving = self.clear_earlier_places(inputs, &here, &outcome.hook).await;
        let previous_token_fingerprint = self.draft_applied_hook(inputs, here, &outcome.hook);
        if self.key.kind == Kind::GroupWebhook {
            self.check_licence(inputs, &hooks, options).await;
        }
        let phase = moving?.unwrap_or_else(|| self.state.phase.in_sync_after(options));
        if phase.error().is_none() {
            outcome.plan.unsupported_error().map_or(Ok(()), Err)?;
            self.assign_delivery_job(inputs, &hooks, &outcome.hook, previous_token_fingerprint).await?;
        }
        Ok(phase)
    }

    async fn apply_at(
        &mut self,
        inputs: &Inputs<'_>,
        here: &mut Placement,
        options: SyncOptions,
    ) -> Result<(Applied, Hooks), ReconcileError> {
        let (ctx, key, desired) = (self.ctx, self.key, &inputs.desired);
        let client = inputs.session.client.clone().with_priority(options.priority).for_flow(self.dequeued.flow);
        let client = client.redacting(&desired.redactor);
        let mut hooks = client.hooks(placements::target_of(key.kind, here));
        let is_admitted_first = self.needs_path_lookup(inputs, here)?;
        if is_admitted_first {
            self.require_current_path_allowed(inputs, here, &mut hooks).await?;
        }

        let known_id = here.id.and(placements::known_hook(&self.status_draft, here));
        let gitlab_url = here.gitlab_url.clone();
        let is_claimed = |hook: &Hook| !prune_claims::claimants(ctx.cache, key, &gitlab_url, hook).is_empty();
        let planning = engine::PlanContext {
            key: &inputs.session.fingerprint_key,
            now: ctx.clock.now().wall.as_second(),
            hidden: if options.resends_hidden_values {
                HiddenValuePolicy::ResendNow
            } else {
                HiddenValuePolicy::ResendAfter(ctx.options.secret_resync.get())
            },
            known_id,
            is_claimed: &is_claimed,
        };
        let prepared = match self.confirm_by_shared_list(inputs, &mut hooks, &planning, options).await? {
            Some(confirmed) => confirmed,
            None => self.prepare(&mut hooks, desired, &planning, options.read_mode).await?,
        };
        self.has_planned_writes |= prepared.plan.writes();
        if let InstanceChange::NeedsEvidence { earlier_url } = &inputs.instance_change
            && prepared.plan.is_first_here()
        {
            // A hook with our mark would have shown it to be the same project.
            return Err(foreign_id(here, earlier_url).into());
        }
        if let Some(refusal) = self.state.phase.repeated_adoption_error(&prepared.plan, options) {
            return Err(refusal.into());
        }
        if prepared.plan.writes() && !is_admitted_first {
            self.require_current_path_allowed(inputs, here, &mut hooks).await?;
        }

        let outcome = self.execute(inputs, here, prepared, &mut hooks, &planning).await?;
        self.track_write_event(WriteEvent::Synced { began_after_deadline: options.is_past_settle_deadline });
        here.id = hooks.target().id();
        Ok((outcome, hooks))
    }

    async fn confirm_by_shared_list(
        &mut self,
        inputs: &Inputs<'_>,
        hooks: &mut Hooks,
        planning: &engine::PlanContext<'_>,
        options: SyncOptions,
    ) -> Result<Option<PreparedPlan>, SyncError> {
        let Some(due) = self.state.schedule.next().filter(|_| options.shares_list) else { return Ok(None) };
        let listed = self.hook_lists.read(&inputs.session, hooks, due.at).await?;
        Ok(engine::confirm(&listed, &inputs.desired, planning).inspect(|_| self.set_spared(Vec::new())))
    }

    /// Plans once more if a hook was spared for a claim that turns out to be void.
    async fn prepare(
        &mut self,
        hooks: &mut Hooks,
        desired: &DesiredHook,
        planning: &engine::PlanContext<'_>,
        read_mode: ReadMode,
    ) -> Result<PreparedPlan, SyncError> {
        let prepared = engine::prepare(hooks, desired, planning, read_mode).await?;
        let spared = prune_claim_lookups::spared_hooks(self.ctx.cache, self.key, hooks, &prepared).await?;
        let mut wrongly_spared = prepared.plan.spared.clone();
        wrongly_spared.retain(|id| !spared.iter().any(|spared| spared.hook_id == *id));
        if read_mode != ReadMode::Hook || !desired.prune {
            self.set_spared(spared);
        }
        if wrongly_spared.is_empty() {
            return Ok(prepared);
        }
        drop(prepared);
        let is_claimed = |hook: &Hook| !wrongly_spared.contains(&hook.id) && (planning.is_claimed)(hook);
        engine::prepare(hooks, desired, &engine::PlanContext { is_claimed: &is_claimed, ..*planning }, ReadMode::Both)
            .await
    }

    fn set_spared(&mut self, mut spared: Vec<SparedHook>) {
        spared.truncate(MAX_SPARED_IN_STATUS);
        for news in spared.iter().filter(|one| !self.status_draft.spared.contains(one)) {
            self.publish_event("Spared", &status::spared_note(news));
        }
        self.status_draft.spared = spared;
    }

    /// Writes down what could be lost before sending it, and afterwards what was.
    async fn execute(
        &mut self,
        inputs: &Inputs<'_>,
        here: &Placement,
        prepared: PreparedPlan,
        hooks: &mut Hooks,
        planning: &engine::PlanContext<'_>,
    ) -> Result<Applied, ReconcileError> {
        let (is_empty, is_first) = (prepared.plan.action == Action::Create, prepared.plan.is_first_here());
        if is_first {
            self.track_write_event(WriteEvent::NoHookFound { has_placements: !self.placements().is_empty() });
        } else {
            self.track_write_event(WriteEvent::HookFound { place: here, was_in_status: planning.known_id.is_some() });
        }
        self.record_placement(&Placement { id: hooks.target().id(), ..here.clone() }).await?;

        let is_unconfirmed = placements::known_hook(&self.object.status, here).is_none();
        let is_pruned = |hook: &&Hook| prepared.plan.surplus.contains(&(hook.id, Surplus::Unmanaged));
        let pruned = Vec::from_iter(prepared.observed.iter().filter(is_pruned).cloned());
        let mut journal = StatusJournal::new(self, is_first && is_unconfirmed);
        let outcome = prepared.execute(hooks, &inputs.desired, planning, &mut journal).await;
        let failure = journal.failure;
        for adopter in pruned.iter().flat_map(|hook| prune_claims::possible_adopters(self.ctx.cache, hook)) {
            self.ctx.enqueuer.for_check(adopter);
        }
        self.track_write_event(WriteEvent::PlanSent { results: hooks.writes, empty_place: is_empty.then_some(here) });
        match failure {
            Some(failure) => Err(failure.into()),
            None => Ok(outcome?),
        }
    }

    async fn record_placement(&mut self, place: &Placement) -> Result<(), ReconcileError> {
        let added = self.add_placement(place).await;
        added.map_err(|failure| ReconcileError(Phase::Recording(place.clone().into(), failure.into_sync_error())))
    }

    /// Whether even a read must wait for a look-up. A routine check goes by the path that was last granted.
    fn needs_path_lookup(&self, Inputs { permit, .. }: &Inputs, here: &Placement) -> Result<bool, SyncError> {
        self.require_known_path_allowed(permit, here)?;
        Ok(self.object.status.is_failing_with(Reason::NotPermitted) || !permit.covers(here.granted_path.as_deref()))
    }

    async fn require_current_path_allowed(
        &mut self,
        inputs: &Inputs<'_>,
        here: &mut Placement,
        hooks: &mut Hooks,
    ) -> Result<(), SyncError> {
        if inputs.permit.is_limited() {
            let path = hooks.current_path().await?;
            self.state.last_seen_path.note(&here.gitlab_url, &here.reference, &path);
            here.granted_path = Some(inputs.permit.require(path)?);
        }
        Ok(())
    }
}
