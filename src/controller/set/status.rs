//! Computes a Set's status from its children: the counts, the first few failures and the conditions. It does no I/O.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;

use super::child_template::Children;
use super::matched_projects::{Listing, MatchedProjects};
use super::{departures, removal_limit};
use crate::api::{APPROVE_REMOVALS, PROJECT_PATH, PendingRemovals, SetFailure, SetStatus};
use crate::controller::cache::{Set, Webhook};
use crate::controller::conditions::{
    self, DELIVERING, DeliveringReason, NewCondition, READY, STALLED, SUSPENDED, Status,
};
use crate::controller::object_key_and_task::ObjectKey;
use crate::discovery;
use crate::engine::{Reason, SyncError};
use crate::sanitize_text::{clipped, sanitized};

/// `status.failures` names at most this many projects.
const MAX_LISTED_FAILURES: usize = 5;
/// `status.pendingRemovals` names at most this many projects.
const MAX_EXAMPLES: usize = 5;
/// These are the reasons for which a Set's `Delivering` condition can be false, with the worst first.
const NOT_DELIVERING_REASONS: [DeliveringReason; 4] = [
    DeliveringReason::HookDisabled,
    DeliveringReason::TestFailed,
    DeliveringReason::DeliveriesFailing,
    DeliveringReason::SettingFailing,
];

/// `OutOfDateChildren` holds the project ID of each child that the Set still has to create, patch or delete, with the
/// error if the write has failed.
pub type OutOfDateChildren = BTreeMap<u64, Option<SyncError>>;

/// A `StatusDraft` is a Set's next status and its conditions, which get their transition times only when it is written.
pub type StatusDraft = (SetStatus, Vec<NewCondition>);

/// `Progress` says how far a Set's children are after a round of writes.
#[derive(Clone, Copy)]
pub struct Progress<'a> {
    pub children: &'a Children,
    pub out_of_date: &'a OutOfDateChildren,
    /// The children for these projects say that they are Ready, but have yet to send a changed Secret to GitLab.
    pub rotating: &'a BTreeSet<u64>,
}

/// A `ChildHealth` says how one project counts in the Set's status.
enum ChildHealth<'a> {
    Ready,
    Suspended,
    Pending,
    Failing { reason: &'a str, message: &'a str, is_stalled: bool },
}

impl<'a> From<&'a SyncError> for ChildHealth<'a> {
    fn from(SyncError { reason, message, .. }: &'a SyncError) -> Self {
        Self::Failing { reason: reason.into(), message, is_stalled: reason.is_stalled() }
    }
}

impl<'a> ChildHealth<'a> {
    /// Returns the health that a Set's child reports in its own status.
    fn reported_by(child: &'a Webhook) -> Self {
        let status = &child.status;
        if !child.has_current_status() {
            return Self::Pending;
        }
        if status.is(SUSPENDED) {
            return Self::Suspended;
        }
        if status.is(READY) {
            return if child.has_unhandled_request(status) { Self::Pending } else { Self::Ready };
        }
        match status.condition(READY) {
            Some(ready) if !status.is_failing_with(Reason::TestPending) => {
                Self::Failing { reason: &ready.reason, message: &ready.message, is_stalled: status.is(STALLED) }
            }
            _ => Self::Pending,
        }
    }

    /// Returns how the project `id` counts. While the Set still has to write the child for that project, or cannot tell
    /// whether the project matches, that child's own status is ignored.
    fn of_project(id: u64, progress: Progress<'a>, listing: Option<&'a Listing>) -> Self {
        let write = progress.out_of_date.get(&id);
        let doubt = listing.and_then(|listing| listing.doubts.get(&id));
        if let Some(error) = write.and_then(Option::as_ref).or(doubt) {
            return error.into();
        }
        match staying_child(id, progress.children, listing) {
            Some(child) if write.is_none() && !progress.rotating.contains(&id) => Self::reported_by(child),
            _ => Self::Pending,
        }
    }
}

