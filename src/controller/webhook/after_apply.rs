//! The steps that follow once the hook equals the spec.

use std::time::Duration;

use super::current_reconcile::Reconciliation;
use super::inputs::Inputs;
use super::phase::SyncOptions;
use super::{placements, status};
use crate::api::{Kind, PROJECT_PATH, Placement};
use crate::controller::delivery::{DeliveryJob, DeliveryRequest};
use crate::engine::{self, Applied, SyncError, require_feature};
use crate::gitlab::{Feature, Hook, Hooks, Priority};

const LICENCE_INTERVAL: Duration = Duration::from_hours(1);

impl Reconciliation<'_> {
    /// Gives the old fingerprint if only the API token is new, which is no change to the hook.
    pub fn draft_applied_hook(&mut self, inputs: &Inputs, here: Placement, hook: &Hook) -> Option<String> {
        let request = self.reconcile_request().map(str::to_owned);
        let path = here.granted_path.as_deref().or(self.object.annotation(PROJECT_PATH)).unwrap_or(&here.reference);
        let settings_url = inputs.session.client.address().settings_page(&engine::target(self.key.kind, path), hook.id);

        let status_draft = &mut self.status_draft;
        match self.key.kind {
            Kind::GroupWebhook => status_draft.group_id = here.id,
            Kind::ProjectWebhook => status_draft.project_id = here.id,
            _ => {}
        }
        status_draft.hook_id = Some(hook.id);
        status_draft.settings_url = Some(settings_url);
        status_draft.placement = Some(here);
        status_draft.last_handled_reconcile_at = request.or(status_draft.last_handled_reconcile_at.take());
        let delivery = status_draft.delivery.get_or_insert_default();
        delivery.alert_status = Some(hook.alert_status.to_string());
        delivery.disabled_until = hook.disabled_until.map(|until| format!("{until:.0}"));
        let old = status_draft.fingerprint.replace(inputs.fingerprint.clone())?;
        let has_new_key = !inputs.session.fingerprint_key.has_made(&old);
        (has_new_key && self.object.is_reported()).then_some(old)
    }

    /// At each change and once in a while; at each check while it is lacking. With no answer, the last one stands.
    pub async fn check_licence(&mut self, inputs: &Inputs<'_>, hooks: &Hooks, options: SyncOptions) {
        let (delivery, now) = (self.status_draft.delivery.get_or_insert_default(), self.ctx.clock.now().instant);
        let is_recent = self.state.licence_checked.is_some_and(|at| now - at < LICENCE_INTERVAL);
        if options.priority == Priority::Change || delivery.unlicensed || !is_recent {
            self.state.licence_checked = Some(now);
            let fires = hooks.client().fires_group_hooks(&engine::target(self.key.kind, &inputs.place.reference)).await;
            delivery.unlicensed = fires.map_or(delivery.unlicensed, |fires| !fires);
        }
    }

    pub fn publish_plan_events(&self, inputs: &Inputs, Applied { hook, plan }: &Applied) {
        let status_draft = &self.status_draft;
        let were_applied = status_draft.fingerprint.as_ref() == Some(&inputs.fingerprint)
            && placements::known_hook(status_draft, &inputs.place).is_some()
            && self.object.is_reported();
        for (reason, note) in status::events(plan, hook.id, were_applied, &inputs.desired.redactor) {
            if reason == status::DRIFT_REPAIRED {
                self.ctx.metrics.count_drift_repair(self.key.kind);
            }
            self.publish_event(reason, &note);
        }
    }

    pub async fn assign_delivery_job(
        &self,
        inputs: &Inputs<'_>,
        hooks: &Hooks,
        hook: &Hook,
        previous_token_fingerprint: Option<String>,
    ) -> Result<(), SyncError> {
        let settings = &inputs.spec.settings;
        let Some(spec) = &settings.delivery else {
            self.deliveries.remove(self.key);
            return Ok(());
        };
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
            permit: inputs.permit.clone(),
        };
        self.deliveries.assign(self.key, &self.object, job, previous_token_fingerprint.as_deref(), self.dequeued.flow);
        Ok(())
    }
}
