//! Writes to GitLab that got no clear answer, and so can still take effect.
//!
//! A process can die with a write in flight, so the object says beforehand that one may be. For a first create or adoption, that
//! is the record of a place which the status does not confirm, and costs nothing. For any other [`JournaledWrite`], it is
//! `status.pendingWrites`. Whoever finds either looks once more when the write can no longer land, and holds a deletion
//! until then.

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;

use super::placements;
use crate::api::{PendingWrites, Placement};
use crate::controller::cache::Webhook;
use crate::controller::environment::Now;
use crate::engine::JournaledWrite;
use crate::gitlab::WriteResults;

#[derive(Clone, Debug, PartialEq)]
pub enum UnconfirmedWrites {
    /// GitLab has refused every write that there has ever been, so there is no hook to remove.
    NeverWritten,
    /// Each has landed or never will.
    Settled,
    /// The last process stopped with work undone. What it may have sent makes no hook, and one more look shows it.
    RecheckAfterRestart { until: Timestamp },
    /// One create, at a place that had no hook of ours. Finding one there settles it.
    FirstCreatePending { until: Timestamp, place: Box<Placement> },
    /// With no creates and no edits, it was a delete.
    Pending { until: Timestamp, creates: i32, edits: bool },
}

/// Something that a reconcile has done or learnt, and that bears on which writes can still take effect.
#[derive(Clone, Debug)]
pub enum WriteEvent<'a> {
    /// This process has just created the object as a Set's child, so nothing has been sent for it, although it has a
    /// placement.
    CreatedBySet,
    /// Another shard or an earlier leader has recorded these writes on the object since the last reconcile.
    RecordedByOther(UnconfirmedWrites),
    /// This process is about to sync the object for the first time, and its status does not show the work as done.
    FirstSync { has_placements: bool },
    /// GitLab has no hook of this object at the place that the spec names.
    NoHookFound { has_placements: bool },
    /// GitLab has a hook of this object at `place`.
    HookFound { place: &'a Placement, was_in_status: bool },
    /// A plan's requests were sent. `empty_place` is where they went, if that place had no hook of this object.
    PlanSent { results: WriteResults, empty_place: Option<&'a Placement> },
    /// Requests were sent to remove the object's hooks from a place, after a move or for a deletion.
    RemovalSent { results: WriteResults, is_move: bool },
    /// The hook was found or made equal to the spec.
    Synced { began_after_deadline: bool },
}

/// When a write that is sent now has landed or never will. Rounded up, as a status holds no fractions.
pub fn settle_deadline(now: Now, settling_time: Duration) -> Timestamp {
    Timestamp::from_second((now.wall + settling_time).as_second() + 1).unwrap_or(Timestamp::MAX)
}

impl UnconfirmedWrites {
    /// The worst that the object leaves open.
    pub fn recover(webhook: &Webhook, settle_deadline: Timestamp) -> Self {
        let mut unconfirmed = webhook.recorded_places();
        unconfirmed.retain(|place| placements::known_hook(&webhook.status, place).is_none());
        let pending = webhook.status.pending_writes.iter();
        let pending = pending.map(|lost| Self::Pending {
            until: lost.until.0.min(settle_deadline),
            creates: lost.creates,
            edits: lost.edits,
        });
        let first_creates = unconfirmed
            .into_iter()
            .map(|place| Self::FirstCreatePending { until: settle_deadline, place: place.into() });
        pending.chain(first_creates).fold(Self::Settled, Self::merge)
    }

    /// Both doubts together.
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

    /// When the last look is due.
    pub fn deadline(&self) -> Option<Timestamp> {
        match self {
            Self::NeverWritten | Self::Settled => None,
            Self::RecheckAfterRestart { until }
            | Self::FirstCreatePending { until, .. }
            | Self::Pending { until, .. } => Some(*until),
        }
    }

    /// For the status, so that a restart does not forget them.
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
        self.deadline().is_some_and(|until| until <= now.wall)
    }

    pub fn may_edit(&self) -> bool {
        self.pending().is_some_and(|pending| pending.edits)
    }

    /// Whether a marked hook could still turn up at a place that has just been cleared. An edit carries the mark, and
    /// can only be harmless if the hook that it was for `is_deleted`.
    pub fn may_leave_a_hook(&self, is_deleted: bool) -> bool {
        self.pending().is_some_and(|pending| pending.creates > 0 || pending.edits && !is_deleted)
    }

    /// What the status must say before `write` is sent; `None` if the record of the place says enough.
    pub fn pending_before_sending(
        &self,
        write: JournaledWrite,
        is_first_at_unconfirmed_place: bool,
        settle_deadline: Timestamp,
    ) -> Option<PendingWrites> {
        if write != JournaledWrite::SetKey && is_first_at_unconfirmed_place && !self.has_pending() {
            return None;
        }
        let intended = Self::Pending {
            until: settle_deadline,
            creates: (write == JournaledWrite::Create).into(),
            edits: write != JournaledWrite::Create,
        };
        self.clone().merge(intended).pending()
    }

    /// Returns the state that follows `event`. This is the only way in which the state changes.
    ///
    /// `settle_deadline` is the time by which a write that is sent now has landed or never will.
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
            // A deletion goes on until it has seen that the hook is gone, and nobody wants a hook after it. So a late
            // DELETE can do no harm.
            WriteEvent::RemovalSent { is_move: false, .. } => self,
            WriteEvent::Synced { began_after_deadline: true } => Self::Settled,
            WriteEvent::Synced { began_after_deadline: false } => self,
        }
    }

    fn after_sending(self, results: WriteResults, empty_place: Option<&Placement>, until: Timestamp) -> Self {
        let sent = match empty_place {
            Some(place) if results.lost_create => Self::FirstCreatePending { until, place: place.clone().into() },
            _ if results.lost_create || results.lost_edit || results.lost_delete => {
                Self::Pending { until, creates: results.lost_create.into(), edits: results.lost_edit }
            }
            _ if results.any => Self::Settled,
            _ => return self,
        };
        let earlier = match self {
            // A hook that is found from now on may be the one just created, so it no longer accounts for the lost one.
            Self::FirstCreatePending { until, .. } if results.created => {
                Self::Pending { until, creates: 1, edits: false }
            }
            earlier => earlier,
        };
        earlier.merge(sent)
    }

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

    /// Until when, how many creates, and whether any edits.
    fn summary(pending: Option<PendingWrites>) -> Option<(i64, i32, bool)> {
        pending
            .map(|pending| (pending.until.0.as_second() - Now::at(0).wall.as_second(), pending.creates, pending.edits))
    }

    #[test]
    fn a_new_process_assumes_that_every_write_which_the_object_records_is_pending() {
        let at_a = json!({"hookId": 1, "placement": place("a")});
        let with_intent = json!({"hookId": 1, "placement": place("a"), "pendingWrites": {"until": Now::at(30).wall, "creates": 1, "edits": true}});
        for (case, recorded, status, expected) in [
            ("never placed", vec![], json!({}), None),
            ("in sync", vec!["a"], at_a.clone(), None),
            ("died in the first create", vec!["a"], json!({}), Some((90, 1, false))),
            ("died in a move", vec!["a", "b"], at_a, Some((90, 1, false))),
            ("died in a replacement", vec!["a"], with_intent.clone(), Some((30, 1, true))),
            ("both", vec!["a", "b"], with_intent, Some((90, 2, true))),
        ] {
            let record = Value::from_iter(recorded.into_iter().map(place)).to_string();
            let webhook =
                from_json(json!({"metadata": {"annotations": {crate::api::PLACEMENTS: record}}, "status": status}));
            assert_eq!(summary(UnconfirmedWrites::recover(&webhook, Now::at(90).wall).pending()), expected, "{case}");
        }
    }

    #[test]
    fn only_a_first_create_or_adoption_needs_no_status_write_before_it() {
        let (settle_deadline, lost) =
            (Now::at(90).wall, UnconfirmedWrites::Pending { until: Now::at(30).wall, creates: 1, edits: false });
        for (writes, write, is_first, expected) in [
            (UnconfirmedWrites::NeverWritten, JournaledWrite::Create, true, None),
            (UnconfirmedWrites::Settled, JournaledWrite::Create, false, Some((90, 1, false))),
            (UnconfirmedWrites::NeverWritten, JournaledWrite::Mark, true, None),
            (UnconfirmedWrites::Settled, JournaledWrite::Mark, false, Some((90, 0, true))),
            (UnconfirmedWrites::Settled, JournaledWrite::SetKey, false, Some((90, 0, true))),
            (lost, JournaledWrite::Create, true, Some((90, 2, false))),
        ] {
            assert_eq!(
                summary(writes.pending_before_sending(write, is_first, settle_deadline)),
                expected,
                "{writes:?} {write:?}"
            );
        }
    }

    #[test]
    fn a_found_hook_settles_only_the_one_create_that_can_have_made_it() {
        let [here, there]: [Placement; 2] = ["a", "b"].map(|name| serde_json::from_value(place(name)).unwrap());
        let lost = WriteResults { any: true, lost_create: true, ..Default::default() };
        let created = WriteResults { any: true, created: true, ..Default::default() };
        for (case, made, found_at, is_settled) in [
            ("one create", vec![(lost, Some(&here))], &here, true),
            ("found elsewhere", vec![(lost, Some(&here))], &there, false),
            ("two creates", vec![(lost, Some(&here)), (lost, Some(&here))], &here, false),
            ("a second create worked", vec![(lost, Some(&here)), (created, Some(&here))], &here, false),
            ("a replacement", vec![(lost, None)], &here, false),
        ] {
            let mut writes = UnconfirmedWrites::NeverWritten;
            for (results, empty_place) in made {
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
        let lost = |until, creates, edits| Pending { until, creates, edits };
        let lost_edit = || lost(earlier, 0, true);
        let first_create = |until| FirstCreatePending { until, place: here.clone().into() };
        let refused = WriteResults::default();
        let answered = WriteResults { any: true, ..refused };
        let sent = |results| PlanSent { results, empty_place: None };
        let sent_to_empty = |results| PlanSent { results, empty_place: Some(here) };
        let no_reply_to_create = WriteResults { lost_create: true, ..answered };
        let no_reply_to_delete = WriteResults { lost_delete: true, ..answered };
        for Case { before, event, after } in [
            Case { before: first_create(earlier), event: CreatedBySet, after: NeverWritten },
            Case { before: NeverWritten, event: RecordedByOther(Settled), after: Settled },
            Case {
                before: lost_edit(),
                event: RecordedByOther(first_create(deadline)),
                after: lost(deadline, 1, true),
            },
            Case {
                before: Settled,
                event: FirstSync { has_placements: true },
                after: RecheckAfterRestart { until: deadline },
            },
            Case { before: Settled, event: FirstSync { has_placements: false }, after: Settled },
            Case { before: NeverWritten, event: FirstSync { has_placements: true }, after: NeverWritten },
            Case { before: lost_edit(), event: FirstSync { has_placements: true }, after: lost_edit() },
            Case { before: Settled, event: NoHookFound { has_placements: false }, after: NeverWritten },
            Case { before: lost_edit(), event: NoHookFound { has_placements: true }, after: lost_edit() },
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
            Case { before: Settled, event: sent(no_reply_to_create), after: lost(deadline, 1, false) },
            Case {
                before: Settled,
                event: sent(WriteResults { lost_edit: true, ..answered }),
                after: lost(deadline, 0, true),
            },
            Case { before: lost_edit(), event: sent(answered), after: lost_edit() },
            Case {
                before: first_create(earlier),
                event: sent_to_empty(WriteResults { created: true, ..answered }),
                after: lost(earlier, 1, false),
            },
            Case {
                before: Settled,
                event: RemovalSent { results: no_reply_to_delete, is_move: true },
                after: lost(deadline, 0, false),
            },
            Case {
                before: Settled,
                event: RemovalSent { results: no_reply_to_delete, is_move: false },
                after: Settled,
            },
            Case { before: lost_edit(), event: Synced { began_after_deadline: false }, after: lost_edit() },
            Case { before: lost_edit(), event: Synced { began_after_deadline: true }, after: Settled },
        ] {
            assert_eq!(before.clone().after(event.clone(), deadline), after, "{before:?} and then {event:?}");
        }
    }
}