/// A `Tally` builds up the counts and the failures of a Set's status, one project at a time.
struct Tally<'a> {
    set_name: &'a str,
    status: SetStatus,
    /// This counts the failing projects that cannot recover until a person acts.
    stalled: i64,
    /// This counts the projects, matching or not, that keep the Set from being Ready.
    not_ready: i64,
}

impl Tally<'_> {
    /// Counts one project in the Set's status. `id` is `None` for an Argo CD or Flux repository that could not be
    /// resolved to a project.
    fn add(&mut self, path: &str, id: Option<u64>, health: ChildHealth) {
        self.status.matched += 1;
        self.add_unmatched(path, id, health);
    }

    /// Counts a project everywhere but in `status.matched`.
    fn add_unmatched(&mut self, path: &str, id: Option<u64>, health: ChildHealth) {
        let status = &mut self.status;
        match health {
            ChildHealth::Ready => status.ready += 1,
            ChildHealth::Suspended => *status.suspended.get_or_insert_default() += 1,
            ChildHealth::Pending => self.not_ready += 1,
            ChildHealth::Failing { reason, message, is_stalled } => {
                status.failing += 1;
                self.not_ready += 1;
                self.stalled += i64::from(is_stalled);
                if status.failures.len() < MAX_LISTED_FAILURES {
                    let name = id.map(|id| discovery::child_name(self.set_name, id)).unwrap_or_default();
                    let message = clipped(&sanitized(message), 512);
                    status.failures.push(SetFailure { project: path.into(), name, reason: reason.into(), message });
                }
            }
        }
    }

    fn summary(&self) -> String {
        let ready = format!("{} of {} hooks are ready", self.status.ready, self.status.matched);
        match self.status.suspended {
            None => ready,
            Some(1) => format!("{ready}, and 1 is suspended"),
            Some(suspended) => format!("{ready}, and {suspended} are suspended"),
        }
    }

    /// Returns the error for the Set's `Ready` condition if some project's hook is not ready. The error marks the Set
    /// as stalled only if every hook that is not ready is itself stalled, which means that it needs a person to act.
    fn not_ready_error(&self) -> Option<SyncError> {
        let reason = match self.not_ready {
            0 => return None,
            not_ready if not_ready == self.stalled => Reason::ChildrenStalled,
            _ => Reason::ChildrenNotReady,
        };
        let message = match self.status.failures.first() {
            Some(first) => format!("{}; {}: {}", self.summary(), first.project, first.message),
            None => self.summary(),
        };
        Some(reason.because(message))
    }
}

/// Returns the status of an active Set, or `None` if the stored status should stay until the projects have been listed.
pub fn status(
    key: &ObjectKey,
    set: &Set,
    projects: &MatchedProjects,
    progress: Progress,
    template_error: Option<&SyncError>,
) -> Option<StatusDraft> {
    if matches!(projects, MatchedProjects::NotListedYet) && template_error.is_none() {
        return None;
    }
    let children = progress.children;
    let is_postponed = matches!(projects, MatchedProjects::Postponed(_)) && status_is_from_listing(set);
    let is_ready =
        |child: &Arc<Webhook>| matches!(ChildHealth::reported_by(child), ChildHealth::Ready | ChildHealth::Suspended);
    let listing_error = match (children.len() as i64).cmp(&set.status.matched) {
        // The Set has a child for every project that it last matched, so a temporary failure to list the projects again
        // is not reported.
        Ordering::Equal if is_postponed => None,
        // The Set has more children than the projects that it last matched, so some children are due to be deleted. It
        // takes a list of the projects to tell which ones, and listing fails for now, so the stored status is kept.
        Ordering::Greater if is_postponed && children.values().all(is_ready) => return None,
        _ => projects.error(),
    };

    let listing = projects.listing();
    let status = SetStatus {
        listing: listing.map(|listing| listing.place.clone()).or(set.status.listing.clone()),
        pending_removals: pending_removals(set, children),
        removals: set.status.removals.clone(),
        canaries: set.status.canaries.clone(),
        ..SetStatus::default()
    };
    let mut tally = Tally { set_name: &set.name, status, stalled: 0, not_ready: 0 };
    let counted = counted_projects(listing, children);
    if let Some(listing) = listing {
        for (path, error) in &listing.unresolved {
            tally.add(path, None, error.into());
        }
    }
    // A child that is to go has no matching project, but it goes on delivering if the Set cannot write or delete it.
    for (id, error) in progress.out_of_date {
        if let (Some(error), Some(child)) = (error, children.get(id))
            && !counted.contains_key(id)
        {
            tally.add_unmatched(path_of(child), Some(*id), error.into());
        }
    }
    let mut not_delivering = Vec::new();
    for (&id, &path) in &counted {
        tally.add(path, Some(id), ChildHealth::of_project(id, progress, listing));
        if let Some(condition) = staying_child(id, children, listing).and_then(failing_delivery_condition) {
            not_delivering.push((path, condition));
        }
    }
    // A child that does not count as matching still has a hook, for as long as its removal has to wait.
    let mut hook_count = tally.status.matched;
    for (_, child) in children.iter().filter(|(id, child)| !counted.contains_key(id) && !child.is_deleting()) {
        if let Some(condition) = failing_delivery_condition(child) {
            not_delivering.push((path_of(child), condition));
            hook_count += 1;
        }
    }
    tally.status.not_delivering = Some(not_delivering.len() as i64);

    let children_error = too_many_removals(key, set, &tally.status)
        .or_else(|| rollout_error(set, &counted, progress, listing))
        .or_else(|| tally.not_ready_error());
    let error = template_error.or(listing_error).or(children_error.as_ref());
    let mut new_conditions = conditions::readiness(error, "Synced", tally.summary());
    new_conditions.push(delivering(&not_delivering, hook_count));
    Some((tally.status, new_conditions))
}

