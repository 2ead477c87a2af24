//! Tracks the writes to GitLab that got no clear answer, and so can still take effect. The *settle deadline* of such a
//! write is the time by which it has either taken effect or never will.
//!
//! A process can die with a write in flight, so the object records beforehand that there may be one. For the first
//! create or adoption on a project or group, that record costs no extra request: the `glhook.dev/placements` annotation
//! has an entry for it, and the status names no hook there. For any other [`JournaledWrite`], it is
//! `status.pendingWrites`. A process that finds either record syncs once more after the settle deadline, and holds up a
//! deletion until then.

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;

use super::placements;
use crate::api::{PendingWrites, Placement};
use crate::controller::cache::Webhook;
use crate::controller::injected_io::Now;
use crate::engine::{JournaledWrite, next_whole_second};
use crate::gitlab::WriteResults;

/// `UnconfirmedWrites` says which of one object's writes to GitLab can still take effect. In each variant, `until` is
/// the time by which they have either taken effect or never will. The value changes only through [`Self::after`].
#[derive(Clone, Debug, PartialEq)]
pub enum UnconfirmedWrites {
    /// No write was ever sent for the object, or GitLab has refused them all, so there is no hook to remove.
    NeverWritten,
    /// Every write so far has either taken effect or never will.
    Settled,
    /// The previous operator process stopped before it had finished syncing the object, and may have sent a write that
    /// it did not record. That write cannot be a create, because creates are always recorded first. So it is enough to
    /// sync once more at `until`, when the write has either taken effect or never will.
    RecheckAfterRestart { until: Timestamp },
    /// Exactly one create is unanswered, and it went to a project or group that had no hook of this object. Finding
    /// such a hook there proves that the create has taken effect.
    FirstCreatePending { until: Timestamp, place: Box<Placement> },
    /// Some writes are unanswered: this many creates, and any number of edits if `edits` is true. If there are no
    /// creates and no edits, the unanswered write is a delete.
    Pending { until: Timestamp, creates: i32, edits: bool },
}

