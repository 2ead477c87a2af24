//! What a Set says of itself: the counts of its children, and its conditions.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::sync::Arc;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;

use super::child_planner::Children;
use super::matched_projects::{Listing, MatchedProjects};
use crate::api::{PROJECT_PATH, SetFailure, SetStatus};
use crate::controller::cache::{Set, Webhook};
use crate::controller::conditions::{
    self, DELIVERING, DeliveringReason, NewCondition, READY, STALLED, SUSPENDED, Status,
};
use crate::engine::{Reason, SyncError, sets};
use crate::text::{clipped, shown};

const FAILURES_NAMED: usize = 5;
/// The reasons for which `Delivering` can be false, worst first.
const NOT_DELIVERING_REASONS: [DeliveringReason; 3] =
    [DeliveringReason::HookDisabled, DeliveringReason::TestFailed, DeliveringReason::DeliveriesFailing];

/// By project ID, the children that are not as they should be yet, with the reason if a write has failed.
pub type OutOfDateChildren = BTreeMap<u64, Option<SyncError>>;

enum ChildHealth<'a> {
    Ready,
    Pending,
    Failing { reason: &'a str, message: &'a str, is_stalled: bool },
}

impl<'a> From<&'a SyncError> for ChildHealth<'a> {
    fn from(SyncError { reason, message, .. }: &'a SyncError) -> Self {
        Self::Failing { reason: reason.into(), message, is_stalled: reason.is_stalled() }
    }
}

fn child_health<'a>(child: Option<&'a Webhook>, out_of_date: Option<&'a Option<SyncError>>) -> ChildHealth<'a> {
    match out_of_date {
        Some(Some(error)) => return error.into(),
        Some(None) => return ChildHealth::Pending,
        None => {}
    }
    let Some(status) = child.filter(|child| child.is_reported()).map(|child| &child.status) else {
        return ChildHealth::Pending;
    };
    match status.condition(READY) {
        _ if status.is(READY) || status.is(SUSPENDED) => ChildHealth::Ready,
        Some(ready) if !status.is_failing_with(Reason::TestPending) => {
            ChildHealth::Failing { reason: &ready.reason, message: &ready.message, is_stalled: status.is(STALLED) }
        }
        _ => ChildHealth::Pending,
    }
}

/// The path of each project that counts: those that are listed, and those of the children that stay. A repository that
/// is unresolved speaks for its child.
fn matched<'a>(listing: Option<&'a Listing>, children: &'a Children) -> BTreeMap<u64, &'a str> {
    let staying = children
        .iter()
        .filter(|(_, child)| listing.is_none_or(|listing| !listing.children_to_delete.contains(child.uid())));
    let of_children = staying.map(|(id, child)| (*id, child.annotation(PROJECT_PATH).unwrap_or_default()));
    let listed = listing.into_iter().flat_map(|listing| &listing.projects).map(|(id, project)| (*id, &*project.path));
    let is_unresolved =
        |path: &str| listing.is_some_and(|listing| listing.unresolved.contains_key(&path.to_lowercase()));
    of_children.filter(|(_, path)| !is_unresolved(path)).chain(listed).collect()
}

/// `None` while there is nothing to say. `template_error` is one in the template.
pub fn status(
    set: &Set,
    projects: &MatchedProjects,
    children: &Children,
    out_of_date: &OutOfDateChildren,
    template_error: Option<&SyncError>,
) -> Option<(SetStatus, Vec<NewCondition>)> {
    if matches!(projects, MatchedProjects::NotListedYet) && template_error.is_none() {
        return None;
    }
    let is_postponed = matches!(projects, MatchedProjects::Postponed(_)) && status_is_from_listing(set);
    let is_ready = |child: &Arc<Webhook>| matches!(child_health(Some(child), None), ChildHealth::Ready);
    let unlisted = match (children.len() as i64).cmp(&set.status.matched) {
        Ordering::Equal if is_postponed => None,
        // Some are waiting to go, and only a listing tells which.
        Ordering::Greater if is_postponed && children.values().all(is_ready) => return None,
        _ => projects.error(),
    };
    let listing = projects.listing().map(|listing| listing.place.clone()).or(set.status.listing.clone());
    let (mut status, mut stalled) = (SetStatus { listing, ..SetStatus::default() }, 0);
    let matched = matched(projects.listing(), children);
    let of_children = matched.iter().map(|(id, path)| {
        (*path, Some(*id), child_health(children.get(id).map(|child| &**child), out_of_date.get(id)))
    });
    let unresolved = projects.listing().into_iter().flat_map(|listing| &listing.unresolved);
    for (path, id, child_health) in unresolved.map(|(path, error)| (&**path, None, error.into())).chain(of_children) {
        status.matched += 1;
        match child_health {
            ChildHealth::Ready => status.ready += 1,
            ChildHealth::Pending => {}
            ChildHealth::Failing { reason, message, is_stalled } => {
                status.failing += 1;
                stalled += i64::from(is_stalled);
                if status.failures.len() < FAILURES_NAMED {
                    let name = id.map(|id| sets::child_name(&set.name, id)).unwrap_or_default();
                    let message = clipped(&shown(message), 512);
                    status.failures.push(SetFailure { project: path.into(), name, reason: reason.into(), message });
                }
            }
        }
    }
    let count = format!("{} of {} hooks are ready", status.ready, status.matched);
    let first = status.failures.first().map(|first| format!("; {}: {}", first.project, first.message));
    let shortfall = match status.matched - status.ready {
        0 => None,
        missing if missing == stalled => Some(Reason::ChildrenStalled),
        _ => Some(Reason::ChildrenNotReady),
    };
    let shortfall = shortfall.map(|reason| reason.because(count.clone() + &first.unwrap_or_default()));
    let not_delivering = Vec::from_iter(
        matched.iter().filter_map(|(id, path)| Some((*path, failing_delivery_condition(children.get(id)?)?))),
    );
    status.not_delivering = Some(not_delivering.len() as i64);
    let mut new_conditions = conditions::readiness(template_error.or(unlisted).or(shortfall.as_ref()), "Synced", count);
    new_conditions.push(delivering(&not_delivering, status.matched));
    Some((status, new_conditions))
}