fn path_of(child: &Webhook) -> &str {
    child.annotation(PROJECT_PATH).unwrap_or_default()
}

/// Returns the child for the project `id`, unless the name is still held by a child that is to go.
fn staying_child<'a>(id: u64, children: &'a Children, listing: Option<&Listing>) -> Option<&'a Webhook> {
    let child = children.get(&id)?;
    let is_due = listing.is_some_and(|listing| departures::is_due(id, child, listing));
    if is_due { None } else { Some(child) }
}

/// Sums up the removals that `spec.maxRemovals` holds back.
fn pending_removals(set: &Set, children: &Children) -> Option<PendingRemovals> {
    let held = set.status.removals.as_ref()?.held.as_ref()?;
    let held_children = held.projects.iter().filter_map(|id| children.get(id));
    let examples = held_children.take(MAX_EXAMPLES).map(|child| clipped(&sanitized(path_of(child)), 255)).collect();
    Some(PendingRemovals { count: held.projects.len() as i64, examples, approval: held.approval.clone() })
}

/// Returns the error of a Set that holds removals back. Its message ends with the command that approves them.
fn too_many_removals(key: &ObjectKey, set: &Set, status: &SetStatus) -> Option<SyncError> {
    let PendingRemovals { count, examples, approval } = status.pending_removals.as_ref()?;
    let limit = set.spec.as_ref().ok()?.max_removals?;
    let hooks = match (count, examples.first()) {
        (1, Some(path)) => format!("the hook of {path}"),
        (_, Some(path)) => format!("{count} hooks, such as that of {path},"),
        (_, None) => format!("{count} hooks"),
    };
    let earlier = match removal_limit::recent_count(status.removals.as_ref()?) {
        0 => String::new(),
        earlier => format!(" after {earlier} more in the same interval"),
    };
    let namespace = &key.namespace;
    let name = &key.name;
    Some(Reason::TooManyRemovals.because(format!(
        "{hooks} would be removed{earlier}, and maxRemovals is {limit}. Undo the change, or approve with: kubectl -n \
         {namespace} annotate --overwrite projectwebhookset {name} {APPROVE_REMOVALS}={approval}"
    )))
}

