//! What happens when a webhook is deleted.
//!
//! Its hook is removed from every place on record, and then the finalizer. If a removal fails:
//!
//! - **While GitLab is down** or rate-limited, the finalizer holds, for however long that takes.
//! - With no credentials, with access refused or with the project gone, it holds for `--deletion-grace`. Then the
//!   object goes, with a warning for the hook that is left behind. So it does for an address that is down and that no
//!   connection names any more: nothing says that it will be back.
//!
//! It also holds while a write that got no answer could still make or mark a hook. A suspended object makes no calls and
//! goes at once, with the same warning; so does one that never wrote, with none.

use std::time::Duration;

use jiff::Timestamp;

use super::unconfirmed_writes::UnconfirmedWrites;
use crate::api::{DeletionPolicy, DeletionSettings, Placement};
use crate::controller::cache::{Set, Webhook};
use crate::controller::environment::Now;
use crate::engine::{Reason, SyncError};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cleared {
    HookDeleted,
    /// There was none, or it was orphaned.
    NothingDeleted,
}

/// What came of trying to take the object's hooks from one place.
pub struct Removal {
    pub place: Placement,
    pub result: Result<Cleared, SyncError>,
    /// Whether a connection of the object's namespace, or of the cluster, has the place's address.
    pub has_connection: bool,
}

/// How long a place that is out of reach is waited for.
#[derive(Clone, Copy)]
pub struct Grace {
    pub ends: Timestamp,
}

impl Grace {
    pub fn new(since: Timestamp, length: Duration) -> Self {
        Self { ends: since.checked_add(length).unwrap_or(Timestamp::MAX) }
    }

    pub fn gives_up_on(self, removal: &Removal, now: Now) -> bool {
        let waits_without_limit = match &removal.result {
            Ok(_) => return false,
            Err(error) if error.reason == Reason::KubernetesUnavailable => true,
            Err(error) => error.reason.is_outage() && removal.has_connection,
        };
        !waits_without_limit && self.ends <= now.wall
    }
}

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
    Hold(SyncError),
    Release(Vec<LeftBehind>),
}

/// A child that goes with its Set goes under the Set's last orders, which may not have reached it yet. One that goes
/// alone keeps its hook if either says so.
pub fn deletion_settings(webhook: &Webhook, set: Option<&Set>) -> Result<DeletionSettings, SyncError> {
    let own = webhook.spec.as_ref().map(|spec| spec.settings.deletion_settings()).map_err(Clone::clone);
    let owner = set.filter(|set| set.owns(webhook));
    let Some((set, Ok(spec))) = owner.map(|set| (set, &set.spec)) else { return own };
    let given = spec.template.spec.deletion_settings();
    if set.is_deleting() {
        return Ok(given);
    }
    let own = own?;
    let deletion_policy = if given.deletion_policy == DeletionPolicy::Orphan { given } else { own }.deletion_policy;
    Ok(DeletionSettings { deletion_policy, suspend: own.suspend || given.suspend })
}

/// The verdict, if it takes no call to reach one.
pub fn decide_without_calls(
    places: &[Placement],
    writes: &UnconfirmedWrites,
    is_suspended: bool,
) -> Option<FinalizerDecision> {
    let left = |place: &Placement| LeftBehind { place: place.clone(), why: "the object is suspended".into() };
    match (writes, is_suspended) {
        (UnconfirmedWrites::NeverWritten, _) => Some(FinalizerDecision::Release(Vec::new())),
        (_, true) => Some(FinalizerDecision::Release(places.iter().map(left).collect())),
        (_, false) => None,
    }
}

