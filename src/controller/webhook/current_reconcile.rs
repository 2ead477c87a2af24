//! The data of the reconcile that is in progress for one webhook, and the helpers that its steps share.
//!
//! The steps themselves are further methods of [`Reconciliation`], in `reconcile.rs` and in the files that it calls.

use std::sync::Arc;

use jiff::Timestamp;
use serde_json::Value;

use super::deletion::LeftBehind;
use super::hook_list_cache::HookListCache;
use super::look_up_guard::{self, KnownPaths};
use super::phase::Phase;
use super::remembered_sessions::LatestSessions;
use super::state::{UnconfirmedRemoval, WebhookState};
use super::unconfirmed_writes::{UnconfirmedWrites, WriteEvent};
use super::{placements, unconfirmed_writes};
use crate::api::{ConnectionRef, DeletionPolicy, PROJECT_PATH, Placement, RECONCILE_REQUESTED_AT, WebhookStatus};
use crate::controller::access::Session;
use crate::controller::cache::Webhook;
use crate::controller::cluster::{ApiServerError, EventTarget};
use crate::controller::connection_grants::Permit;
use crate::controller::context::Context;
use crate::controller::delivery::DeliveryWorkers;
use crate::controller::object_key_and_task::ObjectKey;
use crate::controller::queue::Dequeued;
use crate::engine::{self, Drain, Identity, SyncError};
use crate::gitlab::Target;

/// A `Reconciliation` holds all that one reconcile of one webhook works with. It is dropped when that reconcile ends.
pub struct Reconciliation<'a> {
    pub ctx: &'a Context<'a>,
    pub deliveries: &'a DeliveryWorkers<'a>,
    pub hook_lists: &'a HookListCache,
    pub latest_sessions: &'a LatestSessions,
    pub key: &'a ObjectKey,
    pub dequeued: Dequeued,
    /// The object starts as the cache has it, and is replaced by the API server's reply after each write to it.
    pub object: Arc<Webhook>,
    pub state: &'a mut WebhookState,
    /// This working copy of the status starts as the previous reconcile left it, and is written to the object at the
    /// end of this one. Its conditions, observed generation and pending writes are filled in only then.
    pub status_draft: WebhookStatus,
    /// This flag is set once a read from GitLab has shown that something must be written. From then on, an error is
    /// reported in the status, even during an outage.
    pub has_planned_writes: bool,
}

/// Returns the time by which a write that is sent to GitLab now has either taken effect or never will.
pub fn settle_deadline(ctx: &Context) -> Timestamp {
    unconfirmed_writes::settle_deadline(ctx.clock.now(), ctx.options.settling_time())
}

/// A `ReconcileError` stops a sync or a removal of hooks early, and holds the phase that the webhook is left in.
pub struct ReconcileError(pub Phase);

impl From<SyncError> for ReconcileError {
    fn from(error: SyncError) -> Self {
        Self(Phase::Failing(error))
    }
}

impl From<ApiServerError> for ReconcileError {
    fn from(error: ApiServerError) -> Self {
        match error.into_sync_error() {
            Some(error) => Self(Phase::Failing(error)),
            // The object has changed or is gone. That is not reported, since the next reconcile starts afresh.
            None => Self(Phase::Interrupted),
        }
    }
}

