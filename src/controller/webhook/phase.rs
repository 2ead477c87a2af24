//! The phases of a webhook, and [`decide`], which chooses whether a reconcile calls GitLab and how much it reads.
//! `docs/architecture.md` has a diagram of the phases.
//!
//! GitLab can be read in two ways, and neither shows everything. A read of the single hook shows the names of its
//! headers and URL variables. A read of the project's list of hooks shows duplicates and unmanaged hooks. To cost only
//! one request, the periodic check for drift, called a *routine check*, makes one of the two reads, and the checks
//! alternate between them.

use jiff::Timestamp;

use super::unconfirmed_writes::UnconfirmedWrites;
use crate::api::Placement;
use crate::controller::access::RetryEpoch;
use crate::controller::change_hashes::InputHash;
use crate::controller::injected_io::Now;
use crate::controller::queue::Schedule;
use crate::engine::{Plan, ReadMode, SyncError, unverified_variables_error};
use crate::gitlab::Priority;

/// One periodic check for drift in this many reads the project's list of hooks, to find duplicates. The others read the
/// single hook, which shows its headers and URL variables.
const CHECKS_PER_LIST: u8 = 4;
/// While pruning is on or a write to GitLab is unanswered, one check for drift in this many reads the project's list of
/// hooks.
const CHECKS_PER_LIST_WHEN_EXPECTING_EXTRAS: u8 = 2;
/// Of the checks for drift that could share a read of the project's list of hooks with other webhooks, one in this many
/// reads the single hook instead, to find headers and URL variables that somebody has added.
const CHECKS_PER_HOOK_WHEN_SHARING: u8 = 5;

/// A `Phase` is the state that the last reconcile left a webhook in. It is kept in memory, and the conditions in the
/// status are derived from it.
#[derive(Clone, Debug, PartialEq)]
pub enum Phase {
    /// This process has not synced the webhook yet, and knows only what the object says.
    Recovered,
    Suspended,
    /// The hook equals the spec.
    InSync {
        /// This counts the checks for drift since the project's list of hooks was last read. It is `None` if this
        /// process has not read the list, or must read it again.
        checks_since_list: Option<u8>,
        /// This counts the checks for drift modulo [`CHECKS_PER_HOOK_WHEN_SHARING`], to tell when it is the webhook's
        /// turn to read its single hook and not the project's list.
        check_counter: u8,
    },
    /// The hook equals the spec, but a project or group that the webhook has moved away from may still have a hook too.
    /// The webhook is Ready unless the removal of that hook has failed with `error`.
    Moving {
        since: Timestamp,
        error: Option<SyncError>,
    },
    Failing(SyncError),
    /// The object changed during the last reconcile, so there is no result to report yet.
    Interrupted,
    /// The patch that records on the object which project or group its hook goes to has failed, and is retried before
    /// GitLab is called again. The error is `None` after a conflict.
    Recording(Box<Placement>, Option<SyncError>),
    /// The object is being deleted, and its hook cannot be removed yet.
    Deleting(SyncError),
    /// The object is being deleted and needs no more calls to GitLab, but the patch that removes its finalizer failed.
    /// The error is `None` after a conflict.
    Releasing(Option<SyncError>),
}

impl Phase {
    /// A newly started operator gives a webhook this phase, without calling GitLab, if the webhook's status shows that
    /// its current spec is already applied.
    pub const RESUMED: Self = Self::InSync { checks_since_list: None, check_counter: 0 };

    /// Returns the error that keeps the webhook from being Ready.
    pub fn error(&self) -> Option<&SyncError> {
        match self {
            Self::Failing(error) | Self::Deleting(error) => Some(error),
            Self::Moving { error, .. } | Self::Recording(_, error) | Self::Releasing(error) => error.as_ref(),
            Self::Recovered | Self::Suspended | Self::InSync { .. } | Self::Interrupted => None,
        }
    }

    /// Returns true if the last reconcile ended because the object had changed. It is retried, and not reported.
    pub fn is_interrupted(&self) -> bool {
        matches!(self, Self::Interrupted | Self::Recording(_, None) | Self::Releasing(None))
    }

