//! Decides when the finalizer of a deleted webhook may be removed. `remove_hooks.rs` makes the calls.
//!
//! The object's hooks are removed from each project, group or instance where it may have one, and then its finalizer
//! is. If a removal fails:
//!
//! - **While GitLab is down** or rate-limited, the finalizer stays, for however long that takes.
//! - With no credentials, with access refused or with the project gone, the finalizer stays for `--deletion-grace`.
//!   Then it is removed, with a warning about the hook that is left behind. The same applies to a GitLab that is down
//!   and that no connection points at any more, because nothing suggests that it will come back.
//!
//! The finalizer also stays while a write that got no answer could still create a hook, or mark one as the object's. A
//! suspended object makes no calls and is released at once, with the same warning. An object that never wrote to GitLab
//! is released at once with no warning. Nothing here applies to a child with the annotation `glhook.dev/keep-hook`,
//! which is released without a call.

use std::time::Duration;

use jiff::Timestamp;

use super::unconfirmed_writes::UnconfirmedWrites;
use crate::api::{DeletionPolicy, DeletionSettings, Placement};
use crate::controller::cache::{Set, Webhook};
use crate::controller::injected_io::Now;
use crate::engine::{Reason, SyncError};

/// `Cleared` says whether a hook was deleted in a successful attempt to remove a webhook's hooks from one project,
/// group or instance.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cleared {
    HookDeleted,
    /// The object had no hook on the project or group, or its hook was orphaned and so still exists.
    NothingDeleted,
    /// The object has moved away, and a retired hook stays on the project or group until its drain period is over.
    Draining,
}

/// A `Removal` is the result of one attempt to remove the object's hooks from one project, group or instance.
pub struct Removal {
    pub place: Placement,
    pub result: Result<Cleared, SyncError>,
    /// This is true if some connection that is cluster-wide or in the webhook's namespace still points at the GitLab
    /// that has the hook. Only then is an outage of that GitLab waited out without a time limit.
    pub has_connection: bool,
}

/// A `Grace` is the period in which a failed removal of a hook is retried before glhook leaves the hook behind.
#[derive(Clone, Copy)]
pub struct Grace {
    pub ends: Timestamp,
}

impl Grace {
    pub fn new(since: Timestamp, length: Duration) -> Self {
        Self { ends: since.checked_add(length).unwrap_or(Timestamp::MAX) }
    }

    /// Returns true if the removal of a hook has failed and the grace period for retrying it is over. An outage of the
    /// API server, or of a GitLab that some connection still points at, is never given up on.
    pub fn gives_up_on(self, removal: &Removal, now: Now) -> bool {
        let Err(error) = &removal.result else { return false };
        let waits_without_limit =
            error.reason == Reason::KubernetesUnavailable || (error.reason.is_outage() && removal.has_connection);
        !waits_without_limit && self.ends <= now.wall
    }
}

/// A `LeftBehind` is a project, group or instance where a hook may remain because glhook has stopped trying to remove
/// it.
#[derive(Debug, PartialEq)]
pub struct LeftBehind {
    pub place: Placement,
    pub why: String,
}

impl From<Removal> for LeftBehind {
    fn from(Removal { place, result, .. }: Removal) -> Self {
        Self { place, why: result.err().map(|error| error.message).unwrap_or_default() }
    }
}

#[derive(Debug, PartialEq)]
pub enum FinalizerDecision {
    /// The finalizer stays, and the status reports this error.
    Hold(SyncError),
    /// The deleted webhook's finalizer is removed. The list holds each project, group or instance where its hook may
    /// remain, and the user gets a warning about each.
    Release(Vec<LeftBehind>),
}

/// Returns the `deletionPolicy` and `suspend` settings that govern the deletion of `webhook`.
///
/// A child that is deleted together with its Set follows the Set's template, whose latest edit may not have reached the
/// child yet. A child that is deleted alone keeps its hook if either its own spec or the template says so.
pub fn deletion_settings(webhook: &Webhook, set: Option<&Set>) -> Result<DeletionSettings, SyncError> {
    let own = webhook.spec.as_ref().map(|spec| spec.settings.deletion_settings()).map_err(Clone::clone);
    let Some(set) = set.filter(|set| set.owns(webhook)) else { return own };
    let Ok(set_spec) = &set.spec else { return own };
    let template = set_spec.template.spec.deletion_settings();
    if set.is_deleting() {
        return Ok(template);
    }
    let own = own?;
    let deletion_policy =
        if template.deletion_policy == DeletionPolicy::Orphan { DeletionPolicy::Orphan } else { own.deletion_policy };
    Ok(DeletionSettings { deletion_policy, suspend: own.suspend || template.suspend })
}

