//! Computes a webhook's status conditions, and the text of the Kubernetes Events about its hook.

use super::phase::Phase;
use crate::api::{DeliveryStatus, SparedHook, WebhookStatus};
use crate::controller::conditions::{self, DeliveringReason, NewCondition};
use crate::controller::delivery::{SETTINGS_FAIL, TestProgress};
use crate::engine::delivery_advice::{LICENCE_UNKNOWN, TIMED_OUT};
use crate::engine::{Action, Field, Operation, Plan, Surplus, UNLICENSED_WARNING};
use crate::gitlab::{LogEntry, Redactor};

/// An Event has this reason when glhook has undone a change that somebody made to the hook in GitLab.
pub const DRIFT_REPAIRED: &str = "DriftRepaired";

/// Returns the conditions for a webhook in `phase`, or `None` if there is no result to report yet.
pub fn new_conditions(
    phase: &Phase,
    tests: Option<&TestProgress>,
    status_draft: &WebhookStatus,
) -> Option<Vec<NewCondition>> {
    if *phase == Phase::Recovered || phase.is_interrupted() {
        return None;
    }
    if *phase == Phase::Suspended {
        return Some(conditions::suspended());
    }
    let mut notes = vec!["the hook in GitLab equals the spec".to_owned()];
    notes.extend(status_draft.warnings.iter().cloned());
    notes.extend(status_draft.spared.iter().map(spared_note));
    notes.extend(status_draft.suspected_copies.iter().copied().map(suspected_copy_note));
    let test_error = tests.and_then(|tests| tests.error.as_ref());
    let mut new_conditions = conditions::readiness(phase.error().or(test_error), "Synced", notes.join("; "));
    if let Some(delivery) = &status_draft.delivery {
        let delivering = delivering(delivery, advice_for_pause(tests));
        new_conditions.push(match tests.and_then(|tests| tests.failing_settings.as_deref()) {
            Some(failing) => with_failing_settings(delivering, failing),
            None => delivering,
        });
    }
    Some(new_conditions)
}

pub fn spared_note(SparedHook { hook_id, claimant }: &SparedHook) -> String {
    format!("hook {hook_id} is spared from pruning, since {claimant} could adopt it")
}

/// Returns what to do about a hook that GitLab has paused or disabled.
fn advice_for_pause(tests: Option<&TestProgress>) -> &'static str {
    match tests {
        Some(TestProgress { reenables: true, failing_settings: None, .. }) => {
            "tests are under way, and the first that the receiver accepts brings the hook back; repair the receiver"
        }
        Some(TestProgress { reenables: true, .. }) => "repair the receiver, then send a test",
        _ => "repair the receiver, then send a test, or set delivery.reenable",
    }
}

pub fn suspected_copy_note(hook_id: u64) -> String {
    format!(
        "hook {hook_id} may be a copy that a project template has made, since its mark names another object, which is \
         not known to have a hook on this project; if so, delete it by hand"
    )
}

/// Returns the `Delivering` condition, which says whether GitLab's events reach the receiver. `advice` is for a hook
/// that GitLab has paused or disabled.
fn delivering(status: &DeliveryStatus, advice: &str) -> NewCondition {
    if status.unlicensed {
        return DeliveringReason::Unlicensed.because(UNLICENSED_WARNING);
    }
    let alert_status = status.alert_status.as_deref();
    if alert_status == Some("disabled") {
        let message = format!("GitLab has disabled the hook and drops its events; {advice}");
        return DeliveringReason::HookDisabled.because(message);
    }
    if alert_status == Some("temporarily_disabled") {
        let message = format!("GitLab has paused the hook and drops its events; {advice}");
        return DeliveringReason::HookDisabled.because(message);
    }
    if let Some(answer) = status.last_failure.as_deref() {
        let advice = if answer == LogEntry::TIMEOUT { TIMED_OUT } else { "check the receiver, its URL and its token" };
        let message = format!("the latest delivery failed ({answer}); {advice}");
        return DeliveringReason::DeliveriesFailing.because(message);
    }
    // GitLab keeps `disabled_until` after a pause has ended, until a delivery succeeds.
    if status.disabled_until.is_some() {
        let message = format!("no delivery has succeeded since GitLab last paused the hook; {advice}");
        return DeliveringReason::DeliveriesFailing.because(message);
    }
    if status.licence_unknown {
        return DeliveringReason::HookEnabled.because(format!("the hook is enabled, but {LICENCE_UNKNOWN}"));
    }
    DeliveringReason::HookEnabled.because("GitLab delivers to the hook")
}

