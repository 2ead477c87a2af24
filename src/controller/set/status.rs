//! Counting a Set's children.

use std::collections::BTreeMap;

use super::{Listing, Pass};
use crate::api::{PROJECT_PATH, SetFailure, SetStatus};
use crate::controller::conditions::{READY, STALLED, SUSPENDED, Status};
use crate::controller::object::Webhook;
use crate::engine::{Problem, Reason, sets};
use crate::text::clipped;

const FAILURES_NAMED: usize = 5;

enum Standing<'a> {
    Ready,
    Pending,
    Failing { reason: &'a str, message: &'a str, stalled: bool },
}

fn standing<'a>(child: Option<&'a Webhook>, refusal: Option<&'a Problem>) -> Standing<'a> {
    if let Some(Problem { reason, message, .. }) = refusal {
        return Standing::Failing { reason: reason.into(), message, stalled: reason.is_stalled() };
    }
    let Some(status) = child.filter(|child| child.is_reported()).map(|child| &child.status) else {
        return Standing::Pending;
    };
    match status.condition(READY) {
        _ if status.is(READY) || status.is(SUSPENDED) => Standing::Ready,
        Some(ready) if !status.is_failing_with(Reason::TestPending) => {
            Standing::Failing { reason: &ready.reason, message: &ready.message, stalled: status.is(STALLED) }
        }
        _ => Standing::Pending,
    }
}

impl Pass<'_> {
    /// The counts, and why the Set is not Ready. Without a listing, the children stand for the matching projects.
    pub(super) fn count(
        &self,
        listing: Option<&Listing>,
        refusals: &BTreeMap<u64, Problem>,
    ) -> (SetStatus, Option<Problem>) {
        let mut children = self.children();
        children.retain(|_, (_, child)| !child.is_deleting());
        let projects: Vec<(u64, &str)> = match listing {
            Some(listing) => listing.projects.iter().map(|project| (project.id, &*project.path)).collect(),
            None => children
                .iter()
                .map(|(id, (_, child))| (*id, child.annotation(PROJECT_PATH).unwrap_or_default()))
                .collect(),
        };
        let (mut status, mut stalled_children) = (SetStatus::default(), 0);
        for (id, path) in projects {
            status.matched += 1;
            match standing(children.get(&id).map(|(_, child)| &**child), refusals.get(&id)) {
                Standing::Ready => status.ready += 1,
                Standing::Pending => {}
                Standing::Failing { reason, message, stalled } => {
                    status.failing += 1;
                    stalled_children += i64::from(stalled);
                    if status.failures.len() < FAILURES_NAMED {
                        let (name, message) = (sets::child_name(&self.key.name, id), clipped(message, 512));
                        status.failures.push(SetFailure { project: path.into(), name, reason: reason.into(), message });
                    }
                }
            }
        }
        let shortfall = (status.ready < status.matched).then(|| {
            let nothing_moves = status.ready + stalled_children == status.matched;
            let reason = if nothing_moves { Reason::ChildrenStalled } else { Reason::ChildrenNotReady };
            let first = status.failures.first().map(|first| format!("; {}: {}", first.project, first.message));
            reason.because(format!(
                "{} of {} hooks are ready{}",
                status.ready,
                status.matched,
                first.unwrap_or_default()
            ))
        });
        (status, shortfall)
    }
}
