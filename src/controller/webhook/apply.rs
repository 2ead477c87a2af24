//! Makes a webhook's hook in GitLab equal to its spec. This corresponds to the `Apply` event of kube's `finalizer`
//! helper.
//!
//! The engine reads the hook, plans the writes and sends them, as it does for the command line. This file adds what
//! only the operator needs: it checks that the connection lets the namespace use the project or group, records that
//! project or group on the object before the first write, and tracks the writes that get no answer.

use super::copied_hooks::{self, Evidence};
use super::current_reconcile::{ReconcileError, Reconciliation};
use super::inputs::Inputs;
use super::phase::{Phase, SyncOptions};
use super::unconfirmed_writes::WriteEvent;
use super::write_journal::StatusJournal;
use super::{placements, prune_exemption_lookups, prune_exemptions, status};
use crate::api::{Kind, Placement, SparedHook};
use crate::controller::access::{InstanceChange, foreign_id_error};
use crate::controller::conditions::Status;
use crate::engine::{
    self, Action, Applied, DesiredHook, HiddenValuePolicy, PreparedPlan, ReadMode, Reason, Surplus, SyncError,
};
use crate::gitlab::{Client, Hook, Hooks};

/// The status lists at most this many of the hooks that pruning has spared.
const MAX_SPARED_IN_STATUS: usize = 10;