/// Adds the settings in `spec.delivery` that cannot work to the `Delivering` condition. A condition that is false
/// already keeps its reason, because what is known about the hook matters more.
fn with_failing_settings(delivering: NewCondition, failing: &str) -> NewCondition {
    let message = format!("{SETTINGS_FAIL}{failing}");
    if delivering.is_true {
        return DeliveringReason::SettingFailing.because(message);
    }
    NewCondition { message: format!("{}; {message}", delivering.message), ..delivering }
}

/// A `PlanEvent` is the text of a Kubernetes Event about one change that a sync made in GitLab.
pub struct PlanEvent {
    pub reason: &'static str,
    pub note: String,
}

/// Returns the Kubernetes Events for a plan of writes to GitLab that has been carried out, and that left the object
/// with the hook `id`.
///
/// `was_already_applied` is true if the same spec and secret values had been applied before. Any difference that the
/// plan found is then drift: a change that somebody made in GitLab.
pub fn events(plan: &Plan, id: u64, was_already_applied: bool, redactor: &Redactor) -> Vec<PlanEvent> {
    let mut events = Vec::new();
    if let Some(event) = action_event(plan, id, redactor) {
        // Two kinds of difference from the spec are not reported as drift, because nobody has edited the hook. A hook
        // that another object has orphaned and left to this one gets the ordinary Event. A hook with a field that
        // GitLab does not store gets no Event, since the status already reports that as Unsupported.
        if !was_already_applied || plan.inherits {
            events.push(event);
        } else if plan.unsupported.is_empty() {
            let note = format!("the hook was changed outside glhook; {}", event.note);
            events.push(PlanEvent { reason: DRIFT_REPAIRED, note });
        }
    }
    for (id, surplus) in &plan.surplus {
        let (reason, done) = match surplus {
            Surplus::Duplicate if plan.is_retired(*id) => ("Retired", "retired the surplus"),
            Surplus::Duplicate => ("SurplusDeleted", "deleted the surplus"),
            Surplus::Unmanaged if plan.is_retired(*id) => ("Pruned", "retired the unmanaged"),
            Surplus::Unmanaged => ("Pruned", "deleted the unmanaged"),
            Surplus::Copy => ("SurplusDeleted", "deleted the copied"),
            Surplus::Drained => ("Deleted", "deleted the retired"),
        };
        events.push(PlanEvent { reason, note: format!("{done} hook {id}") });
    }
    events
}

/// Returns the Event for what a sync did to the object's own hook, or `None` if it at most sent secret values again.
/// The note names fields and never their values, because anybody may have put anything into a hook.
fn action_event(plan: &Plan, id: u64, redactor: &Redactor) -> Option<PlanEvent> {
    let differences = plan.changes.iter().filter(|change| change.operation != Operation::Resend);
    let fields = redactor.hide(&Field::join(differences.map(|change| &change.field)));
    let (reason, note) = match plan.action {
        Action::Keep { .. } => return None,
        Action::Create => ("Created", format!("created hook {id}")),
        Action::Update { .. } if plan.adopts || plan.inherits => ("Adopted", format!("took over hook {id}")),
        Action::Update { .. } if fields.is_empty() => return None,
        Action::Update { .. } => ("Updated", format!("updated hook {id}: {fields}")),
        Action::Replace { id: old, why } => ("Replaced", format!("replaced hook {old} with {id}, because {why}")),
    };
    Some(PlanEvent { reason, note })
}