impl Reconciliation<'_> {
    /// Updates which of the object's writes to GitLab can still take effect.
    pub fn track_write_event(&mut self, event: WriteEvent) {
        self.state.track_write_event(event, settle_deadline(self.ctx));
    }

    /// Returns the glhook installation and the object name that identify the owner in the description of this object's
    /// hook.
    pub fn identity(&self) -> Identity {
        Identity::new(self.ctx.owner, &self.key.namespace, &self.key.name)
    }

    /// Returns the session of the connection that `reference` names, and passes it on to the webhooks that remember that
    /// connection.
    pub async fn resolve_session(&self, reference: &ConnectionRef) -> Result<Arc<Session>, SyncError> {
        let session = self.ctx.session_manager.resolve(&self.key.namespace, reference).await?;
        self.latest_sessions.update(&session);
        Ok(session)
    }

    /// Returns how long a hook that another has replaced stays in GitLab.
    pub fn drain(&self) -> Drain {
        Drain { period: self.ctx.options.drain_period, clock: self.ctx.clock.0 }
    }

    /// Returns the value of the annotation with which a user asks for an immediate sync.
    pub fn reconcile_request(&self) -> Option<&str> {
        self.object.annotation(RECONCILE_REQUESTED_AT)
    }

    /// Returns every project, group or GitLab instance where the object has or may have a hook.
    pub fn placements(&self) -> Vec<Placement> {
        placements::all(&self.object, &self.status_draft)
    }

    /// Fails with `NotPermitted`, without calling GitLab, if [`look_up_guard`] does not let the object's namespace ask
    /// about the project or group `place`.
    pub fn require_look_up_allowed(
        &self,
        permit: &Permit,
        place: &Placement,
        is_new_attempt: bool,
    ) -> Result<(), SyncError> {
        let named = engine::target_for_kind(self.key.kind, &place.reference);
        let known = KnownPaths {
            reference: named.path(),
            has_id: place.id.is_some(),
            last_granted: place.granted_path.as_deref(),
            listed_by_set: if self.object.is_child() { self.object.annotation(PROJECT_PATH) } else { None },
            is_new_attempt,
        };
        let is_allowed = look_up_guard::may_look_up(known, |path| permit.allows(path));
        if is_allowed { Ok(()) } else { Err(permit.not_permitted_error()) }
    }

    /// Makes sure that the object has the finalizer, and that `place` is in its `glhook.dev/placements` annotation,
    /// which lists where it may have a hook. Once this has succeeded, no patch that was sent earlier to remove the
    /// finalizer or `place` can still take effect.
    pub async fn add_placement(&mut self, place: &Placement) -> Result<(), ApiServerError> {
        // An earlier patch that removes entries from the `glhook.dev/placements` annotation may have seemed to fail.
        // The API server can still apply it for as long as the object has the resource version that the patch names. So
        // the patch is sent again first, which changes that version and makes a late copy harmless.
        let unconfirmed_removal = self.state.unconfirmed_removal.take();
        if let Some(removal) = unconfirmed_removal
            && self.object.version() <= removal.version
        {
            self.patch_to_remove_placements(removal.patch).await?;
        }
        if !placements::is_recorded_with_id(&self.object, place) {
            let patch = placements::recording_patch(&self.object, &placements::with(self.placements(), place));
            self.object = self.ctx.objects.patch(self.key, &self.object, patch).await?;
        }
        Ok(())
    }

    /// Sends a patch that removes entries from the annotation that lists where the object may have a hook. A patch that
    /// fails may still be applied, so it is kept for [`Self::add_placement`] to send again.
    pub async fn patch_to_remove_placements(&mut self, patch: Value) -> Result<(), ApiServerError> {
        match self.ctx.objects.patch(self.key, &self.object, patch.clone()).await {
            Ok(patched) => {
                self.state.unconfirmed_removal = None;
                self.object = patched;
                Ok(())
            }
            Err(error) => {
                let removal = UnconfirmedRemoval { version: self.object.version(), patch };
                self.state.unconfirmed_removal = Some(Box::new(removal));
                Err(error)
            }
        }
    }

    /// Publishes a Kubernetes Event of type Normal about the object.
    pub fn publish_event(&self, reason: &str, note: &str) {
        self.ctx.events.normal(EventTarget::of(self.key, &self.object), reason, note);
    }

    /// Publishes a Warning Event, and counts in the metrics, that glhook has given up on removing a hook from GitLab.
    /// `policy` is what it had set out to do with the hook.
    pub fn warn_left_behind(&self, LeftBehind { place, why }: &LeftBehind, policy: DeletionPolicy) {
        let hook = self.describe_hook(place);
        self.publish_left_behind(&match policy {
            DeletionPolicy::Delete => {
                format!("left {hook} behind on {}; delete it by hand ({why})", self.describe_place(place))
            }
            DeletionPolicy::Orphan => format!(
                "kept {hook} on {}, but could not take glhook's mark off it; remove the last line of its description \
                 by hand ({why})",
                self.describe_place(place)
            ),
        });
    }

    /// Warns that the hooks of a deleted child stay in GitLab, because its Set has asked for that with the annotation
    /// `glhook.dev/keep-hook`.
    pub fn warn_hooks_kept(&self) {
        if *self.state.writes() == UnconfirmedWrites::NeverWritten {
            return;
        }
        for place in self.placements() {
            self.publish_left_behind(&format!(
                "left {} behind on {}, because the Set cannot see that project, which is either deleted or hidden from \
                 the token; if the project comes back, its new child finds the hook again",
                self.describe_hook(&place),
                self.describe_place(&place)
            ));
        }
    }

    fn describe_hook(&self, place: &Placement) -> String {
        match placements::known_hook(&self.status_draft, place) {
            Some(id) => format!("hook {id}"),
            None => "any hook of this object".into(),
        }
    }

    fn describe_place(&self, place: &Placement) -> String {
        format!("{} at {}", self.name_of(place), place.gitlab_url)
    }

    /// Returns how Events name a project or group. A Set's child has only the ID of its project in its spec, so the
    /// path comes from its annotation.
    pub fn name_of(&self, place: &Placement) -> Target {
        let is_in_spec = self.object.spec.as_ref().is_ok_and(|spec| spec.parent.to_string() == place.reference);
        let is_listed_project =
            self.object.is_child() && is_in_spec && self.object.source_gitlab_url().as_ref() == Some(&place.gitlab_url);
        let listed_path = if is_listed_project { self.object.annotation(PROJECT_PATH) } else { None };
        engine::target_for_kind(self.key.kind, listed_path.unwrap_or(&place.reference))
    }

    fn publish_left_behind(&self, note: &str) {
        self.ctx.events.warning(EventTarget::of(self.key, &self.object).without_set(), "HookLeftBehind", note);
        self.ctx.metrics.count_left_behind(self.key.kind);
    }
}
