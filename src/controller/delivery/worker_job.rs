//! The job that a webhook's reconcile assigns to its delivery worker: which tests, resends and monitoring are wanted,
//! and how to reach the hook.

use std::sync::Arc;

use jiff::Timestamp;

use super::send_guard::SendGuard;
use crate::api::{Delivery, Event};
use crate::controller::access::Session;
use crate::engine::resend::CurrentHook;
use crate::gitlab::{AlertStatus, Client, Hook, LogEntry, Target};

/// `HookHealth` says whether GitLab delivers to a hook. GitLab pauses or disables a hook after repeated failures.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HookHealth {
    Healthy,
    /// GitLab's pause of the hook has ended, and no delivery is known to have succeeded since.
    Recovering,
    /// GitLab has paused or disabled the hook, and drops its events.
    Disabled,
}

/// A `DeliveryRequest` says which tests, resends and monitoring are wanted for a hook that equals its spec.
#[derive(Clone, Debug)]
pub struct DeliveryRequest {
    pub hook: CurrentHook,
    pub hook_created_at: Option<Timestamp>,
    pub spec: Delivery,
    /// These are the events for which GitLab may be asked to send a test delivery. The list is never empty, and a test
    /// normally uses the first. The others are fallbacks for re-enabling a disabled hook, which takes a successful
    /// test, when GitLab has no sample data for the first.
    pub test_events: Vec<Event>,
    /// The fingerprint is a hash of the hook that the spec asks for. When it changes, `testOnChange` asks for a new
    /// test delivery.
    pub fingerprint: String,
    pub health: HookHealth,
    /// This is the end of the hook's latest pause, as GitLab shows it.
    pub disabled_until: Option<Timestamp>,
}

impl DeliveryRequest {
    /// Works out which test deliveries, resends and monitoring `spec` asks for on `hook`, which is subscribed to
    /// `events`.
    pub fn new(hook: &Hook, spec: &Delivery, events: &[Event], fingerprint: &str) -> Self {
        // For a test delivery, the events that the hook is subscribed to are tried before `push`, since a receiver may
        // refuse an event that it did not ask for.
        let subscribed = Event::testable().filter(|event| events.contains(event));
        Self {
            hook: CurrentHook::of(hook),
            hook_created_at: hook.created_at.as_ref().and_then(|at| at.parse().ok()),
            spec: spec.clone(),
            test_events: spec.test_on_change.into_iter().chain(subscribed).chain([Event::Push]).collect(),
            fingerprint: fingerprint.into(),
            health: match (hook.alert_status, hook.disabled_until) {
                (AlertStatus::Executable, None) => HookHealth::Healthy,
                (AlertStatus::Executable, Some(_)) => HookHealth::Recovering,
                _ => HookHealth::Disabled,
            },
            disabled_until: hook.disabled_until,
        }
    }

    /// Returns true if a test should be sent to re-enable the hook, which GitLab does when a test succeeds.
    pub fn needs_reenabling(&self) -> bool {
        self.spec.reenable && self.health != HookHealth::Healthy
    }

    /// Returns `disabled_until` in the form that the status has.
    pub fn disabled_until_text(&self) -> Option<Box<str>> {
        self.disabled_until.map(|until| format!("{until:.0}").into())
    }

    /// Tells whether a delivery has succeeded since GitLab set `disabled_until`. `log` is the start of the
    /// delivery log, newest first. Only a failure sets that time, so a success that is the newest entry came after it.
    pub fn has_succeeded_since_pause(&self, log: &[LogEntry]) -> bool {
        let is_later_success = |entry: &LogEntry| entry.succeeded() && entry.created_at > self.disabled_until;
        log.first().is_some_and(LogEntry::succeeded) || log.iter().any(is_later_success)
    }

    /// Returns the value that `status.delivery.tested` has once this version of the hook has passed its test.
    pub fn test_id(&self) -> String {
        self.test_id_for(&self.fingerprint)
    }

    /// Returns the value of `status.delivery.tested` after a passed test of the version of the hook whose settings hash
    /// to `fingerprint`.
    pub fn test_id_for(&self, fingerprint: &str) -> String {
        format!("{}/{}/{fingerprint}", self.test_events[0].name(), self.hook.id)
    }
}

/// A `DeliveryJob` is a [`DeliveryRequest`] together with all that is needed to reach its hook in GitLab.
#[derive(Clone)]
pub struct DeliveryJob {
    pub request: DeliveryRequest,
    pub session: Arc<Session>,
    /// This copy of the connection's GitLab client has the low priority of periodic work, and redacts this hook's
    /// secret values from errors.
    pub client: Client,
    pub target: Target,
    /// A webhook that uses its namespace's own connection has no grants to check, and so no guard.
    pub guard: Option<Arc<SendGuard>>,
}