/// A `WriteEvent` is something that a reconcile has done or learnt, and that affects which writes to GitLab can still
/// take effect.
#[derive(Clone, Debug)]
pub enum WriteEvent<'a> {
    /// This process has just created the object as a Set's child, so nothing has been sent to GitLab for it, although
    /// its `glhook.dev/placements` annotation already lists its project as one where it may have a hook.
    CreatedBySet,
    /// Since the last reconcile, another operator process has recorded on the object that these writes to GitLab may be
    /// in flight. That process is an earlier leader, or the shard that was responsible for the object before.
    RecordedByOther(UnconfirmedWrites),
    /// This process is about to sync the object for the first time, and the object's status does not show that its hook
    /// is up to date.
    FirstSync { has_placements: bool },
    /// GitLab has no hook of this object on the project, group or instance that the spec names.
    NoHookFound { has_placements: bool },
    /// GitLab has a hook of this object on the project, group or instance `place`.
    HookFound { place: &'a Placement, was_in_status: bool },
    /// The planned writes were sent to GitLab. `empty_place` is the project or group that they went to, if it had no
    /// hook of this object.
    PlanSent { results: WriteResults, empty_place: Option<&'a Placement> },
    /// Requests were sent to remove the object's hooks from a project or group, because the spec now puts the hook
    /// somewhere else or the object is being deleted.
    RemovalSent { results: WriteResults, is_move: bool },
    /// The hook was found or made equal to the spec.
    Synced { began_after_deadline: bool },
}

/// Returns the time by which a write that is sent `now` has either taken effect or never will. The time is rounded up
/// to a whole second, because a timestamp in a status has no fractions.
pub fn settle_deadline(now: Now, settling_time: Duration) -> Timestamp {
    next_whole_second(now.wall + settling_time)
}

impl UnconfirmedWrites {
    /// Returns the writes that another process may have left in flight, judging by the object alone. Those are the
    /// writes in `status.pendingWrites`, and one create for each project or group that the `glhook.dev/placements`
    /// annotation lists and where the status names no hook.
    pub fn recover(webhook: &Webhook, settle_deadline: Timestamp) -> Self {
        let mut writes = Self::Settled;
        if let Some(pending) = &webhook.status.pending_writes {
            // The status says until when its pending writes may still take effect. They have already been sent, so they
            // cannot stay in flight for longer than a write that is sent now, and that time is capped accordingly.
            let until = pending.until.0.min(settle_deadline);
            writes = writes.merge(Self::Pending { until, creates: pending.creates, edits: pending.edits });
        }
        for place in webhook.recorded_placements() {
            if placements::known_hook(&webhook.status, &place).is_none() {
                writes = writes.merge(Self::FirstCreatePending { until: settle_deadline, place: place.into() });
            }
        }
        writes
    }

    /// Returns a state that covers the unconfirmed writes of both `self` and `other`.
    fn merge(self, other: Self) -> Self {
        match (self.pending(), other.pending()) {
            (Some(one), Some(two)) => Self::Pending {
                until: one.until.0.max(two.until.0),
                creates: one.creates.saturating_add(two.creates),
                edits: one.edits || two.edits,
            },
            (None, None) if other.deadline() > self.deadline() => other,
            (None, None) if self == Self::NeverWritten => other,
            (None, Some(_)) => other,
            (_, None) => self,
        }
    }

    /// Returns the time by which every unanswered write has either taken effect or never will, and at which one more
    /// sync is due. Returns `None` if no write can still take effect.
    pub fn deadline(&self) -> Option<Timestamp> {
        match *self {
            Self::NeverWritten | Self::Settled => None,
            Self::RecheckAfterRestart { until }
            | Self::FirstCreatePending { until, .. }
            | Self::Pending { until, .. } => Some(until),
        }
    }

    /// Returns the value for `status.pendingWrites`, which carries the unanswered writes across a restart.
    pub fn pending(&self) -> Option<PendingWrites> {
        match *self {
            Self::NeverWritten | Self::Settled | Self::RecheckAfterRestart { .. } => None,
            Self::FirstCreatePending { until, .. } => {
                Some(PendingWrites { until: Time(until), creates: 1, edits: false })
            }
            Self::Pending { until, creates, edits } => Some(PendingWrites { until: Time(until), creates, edits }),
        }
    }

    pub fn has_pending(&self) -> bool {
        self.pending().is_some()
    }

    pub fn is_past_deadline(&self, now: Now) -> bool {
        self.deadline().is_some_and(|deadline| deadline <= now.wall)
    }

    /// Returns true if an edit of a hook is among the unanswered writes.
    pub fn may_edit(&self) -> bool {
        self.pending().is_some_and(|pending| pending.edits)
    }

    /// Returns true if an unanswered write could still leave a hook of this object on a project or group from which its
    /// hooks have just been removed. A create always could. An edit writes the ownership mark into the hook's
    /// description, so it could too, unless its hook has been deleted.
    pub fn may_leave_a_hook(&self, is_hook_deleted: bool) -> bool {
        self.pending().is_some_and(|pending| pending.creates > 0 || (pending.edits && !is_hook_deleted))
    }

    /// Returns what `status.pendingWrites` must say before `write` is sent.
    ///
    /// Returns `None` for the first create or adoption on a project or group where the status names no hook, if no
    /// other write is unanswered. The annotation that lists where the object may have a hook already tells a later
    /// process that such a write may be in flight.
    pub fn pending_before_sending(
        &self,
        write: JournaledWrite,
        is_first_at_unconfirmed_place: bool,
        settle_deadline: Timestamp,
    ) -> Option<PendingWrites> {
        if write != JournaledWrite::SetKey && is_first_at_unconfirmed_place && !self.has_pending() {
            return None;
        }
        let is_create = write == JournaledWrite::Create;
        let intended = Self::Pending { until: settle_deadline, creates: i32::from(is_create), edits: !is_create };
        self.clone().merge(intended).pending()
    }

    /// Returns which writes to GitLab can still take effect after `event`. This function is the only way in which that
    /// state changes.
    ///
    /// `settle_deadline` is the time by which a write that is sent now has either taken effect or never will.
    pub fn after(self, event: WriteEvent, settle_deadline: Timestamp) -> Self {
        match event {
            WriteEvent::CreatedBySet => Self::NeverWritten,
            WriteEvent::RecordedByOther(recorded) => self.merge(recorded),
            WriteEvent::FirstSync { has_placements: true } if self != Self::NeverWritten => {
                self.merge(Self::RecheckAfterRestart { until: settle_deadline })
            }
            WriteEvent::FirstSync { .. } => self,
            WriteEvent::NoHookFound { has_placements: false } => Self::NeverWritten,
            WriteEvent::NoHookFound { has_placements: true } => self,
            WriteEvent::HookFound { place, was_in_status: false } => self.after_finding_a_hook(place),
            WriteEvent::HookFound { was_in_status: true, .. } => self,
            WriteEvent::PlanSent { results, empty_place } => self.after_sending(results, empty_place, settle_deadline),
            WriteEvent::RemovalSent { results, is_move: true } => self.after_sending(results, None, settle_deadline),
            // An unanswered DELETE is not tracked for a deleted object. The deletion is retried until the hook is seen
            // to be gone, and the object wants no hook afterwards, so a late DELETE can do no harm.
            WriteEvent::RemovalSent { is_move: false, .. } => self,
            WriteEvent::Synced { began_after_deadline: true } => Self::Settled,
            WriteEvent::Synced { began_after_deadline: false } => self,
        }
    }

    /// Adds the writes in `results` that got no answer. `empty_place` is the project or group that they went to, if it
    /// had no hook of this object.
    fn after_sending(self, results: WriteResults, empty_place: Option<&Placement>, until: Timestamp) -> Self {
        let sent = match empty_place {
            Some(place) if results.unconfirmed_create => {
                Self::FirstCreatePending { until, place: place.clone().into() }
            }
            _ if results.unconfirmed_create || results.unconfirmed_edit || results.unconfirmed_delete => {
                Self::Pending { until, creates: i32::from(results.unconfirmed_create), edits: results.unconfirmed_edit }
            }
            _ if results.any => Self::Settled,
            _ => return self,
        };
        let earlier = match self {
            // One create got no answer, and a second has now succeeded. A hook that is found from now on may come from
            // the second, so finding one no longer proves that the first has taken effect.
            Self::FirstCreatePending { until, .. } if results.created => {
                Self::Pending { until, creates: 1, edits: false }
            }
            earlier => earlier,
        };
        earlier.merge(sent)
    }

    /// Returns which writes can still take effect after GitLab has shown a hook of this object that the status did not
    /// name.
    fn after_finding_a_hook(self, found_at: &Placement) -> Self {
        match self {
            Self::FirstCreatePending { place, .. } if place.is_same_place(found_at) => Self::Settled,
            Self::NeverWritten => Self::Settled,
            other => other,
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::controller::cache::from_json;

    fn place(reference: &str) -> Value {
        json!({"connection": "GitLabConnection/default", "gitlabUrl": "https://a.test", "reference": reference})
    }

    /// Returns the time that is this many seconds into a test, as a status holds it.
    fn at(seconds: u64) -> Time {
        Time(Now::at(seconds).wall)
    }

    #[test]
    fn a_new_process_assumes_that_every_write_which_the_object_records_is_pending() {
        let at_a = json!({"hookId": 1, "placement": place("a")});
        let pending = json!({"until": Now::at(30).wall, "creates": 1, "edits": true});
        let with_pending = json!({"hookId": 1, "placement": place("a"), "pendingWrites": pending});
        for (case, recorded, status, expected) in [
            ("never placed", vec![], json!({}), None),
            ("in sync", vec!["a"], at_a.clone(), None),
            (
                "died in the first create",
                vec!["a"],
                json!({}),
                Some(PendingWrites { until: at(90), creates: 1, edits: false }),
            ),
            ("died in a move", vec!["a", "b"], at_a, Some(PendingWrites { until: at(90), creates: 1, edits: false })),
            (
                "died in a replacement",
                vec!["a"],
                with_pending.clone(),
                Some(PendingWrites { until: at(30), creates: 1, edits: true }),
            ),
            ("both", vec!["a", "b"], with_pending, Some(PendingWrites { until: at(90), creates: 2, edits: true })),
        ] {
            let record = Value::from_iter(recorded.into_iter().map(place)).to_string();
            let webhook =
                from_json(json!({"metadata": {"annotations": {crate::api::PLACEMENTS: record}}, "status": status}));
            assert_eq!(UnconfirmedWrites::recover(&webhook, Now::at(90).wall).pending(), expected, "{case}");
        }
    }

    #[test]
    fn only_a_first_create_or_adoption_needs_no_status_write_before_it() {
        struct Case {
            writes: UnconfirmedWrites,
            write: JournaledWrite,
            is_first: bool,
            expected: Option<PendingWrites>,
        }
        let settle_deadline = Now::at(90).wall;
        let pending_create = UnconfirmedWrites::Pending { until: Now::at(30).wall, creates: 1, edits: false };
        let cases = [
            Case {
                writes: UnconfirmedWrites::NeverWritten,
                write: JournaledWrite::Create,
                is_first: true,
                expected: None,
            },
            Case {
                writes: UnconfirmedWrites::Settled,
                write: JournaledWrite::Create,
                is_first: false,
                expected: Some(PendingWrites { until: at(90), creates: 1, edits: false }),
            },
            Case {
                writes: UnconfirmedWrites::NeverWritten,
                write: JournaledWrite::Mark,
                is_first: true,
                expected: None,
            },
            Case {
                writes: UnconfirmedWrites::Settled,
                write: JournaledWrite::Mark,
                is_first: false,
                expected: Some(PendingWrites { until: at(90), creates: 0, edits: true }),
            },
            Case {
                writes: UnconfirmedWrites::Settled,
                write: JournaledWrite::SetKey,
                is_first: false,
                expected: Some(PendingWrites { until: at(90), creates: 0, edits: true }),
            },
            Case {
                writes: pending_create,
                write: JournaledWrite::Create,
                is_first: true,
                expected: Some(PendingWrites { until: at(90), creates: 2, edits: false }),
            },
        ];
        for Case { writes, write, is_first, expected } in cases {
            assert_eq!(
                writes.pending_before_sending(write, is_first, settle_deadline),
                expected,
                "{writes:?} {write:?}"
            );
        }
    }

    #[test]
    fn a_found_hook_settles_only_the_one_create_that_can_have_made_it() {
        struct Case<'a> {
            case: &'static str,
            sent: Vec<(WriteResults, Option<&'a Placement>)>,
            found_at: &'a Placement,
            is_settled: bool,
        }
        let [here, there]: [Placement; 2] = ["a", "b"].map(|name| serde_json::from_value(place(name)).unwrap());
        let unanswered = WriteResults { any: true, unconfirmed_create: true, ..Default::default() };
        let created = WriteResults { any: true, created: true, ..Default::default() };
        let cases = [
            Case { case: "one create", sent: vec![(unanswered, Some(&here))], found_at: &here, is_settled: true },
            Case {
                case: "found elsewhere",
                sent: vec![(unanswered, Some(&here))],
                found_at: &there,
                is_settled: false,
            },
            Case {
                case: "two creates",
                sent: vec![(unanswered, Some(&here)), (unanswered, Some(&here))],
                found_at: &here,
                is_settled: false,
            },
            Case {
                case: "a second create worked",
                sent: vec![(unanswered, Some(&here)), (created, Some(&here))],
                found_at: &here,
                is_settled: false,
            },
            Case { case: "a replacement", sent: vec![(unanswered, None)], found_at: &here, is_settled: false },
        ];
        for Case { case, sent, found_at, is_settled } in cases {
            let mut writes = UnconfirmedWrites::NeverWritten;
            for (results, empty_place) in sent {
                writes = writes.after(WriteEvent::PlanSent { results, empty_place }, Now::at(90).wall);
            }
            writes = writes.after(WriteEvent::HookFound { place: found_at, was_in_status: false }, Now::at(90).wall);
            assert_eq!(writes == UnconfirmedWrites::Settled, is_settled, "{case}");
        }
    }

    #[test]
    fn each_event_changes_the_state_only_under_its_condition() {
        use UnconfirmedWrites::*;
        use WriteEvent::*;
        struct Case<'a> {
            before: UnconfirmedWrites,
            event: WriteEvent<'a>,
            after: UnconfirmedWrites,
        }
        let [here, there]: &[Placement; 2] = &["a", "b"].map(|name| serde_json::from_value(place(name)).unwrap());
        let [earlier, deadline] = [30, 90].map(|seconds| Now::at(seconds).wall);
        let pending_edit = || Pending { until: earlier, creates: 0, edits: true };
        let first_create = |until| FirstCreatePending { until, place: here.clone().into() };
        let refused = WriteResults::default();
        let answered = WriteResults { any: true, ..refused };
        let sent = |results| PlanSent { results, empty_place: None };
        let sent_to_empty = |results| PlanSent { results, empty_place: Some(here) };
        let no_reply_to_create = WriteResults { unconfirmed_create: true, ..answered };
        let no_reply_to_delete = WriteResults { unconfirmed_delete: true, ..answered };
        for Case { before, event, after } in [
            Case { before: first_create(earlier), event: CreatedBySet, after: NeverWritten },
            Case { before: NeverWritten, event: RecordedByOther(Settled), after: Settled },
            Case {
                before: pending_edit(),
                event: RecordedByOther(first_create(deadline)),
                after: Pending { until: deadline, creates: 1, edits: true },
            },
            Case {
                before: Settled,
                event: FirstSync { has_placements: true },
                after: RecheckAfterRestart { until: deadline },
            },
            Case { before: Settled, event: FirstSync { has_placements: false }, after: Settled },
            Case { before: NeverWritten, event: FirstSync { has_placements: true }, after: NeverWritten },
            Case { before: pending_edit(), event: FirstSync { has_placements: true }, after: pending_edit() },
            Case { before: Settled, event: NoHookFound { has_placements: false }, after: NeverWritten },
            Case { before: pending_edit(), event: NoHookFound { has_placements: true }, after: pending_edit() },
            Case { before: NeverWritten, event: HookFound { place: here, was_in_status: false }, after: Settled },
            Case {
                before: first_create(earlier),
                event: HookFound { place: here, was_in_status: false },
                after: Settled,
            },
            Case {
                before: first_create(earlier),
                event: HookFound { place: here, was_in_status: true },
                after: first_create(earlier),
            },
            Case {
                before: first_create(earlier),
                event: HookFound { place: there, was_in_status: false },
                after: first_create(earlier),
            },
            Case { before: NeverWritten, event: sent_to_empty(refused), after: NeverWritten },
            Case { before: NeverWritten, event: sent_to_empty(answered), after: Settled },
            Case { before: NeverWritten, event: sent_to_empty(no_reply_to_create), after: first_create(deadline) },
            Case {
                before: Settled,
                event: sent(no_reply_to_create),
                after: Pending { until: deadline, creates: 1, edits: false },
            },
            Case {
                before: Settled,
                event: sent(WriteResults { unconfirmed_edit: true, ..answered }),
                after: Pending { until: deadline, creates: 0, edits: true },
            },
            Case { before: pending_edit(), event: sent(answered), after: pending_edit() },
            Case {
                before: first_create(earlier),
                event: sent_to_empty(WriteResults { created: true, ..answered }),
                after: Pending { until: earlier, creates: 1, edits: false },
            },
            Case {
                before: Settled,
                event: RemovalSent { results: no_reply_to_delete, is_move: true },
                after: Pending { until: deadline, creates: 0, edits: false },
            },
            Case {
                before: Settled,
                event: RemovalSent { results: no_reply_to_delete, is_move: false },
                after: Settled,
            },
            Case { before: pending_edit(), event: Synced { began_after_deadline: false }, after: pending_edit() },
            Case { before: pending_edit(), event: Synced { began_after_deadline: true }, after: Settled },
        ] {
            assert_eq!(before.clone().after(event.clone(), deadline), after, "{before:?} and then {event:?}");
        }
    }
}
