//! What a Set says of itself: the counts of its children, and its conditions.

use std::collections::BTreeMap;

use super::children::Children;
use super::listing::{Listing, Projects};
use crate::api::{PROJECT_PATH, SetFailure, SetStatus};
use crate::controller::conditions::{self, Finding, READY, STALLED, SUSPENDED, Status};
use crate::controller::known::{Set, Webhook};
use crate::engine::{Problem, Reason, sets};
use crate::text::clipped;

const FAILURES_NAMED: usize = 5;

/// By project ID, the children that are not as they should be yet, with the reason if a write has failed.
pub type Unwritten = BTreeMap<u64, Option<Problem>>;

enum Standing<'a> {
    Ready,
    Pending,
    Failing { reason: &'a str, message: &'a str, is_stalled: bool },
}

fn standing<'a>(child: Option<&'a Webhook>, unwritten: Option<&'a Option<Problem>>) -> Standing<'a> {
    match unwritten {
        Some(Some(Problem { reason, message, .. })) => {
            return Standing::Failing { reason: reason.into(), message, is_stalled: reason.is_stalled() };
        }
        Some(None) => return Standing::Pending,
        None => {}
    }
    let Some(status) = child.filter(|child| child.is_reported()).map(|child| &child.status) else {
        return Standing::Pending;
    };
    match status.condition(READY) {
        _ if status.is(READY) || status.is(SUSPENDED) => Standing::Ready,
        Some(ready) if !status.is_failing_with(Reason::TestPending) => {
            Standing::Failing { reason: &ready.reason, message: &ready.message, is_stalled: status.is(STALLED) }
        }
        _ => Standing::Pending,
    }
}

/// The path of each project that counts: those that are listed, and those of the children that stay.
fn matched<'a>(listing: Option<&'a Listing>, children: &'a Children) -> BTreeMap<u64, &'a str> {
    let staying =
        children.iter().filter(|(_, child)| listing.is_none_or(|listing| !listing.departed.contains(child.uid())));
    let of_children = staying.map(|(id, child)| (*id, child.annotation(PROJECT_PATH).unwrap_or_default()));
    let listed = listing.into_iter().flat_map(|listing| &listing.projects).map(|(id, project)| (*id, &*project.path));
    of_children.chain(listed).collect()
}

/// `None` while there is nothing to say. `fault` is one in the template.
pub fn status(
    set: &Set,
    projects: &Projects,
    children: &Children,
    unwritten: &Unwritten,
    fault: Option<&Problem>,
) -> Option<(SetStatus, Vec<Finding>)> {
    if matches!(projects, Projects::Unknown) && fault.is_none() {
        return None;
    }
    let listing = projects.listing().map(|listing| listing.place.clone()).or(set.status.listing.clone());
    let (mut status, mut stalled) = (SetStatus { listing, ..SetStatus::default() }, 0);
    let set_name = set.metadata.name.as_deref().unwrap_or_default();
    for (id, path) in matched(projects.listing(), children) {
        status.matched += 1;
        match standing(children.get(&id).map(|child| &**child), unwritten.get(&id)) {
            Standing::Ready => status.ready += 1,
            Standing::Pending => {}
            Standing::Failing { reason, message, is_stalled } => {
                status.failing += 1;
                stalled += i64::from(is_stalled);
                if status.failures.len() < FAILURES_NAMED {
                    let (name, message) = (sets::child_name(set_name, id), clipped(message, 512));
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
    let findings = conditions::verdict(fault.or(projects.problem()).or(shortfall.as_ref()), "Synced", count);
    Some((status, findings))
}