/// Returns the error of a Set whose edit has not passed its canaries. There is none while the template is suspended,
/// because the canaries then make no calls, and nothing should wait for them.
fn rollout_error(
    set: &Set,
    paths: &BTreeMap<u64, &str>,
    progress: Progress,
    listing: Option<&Listing>,
) -> Option<SyncError> {
    let canaries = &set.status.canaries;
    if canaries.is_empty() || set.spec.as_ref().ok()?.template.spec.suspend {
        return None;
    }
    let failures =
        Vec::from_iter(canaries.iter().filter_map(|id| match ChildHealth::of_project(*id, progress, listing) {
            ChildHealth::Failing { message, .. } => Some((*paths.get(id)?, message)),
            ChildHealth::Ready | ChildHealth::Suspended | ChildHealth::Pending => None,
        }));
    let Some((path, message)) = failures.first() else {
        return Some(Reason::ChildrenNotReady.because("the edit has gone to the canaries, and the rest wait for them"));
    };
    Some(Reason::CanariesFailing.because(format!(
        "{} of {} canaries fail, so the rest keep the old template until the edit is corrected or reverted; {path}: \
         {message}",
        failures.len(),
        canaries.len()
    )))
}

/// Returns the ID and path of each project that the Set's status counts. These are the projects in `listing` and the
/// projects of the Set's children, with two exceptions. A child is left out if its project is confirmed to match no
/// longer. It is also left out if its Argo CD or Flux repository leads to no project that the Set may use, because the
/// caller counts that repository as failing.
fn counted_projects<'a>(listing: Option<&'a Listing>, children: &'a Children) -> BTreeMap<u64, &'a str> {
    let mut paths = BTreeMap::new();
    for (id, child) in children {
        let path = path_of(child);
        let is_left_out = listing.is_some_and(|listing| {
            listing.children_to_delete.contains(child.uid()) || listing.unresolved.contains_key(&path.to_lowercase())
        });
        if !is_left_out {
            paths.insert(*id, path);
        }
    }
    if let Some(listing) = listing {
        paths.extend(listing.projects.iter().map(|(id, project)| (*id, &*project.path)));
    }
    paths
}

/// Returns true if the stored status is for the Set's current generation, and its counts of projects were computed
/// after the Set's projects had been listed successfully.
fn status_is_from_listing(set: &Set) -> bool {
    let waits_for_children = matches!(
        set.status.not_ready_reason(),
        Some(Reason::ChildrenNotReady | Reason::ChildrenStalled | Reason::CanariesFailing | Reason::TooManyRemovals)
    );
    set.is_ready() || (set.has_current_status() && waits_for_children)
}

/// Returns the condition in which a child reports that its deliveries fail or that its test delivery has failed.
fn failing_delivery_condition(child: &Webhook) -> Option<&Condition> {
    let status = &child.status;
    match status.condition(DELIVERING) {
        Some(delivering) if !status.is(DELIVERING) => Some(delivering),
        _ if status.is_failing_with(Reason::TestFailed) => status.condition(READY),
        _ => None,
    }
}

