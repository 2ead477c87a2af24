//! The states of a webhook, and what a pass on one that is not being deleted does next.
//! `docs/architecture.md` has the picture.

use jiff::Timestamp;

use super::unconfirmed_writes::UnconfirmedWrites;
use crate::api::Placement;
use crate::controller::access::RetryEpoch;
use crate::controller::environment::Now;
use crate::controller::hash::InputHash;
use crate::controller::queue::Schedule;
use crate::engine::{Plan, ReadMode, SyncError, delivers_elsewhere};
use crate::gitlab::Priority;

/// One routine check in so many reads the list, which shows twins, and not the hook, which shows its keys.
const CHECKS_PER_LIST: u8 = 4;
const CHECKS_PER_LIST_WHEN_EXPECTING_EXTRAS: u8 = 2;
/// Of the checks that could go by a shared list, one in so many reads the hook, for keys that somebody has added.
const CHECKS_PER_HOOK_WHEN_SHARING: u8 = 5;

#[derive(Clone, Debug, PartialEq)]
pub enum Phase {
    /// This process has only the object to go by.
    Recovered,
    Suspended,
    /// The hook equals the spec. The count is `None` until this process has read the list.
    InSync {
        checks_since_list: Option<u8>,
        /// Counts checks round, from 0 to below [`CHECKS_PER_HOOK_WHEN_SHARING`].
        check_counter: u8,
    },
    /// The hook equals the spec, and an earlier place is still on record. Only a problem there holds Ready back.
    Moving {
        since: Timestamp,
        error: Option<SyncError>,
    },
    Failing(SyncError),
    /// The object changed under the last pass, so there is nothing to say of it yet.
    Interrupted,
    /// The API server did not take the record of this place. That is tried again before GitLab is called again.
    Recording(Box<Placement>, Option<SyncError>),
    /// The object is deleted, and its hook cannot be removed yet.
    Deleting(SyncError),
    /// The object is deleted and done with GitLab. The API server did not take the removal of the finalizer.
    Releasing(Option<SyncError>),
}

impl Phase {
    pub const RESUMED: Self = Self::InSync { checks_since_list: None, check_counter: 0 };

    pub fn error(&self) -> Option<&SyncError> {
        match self {
            Self::Failing(error) | Self::Deleting(error) => Some(error),
            Self::Moving { error, .. } | Self::Recording(_, error) | Self::Releasing(error) => error.as_ref(),
            Self::Recovered | Self::Suspended | Self::InSync { .. } | Self::Interrupted => None,
        }
    }

    /// Whether a conflict ended the last pass, which calls for another and is nothing to report.
    pub fn is_interrupted(&self) -> bool {
        matches!(self, Self::Interrupted | Self::Recording(_, None) | Self::Releasing(None))
    }

    /// Only a write shows that a hook's variables differ. A check does not make the same one again.
    pub fn repeated_adoption_error(&self, plan: &Plan, options: SyncOptions) -> Option<SyncError> {
        let refusal = delivers_elsewhere(plan.action.hook_id().filter(|_| plan.adopts && options.is_routine())?);
        (self.error() == Some(&refusal)).then_some(refusal)
    }

    /// After a visit that found or made the hook right, and left no other place on record.
    pub fn in_sync_after(&self, options: SyncOptions) -> Self {
        let (since_list, check_counter) = match *self {
            Self::InSync { checks_since_list, check_counter } => (checks_since_list, check_counter),
            _ => (None, 0),
        };
        let checks = u8::from(options.is_routine());
        Self::InSync {
            checks_since_list: if options.read_mode == ReadMode::Hook {
                since_list.map(|before| before.saturating_add(checks))
            } else {
                Some(0)
            },
            check_counter: (check_counter + checks) % CHECKS_PER_HOOK_WHEN_SHARING,
        }
    }
}

