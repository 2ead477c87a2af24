//! What a reconcile hands to a delivery worker.

use std::sync::Arc;

use crate::api::{Delivery, Event};
use crate::controller::access::Session;
use crate::controller::grants::Permit;
use crate::gitlab::{AlertStatus, Client, Hook, Target};

/// How GitLab treats a hook.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HookHealth {
    Healthy,
    /// A pause is over, and nothing has been delivered since.
    Recovering,
    Disabled,
}

/// What is wanted for a hook that has just been found equal to its spec.
#[derive(Clone, Debug)]
pub struct DeliveryRequest {
    pub hook_id: u64,
    pub spec: Delivery,
    /// Never empty. The first is the one to test; the others can revive a hook where GitLab has no sample of that.
    pub test_events: Vec<Event>,
    pub template: String,
    pub fingerprint: String,
    pub health: HookHealth,
}

impl DeliveryRequest {
    pub fn new(hook: &Hook, spec: &Delivery, events: &[Event], fingerprint: &str) -> Self {
        // A receiver may refuse an event that it did not ask for.
        let subscribed = Event::testable().filter(|event| events.contains(event));
        Self {
            hook_id: hook.id,
            spec: spec.clone(),
            test_events: spec.test_on_change.into_iter().chain(subscribed).chain([Event::Push]).collect(),
            template: hook.settings.custom_webhook_template.clone(),
            fingerprint: fingerprint.into(),
            health: match (hook.alert_status, hook.disabled_until) {
                (AlertStatus::Executable, None) => HookHealth::Healthy,
                (AlertStatus::Executable, Some(_)) => HookHealth::Recovering,
                _ => HookHealth::Disabled,
            },
        }
    }

    pub fn needs_reenabling(&self) -> bool {
        self.spec.reenable && self.health != HookHealth::Healthy
    }

    /// What `status.delivery.tested` says once the hook has passed its test.
    pub fn test_id(&self) -> String {
        self.test_id_for(&self.fingerprint)
    }

    pub fn test_id_for(&self, fingerprint: &str) -> String {
        format!("{}/{}/{fingerprint}", self.test_events[0].name(), self.hook_id)
    }
}

/// An order, and the way to its hook.
#[derive(Clone)]
pub struct DeliveryJob {
    pub request: DeliveryRequest,
    pub session: Arc<Session>,
    /// The session's, set up for this hook.
    pub client: Client,
    pub target: Target,
    pub permit: Permit,
}
