//! What a webhook says of itself: its conditions, and its Events.

use super::phase::Phase;
use crate::api::{DeliveryStatus, SparedHook, WebhookStatus};
use crate::controller::conditions::{self, DeliveringReason, NewCondition};
use crate::engine::{Action, Field, Operation, Plan, Surplus, SyncError, UNLICENSED};
use crate::gitlab::Redactor;

pub const DRIFT_REPAIRED: &str = "DriftRepaired";

/// `None` while there is nothing to say. `untested` is what the delivery worker has against Ready.
pub fn new_conditions(
    phase: &Phase,
    untested: Option<&SyncError>,
    status_draft: &WebhookStatus,
) -> Option<Vec<NewCondition>> {
    let notes =
        ["the hook in GitLab equals the spec".into()].into_iter().chain(status_draft.spared.iter().map(spared_note));
    let mut new_conditions = match phase {
        Phase::Recovered => return None,
        _ if phase.is_interrupted() => return None,
        Phase::Suspended => return Some(conditions::suspended()),
        _ => conditions::readiness(phase.error().or(untested), "Synced", Vec::from_iter(notes).join("; ")),
    };
    new_conditions.extend(status_draft.delivery.as_ref().map(delivering));
    Some(new_conditions)
}

pub fn spared_note(SparedHook { hook_id, claimant }: &SparedHook) -> String {
    format!("hook {hook_id} is spared from pruning, since {claimant} could adopt it")
}

fn delivering(status: &DeliveryStatus) -> NewCondition {
    const ADVICE: &str = "repair the receiver, then send a test, or set delivery.reenable";
    if status.unlicensed {
        return DeliveringReason::Unlicensed.because(UNLICENSED);
    }
    match (status.alert_status.as_deref(), &status.disabled_until, &status.last_failure) {
        (Some("disabled"), ..) => DeliveringReason::HookDisabled
            .because(format!("GitLab has disabled the hook and drops its events; {ADVICE}")),
        (Some("temporarily_disabled"), ..) => {
            DeliveringReason::HookDisabled.because(format!("GitLab has paused the hook and drops its events; {ADVICE}"))
        }
        (_, _, Some(answer)) => {
            let message = format!("the latest delivery failed ({answer}); check the receiver, its URL and its token");
            DeliveringReason::DeliveriesFailing.because(message)
        }
        (_, Some(_), _) => {
            let message = format!("no delivery has succeeded since GitLab last paused the hook; {ADVICE}");
            DeliveringReason::DeliveriesFailing.because(message)
        }
        _ => DeliveringReason::HookEnabled.because("GitLab delivers to the hook"),
    }
}

/// The reason and note of each Event for a plan that ended with the hook `id`. They name fields and never values,
/// which anybody may have put there. What differed from inputs that `were_applied` already is drift.
pub fn events(plan: &Plan, id: u64, were_applied: bool, redactor: &Redactor) -> Vec<(&'static str, String)> {
    let differences = plan.changes.iter().filter(|change| change.operation != Operation::Resend);
    let fields = redactor.hide(&Field::join(differences.map(|change| &change.field)));
    let done = match plan.action {
        Action::Keep { .. } => None,
        Action::Create => Some(("Created", format!("created hook {id}"))),
        Action::Update { .. } if plan.adopts || plan.inherits => Some(("Adopted", format!("took over hook {id}"))),
        Action::Update { .. } if fields.is_empty() => None,
        Action::Update { .. } => Some(("Updated", format!("updated hook {id}: {fields}"))),
        Action::Replace { id: old, why } => Some(("Replaced", format!("replaced hook {old} with {id}, because {why}"))),
    };
    let done = match done {
        Some(_) if plan.inherits => done,
        // A field that GitLab keeps dropping is reported as Unsupported, and is nobody's edit.
        Some(_) if were_applied && !plan.unsupported.is_empty() => None,
        Some((_, note)) if were_applied => {
            Some((DRIFT_REPAIRED, format!("the hook was changed outside glhook; {note}")))
        }
        done => done,
    };
    let deleted = plan.surplus.iter().map(|(id, why)| match why {
        Surplus::Duplicate => ("SurplusDeleted", format!("deleted the surplus hook {id}")),
        Surplus::Unmanaged => ("Pruned", format!("deleted the unmanaged hook {id}")),
    });
    done.into_iter().chain(deleted).collect()
}
