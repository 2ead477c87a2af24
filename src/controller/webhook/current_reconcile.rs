//! One pass over one webhook: what it is handed, and its writes to the object.

use std::sync::Arc;

use jiff::Timestamp;
use serde_json::Value;

use super::deletion::LeftBehind;
use super::hook_list_cache::HookListCache;
use super::phase::Phase;
use super::state::{UnconfirmedRemoval, WebhookState};
use super::unconfirmed_writes::WriteEvent;
use super::{placements, unconfirmed_writes};
use crate::api::{PROJECT_PATH, Placement, RECONCILE_REQUESTED_AT, WebhookStatus};
use crate::controller::cache::Webhook;
use crate::controller::cluster::{ApiServerError, EventTarget};
use crate::controller::context::Context;
use crate::controller::delivery::DeliveryWorkers;
use crate::controller::grants::Permit;
use crate::controller::key::ObjectKey;
use crate::controller::queue::Dequeued;
use crate::engine::{self, Identity, SyncError};

pub struct Reconciliation<'a> {
    pub ctx: &'a Context<'a>,
    pub deliveries: &'a DeliveryWorkers<'a>,
    pub hook_lists: &'a HookListCache,
    pub key: &'a ObjectKey,
    pub dequeued: Dequeued,
    /// Follows this pass's own writes.
    pub object: Arc<Webhook>,
    pub state: &'a mut WebhookState,
    /// From the memory, and for the status.
    pub status_draft: WebhookStatus,
    /// GitLab has shown that there is something to write.
    pub has_planned_writes: bool,
}

/// Returns the time by which a write that is sent now has landed or never will.
pub fn settle_deadline(ctx: &Context) -> Timestamp {
    unconfirmed_writes::settle_deadline(ctx.clock.now(), ctx.options.settling_time())
}

/// The state that a pass ends in when it cannot go on.
pub struct ReconcileError(pub Phase);

impl From<SyncError> for ReconcileError {
    fn from(error: SyncError) -> Self {
        Self(Phase::Failing(error))
    }
}

impl From<ApiServerError> for ReconcileError {
    fn from(failure: ApiServerError) -> Self {
        Self(failure.into_sync_error().map_or(Phase::Interrupted, Phase::Failing))
    }
}

impl Reconciliation<'_> {
    /// Updates which writes to GitLab can still take effect.
    pub fn track_write_event(&mut self, event: WriteEvent) {
        self.state.track_write_event(event, settle_deadline(self.ctx));
    }

    pub fn identity(&self) -> Identity {
        Identity::new(self.ctx.owner, &self.key.namespace, &self.key.name)
    }

    pub fn reconcile_request(&self) -> Option<&str> {
        self.object.annotation(RECONCILE_REQUESTED_AT)
    }

    pub fn placements(&self) -> Vec<Placement> {
        placements::all(&self.object, &self.status_draft)
    }

    /// Refuses without a call when every path that the place is known by is outside the grants.
    pub fn require_known_path_allowed(&self, permit: &Permit, place: &Placement) -> Result<(), SyncError> {
        let named = engine::target(self.key.kind, &place.reference);
        let last_seen = self.state.last_seen_path.of(&place.gitlab_url, &place.reference);
        let paths = [place.granted_path.as_deref(), last_seen, named.path(), self.object.annotation(PROJECT_PATH)];
        let paths = Vec::from_iter(paths.into_iter().flatten());
        if paths.is_empty() || paths.iter().any(|path| permit.allows(path)) { Ok(()) } else { Err(permit.refusal()) }
    }

    /// Once this has worked, the object has the finalizer and the place, and no earlier patch can take them away.
    pub async fn add_placement(&mut self, place: &Placement) -> Result<(), ApiServerError> {
        if let Some(lost) = self.state.unconfirmed_removal.take().filter(|lost| self.object.version() <= lost.version) {
            self.patch_to_remove_placements(lost.patch).await?;
        }
        if !placements::is_recorded(&self.object, place) {
            let patch = placements::recording_patch(&self.object, &placements::with(self.placements(), place));
            self.object = self.ctx.objects.patch(self.key, &self.object, patch).await?;
        }
        Ok(())
    }

    pub async fn patch_to_remove_placements(&mut self, patch: Value) -> Result<(), ApiServerError> {
        let patched = self.ctx.objects.patch(self.key, &self.object, patch.clone()).await;
        self.state.unconfirmed_removal =
            patched.is_err().then(|| UnconfirmedRemoval { version: self.object.version(), patch }.into());
        self.object = patched?;
        Ok(())
    }

    pub fn publish_event(&self, reason: &str, note: &str) {
        self.ctx.events.normal(EventTarget::of(self.key, &self.object), reason, note);
    }

    pub fn warn_left_behind(&self, LeftBehind { place, why }: &LeftBehind) {
        let known_id = placements::known_hook(&self.status_draft, place);
        let hook = known_id.map_or("any hook of this object".into(), |id| format!("hook {id}"));
        let target = engine::target(self.key.kind, &place.reference);
        let note = format!("left {hook} behind on {target} at {}; delete it by hand ({why})", place.gitlab_url);
        self.ctx.events.warning(EventTarget::of(self.key, &self.object).alone(), "HookLeftBehind", &note);
        self.ctx.metrics.count_left_behind(self.key.kind);
    }
}