/// `began` is when the first of the removals did: only what they saw after the doubt's end is conclusive.
pub fn decide_after_calls(
    removals: Vec<Removal>,
    writes: &UnconfirmedWrites,
    grace: Grace,
    began: Now,
) -> FinalizerDecision {
    let (given_up, others): (Vec<_>, Vec<_>) =
        removals.into_iter().partition(|removal| grace.gives_up_on(removal, began));
    let is_deleted = others.iter().all(|removal| removal.result == Ok(Cleared::HookDeleted));
    if let Some(error) = others.into_iter().find_map(|removal| removal.result.err()) {
        return FinalizerDecision::Hold(error.context("the hook cannot be removed yet"));
    }
    if writes.may_leave_a_hook(is_deleted) && !writes.is_past_deadline(began) {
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

    fn summary(decision: FinalizerDecision) -> String {
        match decision {
            FinalizerDecision::Hold(error) => format!("holds: {}", error.reason),
            FinalizerDecision::Release(left_behind) => format!("goes, leaving {}", left_behind.len()),
        }
    }

    #[test]
    fn an_outage_is_waited_out_and_any_other_error_gets_the_grace_period() {
        use Reason::*;
        for (failures, time, expected) in [
            (vec![None], 0, "goes, leaving 0"),
            (vec![Some(GitLabUnavailable)], 1_000_000, "holds: GitLabUnavailable"),
            (vec![Some(RateLimited)], 1_000_000, "holds: RateLimited"),
            (vec![Some(Unauthorized)], IN_GRACE, "holds: Unauthorized"),
            (vec![Some(Unauthorized)], AFTER_GRACE, "goes, leaving 1"),
            (vec![None, Some(ProjectNotFound), Some(NotPermitted)], AFTER_GRACE, "goes, leaving 2"),
            (vec![Some(SecretNotFound), Some(GitLabUnavailable)], AFTER_GRACE, "holds: GitLabUnavailable"),
        ] {
            let removals = failures.iter().copied().map(removal).collect();
            assert_eq!(
                summary(decide_after_calls(removals, &UnconfirmedWrites::Settled, grace(), Now::at(time))),
                expected,
                "{failures:?}"
            );
        }
    }

    #[test]
    fn an_address_without_a_connection_gets_the_grace_period_though_it_is_down() {
        for (time, expected) in [(IN_GRACE, "holds: GitLabUnavailable"), (AFTER_GRACE, "goes, leaving 1")] {
            let retired = Removal { has_connection: false, ..removal(Some(Reason::GitLabUnavailable)) };
            assert_eq!(
                summary(decide_after_calls(vec![retired], &UnconfirmedWrites::Settled, grace(), Now::at(time))),
                expected
            );
        }
    }

    #[test]
    fn a_deletion_waits_for_a_write_that_could_still_leave_a_marked_hook() {
        let lost = |creates, edits| UnconfirmedWrites::Pending { until: Now::at(90).wall, creates, edits };
        for (writes, cleared, time, expected) in [
            (lost(1, false), Cleared::HookDeleted, 89, "holds: GitLabUnavailable"),
            (lost(1, false), Cleared::HookDeleted, 90, "goes, leaving 0"),
            (lost(0, true), Cleared::HookDeleted, 0, "goes, leaving 0"),
            (lost(0, true), Cleared::NothingDeleted, 0, "holds: GitLabUnavailable"),
            (lost(0, false), Cleared::NothingDeleted, 0, "goes, leaving 0"),
        ] {
            let removals = vec![Removal { result: Ok(cleared), ..removal(None) }];
            assert_eq!(
                summary(decide_after_calls(removals, &writes, grace(), Now::at(time))),
                expected,
                "{writes:?} {cleared:?}"
            );
        }
    }

    #[test]
    fn a_child_is_deleted_with_the_latest_policy_of_its_set() {
        use DeletionPolicy::*;
        for (case, own, of_set, is_set_deleted, owner, expected) in [
            ("the edit has not reached it", Delete, Orphan, true, "set", Orphan),
            ("nor has the opposite one", Orphan, Delete, true, "set", Delete),
            ("it goes alone", Delete, Orphan, false, "set", Orphan),
            ("it goes alone, orphaned by hand", Orphan, Delete, false, "set", Orphan),
            ("the Set is a namesake", Delete, Orphan, true, "another", Delete),
        ] {
            let settings = |policy| json!({"url": "https://a.test", "deletionPolicy": policy, "project": 1});
            let owners = json!([{"apiVersion": "", "kind": "ProjectWebhookSet", "name": "ci", "uid": owner, "controller": true}]);
            let child = from_json(json!({"metadata": {"ownerReferences": owners}, "spec": settings(own)}));
            let metadata = json!({"uid": "set", "deletionTimestamp": is_set_deleted.then_some(Now::at(0).wall)});
            let set = from_json(
                json!({"metadata": metadata, "spec": {"projects": {"group": 1}, "template": {"spec": settings(of_set)}}}),
            );
            assert_eq!(deletion_settings(&child, Some(&set)).unwrap().deletion_policy, expected, "{case}");
        }
    }

    #[test]
    fn a_suspended_object_and_one_that_never_wrote_are_released_at_once() {
        let decision =
            |writes, is_suspended| decide_without_calls(&[removal(None).place], &writes, is_suspended).map(summary);
        assert_eq!(decision(UnconfirmedWrites::Settled, true).unwrap(), "goes, leaving 1");
        assert_eq!(decision(UnconfirmedWrites::NeverWritten, true).unwrap(), "goes, leaving 0");
        assert_eq!(decision(UnconfirmedWrites::NeverWritten, false).unwrap(), "goes, leaving 0");
        assert_eq!(decision(UnconfirmedWrites::Settled, false), None);
    }
}
