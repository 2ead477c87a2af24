//! Removes an object's hooks from GitLab: from the projects or groups that it has moved away from, and from everywhere
//! when it is deleted. After a move, a hook is retired and later deleted. A deleted object's hook is deleted at once
//! or, under `deletionPolicy: Orphan`, loses the ownership mark in its description.
//!
//! This file makes the calls. [`deletion`] and [`moving`] decide what follows from their results.

use std::sync::Arc;

use serde_json::json;

use super::current_reconcile::{ReconcileError, Reconciliation};
use super::deletion::{self, Cleared, FinalizerDecision, Grace, Removal};
use super::inputs::Inputs;
use super::orphan_handover::{self, Handover};
use super::phase::Phase;
use super::remembered_sessions::RememberedSession;
use super::unconfirmed_writes::WriteEvent;
use super::write_journal::StatusJournal;
use super::{moving, placements};
use crate::api::{DeletionPolicy, DeletionSettings, KEEP_HOOK, Kind, Placement};
use crate::controller::access::Session;
use crate::controller::cache::{Set, Webhook, candidate_connections};
use crate::controller::change_hashes::digest;
use crate::controller::cluster::ApiServerError;
use crate::controller::connection_grants::Permit;
use crate::controller::injected_io::Now;
use crate::controller::object_key_and_task::ObjectKey;
use crate::engine::{self, Applied, Identity, Reason, Removed, SyncError, SyncErrorKind};
use crate::gitlab::{Hook, Hooks};

/// A `FreshRead` holds a webhook and its Set as the API server has them, which may be newer than the cache.
struct FreshRead {
    set: Option<Set>,
    webhook: Option<Arc<Webhook>>,
}

/// `SessionsForPlace` holds the sessions that reach the GitLab on which one project or group is.
#[derive(Default)]
struct SessionsForPlace {
    /// These have their connection's latest settings, and the best comes first.
    current: Vec<Arc<Session>>,
    /// This session has worked for the object, and its connection was changed before it was lost.
    last_good: Option<Arc<Session>>,
}

/// A `RemovalKind` says why an object's hooks are removed from a project or group, which decides how they are.
#[derive(Clone, Copy)]
enum RemovalKind<'a> {
    /// The object has moved, and `kept` is its hook in the new place.
    Move {
        kept: &'a Hook,
    },
    Deletion(DeletionPolicy),
}