impl Reconciliation<'_> {
    /// Makes the hook equal to the spec, removes the object's hooks from the projects or groups that it has moved away
    /// from, and updates the status that is to be written. Returns the webhook's new phase.
    pub async fn apply(&mut self, inputs: &Inputs<'_>, options: SyncOptions) -> Result<Phase, ReconcileError> {
        // If the API server refused last time to record on the object which project or group its hook goes to, that
        // patch is retried first. While it keeps refusing, no request to GitLab is spent on a plan that could not be
        // carried out.
        if let Phase::Recording(place, _) = &self.state.phase
            && place.has_same_reference(&inputs.place)
        {
            let place = Placement { connection: inputs.place.connection.clone(), ..(**place).clone() };
            self.record_placement(&place).await?;
        }

        let mut here = inputs.place.clone();
        let (applied, hooks) = self.apply_here_or_at_successor(inputs, &mut here, options).await?;

        let previous_token_fingerprint = self.previous_token_fingerprint(inputs);
        self.state.remember_session(self.latest_sessions.remember(&inputs.session));
        // Planning has just asked for GitLab's version, so this answer comes from memory.
        if let Ok(version) = hooks.client().version().await {
            self.status_draft.warnings = inputs.desired.warnings(version.as_ref()).into();
        }
        self.publish_plan_events(inputs, &applied);
        // This removes the object's hooks from the projects or groups that it has moved away from. An error in doing so
        // is returned only further down, so that the status still records the new hook.
        let unfinished_move = self.clear_earlier_places(inputs, &here, &applied).await;
        self.draft_applied_hook(inputs, here, &applied.hook);
        self.status_draft.fingerprint = Some(inputs.fingerprint.clone());
        if self.key.kind == Kind::GroupWebhook {
            self.check_licence(inputs, &hooks, options).await;
        }

        let phase = unfinished_move?.unwrap_or_else(|| self.state.phase.in_sync_after(options));
        if phase.error().is_none() {
            if let Some(error) = applied.plan.unsupported_error() {
                return Err(error.into());
            }
            self.assign_delivery_job(inputs, &hooks, &applied.hook, previous_token_fingerprint).await?;
        }
        Ok(phase)
    }

    /// Applies the spec at `here`. If the project or group with the remembered ID is gone or is being deleted, and the
    /// spec names it by a path, the spec is applied to whatever has that path now, and `here` is changed to that.
    /// That is a move like any other.
    async fn apply_here_or_at_successor(
        &mut self,
        inputs: &Inputs<'_>,
        here: &mut Placement,
        options: SyncOptions,
    ) -> Result<(Applied, Hooks), ReconcileError> {
        let is_named_by_path = engine::target_for_kind(self.key.kind, &here.reference).path().is_some();
        let can_have_successor = here.id.is_some() && is_named_by_path;
        let error = match self.apply_at(inputs, here, options).await {
            Err(ReconcileError(Phase::Failing(error))) if can_have_successor && error.reason.is_parent_missing() => {
                error
            }
            result => return result,
        };
        let client = self.client(inputs, options);
        *here = self.find_successor(inputs, &client, here, error).await?;
        let options = SyncOptions { read_mode: ReadMode::Both, shares_list: false, ..options };
        self.apply_at(inputs, here, options).await
    }

    /// Returns the client for this sync's requests to GitLab.
    fn client(&self, inputs: &Inputs, options: SyncOptions) -> Client {
        let client = inputs.session.client.clone().with_priority(options.priority).for_flow(self.dequeued.flow);
        client.redacting(&inputs.desired.redactor)
    }

    /// Reads the hook on the project, group or instance `here`, makes it equal to the spec, and stores in `here` the ID
    /// and the path that GitLab shows. Returns the result, and a client for the hooks there.
    async fn apply_at(
        &mut self,
        inputs: &Inputs<'_>,
        here: &mut Placement,
        options: SyncOptions,
    ) -> Result<(Applied, Hooks), ReconcileError> {
        let ctx = self.ctx;
        let key = self.key;
        let mut hooks = self.client(inputs, options).hooks(placements::target_of(key.kind, here));

        self.require_look_up_allowed(&inputs.permit, here, !options.can_wait)?;
        self.start_path_check(inputs, here, &mut hooks).await?;
        let checks_path_before_reading = self.needs_path_lookup(inputs, here);
        if checks_path_before_reading {
            self.require_current_path_allowed(inputs, here, &mut hooks).await?;
        }

        // The hook ID from the status is used only if the ID of the hook's project or group is known too. A path alone
        // may lead to another project by now.
        let known_id = here.id.and(placements::known_hook(&self.status_draft, here));
        let is_claimed = |hook: &Hook| prune_exemptions::may_be_claimed(ctx.cache, key, hook);
        let identity = &inputs.desired.identity;
        let is_copy = |hook: &Hook| copied_hooks::judge(ctx.cache, key, identity, hook) == Evidence::Proof;
        let listed_as_retired = self.status_draft.retired_hooks.clone();
        let planning = engine::PlanContext {
            key: &inputs.session.fingerprint_key,
            now: ctx.clock.now().wall.as_second(),
            hidden: if options.resends_hidden_values {
                HiddenValuePolicy::ResendNow
            } else {
                HiddenValuePolicy::ResendAfter(ctx.options.secret_resync.get())
            },
            known_id,
            drain: self.drain(),
            listed_as_retired: &listed_as_retired,
            is_claimed: &is_claimed,
            is_copy: &is_copy,
        };
        let prepared = match self.confirm_by_shared_list(inputs, &mut hooks, &planning, options).await? {
            Some(confirmed) => Ok(confirmed),
            None => self.prepare(&mut hooks, &inputs.desired, &planning, options.read_mode).await,
        };
        // A conflict with another hook does not matter if the project is being deleted, so that is checked first.
        let has_read_hooks = prepared.as_ref().err().is_none_or(|error| error.reason.is_stalled());
        if has_read_hooks && hooks.is_path_in_doubt() {
            self.look_up_path(inputs, here, &hooks).await?;
        }
        let prepared = prepared?;
        self.has_planned_writes |= !prepared.plan.is_in_sync();

        if let InstanceChange::NeedsEvidence { earlier_url } = &inputs.instance_change
            && prepared.plan.creates_or_adopts()
        {
            // The connection points at a new address, where the spec's numeric ID may be somebody else's project. Only
            // a hook that is marked as this object's would have shown that it is the same project, and there is none.
            return Err(foreign_id_error(here, earlier_url).into());
        }
        if let Some(error) = self.state.phase.repeated_adoption_error(&prepared.plan, options) {
            return Err(error.into());
        }
        // Before any write, the project's current path is checked against the paths that the connection grants the
        // namespace, since the project may have moved out of them.
        if prepared.plan.writes() && !checks_path_before_reading {
            self.require_current_path_allowed(inputs, here, &mut hooks).await?;
        }

        // The periodic resync of secret values is a precaution. A hook that GitLab lets nobody write to, and that goes
        // on delivering, is no worse for missing one.
        let unchanged = if options.resends_hidden_values { None } else { prepared.without_resync() };
        let applied = match (self.execute(inputs, here, prepared, &mut hooks, &planning).await, unchanged) {
            (Err(ReconcileError(Phase::Failing(error))), Some(unchanged)) if error.is_read_only() => unchanged,
            (result, _) => result?,
        };
        self.track_write_event(WriteEvent::Synced { began_after_deadline: options.is_past_settle_deadline });
        here.id = hooks.target().id();
        // An empty list of hooks does not show the project's ID, so the entry that preceded a first create can lack it,
        // and a restore without status would follow the path. If this patch fails, the status must still name the new
        // hook, and the next sync adds the ID.
        let _ = self.add_placement(here).await;
        Ok((applied, hooks))
    }

    /// Returns a plan with no writes if the list of hooks that this project's webhooks share shows that the hook is
    /// right. Returns `None` if it does not, or may not be used, and the sync must then make a read of its own.
    async fn confirm_by_shared_list(
        &mut self,
        inputs: &Inputs<'_>,
        hooks: &mut Hooks,
        planning: &engine::PlanContext<'_>,
        options: SyncOptions,
    ) -> Result<Option<PreparedPlan>, SyncError> {
        if !options.shares_list {
            return Ok(None);
        }
        let Some(due) = self.state.schedule.next() else { return Ok(None) };
        let listed = self.hook_lists.read(&inputs.session, hooks, due.at).await?;
        let confirmed = engine::plan_if_unchanged(&listed, &inputs.desired, planning);
        if confirmed.is_some() {
            // The status lists the hooks that pruning leaves alone because another object may own or adopt them.
            // `plan_if_unchanged` returns a plan only if there are none, so that list is emptied.
            self.set_spared(Vec::new());
            self.report_suspected_copies(&listed);
        }
        Ok(confirmed)
    }

    /// Reads from GitLab and plans the writes. The first plan spares from pruning every hook that another object might
    /// own or adopt. If a closer check rules that out for one of those hooks, the plan is made again, so that it is
    /// pruned.
    async fn prepare(
        &mut self,
        hooks: &mut Hooks,
        desired: &DesiredHook,
        planning: &engine::PlanContext<'_>,
        read_mode: ReadMode,
    ) -> Result<PreparedPlan, SyncError> {
        let prepared = engine::prepare(hooks, desired, planning, read_mode).await?;
        let spared = prune_exemption_lookups::spared_hooks(self.ctx, self.key, hooks, &prepared).await?;
        let mut wrongly_spared = prepared.plan.spared.clone();
        wrongly_spared.retain(|id| !spared.iter().any(|spared| spared.hook_id == *id));
        // The status lists the unmanaged hooks that pruning has left alone. `ReadMode::Hook` reads only the object's
        // own hook and cannot see those, so after such a read the list stays as it is, unless pruning is off.
        if read_mode != ReadMode::Hook || !desired.prune {
            self.set_spared(spared);
        }
        if read_mode != ReadMode::Hook {
            self.report_suspected_copies(&prepared.observed);
        }
        if wrongly_spared.is_empty() {
            return Ok(prepared);
        }

        // A plan that adopts or prunes holds an in-process lock on the project's hooks. The first plan is dropped here
        // to release that lock, because making the second plan may need it.
        drop(prepared);
        let is_claimed = |hook: &Hook| !wrongly_spared.contains(&hook.id) && (planning.is_claimed)(hook);
        let planning = engine::PlanContext { is_claimed: &is_claimed, ..*planning };
        engine::prepare(hooks, desired, &planning, ReadMode::Both).await
    }

    /// Lists the hooks that pruning has spared in the status that is to be written, and publishes an Event for each
    /// that is new there.
    fn set_spared(&mut self, mut spared: Vec<SparedHook>) {
        spared.truncate(MAX_SPARED_IN_STATUS);
        for hook in &spared {
            if !self.status_draft.spared.contains(hook) {
                self.publish_event("Spared", &status::spared_note(hook));
            }
        }
        self.status_draft.spared = spared.into();
    }

    /// Sends the plan's writes to GitLab. The object is updated first, so that a process which takes over after a crash
    /// knows what may be in flight. Afterwards, the writes that got no answer are tracked as unconfirmed.
    async fn execute(
        &mut self,
        inputs: &Inputs<'_>,
        here: &Placement,
        prepared: PreparedPlan,
        hooks: &mut Hooks,
        planning: &engine::PlanContext<'_>,
    ) -> Result<Applied, ReconcileError> {
        let creates_hook = prepared.plan.action == Action::Create;
        let is_first_hook_here = prepared.plan.creates_or_adopts();
        if is_first_hook_here {
            self.track_write_event(WriteEvent::NoHookFound { has_placements: !self.placements().is_empty() });
        } else if !prepared.plan.inherits {
            self.track_write_event(WriteEvent::HookFound { place: here, was_in_status: planning.known_id.is_some() });
        }
        self.record_placement(&Placement { id: hooks.target().id(), ..here.clone() }).await?;

        // Whether a hook is already known on this project or group is read from the status in the API server, and not
        // from this reconcile's working copy, because only the stored status survives a crash.
        let is_place_unconfirmed = placements::known_hook(&self.object.status, here).is_none();
        let is_pruned = |hook: &&Hook| prepared.plan.surplus.contains(&(hook.id, Surplus::Unmanaged));
        let pruned = Vec::from_iter(prepared.observed.iter().filter(is_pruned).cloned());
        let mut journal = StatusJournal::new(self, is_first_hook_here && is_place_unconfirmed);
        let result = prepared.execute(hooks, &inputs.desired, planning, &mut journal).await;
        let journal_error = journal.error;

        self.enqueue_possible_adopters(&pruned);
        let empty_place = creates_hook.then_some(here);
        self.track_write_event(WriteEvent::PlanSent { results: hooks.writes, empty_place });
        match journal_error {
            // If recording a write in the object's status failed, the API server's error is returned in place of the
            // engine's copy of it. The caller can then recognise a 409 Conflict, which it retries and does not report.
            Some(error) => Err(error.into()),
            None => Ok(result?),
        }
    }

    /// Requests an immediate check for drift of each webhook that could have adopted one of the `pruned` hooks. Such a
    /// webhook may have done so just before this one deleted the hook as unmanaged.
    fn enqueue_possible_adopters(&self, pruned: &[Hook]) {
        for hook in pruned {
            for adopter in prune_exemptions::possible_adopters(self.ctx.cache, hook) {
                self.ctx.enqueuer.for_early_check(adopter);
            }
        }
    }

    /// Adds the finalizer, and records on the object that it may have a hook on the project or group `place`. A failure
    /// leaves the webhook in [`Phase::Recording`].
    async fn record_placement(&mut self, place: &Placement) -> Result<(), ReconcileError> {
        let added = self.add_placement(place).await;
        added.map_err(|error| ReconcileError(Phase::Recording(place.clone().into(), error.into_sync_error())))
    }

    /// Returns true if the current path of the project or group must be fetched from GitLab and checked against the
    /// connection's `spec.grants` before the hook is even read. Normally that request is made only before a write, and
    /// a read relies on the path that the grants last allowed.
    fn needs_path_lookup(&self, inputs: &Inputs, here: &Placement) -> bool {
        self.object.status.is_failing_with(Reason::NotPermitted)
            || !inputs.permit.allows_last_granted_path(here.granted_path.as_deref())
    }

    /// Asks GitLab for the current path of the project or group, fails unless the connection's `spec.grants` let the
    /// namespace use that path, and stores it in `here`. Does nothing if the namespace may use any path, as with a
    /// connection of its own namespace.
    async fn require_current_path_allowed(
        &self,
        inputs: &Inputs<'_>,
        here: &mut Placement,
        hooks: &mut Hooks,
    ) -> Result<(), SyncError> {
        if inputs.permit.is_limited() {
            let path = hooks.current_path().await?;
            here.granted_path = Some(inputs.permit.require(path)?);
        }
        Ok(())
    }
}
