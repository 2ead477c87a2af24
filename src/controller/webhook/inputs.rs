//! Gathers from Kubernetes what a sync needs, and compares that with what the status says was last applied. Nothing in
//! this file calls GitLab.

use std::sync::Arc;

use super::current_reconcile::Reconciliation;
use super::phase::CachedInputs;
use super::{hook_list_cache, instance_change, placements};
use crate::api::{IMPORTED_FROM, Placement, ValueRef, WebhookSpec};
use crate::controller::access::{InstanceChange, Session};
use crate::controller::change_hashes::{InputHash, digest};
use crate::controller::conditions::Status;
use crate::controller::connection_grants::Permit;
use crate::engine::{DesiredHook, Reason, SyncError};
use crate::gitlab::Priority;

/// The `Inputs` are everything that a sync with GitLab needs from Kubernetes.
pub struct Inputs<'a> {
    pub spec: &'a WebhookSpec,
    /// The session is the GitLab client of the spec's connection, with its address, token, headers and TLS settings
    /// resolved.
    pub session: Arc<Session>,
    /// The permit says which projects and groups the object's namespace may touch through the spec's connection,
    /// with a hook that delivers to the spec's URL.
    pub permit: Permit,
    pub desired: DesiredHook,
    /// The fingerprint is a hash of the desired hook, secret values included, with a key made from the API token.
    pub fingerprint: String,
    /// This is the GitLab, and the project or group on it, where the spec wants the hook.
    pub place: Placement,
    pub instance_change: InstanceChange,
}