/// Returns the Set's `Delivering` condition, given the project path and the condition of each child that is not
/// delivering. The message names a disabled hook if there is one, because a disabled hook drops events.
fn delivering(not_delivering: &[(&str, &Condition)], hook_count: i64) -> NewCondition {
    let rank = |condition: &Condition| {
        let position = |reason| NOT_DELIVERING_REASONS.iter().position(|candidate| *candidate == reason);
        let known = DeliveringReason::of(condition).and_then(position);
        known.or(position(DeliveringReason::DeliveriesFailing)).unwrap_or_default()
    };
    let Some((path, worst)) = not_delivering.iter().min_by_key(|(_, condition)| rank(condition)) else {
        return DeliveringReason::HookEnabled.because("no hook is known to be disabled or failing");
    };
    let message =
        format!("{} of {hook_count} hooks are not delivering; {path}: {}", not_delivering.len(), worst.message);
    NOT_DELIVERING_REASONS[rank(worst)].because(message)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::api::Kind;
    use crate::controller::cache::from_json;
    use crate::gitlab::Project;

    fn key() -> ObjectKey {
        ObjectKey::new(Kind::ProjectWebhookSet, "shop", "ci")
    }

    fn condition(kind: &str, status: &str, reason: &str) -> Value {
        let time = "2027-01-01T00:00:00Z";
        json!({"type": kind, "status": status, "reason": reason, "message": "", "lastTransitionTime": time})
    }

    fn child(conditions: &[&Value]) -> Arc<Webhook> {
        let status = json!({"observedGeneration": 1, "conditions": conditions});
        from_json(json!({"metadata": {"generation": 1}, "status": status})).into()
    }

    /// A `Case` is one test of the conditions of a Set that has two children. The first child is always healthy.
    #[derive(Clone, Copy, Debug)]
    struct Case<'a> {
        /// The second of the Set's two children has these conditions.
        second_child: &'a [&'a Value],
        is_out_of_date: bool,
        ready_reason: &'a str,
        delivering_reason: &'a str,
    }

    #[test]
    fn the_conditions_of_a_set_follow_those_of_its_children() {
        let synced = &condition(READY, "True", "Synced");
        let enabled = &condition(DELIVERING, "True", "HookEnabled");
        let healthy = Case {
            second_child: &[synced, enabled],
            is_out_of_date: false,
            ready_reason: "Synced",
            delivering_reason: "HookEnabled",
        };
        for case in [
            healthy,
            Case { is_out_of_date: true, ready_reason: "ChildrenNotReady", ..healthy },
            Case { second_child: &[&condition(SUSPENDED, "True", "Suspended")], ..healthy },
            Case {
                second_child: &[&condition(READY, "False", "TestPending")],
                ready_reason: "ChildrenNotReady",
                ..healthy
            },
            Case {
                second_child: &[&condition(READY, "False", "Conflict"), &condition(STALLED, "True", "Conflict")],
                ready_reason: "ChildrenStalled",
                ..healthy
            },
            Case {
                second_child: &[synced, &condition(DELIVERING, "False", "HookDisabled")],
                delivering_reason: "HookDisabled",
                ..healthy
            },
            Case {
                second_child: &[&condition(READY, "False", "TestFailed"), enabled],
                ready_reason: "ChildrenNotReady",
                delivering_reason: "TestFailed",
                ..healthy
            },
        ] {
            let place = serde_json::from_value(json!({"connection": "", "gitlabUrl": "", "reference": ""})).unwrap();
            let listing =
                Listing::new(place, [1, 2].map(|id| Project { id, ..Project::default() }), Default::default());
            let projects = MatchedProjects::Listed(listing.into());
            let children = Children::from([(1, child(healthy.second_child)), (2, child(case.second_child))]);
            let mut out_of_date = OutOfDateChildren::new();
            if case.is_out_of_date {
                out_of_date.insert(2, None);
            }
            let set = from_json(json!({"metadata": {}}));
            let progress = Progress { children: &children, out_of_date: &out_of_date, rotating: &BTreeSet::new() };
            let (_, new_conditions) = status(&key(), &set, &projects, progress, None).unwrap();
            assert_eq!(new_conditions.first().unwrap().reason, case.ready_reason, "{case:?}");
            assert_eq!(new_conditions.last().unwrap().reason, case.delivering_reason, "{case:?}");
        }
    }

    #[test]
    fn a_project_whose_look_up_failed_is_named_as_failing() {
        let place = serde_json::from_value(json!({"connection": "", "gitlabUrl": "", "reference": ""})).unwrap();
        let doubts = BTreeMap::from([(7, Reason::GitLabUnavailable.because("500"))]);
        let listing = Listing { doubts, ..Listing::new(place, None, BTreeSet::new()) };
        let metadata = json!({"annotations": {PROJECT_PATH: "acme/shop"}});
        let ready = json!({"conditions": [condition(READY, "True", "Synced")]});
        let children = Children::from([(7, from_json(json!({"metadata": metadata, "status": ready})).into())]);
        let progress = Progress { children: &children, out_of_date: &BTreeMap::new(), rotating: &BTreeSet::new() };
        let set = from_json(json!({"metadata": {}}));
        let projects = MatchedProjects::Listed(listing.into());
        let (status, new_conditions) = status(&key(), &set, &projects, progress, None).unwrap();
        assert_eq!([status.matched, status.ready, status.failing], [1, 0, 1]);
        assert_eq!(new_conditions[0].message, "0 of 1 hooks are ready; acme/shop: 500");
    }
}