    /// Returns the webhook's current error if a check for drift is about to repeat a failed adoption of an existing
    /// hook.
    ///
    /// GitLab hides the values of URL variables, so only a rejected write shows that an existing hook's values differ
    /// from the spec's. Without this rule, every check would send that write again.
    pub fn repeated_adoption_error(&self, plan: &Plan, options: SyncOptions) -> Option<SyncError> {
        if !plan.adopts || !options.is_routine() {
            return None;
        }
        let error = unverified_variables_error(plan.action.hook_id()?);
        if self.error() == Some(&error) { Some(error) } else { None }
    }

    /// Returns the phase that follows a sync which left the hook equal to the spec and no hook to remove from an
    /// earlier project or group.
    pub fn in_sync_after(&self, options: SyncOptions) -> Self {
        let (checks_since_list, check_counter) = match *self {
            Self::InSync { checks_since_list, check_counter } => (checks_since_list, check_counter),
            _ => (None, 0),
        };
        let new_checks = u8::from(options.is_routine());
        let checks_since_list = match options.read_mode {
            ReadMode::Hook => checks_since_list.map(|checks| checks.saturating_add(new_checks)),
            ReadMode::List | ReadMode::Both => Some(0),
        };
        Self::InSync { checks_since_list, check_counter: (check_counter + new_checks) % CHECKS_PER_HOOK_WHEN_SHARING }
    }
}

/// The `CachedInputs` are what a reconcile has found out without calling GitLab.
#[derive(Clone, Copy)]
pub struct CachedInputs {
    /// This hash covers the spec, its secret values, its connection and what that connection allows the namespace, or
    /// else the error in getting them.
    pub inputs: InputHash,
    /// The retry epoch changes when the connection gets new settings, such as a new CA bundle, or recovers from an
    /// outage. That retries a failing webhook at once, and a healthy webhook ignores it.
    pub retry_epoch: Option<RetryEpoch>,
    /// The object has the finalizer, and its annotation of where it may have a hook lists the spec's project or group.
    pub is_recorded: bool,
    /// The status is Ready, and shows that exactly this spec and these secret values were applied with the current API
    /// token.
    pub is_applied: bool,
    /// The hook that was last applied is the one that is wanted now, whichever API token it was applied with.
    pub is_unchanged: bool,
    /// The hook is unchanged, but was applied with another API token. The ownership mark in its description holds
    /// hashes of its secret values that are keyed by that token, so the mark must be written again.
    pub has_new_api_token: bool,
    /// The status is for the current spec, and is either Ready or has an error that a retry is unlikely to fix.
    pub is_ready_or_stuck: bool,
    /// A user has asked for a sync with the `reconcile-requested-at` annotation, and that request is not handled yet.
    pub is_requested: bool,
    /// The spec has `pruneUnmanaged` set.
    pub prunes: bool,
    /// The status lists hooks that were replaced and wait to be deleted. Only the project's list of hooks shows them.
    pub has_retired_hooks: bool,
    /// When several webhooks are on one project, their periodic checks for drift share one read of its list of hooks.
    /// Now and then each must read its own hook instead, and this index among those webhooks staggers when they do. It
    /// is `None` if the webhook is alone on the project, or if this reconcile is not such a check.
    pub sharer_index: Option<usize>,
    /// The work queue started this reconcile with this priority.
    pub queue_priority: Priority,
}

impl CachedInputs {
    /// Returns the hash whose change makes a sync due at once.
    ///
    /// For a failing webhook, the hash also covers what might have fixed the error: the connection's configuration,
    /// and the end of an outage if the error could have come from one.
    pub fn input_hash(&self, phase: &Phase) -> InputHash {
        let possible_fixes = match (phase.error(), self.retry_epoch) {
            (Some(error), Some(RetryEpoch { revision, recoveries })) => {
                let recoveries = error.reason.may_affect_whole_connection().then_some(recoveries);
                Some((revision, recoveries))
            }
            _ => None,
        };
        InputHash::of((self.inputs, possible_fixes))
    }
}

/// A `NextAction` is what a reconcile does about a webhook that is neither suspended nor being deleted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NextAction {
    /// An earlier operator process has already applied this spec, so GitLab is not called until the next periodic check
    /// for drift.
    Resume,
    /// Nothing is due, so GitLab is not called.
    Wait,
    /// Something that the webhook depends on has changed, such as the API token, but the desired hook has not. The
    /// reconcile only makes a check for drift due now, which waits in the queue behind real edits.
    Check,
    /// The reconcile reads the hook from GitLab and makes it equal to the spec.
    Sync(SyncOptions),
}

