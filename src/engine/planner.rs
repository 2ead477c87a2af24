//! The planner: from the desired hook and the observed ones to a list of requests. Pure.

use super::SyncError;
use super::adoption::{self, Adoption};
use super::desired::DesiredHook;
use super::diff::{self, Change, Diff, Operation};
use super::field::Field;
use super::mark::{self, Mark, Ownership};
use super::plan::{Action, HiddenValuePolicy, Plan, PlanContext, Step, Surplus};
use super::update_in_place::update_steps;
use crate::gitlab::{Hook, Hooks, KeyKind};

/// Fails only on a conflict. A hook that hides its keys is taken to have the
/// right ones, so only a plan that writes nothing may rest on such a hook.
pub fn plan(desired: &DesiredHook, hooks: &[Hook], context: &PlanContext) -> Result<Plan, SyncError> {
    let (ours, others) = mark::partition(hooks, &desired.identity, context.known_id);
    let adoption = adoption::choose(desired, &ours, &others)?;
    let candidates = adoption.as_ref().map_or(&ours[..], |adoption| std::slice::from_ref(&adoption.hook));

    let closest = candidates.iter().map(|hook| plan_for(desired, hook, context)).min_by_key(|plan| {
        let id = plan.action.hook_id();
        (!plan.inherits, plan.action.cost(), plan.changes.len(), id != context.known_id, id)
    });
    let mut plan = closest.unwrap_or_else(|| {
        let create = Step::Create { description: context.marked_description(desired, context.now) };
        Plan::new(Action::Create, diff::additions(desired), vec![create])
    });
    plan.adopts = adoption.is_some();
    if let Some(Adoption { hook, has_unverified_variables: true }) = adoption
        && !matches!(plan.steps.first(), Some(Step::Update { with_values: true, .. }))
    {
        return Err(adoption::delivers_elsewhere(hook.id));
    }

    let is_not_chosen = |hook: &&Hook| Some(hook.id) != plan.action.hook_id();
    let is_prunable = |hook: &&Hook| desired.prune && Ownership::of(hook.description()) == Ownership::Unmarked;
    let (claimed, unmanaged): (Vec<_>, Vec<_>) =
        others.into_iter().filter(is_not_chosen).filter(is_prunable).partition(|hook| (context.is_claimed)(hook));
    let duplicates = ours.into_iter().filter(is_not_chosen).map(|hook| (hook.id, Surplus::Duplicate));
    plan.surplus = duplicates.chain(unmanaged.iter().map(|hook| (hook.id, Surplus::Unmanaged))).collect();
    plan.spared = claimed.iter().map(|hook| hook.id).collect();
    Ok(plan)
}

/// The plan that turns this one hook into the desired one.
pub(super) fn plan_for(desired: &DesiredHook, hook: &Hook, context: &PlanContext) -> Plan {
    let diff = Diff::new(desired, hook, context.key);
    let resend = match (context.hidden, &diff.sent_values) {
        (HiddenValuePolicy::ResendNow, _) => true,
        (HiddenValuePolicy::CompareOnly, _) => !diff.marked,
        (HiddenValuePolicy::ResendAfter(_), None) => true,
        (HiddenValuePolicy::ResendAfter(age), Some(sent_values)) => {
            !desired.values.is_empty() && context.now.abs_diff(sent_values.sent_at) >= age.as_secs()
        }
    };
    let mut changes = diff.changes();
    if resend {
        changes.push(Change::hidden(Field::HiddenValues, Operation::Resend));
    }
    let id = hook.id;
    let plan = if changes.is_empty() && !diff.changes_destination {
        Plan::new(Action::Keep { id }, changes, Vec::new())
    } else if let Some(why) = reason_to_replace(desired, hook, &diff) {
        Plan::new(Action::Replace { id, why }, changes, replacement_steps(desired, hook, context))
    } else {
        Plan::new(Action::Update { id }, changes, update_steps(desired, hook, &diff, resend, context))
    };
    let compared_hidden = (desired.values.is_empty() || diff.sent_values.is_some()) && desired.is_complete();
    let inherits = mark::is_inherited(hook) && matches!(plan.action, Action::Update { .. });
    Plan { unsupported: diff.unsupported, compared_hidden, inherits, ..plan }
}

/// When the destination changes, GitLab wipes all headers, and all variables if
/// the hook had any, even those in the same request.
fn reason_to_replace(desired: &DesiredHook, hook: &Hook, diff: &Diff) -> Option<&'static str> {
    let wants = |key_kind| desired.keys(key_kind).next().is_some();
    let has_variables = hook.keys(KeyKind::UrlVariables).is_some_and(|keys| !keys.is_empty());
    if !diff.changes_destination {
        let dotted = diff.removed_keys().any(|(_, key)| !Hooks::can_address(key));
        dotted.then_some("GitLab cannot remove a key that has a dot")
    } else if wants(KeyKind::CustomHeaders) {
        Some("the destination changes, and in place GitLab would drop the headers")
    } else {
        (has_variables && wants(KeyKind::UrlVariables))
            .then_some("GitLab cannot change the destination of a hook with variables")
    }
}

pub(super) fn replacement_steps(desired: &DesiredHook, hook: &Hook, context: &PlanContext) -> Vec<Step> {
    // An unmarked hook is claimed first. Otherwise a crash after the create would strand it as somebody else's.
    let claim = Ownership::of(hook.description()).identity().is_none().then(|| Step::Describe {
        id: hook.id,
        description: Mark::new(&desired.identity, None).below(&desired.description),
    });
    let create = Step::Create { description: context.marked_description(desired, context.now) };
    claim.into_iter().chain([create, Step::Delete { id: hook.id }]).collect()
}