/// Decides that the finalizer can go at once if the deleted object has never written to GitLab, or is suspended.
/// Returns `None` for any other object, whose hooks must be removed before anything can be decided.
pub fn decide_without_calls(
    places: &[Placement],
    writes: &UnconfirmedWrites,
    is_suspended: bool,
) -> Option<FinalizerDecision> {
    if *writes == UnconfirmedWrites::NeverWritten {
        return Some(FinalizerDecision::Release(Vec::new()));
    }
    if is_suspended {
        let leave = |place: &Placement| LeftBehind { place: place.clone(), why: "the object is suspended".into() };
        return Some(FinalizerDecision::Release(places.iter().map(leave).collect()));
    }
    None
}

/// Decides whether a deleted webhook keeps its finalizer, after an attempt to remove its hooks from everywhere that it
/// may have one.
///
/// `began` is when that attempt started. An earlier write that GitLab never answered can still take effect until the
/// deadline in `writes`, so only an attempt that starts after the deadline proves that the write has left no hook.
pub fn decide_after_calls(
    removals: Vec<Removal>,
    writes: &UnconfirmedWrites,
    grace: Grace,
    began: Now,
) -> FinalizerDecision {
    let (given_up, others): (Vec<_>, Vec<_>) =
        removals.into_iter().partition(|removal| grace.gives_up_on(removal, began));
    let is_hook_deleted = others.iter().all(|removal| removal.result == Ok(Cleared::HookDeleted));
    if let Some(error) = others.into_iter().find_map(|removal| removal.result.err()) {
        return FinalizerDecision::Hold(error.context("the hook cannot be removed yet"));
    }
    if writes.may_leave_a_hook(is_hook_deleted) && !writes.is_past_deadline(began) {
        let message = "a write got no answer and may yet take effect; deletion finishes once that is ruled out";
        return FinalizerDecision::Hold(Reason::GitLabUnavailable.because(message));
    }
    FinalizerDecision::Release(given_up.into_iter().map(Into::into).collect())
}

#[cfg(test)]
pub mod tests {
    use serde_json::json;

    use super::*;
    use crate::controller::cache::from_json;

    pub const IN_GRACE: u64 = 599;
    pub const AFTER_GRACE: u64 = 600;

    pub fn grace() -> Grace {
        Grace::new(Now::at(0).wall, Duration::from_secs(AFTER_GRACE))
    }

    pub fn removal(failure: Option<Reason>) -> Removal {
        let place = json!({"connection": "GitLabConnection/default", "gitlabUrl": "https://a.test", "reference": "1"});
        Removal {
            place: serde_json::from_value(place).unwrap(),
            result: failure.map_or(Ok(Cleared::HookDeleted), |reason| Err(reason.because(""))),
            has_connection: true,
        }
    }

    /// An `Outcome` says whether a deleted webhook keeps its finalizer. It is a [`FinalizerDecision`] without the
    /// messages, so that a test need not spell those out.
    #[derive(Debug, PartialEq)]
    enum Outcome {
        Held(Reason),
        Released { left_behind: usize },
    }

    fn outcome(decision: FinalizerDecision) -> Outcome {
        match decision {
            FinalizerDecision::Hold(error) => Outcome::Held(error.reason),
            FinalizerDecision::Release(left_behind) => Outcome::Released { left_behind: left_behind.len() },
        }
    }

    #[test]
    fn an_outage_is_waited_out_and_any_other_error_gets_the_grace_period() {
        use Reason::*;
        for (failures, time, expected) in [
            (vec![None], 0, Outcome::Released { left_behind: 0 }),
            (vec![Some(GitLabUnavailable)], 1_000_000, Outcome::Held(Reason::GitLabUnavailable)),
            (vec![Some(RateLimited)], 1_000_000, Outcome::Held(Reason::RateLimited)),
            (vec![Some(Unauthorized)], IN_GRACE, Outcome::Held(Reason::Unauthorized)),
            (vec![Some(Unauthorized)], AFTER_GRACE, Outcome::Released { left_behind: 1 }),
            (vec![None, Some(ProjectNotFound), Some(NotPermitted)], AFTER_GRACE, Outcome::Released { left_behind: 2 }),
            (
                vec![Some(SecretNotFound), Some(GitLabUnavailable)],
                AFTER_GRACE,
                Outcome::Held(Reason::GitLabUnavailable),
            ),
        ] {
            let removals = failures.iter().copied().map(removal).collect();
            assert_eq!(
                outcome(decide_after_calls(removals, &UnconfirmedWrites::Settled, grace(), Now::at(time))),
                expected,
                "{failures:?}"
            );
        }
    }