/// The `SyncOptions` say how one sync with GitLab is to be made.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SyncOptions {
    pub priority: Priority,
    pub read_mode: ReadMode,
    /// The sync may use a list of hooks that another webhook's check for drift has just read.
    pub shares_list: bool,
    /// The sync sends the values that GitLab never shows again, such as the token, even if they seem unchanged.
    pub resends_hidden_values: bool,
    /// Every unanswered write has either taken effect by now or never will, so what this sync reads is final.
    pub is_past_settle_deadline: bool,
    /// The object's status is still accurate and no user has asked for this sync. So if GitLab cannot be reached, the
    /// sync is postponed and no error is written to the status.
    pub can_wait: bool,
}

impl SyncOptions {
    fn is_routine(self) -> bool {
        self.priority == Priority::Routine
    }
}

/// Decides whether a reconcile calls GitLab now, and if so, with which priority and how much it reads.
pub fn decide(
    phase: &Phase,
    writes: &UnconfirmedWrites,
    schedule: &Schedule,
    cached: &CachedInputs,
    now: Now,
) -> NextAction {
    let input_hash = cached.input_hash(phase);
    let has_new_inputs = schedule.inputs() != Some(input_hash);
    let has_work_left = cached.is_requested || cached.has_retired_hooks || writes.has_pending();
    let has_nothing_to_do = cached.is_applied && cached.is_recorded && !has_work_left;
    let is_status_still_true = match phase {
        Phase::InSync { .. } => cached.is_unchanged && cached.is_recorded,
        Phase::Recovered => cached.is_ready_or_stuck,
        Phase::Failing(error) => error.reason.is_persistent() && !has_new_inputs,
        _ => false,
    };
    let can_wait = is_status_still_true && !cached.is_requested;

    let due = schedule.due(input_hash, cached.queue_priority, now);
    let priority = match (phase, due) {
        (Phase::Recovered, _) if has_nothing_to_do => return NextAction::Resume,
        // Somebody has removed the finalizer or the annotation that says where the hook is, and a sync puts them back.
        (Phase::InSync { .. }, _) if !cached.is_recorded => Priority::Change,
        (Phase::InSync { .. }, Some(Priority::Change)) if can_wait && has_new_inputs => return NextAction::Check,
        (_, Some(priority)) => priority,
        (_, None) => return NextAction::Wait,
    };

    let is_past_settle_deadline = writes.is_past_deadline(now);
    let may_share_list = priority == Priority::Routine && !writes.has_pending();
    let sharer_index = if may_share_list { cached.sharer_index } else { None };
    let read_mode = match phase {
        _ if is_past_settle_deadline || cached.is_requested => ReadMode::Both,
        // The ownership mark in the hook's description holds hashes that are keyed by the API token, so a new token
        // means a write. Any write needs a read of the single hook, which a list of hooks cannot replace.
        Phase::InSync { checks_since_list: Some(_), .. } if cached.has_new_api_token && can_wait => ReadMode::Hook,
        Phase::InSync { check_counter, checks_since_list: Some(_) } if let Some(sharer_index) = sharer_index => {
            read_mode_when_sharing(*check_counter, sharer_index)
        }
        Phase::InSync { checks_since_list, .. } => {
            let expects_extra_hooks = cached.prunes || writes.has_pending();
            read_mode_when_alone(*checks_since_list, priority, expects_extra_hooks)
        }
        _ => ReadMode::Both,
    };
    let read_mode = if cached.has_retired_hooks && read_mode == ReadMode::Hook { ReadMode::Both } else { read_mode };
    // An unanswered edit may have taken effect after a later one, and put back old secret values. GitLab does not show
    // those values, so they are sent again as soon as that edit can no longer arrive.
    let may_have_stale_values = is_past_settle_deadline && writes.may_edit();
    NextAction::Sync(SyncOptions {
        priority,
        read_mode,
        shares_list: sharer_index.is_some() && read_mode == ReadMode::List,
        resends_hidden_values: cached.is_requested || may_have_stale_values,
        is_past_settle_deadline,
        can_wait,
    })
}