/// What a pass has found out without calling GitLab.
#[derive(Clone, Copy)]
pub struct CachedInputs {
    /// A digest of the spec, its secrets and the way to GitLab, or of why they cannot be had.
    pub inputs: InputHash,
    /// Of the session. A new CA bundle or the end of an outage may cure a problem, and is no reason to check a sound hook.
    pub retry_epoch: Option<RetryEpoch>,
    /// The object has the finalizer, and the spec's place on record.
    pub is_recorded: bool,
    /// The status shows these very inputs as applied.
    pub is_applied: bool,
    /// The hook that was last applied is the one that is wanted now, whichever API token it was applied with.
    pub is_unchanged: bool,
    /// That was another token, so the mark is to be written again.
    pub has_new_api_token: bool,
    /// The status is of this spec, and is Ready or has a lasting problem.
    pub is_ready_or_stuck: bool,
    /// Somebody has asked for a check with the annotation.
    pub is_requested: bool,
    pub prunes: bool,
    /// For a check: its place among those that can share a list, if there are others.
    pub sharer_index: Option<usize>,
    /// The line of the queue that the pass came from.
    pub queue_priority: Priority,
}

impl CachedInputs {
    /// What calls for a visit when it changes.
    pub fn input_hash(&self, phase: &Phase) -> InputHash {
        let cure = phase.error().zip(self.retry_epoch).map(|(error, RetryEpoch { revision, recoveries })| {
            (revision, error.reason.may_affect_whole_connection().then_some(recoveries))
        });
        InputHash::of((self.inputs, cure))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NextAction {
    /// Carry on from an earlier process, with no call until the next check.
    Resume,
    Wait,
    /// The inputs are new and the hook that they ask for is not, as with a new API token. That can wait behind edits.
    Check,
    Sync(SyncOptions),
}

/// Making the hook equal to the spec.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SyncOptions {
    pub priority: Priority,
    pub read_mode: ReadMode,
    /// The list may be one that another hook's check has just read.
    pub shares_list: bool,
    pub resends_hidden_values: bool,
    /// Whatever was lost has landed or never will, so what this visit sees is the last word.
    pub is_past_settle_deadline: bool,
    /// Nobody has asked for anything new, so the status stays as it is if GitLab cannot be reached.
    pub can_wait: bool,
}

impl SyncOptions {
    fn is_routine(self) -> bool {
        self.priority == Priority::Routine
    }
}

pub fn decide(
    phase: &Phase,
    writes: &UnconfirmedWrites,
    schedule: &Schedule,
    cached: &CachedInputs,
    now: Now,
) -> NextAction {
    let is_settled = cached.is_applied && cached.is_recorded && !cached.is_requested && !writes.has_pending();
    let has_new_inputs = schedule.inputs() != Some(cached.input_hash(phase));
    let can_wait = !cached.is_requested
        && match phase {
            Phase::InSync { .. } => cached.is_unchanged && cached.is_recorded,
            Phase::Recovered => cached.is_ready_or_stuck,
            Phase::Failing(error) => error.reason.is_persistent() && !has_new_inputs,
            _ => false,
        };
    let priority = match (phase, schedule.due(cached.input_hash(phase), cached.queue_priority, now)) {
        (Phase::Recovered, _) if is_settled => return NextAction::Resume,
        // Somebody took the finalizer or the record away.
        (Phase::InSync { .. }, _) if !cached.is_recorded => Priority::Change,
        (Phase::InSync { .. }, Some(Priority::Change)) if can_wait && has_new_inputs => return NextAction::Check,
        (_, Some(priority)) => priority,
        (_, None) => return NextAction::Wait,
    };
    let is_past_settle_deadline = writes.is_past_deadline(now);
    let sharer_index = cached.sharer_index.filter(|_| priority == Priority::Routine && !writes.has_pending());
    let read_mode = match phase {
        _ if is_past_settle_deadline || cached.is_requested => ReadMode::Both,
        Phase::InSync { checks_since_list: Some(_), .. } if cached.has_new_api_token && can_wait => ReadMode::Hook,
        Phase::InSync { check_counter, checks_since_list: Some(_) } if let Some(sharer_index) = sharer_index => {
            read_mode_when_sharing(*check_counter, sharer_index)
        }
        Phase::InSync { checks_since_list, .. } => {
            read_mode_when_alone(*checks_since_list, priority, cached.prunes || writes.has_pending())
        }
        _ => ReadMode::Both,
    };
    // A lost edit may have landed on top of a later one, and left no trace that GitLab shows.
    let resends_hidden_values = cached.is_requested || is_past_settle_deadline && writes.may_edit();
    let shares_list = sharer_index.is_some() && read_mode == ReadMode::List;
    NextAction::Sync(SyncOptions {
        priority,
        read_mode,
        shares_list,
        resends_hidden_values,
        is_past_settle_deadline,
        can_wait,
    })
}

/// The rank staggers the reads of single hooks, so that each round costs the same.
fn read_mode_when_sharing(check_counter: u8, sharer_index: usize) -> ReadMode {
    if (usize::from(check_counter) + sharer_index + 1).is_multiple_of(CHECKS_PER_HOOK_WHEN_SHARING.into()) {
        ReadMode::Hook
    } else {
        ReadMode::List
    }
}

/// For a hook that was sound last time. One who `expects_extra_hooks` expects hooks that only the list shows.
fn read_mode_when_alone(checks_since_list: Option<u8>, priority: Priority, expects_extra_hooks: bool) -> ReadMode {
    let period = if expects_extra_hooks { CHECKS_PER_LIST_WHEN_EXPECTING_EXTRAS } else { CHECKS_PER_LIST };
    match (priority, checks_since_list) {
        (Priority::Routine, Some(checks)) if checks + 1 < period => ReadMode::Hook,
        (Priority::Routine, _) => ReadMode::List,
        (Priority::Change, Some(_)) if !expects_extra_hooks => ReadMode::Hook,
        (Priority::Change, _) => ReadMode::Both,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::controller::hash::ConfigRevision;
    use crate::engine::Reason;

    const QUIET: CachedInputs = CachedInputs {
        inputs: InputHash(1),
        retry_epoch: Some(RetryEpoch { revision: ConfigRevision(1), recoveries: 0 }),
        is_unchanged: true,
        has_new_api_token: false,
        is_ready_or_stuck: true,
        is_recorded: true,
        is_applied: true,
        is_requested: false,
        prunes: false,
        sharer_index: None,
        queue_priority: Priority::Routine,
    };
    const EDITED: CachedInputs = CachedInputs {
        inputs: InputHash(2),
        is_applied: false,
        is_unchanged: false,
        is_ready_or_stuck: false,
        ..QUIET
    };
    const NEW_TOKEN: CachedInputs =
        CachedInputs { inputs: InputHash(2), is_applied: false, has_new_api_token: true, ..QUIET };
    const NEW_CA: CachedInputs =
        CachedInputs { retry_epoch: Some(RetryEpoch { revision: ConfigRevision(2), recoveries: 0 }), ..QUIET };
    const BACK_UP: CachedInputs =
        CachedInputs { retry_epoch: Some(RetryEpoch { revision: ConfigRevision(1), recoveries: 1 }), ..QUIET };
    /// Seconds. The next check is due at 100, and lost writes are in doubt until 200.
    const EARLY: u64 = 0;
    const DUE: u64 = 100;
    const SETTLE_DEADLINE: u64 = 200;

    fn checked(checks: u8) -> Phase {
        Phase::InSync { checks_since_list: Some(checks), check_counter: checks }
    }

    fn step(phase: &Phase, writes: &UnconfirmedWrites, cached: CachedInputs, time: u64) -> String {
        let schedule = Schedule::Idle { inputs: QUIET.input_hash(phase), until: Now::at(DUE).instant };
        let schedule = if *phase == Phase::Recovered { Schedule::Due } else { schedule };
        match decide(phase, writes, &schedule, &cached, Now::at(time)) {
            NextAction::Sync(SyncOptions { priority, read_mode, resends_hidden_values: true, .. }) => {
                format!("{priority:?} {read_mode:?} resend")
            }
            NextAction::Sync(SyncOptions { shares_list: true, .. }) => "shared list".into(),
            NextAction::Sync(SyncOptions { priority, read_mode, .. }) => format!("{priority:?} {read_mode:?}"),
            other => format!("{other:?}"),
        }
    }

    #[test]
    fn gitlab_is_called_only_when_there_is_a_reason_and_no_more_closely_than_needed() {
        let resumed = Phase::RESUMED;
        let failing = Phase::Failing(Reason::Conflict.because(""));
        for (case, phase, cached, time, expected) in [
            ("a restart", Phase::Recovered, QUIET, EARLY, "Resume"),
            ("a restart after an edit", Phase::Recovered, EDITED, EARLY, "Change Both"),
            ("the first check after a restart", resumed.clone(), QUIET, DUE, "Routine List"),
            ("the first edit after a restart", resumed, EDITED, EARLY, "Change Both"),
            ("a trigger that changes nothing", checked(0), QUIET, EARLY, "Wait"),
            (
                "the same, with a check overdue",
                checked(0),
                CachedInputs { queue_priority: Priority::Change, ..QUIET },
                DUE,
                "Wait",
            ),
            ("a check", checked(2), QUIET, DUE, "Routine Hook"),
            ("every fourth check", checked(3), QUIET, DUE, "Routine List"),
            (
                "every second check, when pruning",
                checked(1),
                CachedInputs { prunes: true, ..QUIET },
                DUE,
                "Routine List",
            ),
            ("a check in company", checked(2), CachedInputs { sharer_index: Some(0), ..QUIET }, DUE, "shared list"),
            ("every fifth of those", checked(2), CachedInputs { sharer_index: Some(2), ..QUIET }, DUE, "Routine Hook"),
            ("an edit", checked(3), EDITED, EARLY, "Change Hook"),
            (
                "an edit that may turn pruning on",
                checked(0),
                CachedInputs { prunes: true, ..EDITED },
                EARLY,
                "Change Both",
            ),
            ("a request", checked(0), CachedInputs { is_requested: true, ..EDITED }, EARLY, "Change Both resend"),
            (
                "the finalizer was removed",
                checked(0),
                CachedInputs { is_recorded: false, ..QUIET },
                EARLY,
                "Change Hook",
            ),
            ("a new CA bundle for a sound hook", checked(0), NEW_CA, EARLY, "Wait"),
            ("a new CA bundle for a failing one", failing.clone(), NEW_CA, EARLY, "Change Both"),
            ("a new API token", checked(0), NEW_TOKEN, EARLY, "Check"),
            (
                "an outage ends for one that waited",
                Phase::Failing(Reason::Unauthorized.because("")),
                BACK_UP,
                EARLY,
                "Change Both",
            ),
            ("and for one with trouble of its own", failing.clone(), BACK_UP, EARLY, "Wait"),
            ("a failing one waits", failing.clone(), QUIET, EARLY, "Wait"),
            ("and then takes nothing on trust", failing, QUIET, DUE, "Routine Both"),
        ] {
            assert_eq!(step(&phase, &UnconfirmedWrites::Settled, cached, time), expected, "{case}");
        }
    }

    #[test]
    fn only_a_sync_with_nothing_new_to_do_can_wait_out_an_outage() {
        let [stalled, unreached] =
            [Reason::Conflict, Reason::GitLabUnavailable].map(|reason| Phase::Failing(reason.because("")));
        for (case, phase, cached, expected) in [
            ("a check", checked(0), QUIET, true),
            ("an edit", checked(0), EDITED, false),
            ("a request", checked(0), CachedInputs { is_requested: true, ..QUIET }, false),
            ("a restart with a new API token", Phase::Recovered, NEW_TOKEN, true),
            ("a restart after an edit", Phase::Recovered, EDITED, false),
            ("another look at a conflict", stalled.clone(), QUIET, true),
            ("an edit to end it", stalled, EDITED, false),
            ("a retry", unreached, QUIET, false),
        ] {
            let schedule = Schedule::Idle { inputs: QUIET.input_hash(&phase), until: Now::at(DUE).instant };
            let step = decide(&phase, &UnconfirmedWrites::Settled, &schedule, &cached, Now::at(DUE));
            assert!(
                matches!(step, NextAction::Sync(SyncOptions { can_wait, .. }) if can_wait == expected),
                "{case}: {step:?}"
            );
        }
    }

    #[test]
    fn unconfirmed_writes_are_checked_for_until_they_cannot_land() {
        let lost = |creates, edits| UnconfirmedWrites::Pending { until: Now::at(SETTLE_DEADLINE).wall, creates, edits };
        for (case, phase, writes, time, expected) in [
            ("a restart", Phase::Recovered, lost(1, false), EARLY, "Change Both"),
            ("every second check", checked(1), lost(1, false), DUE, "Routine List"),
            ("the last look for a create", checked(0), lost(1, false), SETTLE_DEADLINE, "Routine Both"),
            ("the last look for an edit", checked(0), lost(0, true), SETTLE_DEADLINE, "Routine Both resend"),
        ] {
            assert_eq!(step(&phase, &writes, QUIET, time), expected, "{case}");
        }
    }
}
