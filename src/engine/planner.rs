//! Makes a plan from the desired hook and the hooks that GitLab has. It decides which hook is the object's, whether to
//! keep, update, replace or create it, and which other hooks to retire or delete. The functions here do no I/O.

use jiff::Timestamp;

use super::SyncError;
use super::adoption::{self, Adoption};
use super::desired::DesiredHook;
use super::diff::{self, Change, Diff, Operation};
use super::field::Field;
use super::ownership_mark::{self, Mark, Ownership, Partition};
use super::plan::{Action, HiddenValuePolicy, Plan, PlanContext, Step, Surplus};
use super::update_in_place::update_steps;
use crate::gitlab::{AlertStatus, Hook, Hooks, KeyKind};

/// Returns the plan that leaves the object with one hook, equal to `desired`. It fails only if one of `hooks` is in the
/// way, such as a hook that has the same destination but that the object may not adopt.
///
/// GitLab's list of a project's hooks omits the names of their headers and URL variables, so a hook from that list is
/// assumed to have the right ones. A plan for such a hook may therefore be used only if it writes nothing.
pub fn plan(desired: &DesiredHook, hooks: &[Hook], context: &PlanContext) -> Result<Plan, SyncError> {
    let Partition { ours, retired, others } = ownership_mark::partition(hooks, &desired.identity, context.known_id);
    let adoption = adoption::choose(desired, &ours, &others)?;
    let candidates = match &adoption {
        Some(adoption) => std::slice::from_ref(&adoption.hook),
        None => &ours,
    };

    let plans = candidates.iter().map(|hook| (hook, plan_for(desired, hook, context)));
    let best = plans.min_by_key(|(hook, plan)| Rank::of(hook, plan, context));
    let mut plan = best.map_or_else(|| plan_to_create(desired, context), |(_, plan)| plan);
    plan.adopts = adoption.is_some();
    // A hook whose URL has placeholders may be adopted only if its URL variables have the desired values. GitLab hides
    // those values, and compares them only in an update that sends them, so the plan must start with one.
    if let Some(Adoption { hook, has_unverified_variables: true }) = adoption
        && !matches!(plan.steps.first(), Some(Step::Update { with_values: true, .. }))
    {
        return Err(adoption::unverified_variables_error(hook.id));
    }

    add_duplicates(&mut plan, &ours);
    if desired.prune {
        add_pruned(&mut plan, &others, context);
    }
    plan.to_retire = hooks_to_retire(&plan, desired, hooks);
    add_copies(&mut plan, desired, hooks, context);
    add_retired(&mut plan, &retired, context);
    Ok(plan)
}

/// A `Rank` orders the plans for an object's duplicate hooks, and the hook with the lowest is kept. The fields are
/// compared from the first to the last, and `false` is lower than `true`.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    may_be_retired_late: bool,
    /// GitLab drops the events of a hook that it has paused or disabled, and no update brings such a hook back.
    is_disabled: bool,
    is_paused: bool,
    is_not_inherited: bool,
    cost: u8,
    changes: usize,
    is_not_in_status: bool,
    id: Option<u64>,
}

impl Rank {
    fn of(hook: &Hook, plan: &Plan, context: &PlanContext) -> Self {
        let id = plan.action.hook_id();
        Self {
            may_be_retired_late: context.listed_as_retired.iter().any(|retired| Some(retired.hook_id) == id),
            is_disabled: hook.alert_status == AlertStatus::Disabled,
            is_paused: hook.alert_status == AlertStatus::TemporarilyDisabled,
            is_not_inherited: !plan.inherits,
            cost: plan.action.cost(),
            changes: plan.changes.len(),
            is_not_in_status: id != context.known_id,
            id,
        }
    }
}

fn plan_to_create(desired: &DesiredHook, context: &PlanContext) -> Plan {
    let create = Step::Create { description: context.marked_description(desired, context.now) };
    Plan::new(Action::Create, diff::additions(desired), vec![create])
}

/// Makes the plan delete the object's duplicate hooks: all of `ours` but the one that it keeps, updates or replaces.
fn add_duplicates(plan: &mut Plan, ours: &[&Hook]) {
    for hook in ours {
        if Some(hook.id) != plan.action.hook_id() {
            plan.surplus.push((hook.id, Surplus::Duplicate));
        }
    }
}

/// Makes the plan delete the hooks among `others` that have no ownership mark, except the one that it adopts. A hook
/// that another object has, or could adopt, is listed as spared instead.
fn add_pruned(plan: &mut Plan, others: &[&Hook], context: &PlanContext) {
    for hook in others {
        let is_chosen = Some(hook.id) == plan.action.hook_id();
        if is_chosen || Ownership::of(hook.description()) != Ownership::Unmarked {
            continue;
        }
        if (context.is_claimed)(hook) {
            plan.spared.push(hook.id);
        } else {
            plan.surplus.push((hook.id, Surplus::Unmanaged));
        }
    }
}

/// Makes the plan delete the copies of other projects' hooks. They are not retired first, since nobody has asked for
/// what GitLab may have queued for them.
fn add_copies(plan: &mut Plan, desired: &DesiredHook, hooks: &[Hook], context: &PlanContext) {
    for hook in hooks {
        if (context.is_copy)(hook) && !ownership_mark::is_marked_for(hook, &desired.identity) {
            plan.surplus.push((hook.id, Surplus::Copy));
        }
    }
}

