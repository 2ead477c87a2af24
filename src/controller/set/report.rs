//! What a Set says of itself: the counts of its children, and its conditions.

use std::collections::BTreeMap;

use super::children::Children;
use super::listing::Projects;
use crate::api::{PROJECT_PATH, SetFailure, SetStatus};
use crate::controller::conditions::{self, Finding, READY, STALLED, SUSPENDED, Status};
use crate::controller::known::Webhook;
use crate::engine::{Problem, Reason, sets};
use crate::text::clipped;

const FAILURES_NAMED: usize = 5;

/// By project ID, why its child could not be written.
pub type Refusals = BTreeMap<u64, Problem>;

enum Standing<'a> {
    Ready,
    Pending,
    Failing { reason: &'a str, message: &'a str, is_stalled: bool },
}

fn standing<'a>(child: Option<&'a Webhook>, refusal: Option<&'a Problem>) -> Standing<'a> {
    if let Some(Problem { reason, message, .. }) = refusal {
        return Standing::Failing { reason: reason.into(), message, is_stalled: reason.is_stalled() };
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

/// The path of each project that counts. Without a listing, the children stand for the matching projects.
fn matched<'a>(projects: &'a Projects, children: &'a Children) -> BTreeMap<u64, &'a str> {
    match projects.listing() {
        Some(listing) => listing.projects.iter().map(|(id, project)| (*id, &*project.path)).collect(),
        None => children.iter().map(|(id, child)| (*id, child.annotation(PROJECT_PATH).unwrap_or_default())).collect(),
    }
}

pub fn status(
    set_name: &str,
    projects: &Projects,
    children: &Children,
    refusals: &Refusals,
) -> (SetStatus, Vec<Finding>) {
    let (mut status, mut stalled) = (SetStatus::default(), 0);
    for (id, path) in matched(projects, children) {
        status.matched += 1;
        match standing(children.get(&id).map(|child| &**child), refusals.get(&id)) {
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
    let findings = conditions::verdict(projects.problem().or(shortfall.as_ref()), "Synced", count);
    (status, findings)
}
