//! Decides when a move is finished. A webhook moves when its spec or its connection comes to name another project,
//! group or GitLab. The hook is first created in the new place, and then retired in the earlier ones. A failure
//! there is retried or given up on by the same rules as in a deletion.

use super::deletion::{Cleared, Grace, LeftBehind, Removal};
use super::unconfirmed_writes::UnconfirmedWrites;
use crate::api::Placement;
use crate::controller::injected_io::Now;
use crate::engine::{SyncError, SyncErrorKind};

#[derive(Default)]
pub struct MoveProgress {
    /// The webhook has moved away from these projects or groups, but they may still have a hook, so they stay in its
    /// `glhook.dev/placements` annotation.
    pub remaining: Vec<Placement>,
    /// The webhook has moved away from these projects or groups and gives up on its hooks there, because removing them
    /// still fails after the grace period.
    pub left_behind: Vec<LeftBehind>,
    /// This error in removing the hook from an earlier project or group keeps the webhook from being Ready.
    pub error: Option<SyncError>,
}

/// Works out what is left of a webhook's move to another project or group, after an attempt to remove its hook from
/// each earlier one.
pub fn progress(removals: Vec<Removal>, writes: &UnconfirmedWrites, grace: Grace, now: Now) -> MoveProgress {
    let mut progress = MoveProgress::default();
    for removal in removals {
        // Nobody will widen a grant for a project that is being deleted, so the grace period would pass in vain.
        let is_being_deleted =
            removal.result.as_ref().is_err_and(|error| error.kind == Some(SyncErrorKind::BeingDeleted));
        if is_being_deleted || grace.gives_up_on(&removal, now) {
            progress.left_behind.push(removal.into());
            continue;
        }
        match removal.result {
            Ok(cleared) => {
                let is_hook_deleted = cleared == Cleared::HookDeleted;
                if cleared == Cleared::Draining || writes.may_leave_a_hook(is_hook_deleted) {
                    progress.remaining.push(removal.place);
                }
            }
            Err(error) => {
                // If the earlier project or group no longer exists, the old hook was most likely deleted with it. So
                // that error does not keep the webhook from being Ready.
                if !error.reason.is_parent_missing() {
                    let context = "the new hook is in place, but the old hook from before the move is not removed yet";
                    progress.error = Some(error.context(context));
                }
                progress.remaining.push(removal.place);
            }
        }
    }
    progress
}

#[cfg(test)]
mod tests {
    use super::super::deletion::tests::{AFTER_GRACE, IN_GRACE, grace, removal};
    use super::*;
    use crate::engine::Reason::{self, *};

    #[test]
    fn an_earlier_placement_stays_recorded_until_it_is_clear_or_given_up() {
        struct Case {
            failure: Option<Reason>,
            writes: UnconfirmedWrites,
            time: u64,
            remaining: usize,
            left_behind: usize,
            is_ready: bool,
        }
        let pending_create = UnconfirmedWrites::Pending { until: Now::at(90).wall, creates: 1, edits: false };
        let cases = [
            Case {
                failure: None,
                writes: UnconfirmedWrites::Settled,
                time: 0,
                remaining: 0,
                left_behind: 0,
                is_ready: true,
            },
            Case { failure: None, writes: pending_create, time: 0, remaining: 1, left_behind: 0, is_ready: true },
            Case {
                failure: Some(GitLabUnavailable),
                writes: UnconfirmedWrites::Settled,
                time: AFTER_GRACE,
                remaining: 1,
                left_behind: 0,
                is_ready: false,
            },
            Case {
                failure: Some(Unauthorized),
                writes: UnconfirmedWrites::Settled,
                time: IN_GRACE,
                remaining: 1,
                left_behind: 0,
                is_ready: false,
            },
            Case {
                failure: Some(Unauthorized),
                writes: UnconfirmedWrites::Settled,
                time: AFTER_GRACE,
                remaining: 0,
                left_behind: 1,
                is_ready: true,
            },
            Case {
                failure: Some(ProjectNotFound),
                writes: UnconfirmedWrites::Settled,
                time: IN_GRACE,
                remaining: 1,
                left_behind: 0,
                is_ready: true,
            },
        ];
        for Case { failure, writes, time, remaining, left_behind, is_ready } in cases {
            let progress = progress(vec![removal(failure)], &writes, grace(), Now::at(time));
            assert_eq!(progress.remaining.len(), remaining, "{failure:?}");
            assert_eq!(progress.left_behind.len(), left_behind, "{failure:?}");
            assert_eq!(progress.error.is_none(), is_ready, "{failure:?}");
        }
    }
}
