//! The second half of a move: the hook is at its new place, and the earlier ones are cleared as in a deletion.

use super::deletion::{Cleared, Grace, LeftBehind, Removal};
use super::unconfirmed_writes::UnconfirmedWrites;
use crate::api::Placement;
use crate::controller::environment::Now;
use crate::engine::SyncError;

#[derive(Default)]
pub struct MoveProgress {
    /// The earlier places that stay on record.
    pub remaining: Vec<Placement>,
    pub left_behind: Vec<LeftBehind>,
    /// What holds Ready back.
    pub error: Option<SyncError>,
}

pub fn progress(removals: Vec<Removal>, writes: &UnconfirmedWrites, grace: Grace, now: Now) -> MoveProgress {
    let mut progress = MoveProgress::default();
    for removal in removals {
        if grace.gives_up_on(&removal, now) {
            progress.left_behind.push(removal.into());
            continue;
        }
        match removal.result {
            Ok(cleared) if !writes.may_leave_a_hook(cleared == Cleared::HookDeleted) => continue,
            // A project that is gone most likely took the hook with it, so that does not hold Ready back.
            Err(error) if !error.reason.is_parent_missing() => {
                progress.error =
                    Some(error.context("the hook is in place, but the one before the move is not removed yet"));
            }
            _ => {}
        }
        progress.remaining.push(removal.place);
    }
    progress
}

#[cfg(test)]
mod tests {
    use super::super::deletion::tests::{AFTER_GRACE, IN_GRACE, grace, removal};
    use super::*;
    use crate::engine::Reason::*;

    #[test]
    fn an_earlier_placement_stays_recorded_until_it_is_clear_or_given_up() {
        let lost_create = UnconfirmedWrites::Pending { until: Now::at(90).wall, creates: 1, edits: false };
        // On record, left behind, Ready.
        for (failure, writes, time, expected) in [
            (None, UnconfirmedWrites::Settled, 0, (0, 0, true)),
            (None, lost_create, 0, (1, 0, true)),
            (Some(GitLabUnavailable), UnconfirmedWrites::Settled, AFTER_GRACE, (1, 0, false)),
            (Some(Unauthorized), UnconfirmedWrites::Settled, IN_GRACE, (1, 0, false)),
            (Some(Unauthorized), UnconfirmedWrites::Settled, AFTER_GRACE, (0, 1, true)),
            (Some(ProjectNotFound), UnconfirmedWrites::Settled, IN_GRACE, (1, 0, true)),
        ] {
            let progress = progress(vec![removal(failure)], &writes, grace(), Now::at(time));
            assert_eq!(
                (progress.remaining.len(), progress.left_behind.len(), progress.error.is_none()),
                expected,
                "{failure:?}"
            );
        }
    }
}