/// Whether the status is of this spec, and was made from a listing or has been kept from one.
fn status_is_from_listing(set: &Set) -> bool {
    let waits_for_children =
        matches!(set.status.not_ready_reason(), Some(Reason::ChildrenNotReady | Reason::ChildrenStalled));
    set.is_ready() || set.is_reported() && waits_for_children
}

/// The condition that says that a child's deliveries, or its test, do not get through.
fn failing_delivery_condition(child: &Webhook) -> Option<&Condition> {
    let status = &child.status;
    let failed_test = status.condition(READY).filter(|_| status.is_failing_with(Reason::TestFailed));
    status.condition(DELIVERING).filter(|_| !status.is(DELIVERING)).or(failed_test)
}

/// It names a disabled hook if there is one, since that drops events.
fn delivering(not_delivering: &[(&str, &Condition)], matched: i64) -> NewCondition {
    let rank = |condition: &Condition| {
        NOT_DELIVERING_REASONS
            .iter()
            .position(|reason| DeliveringReason::of(condition) == Some(*reason))
            .unwrap_or(NOT_DELIVERING_REASONS.len() - 1)
    };
    let Some((path, worst)) = not_delivering.iter().min_by_key(|(_, condition)| rank(condition)) else {
        return DeliveringReason::HookEnabled.because("no hook is known to have delivery trouble");
    };
    let message = format!("{} of {matched} hooks are not delivering; {path}: {}", not_delivering.len(), worst.message);
    NOT_DELIVERING_REASONS[rank(worst)].because(message)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::controller::cache::from_json;
    use crate::gitlab::Project;

    /// From `Type=Status/Reason` for each condition.
    fn child(conditions: &str) -> Arc<Webhook> {
        let condition = |text: &str| {
            let [kind, status, reason] = text.split(['=', '/']).collect::<Vec<_>>()[..] else { panic!("{text}") };
            json!({"type": kind, "status": status, "reason": reason, "message": "", "lastTransitionTime": "2027-01-01T00:00:00Z"})
        };
        let status =
            json!({"observedGeneration": 1, "conditions": Value::from_iter(conditions.split(' ').map(condition))});
        from_json::<_, _>(json!({"metadata": {"generation": 1}, "status": status})).into()
    }

    #[test]
    fn the_conditions_of_a_set_follow_those_of_its_children() {
        let fine = "Ready=True/Synced Delivering=True/HookEnabled";
        for (second, is_out_of_date, expected) in [
            (fine, false, ["Synced", "HookEnabled"]),
            (fine, true, ["ChildrenNotReady", "HookEnabled"]),
            ("Suspended=True/Suspended", false, ["Synced", "HookEnabled"]),
            ("Ready=False/TestPending", false, ["ChildrenNotReady", "HookEnabled"]),
            ("Ready=False/Conflict Stalled=True/Conflict", false, ["ChildrenStalled", "HookEnabled"]),
            ("Ready=True/Synced Delivering=False/HookDisabled", false, ["Synced", "HookDisabled"]),
            ("Ready=False/TestFailed Delivering=True/HookEnabled", false, ["ChildrenNotReady", "TestFailed"]),
        ] {
            let place = serde_json::from_value(json!({"connection": "", "gitlabUrl": "", "reference": ""})).unwrap();
            let listing =
                Listing::new(place, [1, 2].map(|id| Project { id, ..Project::default() }), Default::default());
            let (children, out_of_date) =
                ([(1, child(fine)), (2, child(second))].into(), is_out_of_date.then_some((2, None)));
            let set = from_json(json!({"metadata": {}}));
            let (_, new_conditions) = status(
                &set,
                &MatchedProjects::Listed(listing.into()),
                &children,
                &out_of_date.into_iter().collect(),
                None,
            )
            .unwrap();
            assert_eq!(
                [new_conditions[0].reason, new_conditions[new_conditions.len() - 1].reason],
                expected,
                "{second}"
            );
        }
    }
}