impl Reconciliation<'_> {
    /// Resolves the spec's connection, checks that the object's namespace may use it, reads the values that the spec
    /// refers to, and builds the desired hook from them.
    pub async fn gather_inputs<'a>(&mut self, spec: &'a WebhookSpec) -> Result<Inputs<'a>, SyncError> {
        let ctx = self.ctx;
        let key = self.key;
        let session = self.resolve_session(&spec.connection_ref.clone().unwrap_or_default()).await?;
        let place = placements::wanted(&spec.parent, &session, &self.object, &self.status_draft);
        let owner = ctx.cache.owner_of(key, &self.object);
        let instance_change =
            instance_change::instance_change(&self.object, owner.as_deref(), &place, self.placements())?;
        // After a restart, the first sync may not come until the next periodic check for drift. The connection's GitLab
        // client is saved in the webhook's state now, so that if the webhook is deleted before then, its hook can be
        // removed even if the connection is deleted first.
        if self.state.last_sessions.is_empty() {
            self.state.remember_session(self.latest_sessions.remember(&session));
        }
        let permit = ctx.cache.permit(&session.connection, key, spec.settings.prune_unmanaged)?;

        let mut secrets = Vec::new();
        for reference in spec.settings.references() {
            let value = ctx.secrets.read(key, reference).await?;
            secrets.push((reference, value));
        }
        let lookup = |wanted: ValueRef| {
            secrets.iter().find(|(reference, _)| *reference == wanted).map(|(_, value)| value.clone())
        };
        let desired = DesiredHook::new(key.kind, self.identity(), &spec.settings, &lookup)?;
        let desired = desired.imported_from(self.object.import_source()?);
        let permit = permit.for_destination(desired.origin().as_ref())?;
        let fingerprint = desired.fingerprint(&session.fingerprint_key);
        Ok(Inputs { spec, session, permit, desired, fingerprint, place, instance_change })
    }

    /// Summarises how the spec, its Secrets and its connection compare with the status, for
    /// [`decide`](super::phase::decide), which chooses whether to call GitLab.
    pub fn cached_inputs(&self, gathered: &Result<Inputs, SyncError>) -> CachedInputs {
        let object = &self.object;
        let inputs = gathered.as_ref().ok();
        let is_unchanged = inputs.is_some_and(|inputs| self.is_unchanged(inputs));
        // The fingerprint, a hash of the desired hook, is keyed by the API token. So for an unchanged hook it differs
        // from the one in the status only if the token has changed.
        let has_same_fingerprint = self.status_draft.fingerprint.as_ref() == inputs.map(|inputs| &inputs.fingerprint);
        let has_new_api_token = is_unchanged && !has_same_fingerprint;
        let is_ready_and_unchanged = object.is_ready() && is_unchanged;
        let is_stuck =
            object.has_current_status() && object.status.not_ready_reason().is_some_and(Reason::is_persistent);
        CachedInputs {
            inputs: self.hash_inputs(gathered),
            retry_epoch: inputs.map(|inputs| inputs.session.retry_epoch()),
            is_recorded: inputs.is_some_and(|inputs| placements::is_recorded(object, &inputs.place)),
            is_applied: is_ready_and_unchanged && !has_new_api_token,
            is_unchanged,
            has_new_api_token,
            is_ready_or_stuck: is_ready_and_unchanged || is_stuck,
            is_requested: object.has_unhandled_request(&self.status_draft),
            sharer_index: inputs.and_then(|inputs| self.sharer_index(&inputs.session)),
            queue_priority: self.dequeued.pool_priority,
            prunes: inputs.is_some_and(|inputs| inputs.spec.settings.prune_unmanaged),
            has_retired_hooks: !self.status_draft.retired_hooks.is_empty(),
        }
    }

    /// Hashes everything whose change calls for a sync. If the spec, its Secrets or its connection could not be
    /// resolved, the error's message is hashed in their place, so that a different error also counts as a change.
    fn hash_inputs(&self, gathered: &Result<Inputs, SyncError>) -> InputHash {
        let summary = match gathered {
            Ok(inputs) => {
                // A delivery worker goes on calling GitLab with the session of the last sync, so a webhook that has one
                // needs a sync when the connection's headers or certificates change.
                let worker_session = inputs.spec.settings.delivery.as_ref().map(|_| inputs.session.revision);
                let access =
                    digest((&inputs.session.connection, &inputs.place.gitlab_url, &inputs.permit, worker_session));
                Ok((&inputs.fingerprint, access))
            }
            Err(error) => Err(&error.message),
        };
        let imported_from = self.object.annotation(IMPORTED_FROM);
        InputHash::of((self.object.generation(), self.reconcile_request(), imported_from, summary))
    }

    /// Returns this webhook's position among the webhooks of one project or group whose periodic checks for drift share
    /// one read of its list of hooks. Every few checks, each of them reads its own hook by ID instead, and the position
    /// staggers those reads. Returns `None` for a reconcile that is not such a check.
    fn sharer_index(&self, session: &Session) -> Option<usize> {
        if self.dequeued.pool_priority != Priority::Routine {
            return None;
        }
        hook_list_cache::sharer_index(
            self.ctx.cache,
            self.ctx.session_manager.sessions,
            self.key,
            &self.object,
            session,
        )
    }

    /// Returns true if the status shows that the hook which is wanted now has been applied to the spec's project or
    /// group, that the connection still lets the namespace use it, and that no hook remains to be removed from an
    /// earlier one.
    fn is_unchanged(&self, inputs: &Inputs) -> bool {
        let status_draft = &self.status_draft;
        self.object.has_current_status()
            && status_draft.fingerprint.as_ref().is_some_and(|applied| self.is_fingerprint_of(inputs, applied))
            && status_draft.placement.as_ref() == Some(&inputs.place)
            && inputs.permit.allows_last_granted_path(inputs.place.granted_path.as_deref())
            && self.placements().len() == 1
    }

    /// Returns true if `applied`, the hash of the hook as last applied, is also that of the desired hook. Such a
    /// fingerprint is keyed by an API token, which may be the current one or an earlier one.
    ///
    /// A fingerprint that was made with a token which this process never had cannot be checked. It is assumed to
    /// match, until a sync compares the hook itself.
    fn is_fingerprint_of(&self, inputs: &Inputs, applied: &str) -> bool {
        if inputs.session.fingerprint_key.is_key_of(applied) {
            return inputs.fingerprint == applied;
        }
        match self.state.earlier_key_of(applied) {
            Some(key) => inputs.desired.fingerprint(key) == applied,
            None => true,
        }
    }
}
