//! Holding a pass's inputs against what the object says was applied. It calls nothing.

use std::sync::Arc;

use super::current_reconcile::Reconciliation;
use super::phase::CachedInputs;
use super::{hook_list_cache, instance_change, placements};
use crate::api::{IMPORTED_FROM, Placement, ValueRef, WebhookSpec};
use crate::controller::access::{InstanceChange, Session};
use crate::controller::conditions::Status;
use crate::controller::grants::Permit;
use crate::controller::hash::{InputHash, digest};
use crate::engine::{DesiredHook, Reason, SyncError};
use crate::gitlab::Priority;

/// All that a visit needs from Kubernetes.
pub struct Inputs<'a> {
    pub spec: &'a WebhookSpec,
    pub session: Arc<Session>,
    pub permit: Permit,
    pub desired: DesiredHook,
    pub fingerprint: String,
    /// Where the spec wants the hook.
    pub place: Placement,
    pub instance_change: InstanceChange,
}

impl Reconciliation<'_> {
    pub async fn gather_inputs<'a>(&mut self, spec: &'a WebhookSpec) -> Result<Inputs<'a>, SyncError> {
        let (ctx, key) = (self.ctx, self.key);
        let session = ctx.access.resolve(&key.namespace, &spec.connection_ref.clone().unwrap_or_default()).await?;
        let place = placements::wanted(&spec.parent, &session, &self.status_draft);
        let owner = ctx.cache.owner_of(key, &self.object);
        let instance_change =
            instance_change::instance_change(&self.object, owner.as_deref(), &place, self.placements())?;
        if self.state.last_sessions.is_empty() {
            self.state.remember_session(&session);
        }
        let permit = ctx.cache.permit(&session.connection, key, spec.settings.prune_unmanaged)?;
        let mut secrets = Vec::new();
        for reference in spec.settings.references() {
            secrets.push((reference, ctx.secrets.read(key, reference).await?));
        }
        let lookup = |wanted: ValueRef| {
            secrets.iter().find(|(reference, _)| *reference == wanted).map(|(_, value)| value.clone())
        };
        let desired = DesiredHook::new(key.kind, self.identity(), &spec.settings, &lookup)?;
        let desired = desired.imported_from(self.object.import_source()?);
        let fingerprint = desired.fingerprint(&session.fingerprint_key);
        Ok(Inputs { spec, session, permit, desired, fingerprint, place, instance_change })
    }

    pub fn cached_inputs(&self, inputs: &Result<Inputs, SyncError>) -> CachedInputs {
        let way = |inputs: &Inputs| digest((&inputs.session.connection, &inputs.place.gitlab_url, &inputs.permit));
        let summary = inputs.as_ref().map(|inputs| (&inputs.fingerprint, way(inputs))).map_err(|error| &error.message);
        let (object, status_draft, inputs) = (&self.object, &self.status_draft, inputs.as_ref().ok());
        let is_unchanged = inputs.is_some_and(|inputs| self.is_unchanged(inputs));
        let has_new_api_token =
            is_unchanged && status_draft.fingerprint.as_ref() != inputs.map(|inputs| &inputs.fingerprint);
        let is_stuck = object.is_reported() && object.status.not_ready_reason().is_some_and(Reason::is_persistent);
        let of_check = inputs.filter(|_| self.dequeued.line == Priority::Routine);
        CachedInputs {
            inputs: InputHash::of((
                object.generation(),
                self.reconcile_request(),
                object.annotation(IMPORTED_FROM),
                summary,
            )),
            retry_epoch: inputs.map(|inputs| inputs.session.retry_epoch()),
            is_recorded: inputs.is_some_and(|inputs| placements::is_recorded(object, &inputs.place)),
            is_applied: object.is_ready() && is_unchanged && !has_new_api_token,
            is_unchanged,
            has_new_api_token,
            is_ready_or_stuck: object.is_ready() && is_unchanged || is_stuck,
            is_requested: object.has_request_beyond(status_draft),
            sharer_index: of_check.and_then(|inputs| {
                hook_list_cache::sharer_index(
                    self.ctx.cache,
                    self.ctx.access.sessions,
                    self.key,
                    object,
                    &inputs.session,
                )
            }),
            queue_priority: self.dequeued.line,
            prunes: inputs.is_some_and(|inputs| inputs.spec.settings.prune_unmanaged),
        }
    }

    fn is_unchanged(&self, inputs @ Inputs { permit, place, .. }: &Inputs) -> bool {
        let status_draft = &self.status_draft;
        self.object.is_reported()
            && status_draft.fingerprint.as_ref().is_some_and(|applied| self.is_fingerprint_of(inputs, applied))
            && status_draft.placement.as_ref() == Some(place)
            && permit.covers(place.granted_path.as_deref())
            && self.placements().len() == 1
    }

    /// One that was made with a token which this process never had is taken on trust, until GitLab can be asked.
    fn is_fingerprint_of(&self, inputs: &Inputs, applied: &str) -> bool {
        if inputs.session.fingerprint_key.has_made(applied) {
            return inputs.fingerprint == applied;
        }
        let mut earlier_keys = self.state.last_sessions.iter().map(|session| &session.fingerprint_key);
        earlier_keys.find(|key| key.has_made(applied)).is_none_or(|key| inputs.desired.fingerprint(key) == applied)
    }
}