    #[test]
    fn an_address_without_a_connection_gets_the_grace_period_though_it_is_down() {
        for (time, expected) in
            [(IN_GRACE, Outcome::Held(Reason::GitLabUnavailable)), (AFTER_GRACE, Outcome::Released { left_behind: 1 })]
        {
            let retired = Removal { has_connection: false, ..removal(Some(Reason::GitLabUnavailable)) };
            assert_eq!(
                outcome(decide_after_calls(vec![retired], &UnconfirmedWrites::Settled, grace(), Now::at(time))),
                expected
            );
        }
    }

    #[test]
    fn a_deletion_waits_for_a_write_that_could_still_leave_a_marked_hook() {
        let until = Now::at(90).wall;
        let create = UnconfirmedWrites::Pending { until, creates: 1, edits: false };
        let edit = UnconfirmedWrites::Pending { until, creates: 0, edits: true };
        let delete = UnconfirmedWrites::Pending { until, creates: 0, edits: false };
        for (writes, cleared, time, expected) in [
            (&create, Cleared::HookDeleted, 89, Outcome::Held(Reason::GitLabUnavailable)),
            (&create, Cleared::HookDeleted, 90, Outcome::Released { left_behind: 0 }),
            (&edit, Cleared::HookDeleted, 0, Outcome::Released { left_behind: 0 }),
            (&edit, Cleared::NothingDeleted, 0, Outcome::Held(Reason::GitLabUnavailable)),
            (&delete, Cleared::NothingDeleted, 0, Outcome::Released { left_behind: 0 }),
        ] {
            let removals = vec![Removal { result: Ok(cleared), ..removal(None) }];
            assert_eq!(
                outcome(decide_after_calls(removals, writes, grace(), Now::at(time))),
                expected,
                "{writes:?} {cleared:?}"
            );
        }
    }

    #[test]
    fn a_child_is_deleted_with_the_latest_policy_of_its_set() {
        struct Case {
            case: &'static str,
            own: DeletionPolicy,
            of_set: DeletionPolicy,
            is_set_deleted: bool,
            owner_uid: &'static str,
            expected: DeletionPolicy,
        }
        use DeletionPolicy::*;
        let cases = [
            Case {
                case: "the Set's edit to Orphan has not reached the child",
                own: Delete,
                of_set: Orphan,
                is_set_deleted: true,
                owner_uid: "set",
                expected: Orphan,
            },
            Case {
                case: "the Set's edit to Delete has not reached the child",
                own: Orphan,
                of_set: Delete,
                is_set_deleted: true,
                owner_uid: "set",
                expected: Delete,
            },
            Case {
                case: "the child is deleted alone",
                own: Delete,
                of_set: Orphan,
                is_set_deleted: false,
                owner_uid: "set",
                expected: Orphan,
            },
            Case {
                case: "the child is deleted alone, and was set to Orphan by hand",
                own: Orphan,
                of_set: Delete,
                is_set_deleted: false,
                owner_uid: "set",
                expected: Orphan,
            },
            Case {
                case: "the Set only has the same name as the owner",
                own: Delete,
                of_set: Orphan,
                is_set_deleted: true,
                owner_uid: "another",
                expected: Delete,
            },
        ];
        for Case { case, own, of_set, is_set_deleted, owner_uid, expected } in cases {
            let settings = |policy| json!({"url": "https://a.test", "deletionPolicy": policy, "project": 1});
            let owners = json!([
                {"apiVersion": "", "kind": "ProjectWebhookSet", "name": "ci", "uid": owner_uid, "controller": true}
            ]);
            let child = from_json(json!({"metadata": {"ownerReferences": owners}, "spec": settings(own)}));
            let metadata = json!({"uid": "set", "deletionTimestamp": is_set_deleted.then_some(Now::at(0).wall)});
            let spec = json!({"projects": {"group": 1}, "template": {"spec": settings(of_set)}});
            let set = from_json(json!({"metadata": metadata, "spec": spec}));
            assert_eq!(deletion_settings(&child, Some(&set)).unwrap().deletion_policy, expected, "{case}");
        }
    }

    #[test]
    fn a_suspended_object_and_one_that_never_wrote_are_released_at_once() {
        use UnconfirmedWrites::{NeverWritten, Settled};
        struct Case {
            writes: UnconfirmedWrites,
            is_suspended: bool,
            expected: Option<Outcome>,
        }
        let released = |left_behind| Some(Outcome::Released { left_behind });
        for Case { writes, is_suspended, expected } in [
            Case { writes: Settled, is_suspended: true, expected: released(1) },
            Case { writes: NeverWritten, is_suspended: true, expected: released(0) },
            Case { writes: NeverWritten, is_suspended: false, expected: released(0) },
            Case { writes: Settled, is_suspended: false, expected: None },
        ] {
            let decision = decide_without_calls(&[removal(None).place], &writes, is_suspended);
            assert_eq!(decision.map(outcome), expected, "{writes:?}, suspended: {is_suspended}");
        }
    }
}
