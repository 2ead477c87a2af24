//! The steps of a sync that follow once the hook equals the spec: preparing the status, checking a group's licence,
//! publishing Events, and giving a job to the worker that tests the hook and resends failed deliveries.

use std::sync::Arc;
use std::time::Duration;

use super::copied_hooks::{self, Evidence};
use super::current_reconcile::Reconciliation;
use super::inputs::Inputs;
use super::phase::SyncOptions;
use super::{placements, status};
use crate::api::{Kind, PROJECT_PATH, Placement};
use crate::controller::cluster::EventTarget;
use crate::controller::delivery::{DeliveryJob, DeliveryRequest, SendGuard};
use crate::engine::{self, Applied, SyncError, require_feature};
use crate::gitlab::{Feature, Hook, Hooks, Priority};

/// A GroupWebhook's periodic checks for drift ask at most this often whether GitLab still has a licence for group
/// hooks.
const LICENCE_INTERVAL: Duration = Duration::from_hours(1);
/// The status names at most this many hooks that may be copies.
const MAX_SUSPECTED_COPIES: usize = 10;

impl Reconciliation<'_> {
    /// Notes the hook that has just been applied, and the project or group that it is on, in the status that is to be
    /// written. If a user has asked for a sync with the `reconcile-requested-at` annotation, that is recorded as
    /// handled.
    pub fn draft_applied_hook(&mut self, inputs: &Inputs, here: Placement, hook: &Hook) {
        let request = self.reconcile_request().map(Box::from);
        let looked_up = here.granted_path.as_deref().or(self.status_draft.current_path.as_deref());
        let path = looked_up.or(self.object.annotation(PROJECT_PATH)).unwrap_or(&here.reference);
        let settings_url =
            inputs.session.client.address().settings_page(&engine::target_for_kind(self.key.kind, path), hook.id);

        let status_draft = &mut self.status_draft;
        match self.key.kind {
            Kind::GroupWebhook => status_draft.group_id = here.id,
            Kind::ProjectWebhook => status_draft.project_id = here.id,
            _ => {}
        }
        status_draft.hook_id = Some(hook.id);
        status_draft.settings_url = Some(settings_url.into());
        status_draft.placement = Some(here);
        if request.is_some() {
            status_draft.last_handled_reconcile_at = request;
        }
        let delivery = status_draft.delivery.get_or_insert_default();
        delivery.alert_status = Some(hook.alert_status.to_string().into());
        // GitLab never pauses a system hook, whatever time it shows.
        let disabled_until = if self.key.kind == Kind::SystemWebhook { None } else { hook.disabled_until };
        delivery.disabled_until = disabled_until.map(|until| format!("{until:.0}").into());
        if delivery.stale_disabled_until != delivery.disabled_until {
            delivery.stale_disabled_until = None;
        }
    }

    /// Returns `status.fingerprint` if it was made with another API token, and is known to stand for the hook that is
    /// wanted now. A new token changes the fingerprint but not the hook, so it is no reason to send another test.
    ///
    /// Call this while the session with the earlier token is still remembered.
    pub fn previous_token_fingerprint(&self, inputs: &Inputs) -> Option<String> {
        let old = self.status_draft.fingerprint.as_ref()?;
        if inputs.session.fingerprint_key.is_key_of(old) {
            return None;
        }
        let is_unchanged = match self.state.earlier_key_of(old) {
            Some(key) => inputs.desired.fingerprint(key) == *old,
            // Without the earlier token, nothing shows whether a value from a Secret or a ConfigMap has changed.
            None => self.object.is_ready() && inputs.spec.settings.references().next().is_none(),
        };
        is_unchanged.then(|| old.clone())
    }

    /// Asks GitLab whether its licence lets it deliver to group hooks, and notes the answer for the status.
    ///
    /// GitLab is asked after each change, at each check for drift while the licence is missing, and otherwise once in
    /// [`LICENCE_INTERVAL`]. If it does not answer, the status keeps the previous answer.
    pub async fn check_licence(&mut self, inputs: &Inputs<'_>, hooks: &Hooks, options: SyncOptions) {
        let delivery = self.status_draft.delivery.get_or_insert_default();
        let now = self.ctx.clock.now().instant;
        let is_recent = self.state.licence_checked.is_some_and(|at| now - at < LICENCE_INTERVAL);
        if options.priority == Priority::Change || delivery.unlicensed || !is_recent {
            self.state.licence_checked = Some(now);
            let group = engine::target_for_kind(self.key.kind, &inputs.place.reference);
            let is_licensed = match hooks.client().is_licensed_for_hooks(&group).await {
                Ok(is_licensed) => is_licensed,
                Err(_) if self.object.status.delivery.is_some() => return,
                Err(_) => None,
            };
            delivery.unlicensed = is_licensed == Some(false);
            delivery.licence_unknown = is_licensed.is_none();
        }
    }

    /// Publishes an Event for each change that this sync made in GitLab. This must run before the applied hook is noted
    /// for the status, because the old status tells an edit of the spec from a change that somebody made in GitLab.
    pub fn publish_plan_events(&self, inputs: &Inputs, Applied { hook, plan }: &Applied) {
        let was_already_applied = self.status_draft.fingerprint.as_ref() == Some(&inputs.fingerprint)
            && placements::known_hook(&self.status_draft, &inputs.place).is_some()
            && self.object.has_current_status();
        for event in status::events(plan, hook.id, was_already_applied, &inputs.desired.redactor) {
            if event.reason == status::DRIFT_REPAIRED {
                self.ctx.metrics.count_drift_repair(self.key.kind);
            }
            self.publish_event(event.reason, &event.note);
        }
    }

    /// Notes for the status which of the project's `listed` hooks may be copies of other projects' hooks, and warns of
    /// each that the status does not name yet.
    pub fn report_suspected_copies(&mut self, listed: &[Hook]) {
        let identity = self.identity();
        let is_suspected = |hook: &&Hook| {
            copied_hooks::judge(self.ctx.cache, self.key, &identity, hook) == Evidence::Suspicion
                && !engine::is_retired(hook)
        };
        let suspected = listed.iter().filter(is_suspected).map(|hook| hook.id);
        let suspected = Box::<[u64]>::from_iter(suspected.take(MAX_SUSPECTED_COPIES));
        for id in &suspected {
            if !self.status_draft.suspected_copies.contains(id) {
                let note = status::suspected_copy_note(*id);
                self.ctx.events.warning(EventTarget::of(self.key, &self.object), "SuspectedCopy", &note);
            }
        }
        self.status_draft.suspected_copies = suspected;
    }

    /// Gives the webhook's delivery worker the tests, resends and monitoring that `spec.delivery` asks for. Fails if
    /// GitLab is too old for them.
    ///
    /// Without `spec.delivery`, a worker is needed only for a hook that has been paused, to find out whether a delivery
    /// has succeeded since.
    pub async fn assign_delivery_job(
        &self,
        inputs: &Inputs<'_>,
        hooks: &Hooks,
        hook: &Hook,
        previous_token_fingerprint: Option<String>,
    ) -> Result<(), SyncError> {
        let settings = &inputs.spec.settings;
        let has_been_paused = hook.disabled_until.is_some() && self.key.kind != Kind::SystemWebhook;
        if settings.delivery.is_none() && !has_been_paused {
            self.deliveries.remove(self.key);
            return Ok(());
        }
        let spec = &settings.delivery.clone().unwrap_or_default();
        if spec.monitor {
            require_feature(hooks.client(), Feature::DeliveryLog, "delivery.monitor").await?;
        }
        if spec.resend_failed.is_some() {
            require_feature(hooks.client(), Feature::Resend, "delivery.resendFailed").await?;
        }
        let job = DeliveryJob {
            request: DeliveryRequest::new(hook, spec, &settings.events, &inputs.fingerprint),
            session: inputs.session.clone(),
            client: hooks.client().clone().with_priority(Priority::Routine),
            target: hooks.target().clone(),
            guard: self.send_guard(inputs, hook),
        };
        self.deliveries.assign(self.key, &self.object, job, previous_token_fingerprint.as_deref(), self.dequeued.flow);
        Ok(())
    }

    fn send_guard(&self, inputs: &Inputs, hook: &Hook) -> Option<Arc<SendGuard>> {
        if inputs.session.connection.kind != Kind::ClusterGitLabConnection {
            return None;
        }
        Some(Arc::new(SendGuard {
            webhook: self.key.clone(),
            connection: inputs.session.connection.clone(),
            prunes: inputs.spec.settings.prune_unmanaged,
            hook_id: hook.id,
            url: inputs.desired.url.as_str().into(),
            origin: inputs.desired.origin(),
        }))
    }
}