/// Returns the surplus hooks whose place the object's hook takes, and for which GitLab may have queued a delivery that
/// the object's hook does not get. A pruned hook with another destination is not among them, since nothing replaces it.
fn hooks_to_retire(plan: &Plan, desired: &DesiredHook, hooks: &[Hook]) -> Vec<u64> {
    let find = |id: u64| hooks.iter().find(|hook| hook.id == id);
    let unchanged_hook = if plan.finds_no_difference() { plan.action.hook_id().and_then(find) } else { None };
    let mut to_retire = Vec::new();
    for &(id, why) in &plan.surplus {
        let Some(hook) = find(id) else { continue };
        let is_replaced = why == Surplus::Duplicate || adoption::has_destination(desired, hook);
        if is_replaced && !unchanged_hook.is_some_and(|kept| has_had_every_event_of(kept, hook)) {
            to_retire.push(id);
        }
    }
    to_retire
}

/// Tells whether each event that has fired `other` has also fired `kept`. That is so for the duplicate which a repeated
/// create leaves, and such a hook can be deleted at once. GitLab's IDs only grow, so the lower one is the older hook.
fn has_had_every_event_of(kept: &Hook, other: &Hook) -> bool {
    kept.id < other.id
        && kept.alert_status == AlertStatus::Executable
        && other.events_on().all(|event| kept.event(event) == Some(true))
        && kept.settings.branch_filter_strategy == other.settings.branch_filter_strategy
        && kept.settings.push_events_branch_filter == other.settings.push_events_branch_filter
}

/// Makes the plan delete each of the object's retired hooks whose drain period is over, and lists the rest in it.
fn add_retired(plan: &mut Plan, retired: &[&Hook], context: &PlanContext) {
    let now = Timestamp::from_second(context.now).unwrap_or_default();
    for hook in retired {
        match context.drain.remaining(hook, now) {
            Some(draining) => plan.retired.push(draining),
            None => plan.surplus.push((hook.id, Surplus::Drained)),
        }
    }
}

/// Returns the plan that turns one existing hook into the desired one, without regard to any other hook.
pub(super) fn plan_for(desired: &DesiredHook, hook: &Hook, context: &PlanContext) -> Plan {
    let diff = Diff::new(desired, hook, context.key);
    let resend = is_resend_due(desired, &diff, context);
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
    let inherits = ownership_mark::is_inherited(hook) && matches!(plan.action, Action::Update { .. });
    Plan { unsupported: diff.unsupported, compared_hidden, inherits, ..plan }
}

/// Tells whether all of a hook's tokens, headers and URL variables are to be sent to GitLab again, even those that are
/// not known to differ.
fn is_resend_due(desired: &DesiredHook, diff: &Diff, context: &PlanContext) -> bool {
    match (context.hidden, &diff.sent_values) {
        (HiddenValuePolicy::ResendNow, _) => true,
        (HiddenValuePolicy::CompareOnly, _) => !diff.is_marked,
        (HiddenValuePolicy::ResendAfter(_), None) => true,
        (HiddenValuePolicy::ResendAfter(age), Some(sent_values)) => {
            !desired.values.is_empty() && context.now.abs_diff(sent_values.sent_at) >= age.as_secs()
        }
    }
}

/// Returns why the hook cannot be updated in place and must be replaced, or `None` if an update will do.
///
/// When an update changes where a hook delivers, GitLab wipes all of its headers, and all of its URL variables if it
/// had any. That includes the ones sent in the same request.
fn reason_to_replace(desired: &DesiredHook, hook: &Hook, diff: &Diff) -> Option<&'static str> {
    let wants_any = |key_kind| desired.keys(key_kind).next().is_some();
    if !diff.changes_destination {
        let removes_dotted_key = diff.removed_keys().any(|(_, key)| !Hooks::key_has_endpoint(key));
        removes_dotted_key.then_some("GitLab cannot remove a key that has a dot")
    } else if wants_any(KeyKind::CustomHeaders) {
        Some("the destination changes, and in place GitLab would drop the headers")
    } else if has_variables(hook) && wants_any(KeyKind::UrlVariables) {
        Some("GitLab cannot change the destination of a hook with variables")
    } else {
        None
    }
}

/// Tells whether GitLab shows any URL variable on the hook.
pub(super) fn has_variables(hook: &Hook) -> bool {
    hook.keys(KeyKind::UrlVariables).is_some_and(|keys| !keys.is_empty())
}

/// Returns the requests that replace `hook`. They create the new hook before they retire the old, so no event is lost.
pub(super) fn replacement_steps(desired: &DesiredHook, hook: &Hook, context: &PlanContext) -> Vec<Step> {
    let mut steps = Vec::new();
    // A hook without an ownership mark gets the object's mark before it is replaced. Otherwise a crash between the
    // create and the retirement would leave it behind for good, looking like somebody else's hook.
    if Ownership::of(hook.description()).identity().is_none() {
        let description = Mark::new(&desired.identity, None).below(&desired.description);
        steps.push(Step::Describe { id: hook.id, description });
    }
    steps.push(Step::Create { description: context.marked_description(desired, context.now) });
    steps.push(Step::RetirePredecessor);
    steps
}