/// Chooses whether a check for drift reads the webhook's own hook, or the project's list of hooks, a read that it
/// shares with the project's other webhooks. `sharer_index` staggers the reads of single hooks, so that they are spread
/// evenly over the rounds of checks and do not all fall into one.
fn read_mode_when_sharing(check_counter: u8, sharer_index: usize) -> ReadMode {
    let turn = usize::from(check_counter) + sharer_index + 1;
    if turn.is_multiple_of(CHECKS_PER_HOOK_WHEN_SHARING.into()) { ReadMode::Hook } else { ReadMode::List }
}

/// Chooses whether to read the single hook, the project's list of hooks or both, for a webhook that was in sync last
/// time and shares no list with others. The list is read more often while pruning is on or a write is unanswered,
/// because only the list shows extra hooks.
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
    use crate::controller::change_hashes::ConfigRevision;
    use crate::engine::ReadMode::{Both, Hook, List};
    use crate::engine::Reason;
    use crate::gitlab::Priority::{Change, Routine};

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
        has_retired_hooks: false,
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
    // The tests give times in seconds. The next check for drift is due at 100, and from 200 on no unanswered write to
    // GitLab can still take effect.
    const EARLY: u64 = 0;
    const DUE: u64 = 100;
    const SETTLE_DEADLINE: u64 = 200;

    fn checked(checks: u8) -> Phase {
        Phase::InSync { checks_since_list: Some(checks), check_counter: checks }
    }

    /// An `Expected` is the part of a [`NextAction`] that the table tests compare.
    #[derive(Debug, PartialEq)]
    enum Expected {
        Resume,
        Wait,
        Check,
        Sync(Priority, ReadMode),
        SyncAndResend(Priority, ReadMode),
        SyncBySharedList,
    }

    fn action(phase: &Phase, writes: &UnconfirmedWrites, cached: CachedInputs, time: u64) -> Expected {
        let schedule = match phase {
            Phase::Recovered => Schedule::Due,
            _ => Schedule::Idle { inputs: QUIET.input_hash(phase), until: Now::at(DUE).instant },
        };
        match decide(phase, writes, &schedule, &cached, Now::at(time)) {
            NextAction::Resume => Expected::Resume,
            NextAction::Wait => Expected::Wait,
            NextAction::Check => Expected::Check,
            NextAction::Sync(SyncOptions { priority, read_mode, resends_hidden_values: true, .. }) => {
                Expected::SyncAndResend(priority, read_mode)
            }
            NextAction::Sync(SyncOptions { shares_list: true, .. }) => Expected::SyncBySharedList,
            NextAction::Sync(SyncOptions { priority, read_mode, .. }) => Expected::Sync(priority, read_mode),
        }
    }

    #[test]
    fn gitlab_is_called_only_when_there_is_a_reason_and_no_more_closely_than_needed() {
        let resumed = Phase::RESUMED;
        let failing = Phase::Failing(Reason::Conflict.because(""));
        for (case, phase, cached, time, expected) in [
            ("a restart", Phase::Recovered, QUIET, EARLY, Expected::Resume),
            ("a restart after an edit", Phase::Recovered, EDITED, EARLY, Expected::Sync(Change, Both)),
            ("the first check after a restart", resumed.clone(), QUIET, DUE, Expected::Sync(Routine, List)),
            ("the first edit after a restart", resumed, EDITED, EARLY, Expected::Sync(Change, Both)),
            ("an enqueue that changes nothing", checked(0), QUIET, EARLY, Expected::Wait),
            (
                "the same, with a check overdue",
                checked(0),
                CachedInputs { queue_priority: Priority::Change, ..QUIET },
                DUE,
                Expected::Wait,
            ),
            ("a check", checked(2), QUIET, DUE, Expected::Sync(Routine, Hook)),
            ("every fourth check", checked(3), QUIET, DUE, Expected::Sync(Routine, List)),
            (
                "every second check, when pruning",
                checked(1),
                CachedInputs { prunes: true, ..QUIET },
                DUE,
                Expected::Sync(Routine, List),
            ),
            (
                "a check that can share a list",
                checked(2),
                CachedInputs { sharer_index: Some(0), ..QUIET },
                DUE,
                Expected::SyncBySharedList,
            ),
            (
                "every fifth of those",
                checked(2),
                CachedInputs { sharer_index: Some(2), ..QUIET },
                DUE,
                Expected::Sync(Routine, Hook),
            ),
            ("an edit", checked(3), EDITED, EARLY, Expected::Sync(Change, Hook)),
            (
                "an edit that may turn pruning on",
                checked(0),
                CachedInputs { prunes: true, ..EDITED },
                EARLY,
                Expected::Sync(Change, Both),
            ),
            (
                "a request",
                checked(0),
                CachedInputs { is_requested: true, ..EDITED },
                EARLY,
                Expected::SyncAndResend(Change, Both),
            ),
            (
                "the finalizer was removed",
                checked(0),
                CachedInputs { is_recorded: false, ..QUIET },
                EARLY,
                Expected::Sync(Change, Hook),
            ),
            ("a new CA bundle for a healthy hook", checked(0), NEW_CA, EARLY, Expected::Wait),
            ("a new CA bundle for a failing one", failing.clone(), NEW_CA, EARLY, Expected::Sync(Change, Both)),
            ("a new API token", checked(0), NEW_TOKEN, EARLY, Expected::Check),
            (
                "an outage ends for one that waited",
                Phase::Failing(Reason::Unauthorized.because("")),
                BACK_UP,
                EARLY,
                Expected::Sync(Change, Both),
            ),
            ("an outage ends for one with an error of its own", failing.clone(), BACK_UP, EARLY, Expected::Wait),
            ("a failing one waits", failing.clone(), QUIET, EARLY, Expected::Wait),
            ("a failing one then reads everything", failing, QUIET, DUE, Expected::Sync(Routine, Both)),
        ] {
            assert_eq!(action(&phase, &UnconfirmedWrites::Settled, cached, time), expected, "{case}");
        }
    }

    #[test]
    fn only_a_sync_with_nothing_new_to_do_can_wait_out_an_outage() {
        struct Case {
            case: &'static str,
            phase: Phase,
            cached: CachedInputs,
            can_wait: bool,
        }
        let [stalled, unreached] =
            [Reason::Conflict, Reason::GitLabUnavailable].map(|reason| Phase::Failing(reason.because("")));
        let cases = [
            Case { case: "a check", phase: checked(0), cached: QUIET, can_wait: true },
            Case { case: "an edit", phase: checked(0), cached: EDITED, can_wait: false },
            Case {
                case: "a request",
                phase: checked(0),
                cached: CachedInputs { is_requested: true, ..QUIET },
                can_wait: false,
            },
            Case { case: "a restart with a new API token", phase: Phase::Recovered, cached: NEW_TOKEN, can_wait: true },
            Case { case: "a restart after an edit", phase: Phase::Recovered, cached: EDITED, can_wait: false },
            Case { case: "another check of a conflict", phase: stalled.clone(), cached: QUIET, can_wait: true },
            Case { case: "an edit to end it", phase: stalled, cached: EDITED, can_wait: false },
            Case { case: "a retry", phase: unreached, cached: QUIET, can_wait: false },
        ];
        for Case { case, phase, cached, can_wait } in cases {
            let schedule = Schedule::Idle { inputs: QUIET.input_hash(&phase), until: Now::at(DUE).instant };
            let action = decide(&phase, &UnconfirmedWrites::Settled, &schedule, &cached, Now::at(DUE));
            assert!(matches!(action, NextAction::Sync(options) if options.can_wait == can_wait), "{case}: {action:?}");
        }
    }

    #[test]
    fn unconfirmed_writes_are_checked_for_until_they_cannot_land() {
        let until = Now::at(SETTLE_DEADLINE).wall;
        let create = UnconfirmedWrites::Pending { until, creates: 1, edits: false };
        let edit = UnconfirmedWrites::Pending { until, creates: 0, edits: true };
        for (case, phase, writes, time, expected) in [
            ("a restart", Phase::Recovered, &create, EARLY, Expected::Sync(Change, Both)),
            ("every second check", checked(1), &create, DUE, Expected::Sync(Routine, List)),
            ("the last check for a create", checked(0), &create, SETTLE_DEADLINE, Expected::Sync(Routine, Both)),
            ("the last check for an edit", checked(0), &edit, SETTLE_DEADLINE, Expected::SyncAndResend(Routine, Both)),
        ] {
            assert_eq!(action(&phase, writes, QUIET, time), expected, "{case}");
        }
    }
}
