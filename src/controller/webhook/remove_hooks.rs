//! Taking hooks away: from an earlier place after a move, and from everywhere on deletion.

use std::sync::Arc;

use serde_json::json;

use super::current_reconcile::{ReconcileError, Reconciliation};
use super::deletion::{self, Cleared, FinalizerDecision, Grace, Removal};
use super::inputs::Inputs;
use super::phase::Phase;
use super::unconfirmed_writes::WriteEvent;
use super::{handover, moving, placements};
use crate::api::{DeletionPolicy, DeletionSettings, Kind, Placement};
use crate::controller::access::Session;
use crate::controller::cache::{Set, Webhook, candidates};
use crate::controller::cluster::ApiServerError;
use crate::controller::environment::Now;
use crate::controller::grants::Permit;
use crate::controller::hash::digest;
use crate::controller::key::ObjectKey;
use crate::engine::{self, Identity, Reason, SyncError};
use crate::gitlab::Hook;

impl Reconciliation<'_> {
    /// Lets a deleted object go, if [`deletion`] says so.
    pub async fn remove_hooks_and_finalizer(&mut self, began: Now) -> Result<(), ReconcileError> {
        if !matches!(self.state.phase, Phase::Releasing(_)) {
            let set = self.confirm_deletion_and_read_set().await?;
            match self
                .remove_from_all_placements(deletion::deletion_settings(&self.object, set.as_deref()), began)
                .await
            {
                FinalizerDecision::Hold(error) => return Err(ReconcileError(Phase::Deleting(error))),
                // Said first, since nobody would after a crash that follows the finalizer's removal.
                FinalizerDecision::Release(left_behind) => {
                    left_behind.iter().for_each(|left| self.warn_left_behind(left))
                }
            }
        }
        let patch = json!({"metadata": {"finalizers": self.object.finalizers(false)}});
        let released = self.ctx.objects.patch(self.key, &self.object, patch).await;
        self.object = released.map_err(|failure| ReconcileError(Phase::Releasing(failure.into_sync_error())))?;
        Ok(())
    }

    /// Makes sure, past any lag of the watches, that the object is as this pass has it, and gives its Set. The Set is
    /// read first: it goes only once its children have its last orders.
    async fn confirm_deletion_and_read_set(&self) -> Result<Option<Arc<Set>>, ReconcileError> {
        let (objects, key) = (self.ctx.objects, self.key);
        let read = async {
            let set = match self.object.set() {
                Some(owner) => {
                    objects
                        .read_in_any_shard(&ObjectKey::new(Kind::ProjectWebhookSet, &key.namespace, &owner.name))
                        .await?
                }
                None => None,
            };
            Ok::<(_, Option<Arc<Webhook>>), ApiServerError>((set, objects.read_again(key).await?))
        };
        match read.await {
            Ok((set, Some(live))) if live.version() == self.object.version() => Ok(set.map(Arc::new)),
            Ok(_) => Err(ReconcileError(Phase::Interrupted)),
            // The permissions went with the namespace. The hook should go all the same.
            Err(failure) if failure.is_forbidden() => Ok(self.ctx.cache.owner_of(key, &self.object)),
            Err(failure) => Err(ReconcileError(Phase::Deleting(failure.into()))),
        }
    }

    async fn remove_from_all_placements(
        &mut self,
        deletion_settings: Result<DeletionSettings, SyncError>,
        began: Now,
    ) -> FinalizerDecision {
        let (object, places) = (self.object.clone(), self.placements());
        let is_suspended = deletion_settings.as_ref().is_ok_and(|deletion_settings| deletion_settings.suspend);
        if let Some(decision) = deletion::decide_without_calls(&places, self.state.writes(), is_suspended) {
            return decision;
        }
        let policy = deletion_settings.as_ref().map(|deletion_settings| deletion_settings.deletion_policy);
        let removals = self.remove_from_each(places, None, policy).await;
        let deleted_at = object.deleted_at.unwrap_or(began.wall);
        deletion::decide_after_calls(
            removals,
            self.state.writes(),
            Grace::new(deleted_at, self.ctx.options.deletion_grace.get()),
            began,
        )
    }

    /// Gives the state, unless the move is complete. `kept` is the hook at the new place, which another name for
    /// that place may show too.
    pub async fn clear_earlier_places(
        &mut self,
        inputs: &Inputs<'_>,
        here: &Placement,
        kept: &Hook,
    ) -> Result<Option<Phase>, ReconcileError> {
        let mut earlier = self.placements();
        earlier.retain(|place| !place.is_same_place(here));
        let (count, now) = (earlier.len(), self.ctx.clock.now());
        let since = if let Phase::Moving { since, .. } = self.state.phase { since } else { now.wall };
        let removals = self.remove_from_each(earlier, Some(kept), Ok(DeletionPolicy::Delete)).await;
        let decision = moving::progress(
            removals,
            self.state.writes(),
            Grace::new(since, self.ctx.options.deletion_grace.get()),
            now,
        );
        decision.left_behind.iter().for_each(|left| self.warn_left_behind(left));
        if decision.remaining.len() < count {
            let remaining = placements::with(decision.remaining.clone(), here);
            self.patch_to_remove_placements(placements::recording_patch(&self.object, &remaining)).await?;
        }
        if !decision.remaining.is_empty() {
            return Ok(Some(Phase::Moving { since, error: decision.error }));
        }
        self.state.last_sessions.retain(|session| Arc::ptr_eq(session, &inputs.session));
        Ok(None)
    }

    /// It changes with any token or grant that could get to a place.
    pub async fn access_hash(&self) -> u64 {
        let mut access = Vec::new();
        for place in self.placements() {
            for session in self.sessions_for(&place).await.unwrap_or_default() {
                access.push((session.retry_epoch(), self.ctx.cache.permit(&session.connection, self.key, false).ok()));
            }
        }
        digest(access)
    }

    /// There is no policy if the spec cannot be read.
    async fn remove_from_each(
        &mut self,
        places: Vec<Placement>,
        keep: Option<&Hook>,
        policy: Result<DeletionPolicy, &SyncError>,
    ) -> Vec<Removal> {
        let mut removals = Vec::new();
        for place in places {
            let result = match policy {
                Ok(policy) => self.remove_from_placement(&place, keep, policy).await,
                Err(error) => Err(error.clone()),
            };
            let has_connection = self.ctx.cache.has_connection_to(&place.gitlab_url, &self.key.namespace);
            removals.push(Removal { place, result, has_connection });
        }
        removals
    }

    async fn remove_from_placement(
        &mut self,
        place: &Placement,
        keep: Option<&Hook>,
        policy: DeletionPolicy,
    ) -> Result<Cleared, SyncError> {
        let mut result = Ok(Cleared::NothingDeleted);
        for session in self.sessions_for(place).await? {
            result = self.remove_through_session(&session, place, keep, policy).await;
            let another_may_do_better = result.as_ref().is_err_and(|error| !error.reason.is_outage());
            if !another_may_do_better {
                break;
            }
        }
        result
    }

    async fn remove_through_session(
        &mut self,
        session: &Session,
        place: &Placement,
        keep: Option<&Hook>,
        policy: DeletionPolicy,
    ) -> Result<Cleared, SyncError> {
        let permit = self.ctx.cache.permit(&session.connection, self.key, false)?;
        self.require_known_path_allowed(&permit, place)?;
        let outages = &self.ctx.outages;
        let calls = self.remove_hooks(session, &permit, place, keep, policy);
        outages.guard(session, calls).await.map_err(|session_error| session_error.error)
    }

    async fn remove_hooks(
        &mut self,
        session: &Session,
        permit: &Permit,
        place: &Placement,
        keep: Option<&Hook>,
        policy: DeletionPolicy,
    ) -> Result<Cleared, SyncError> {
        let mut hooks =
            session.client.clone().for_flow(self.dequeued.flow).hooks(placements::target_of(self.key.kind, place));
        permit.admit(&mut hooks).await?;
        let known_id = placements::known_hook(&self.status_draft, place);
        let orphan = known_id.filter(|_| policy == DeletionPolicy::Orphan);
        let new_owner =
            orphan.and_then(|id| handover::find_new_owner(self.ctx.cache, self.key, &self.object, place, id));
        let new_identity =
            new_owner.as_ref().map(|new_owner| Identity::new(self.ctx.owner, &new_owner.namespace, &new_owner.name));
        let removed =
            engine::remove_hooks(&mut hooks, &self.identity(), known_id, keep, policy, new_identity.as_ref()).await;
        if let Some(new_owner) = new_owner {
            self.ctx.enqueuer.for_check(new_owner);
        }
        self.track_write_event(WriteEvent::RemovalSent { results: hooks.writes, is_move: keep.is_some() });
        let removed = removed?;
        if !removed.is_empty() {
            self.track_write_event(WriteEvent::HookFound { place, was_in_status: known_id.is_some() });
        }
        let (reason, verb) =
            if policy == DeletionPolicy::Delete { ("Deleted", "deleted") } else { ("Orphaned", "let go of") };
        for id in &removed {
            self.publish_event(
                reason,
                &format!("{verb} hook {id} of {}", engine::target(self.key.kind, &place.reference)),
            );
        }
        let is_deleted = policy == DeletionPolicy::Delete && !removed.is_empty();
        Ok(if is_deleted { Cleared::HookDeleted } else { Cleared::NothingDeleted })
    }

    /// The ways to a place, best first and never none: its own connection, or that
    /// as remembered if it is gone or points elsewhere now; then the spec's.
    async fn sessions_for(&self, place: &Placement) -> Result<Vec<Arc<Session>>, SyncError> {
        let (access, namespace, own) = (&self.ctx.access, &self.key.namespace, place.connection_ref());
        let leads_there = |session: &Arc<Session>| session.client.address().as_str() == place.gitlab_url;
        let is_own = |session: &Arc<Session>| candidates(namespace, &own).contains(&session.connection);

        let resolved = access.resolve(namespace, &own).await;
        let remembered = self.state.last_sessions.iter().filter(|session| is_own(session));
        let best = resolved.iter().chain(remembered).find(|session| leads_there(session));
        let mut sessions = Vec::from_iter(best.cloned());
        if let Some(reference) = self.object.connection_ref() {
            sessions.extend(access.resolve(namespace, &reference).await.ok().filter(leads_there));
        }
        sessions.dedup_by(|one, other| Arc::ptr_eq(one, other));
        if sessions.is_empty() {
            resolved?;
            let message =
                format!("{} no longer points at {}; point it back for a moment", place.connection, place.gitlab_url);
            return Err(Reason::ConnectionNotFound.because(message));
        }
        Ok(sessions)
    }
}