impl Reconciliation<'_> {
    /// Removes the hooks of an object that is being deleted, and then its finalizer if [`deletion`] allows that.
    pub async fn remove_hooks_and_finalizer(&mut self, began: Now) -> Result<(), ReconcileError> {
        let is_done_with_gitlab = matches!(self.state.phase, Phase::Releasing(_));
        if !is_done_with_gitlab {
            let set = self.confirm_deletion_and_read_set().await?;
            if self.object.annotation(KEEP_HOOK).is_some() {
                self.warn_hooks_kept();
            } else {
                self.remove_hooks_or_give_up(set.as_deref(), began).await?;
            }
        }
        let patch = json!({"metadata": {"finalizers": self.object.finalizers(false)}});
        let released = self.ctx.objects.patch(self.key, &self.object, patch).await;
        self.object = released.map_err(|error| ReconcileError(Phase::Releasing(error.into_sync_error())))?;
        Ok(())
    }

    /// Removes a deleted object's hooks, and warns of those that it gives up on. Fails if the finalizer must stay.
    async fn remove_hooks_or_give_up(&mut self, set: Option<&Set>, began: Now) -> Result<(), ReconcileError> {
        let settings = deletion::deletion_settings(&self.object, set);
        let policy = settings.as_ref().map_or(DeletionPolicy::Delete, |settings| settings.deletion_policy);
        if settings.as_ref().is_ok_and(|settings| !settings.suspend) {
            self.wait_for_new_owner(policy, began)?;
        }
        let left_behind = match self.remove_from_all_placements(settings, began).await {
            FinalizerDecision::Hold(error) => return Err(ReconcileError(Phase::Deleting(error))),
            FinalizerDecision::Release(left_behind) => left_behind,
        };
        // The Warning Events about hooks that are left in GitLab come before the finalizer is removed. If this process
        // crashed after that removal, the object would be gone and no other process would publish them.
        for left in &left_behind {
            self.warn_left_behind(left, policy);
        }
        Ok(())
    }

    /// Checks with the API server that the cached object is up to date, so that a lagging watch cannot cause a hook to
    /// be deleted under an old `deletionPolicy`. Returns the Set that owns the object, if there is one.
    async fn confirm_deletion_and_read_set(&self) -> Result<Option<Arc<Set>>, ReconcileError> {
        match self.read_set_and_webhook().await {
            Ok(FreshRead { set, webhook: Some(webhook) }) if webhook.version() == self.object.version() => {
                Ok(set.map(Arc::new))
            }
            Ok(_) => Err(ReconcileError(Phase::Interrupted)),
            // Deleting a namespace also deletes the operator's permissions in it. The hook should still be removed, so
            // the cached object and its Set have to be trusted without a fresh read.
            Err(error) if error.is_forbidden() => Ok(self.ctx.cache.owner_of(self.key, &self.object)),
            Err(error) => Err(ReconcileError(Phase::Deleting(error.into()))),
        }
    }

    /// Reads the object's Set and then the object from the API server. A Set disappears only after its children have
    /// its last deletion settings, so if the Set is gone, a child that is read afterwards has those settings.
    async fn read_set_and_webhook(&self) -> Result<FreshRead, ApiServerError> {
        let set = match self.object.controlling_set() {
            Some(owner) => {
                let set_key = ObjectKey::new(Kind::ProjectWebhookSet, &self.key.namespace, &owner.name);
                self.ctx.objects.read_in_any_shard(&set_key).await?
            }
            None => None,
        };
        let webhook = self.ctx.objects.read_again(self.key).await?;
        Ok(FreshRead { set, webhook })
    }

    /// Removes a deleted object's hooks from every project, group or instance where it may have one, and returns
    /// whether its finalizer may be removed.
    async fn remove_from_all_placements(
        &mut self,
        settings: Result<DeletionSettings, SyncError>,
        began: Now,
    ) -> FinalizerDecision {
        let places = self.placements();
        let is_suspended = settings.as_ref().is_ok_and(|settings| settings.suspend);
        if let Some(decision) = deletion::decide_without_calls(&places, self.state.writes(), is_suspended) {
            return decision;
        }
        let kind = settings.as_ref().map(|settings| RemovalKind::Deletion(settings.deletion_policy));
        let removals = self.remove_from_each(places, kind).await;
        deletion::decide_after_calls(removals, self.state.writes(), self.deletion_grace(began), began)
    }

    /// Retires the object's hooks on every project or group other than `here`, where the spec now wants the hook and
    /// `applied` has put it. Returns [`Phase::Moving`] if some of those may still have a hook, and `None` if none does.
    ///
    /// The status that is to be written then lists the retired hooks of `applied` and of the earlier places.
    pub async fn clear_earlier_places(
        &mut self,
        inputs: &Inputs<'_>,
        here: &Placement,
        applied: &Applied,
    ) -> Result<Option<Phase>, ReconcileError> {
        self.status_draft.retired_hooks = applied.plan.retired.clone().into();
        let earlier = placements::other_than(self.placements(), here);
        let earlier_count = earlier.len();
        let now = self.ctx.clock.now();
        let since = match self.state.phase {
            Phase::Moving { since, .. } => since,
            _ => now.wall,
        };

        let removals = self.remove_from_each(earlier, Ok(RemovalKind::Move { kept: &applied.hook })).await;
        let grace = Grace::new(since, self.ctx.options.deletion_grace.get());
        let progress = moving::progress(removals, self.state.writes(), grace, now);
        for left in &progress.left_behind {
            self.warn_left_behind(left, DeletionPolicy::Delete);
        }
        if progress.remaining.len() < earlier_count {
            let remaining = placements::with(progress.remaining.clone(), here);
            self.patch_to_remove_placements(placements::recording_patch(&self.object, &remaining)).await?;
        }
        if !progress.remaining.is_empty() {
            return Ok(Some(Phase::Moving { since, error: progress.error }));
        }
        // Nothing is left to remove from the projects or groups that the spec named earlier, so the API tokens that
        // were kept to reach them can be dropped.
        self.state.last_sessions.retain(|session| Arc::ptr_eq(&session.last_good, &inputs.session));
        Ok(None)
    }

    /// Returns a hash of the object's access to the projects or groups where it may have a hook. It changes with the
    /// token of any connection that reaches one, and with what such a connection allows the object's namespace.
    pub async fn access_hash(&self) -> u64 {
        let mut access = Vec::new();
        for place in self.placements() {
            for session in self.sessions_for(&place).await.unwrap_or_default().current {
                let retry_epoch = session.retry_epoch();
                let permit = self.ctx.cache.permit(&session.connection, self.key, false).ok();
                access.push((retry_epoch, permit));
            }
        }
        digest(access)
    }

    /// Removes the object's hooks from each project or group in `places`. `kind` is an error if a deleted object's
    /// spec cannot be decoded, and every removal then fails with that error, without a call to GitLab.
    async fn remove_from_each(
        &mut self,
        places: Vec<Placement>,
        kind: Result<RemovalKind<'_>, &SyncError>,
    ) -> Vec<Removal> {
        let mut removals = Vec::new();
        for place in places {
            let result = match kind {
                Ok(kind) => self.remove_from_placement(&place, kind).await,
                Err(error) => Err(error.clone()),
            };
            let has_connection = self.ctx.cache.has_connection_to(&place.gitlab_url, &self.key.namespace);
            removals.push(Removal { place, result, has_connection });
        }
        removals
    }

    /// Removes the object's hooks from the project or group `place`, trying the client of each connection that reaches
    /// it until one works. After an outage no further client is tried, because they all lead to the same GitLab.
    async fn remove_from_placement(&mut self, place: &Placement, kind: RemovalKind<'_>) -> Result<Cleared, SyncError> {
        let mut result = Ok(Cleared::NothingDeleted);
        let SessionsForPlace { current, last_good } = self.sessions_for(place).await?;
        for session in current {
            result = self.remove_through_session(&session, place, kind).await;
            let another_may_do_better = result.as_ref().is_err_and(|error| !error.reason.is_outage());
            if !another_may_do_better {
                break;
            }
        }
        // Outdated credentials are expected to fail, so their error must not decide how long the finalizer stays.
        if result.is_err()
            && let Some(session) = last_good
            && let Ok(cleared) = self.remove_through_session(&session, place, kind).await
        {
            return Ok(cleared);
        }
        result
    }

    /// Removes the object's hooks from the project or group `place` with the GitLab client `session`, unless its
    /// connection does not let the namespace use `place` or is known to be down.
    async fn remove_through_session(
        &mut self,
        session: &Session,
        place: &Placement,
        kind: RemovalKind<'_>,
    ) -> Result<Cleared, SyncError> {
        let permit = self.ctx.cache.permit(&session.connection, self.key, false)?;
        self.require_look_up_allowed(&permit, place, false)?;
        let outages = &self.ctx.outages;
        let calls = self.send_removal(session, &permit, place, kind);
        outages.guard(session, calls).await.map_err(|session_error| session_error.error)
    }

    /// Makes the calls that remove the object's hooks from the project or group `place`, and publishes an Event for
    /// each hook.
    async fn send_removal(
        &mut self,
        session: &Session,
        permit: &Permit,
        place: &Placement,
        kind: RemovalKind<'_>,
    ) -> Result<Cleared, SyncError> {
        let target = placements::target_of(self.key.kind, place);
        let client = session.client.clone().with_priority(self.dequeued.pool_priority).for_flow(self.dequeued.flow);
        let mut hooks = client.hooks(target);
        let is_move = matches!(kind, RemovalKind::Move { .. });
        if let Err(error) = permit.check_current_path(&mut hooks).await {
            return Err(if is_move { explain_refusal(error, &hooks).await } else { error });
        }

        let known_id = placements::known_hook(&self.status_draft, place);
        let result = match kind {
            RemovalKind::Move { kept } => self.retire(&mut hooks, known_id, kept).await,
            RemovalKind::Deletion(policy) => self.delete_or_orphan(&mut hooks, place, known_id, policy).await,
        };
        self.track_write_event(WriteEvent::RemovalSent { results: hooks.writes, is_move });

        let removed = result?;
        if !removed.found_a_hook() {
            return Ok(Cleared::NothingDeleted);
        }
        // Neither an inherited hook nor one that was retired before this attempt is from an unanswered create.
        if removed.had_a_hook_of_its_own {
            self.track_write_event(WriteEvent::HookFound { place, was_in_status: known_id.is_some() });
        }
        self.publish_removal_events(place, &removed);
        Ok(match kind {
            RemovalKind::Move { .. } if !removed.retired.is_empty() => Cleared::Draining,
            RemovalKind::Move { .. } | RemovalKind::Deletion(DeletionPolicy::Delete) => Cleared::HookDeleted,
            RemovalKind::Deletion(DeletionPolicy::Orphan) => Cleared::NothingDeleted,
        })
    }

    /// Retires the object's hooks, except `kept`, and adds them to the status that is to be written.
    async fn retire(&mut self, hooks: &mut Hooks, known_id: Option<u64>, kept: &Hook) -> Result<Removed, SyncError> {
        let identity = self.identity();
        let drain = self.drain();
        let mut listed = self.status_draft.retired_hooks.to_vec();
        let mut journal = StatusJournal::new(self, false);
        let removed = engine::retire_hooks(hooks, &identity, known_id, kept, drain, &mut journal).await?;
        // A hook is seen twice if the earlier project is the present one under another name.
        listed.retain(|retired| !removed.retired.contains(retired));
        listed.extend(removed.retired.iter().cloned());
        self.status_draft.retired_hooks = listed.into();
        Ok(removed)
    }

    /// Deletes or orphans the hooks of a deleted object. An orphaned hook is handed over to the object that replaces
    /// this one, if there is such an object.
    async fn delete_or_orphan(
        &self,
        hooks: &mut Hooks,
        place: &Placement,
        known_id: Option<u64>,
        policy: DeletionPolicy,
    ) -> Result<Removed, SyncError> {
        let new_owner = match self.handover(place, policy) {
            Handover::To(new_owner) => Some(new_owner),
            Handover::Undecided(_) | Handover::Nobody => None,
        };
        let new_identity =
            new_owner.as_ref().map(|new_owner| Identity::new(self.ctx.owner, &new_owner.namespace, &new_owner.name));
        let result = engine::remove_hooks(hooks, &self.identity(), known_id, policy, new_identity.as_ref()).await;
        // An attempt to orphan the hook may have written the new owner's name into its description even if the attempt
        // failed. So the new owner is queued for an early check of its hooks in GitLab, whatever the result.
        if let Some(new_owner) = new_owner {
            self.ctx.enqueuer.for_early_check(new_owner);
        }
        result
    }

    /// Decides which object takes over the deleted object's hook on `place`.
    fn handover(&self, place: &Placement, policy: DeletionPolicy) -> Handover {
        match (policy, placements::known_hook(&self.status_draft, place)) {
            (DeletionPolicy::Orphan, Some(id)) => {
                orphan_handover::decide(self.ctx.cache, self.key, &self.object, place, id)
            }
            _ => Handover::Nobody,
        }
    }

    /// Fails while an object that could take over the deleted object's hook has yet to read GitLab, for at most the grace
    /// period. That object may have seen the hook with its present mark, and would not adopt it if it lost the mark now.
    fn wait_for_new_owner(&self, policy: DeletionPolicy, began: Now) -> Result<(), ReconcileError> {
        let Some(place) = &self.status_draft.placement else { return Ok(()) };
        if self.deletion_grace(began).ends <= began.wall {
            return Ok(());
        }
        match self.handover(place, policy) {
            Handover::To(_) | Handover::Nobody => Ok(()),
            Handover::Undecided(None) => Err(ReconcileError(Phase::Interrupted)),
            Handover::Undecided(Some(reason)) => {
                let message =
                    "the hook is kept for the object that replaces this one, which is waiting for an outage to end";
                Err(ReconcileError(Phase::Deleting(reason.because(message))))
            }
        }
    }

    fn deletion_grace(&self, now: Now) -> Grace {
        Grace::new(self.object.deleted_at.unwrap_or(now.wall), self.ctx.options.deletion_grace.get())
    }

    fn publish_removal_events(&self, place: &Placement, removed: &Removed) {
        let parent = self.name_of(place);
        for id in &removed.newly_retired {
            self.publish_event("Retired", &format!("retired hook {id} of {parent}"));
        }
        for id in &removed.deleted {
            self.publish_event("Deleted", &format!("deleted hook {id} of {parent}"));
        }
        if let Some(id) = removed.orphaned {
            self.publish_event("Orphaned", &format!("orphaned hook {id} of {parent}"));
        }
    }

    /// Returns the clients, each with its connection's token, that reach the GitLab on which the project or group
    /// `place` is, best first. Fails if there is none.
    ///
    /// The best is the connection that the hook was created through, or a remembered client of that connection if it is
    /// gone or points elsewhere now. The next is the connection that the spec names now.
    async fn sessions_for(&self, place: &Placement) -> Result<SessionsForPlace, SyncError> {
        let original_ref = place.connection_ref();
        let originals = candidate_connections(&self.key.namespace, &original_ref);
        let reaches_place = |session: &Session| session.client.address().as_str() == place.gitlab_url;
        let is_of_original = |remembered: &&RememberedSession| {
            originals.contains(&remembered.last_good.connection) && reaches_place(&remembered.last_good)
        };

        let resolved = self.resolve_session(&original_ref).await;
        let mut sessions = Vec::new();
        let mut last_good = None;
        if let Ok(session) = &resolved
            && reaches_place(session)
        {
            sessions.push(session.clone());
        } else if let Some(remembered) = self.state.last_sessions.iter().find(is_of_original) {
            let latest = remembered.latest();
            if latest.revision != remembered.last_good.revision {
                last_good = Some(remembered.last_good.clone());
            }
            sessions.push(latest);
        }
        if let Some(spec_ref) = self.object.connection_ref()
            && let Ok(session) = self.resolve_session(&spec_ref).await
            && reaches_place(&session)
        {
            sessions.push(session);
        }
        sessions.dedup_by(|one, other| Arc::ptr_eq(one, other));
        if sessions.is_empty() {
            // If the connection that the hook was created through could not be resolved at all, that error is returned,
            // because it is more useful than saying that the connection points at another GitLab.
            resolved?;
            let message = format!(
                "{} no longer points at {}; point it back there until the hook is removed",
                place.connection, place.gitlab_url
            );
            return Err(Reason::ConnectionNotFound.because(message));
        }
        Ok(SessionsForPlace { current: sessions, last_good })
    }
}

/// Returns `error`, or a more exact one if the grants refuse a project or group because GitLab has renamed it for
/// deletion.
async fn explain_refusal(error: SyncError, hooks: &Hooks) -> SyncError {
    if error.reason != Reason::NotPermitted {
        return error;
    }
    match engine::require_not_being_deleted(hooks).await {
        Err(SyncError { kind: kind @ Some(SyncErrorKind::BeingDeleted), .. }) => {
            let message = "it is on the one that is being deleted, whose new path is outside the grant".into();
            SyncError { kind, message, ..error }
        }
        _ => error,
    }
}
