//! What one pass over a webhook leaves for the next.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;

use crate::api::{PLACEMENTS, PendingWrites, WebhookStatus};
use crate::controller::object::Webhook;
use crate::controller::pace::Pace;
use crate::controller::session::Session;
use crate::engine::{Look, Problem};
use crate::gitlab::Writes;

/// One routine check in so many reads the list, which shows twins, and not the hook, which shows its keys.
const CHECKS_PER_SURVEY: u8 = 4;

/// Losing it is safe: [`Memory::recover`] assumes the worst that the object leaves open.
pub struct Memory {
    pub(super) uid: String,
    pub(super) just_recovered: bool,
    pub(super) pace: Pace,
    /// The status, less its conditions.
    pub(super) facts: WebhookStatus,
    pub(super) problem: Option<Problem>,
    pub(super) doubt: Option<Doubt>,
    /// The last sessions that worked, for a deletion that finds the Secret or the connection gone.
    pub(super) credentials: Vec<Arc<Session>>,
    /// The revision of the session that the last pass had.
    pub(super) last_revision: Option<u64>,
    /// GitLab refused every write that there has ever been.
    pub(super) never_wrote: bool,
    /// Since when a hook at an earlier placement has been out of reach.
    pub(super) stranded_since: Option<Timestamp>,
    /// The path that a look-up last found, granted or not, and the reference that it was for.
    pub(super) sighting: Option<(String, String)>,
    /// `None` until this process has read the list.
    checks_since_survey: Option<u8>,
}

/// Writes that got no clear answer, and so can still take effect.
pub(super) struct Doubt {
    pub until: Timestamp,
    pub creates: i32,
    pub edits: bool,
    /// Nothing is known to be lost; only, the last process stopped with work undone.
    suspected: bool,
}

impl Memory {
    pub fn recover(object: &Webhook, settling_time: Duration) -> Self {
        let facts = WebhookStatus { conditions: Vec::new(), ..object.status.clone() };
        // Deletion counts as a generation of its own.
        let unreported = facts.observed_generation < object.generation() - i64::from(object.is_deleting());
        let suspected = unreported && object.annotation(PLACEMENTS).is_some();
        let latest = in_whole_seconds_from_now(settling_time);
        let doubt = match (&facts.pending_writes, suspected) {
            (None, false) => None,
            (None, true) => Some(Doubt { until: latest, creates: 1, edits: false, suspected }),
            (Some(PendingWrites { until, creates, edits }), _) => {
                let until = if suspected { latest } else { until.0.min(latest) };
                Some(Doubt {
                    until,
                    creates: creates.saturating_add(suspected.into()),
                    edits: *edits,
                    suspected: false,
                })
            }
        };
        Self {
            uid: object.uid().into(),
            just_recovered: true,
            pace: Pace::default(),
            facts,
            problem: None,
            doubt,
            last_revision: None,
            credentials: Vec::new(),
            never_wrote: false,
            stranded_since: None,
            sighting: None,
            checks_since_survey: None,
        }
    }

    pub(super) fn remember(&mut self, session: &Arc<Session>) {
        let same = |other: &Arc<Session>| {
            other.connection == session.connection && other.client.address() == session.client.address()
        };
        self.credentials.retain(|other| !same(other));
        self.credentials.reserve_exact(1);
        self.credentials.push(session.clone());
    }

    /// Only a routine check of a hook that was sound last time may take anything on trust.
    pub(super) fn next_look(&mut self, routine: bool, prunes: bool) -> Look {
        let period = if prunes || self.doubt.is_some() { 2 } else { CHECKS_PER_SURVEY };
        let checks = self.checks_since_survey.map(|checks| checks.saturating_add(routine.into()));
        // A change may be the one that turns pruning on.
        let skips_list = |checks: &u8| *checks < period && (routine || !prunes && self.doubt.is_none());
        let is_sound = self.problem.is_none() && !self.doubt_is_over();
        let checks = checks.filter(skips_list).filter(|_| is_sound);
        self.checks_since_survey = Some(checks.unwrap_or_default());
        match checks {
            Some(_) => Look::Hook,
            None if routine && is_sound => Look::List,
            None => Look::Both,
        }
    }

    pub(super) fn note_writes(&mut self, writes: Writes, settling_time: Duration) {
        self.never_wrote &= !writes.any;
        if writes.lost_create || writes.lost_edit {
            let (creates, edits) = self.doubt.as_ref().map_or((0, false), |doubt| (doubt.creates, doubt.edits));
            self.doubt = Some(Doubt {
                until: in_whole_seconds_from_now(settling_time),
                creates: creates.saturating_add(writes.lost_create.into()),
                edits: edits || writes.lost_edit,
                suspected: false,
            });
        }
    }

    /// Whatever was lost has landed or never will, so the next look is conclusive.
    pub(super) fn doubt_is_over(&self) -> bool {
        self.doubt.as_ref().is_some_and(|doubt| doubt.until <= crate::controller::seams::now())
    }

    /// For the status, so that a restart does not forget them.
    pub(super) fn pending_writes(&self) -> Option<PendingWrites> {
        let doubt = self.doubt.as_ref().filter(|doubt| !doubt.suspected)?;
        Some(PendingWrites { until: Time(doubt.until), creates: doubt.creates, edits: doubt.edits })
    }

    pub(super) fn awaits_create(&self) -> bool {
        self.doubt.as_ref().is_some_and(|doubt| doubt.creates > 0)
    }

    /// After a pass that needed no create. If it `found` a hook that we did not know of, that was the lost one.
    pub(super) fn account_for_create(&mut self, found: bool) {
        if let Some(doubt) = self.doubt.as_mut().filter(|doubt| doubt.creates == 1 && (found || doubt.suspected)) {
            doubt.creates = 0;
        }
        self.doubt.take_if(|doubt| doubt.creates == 0 && !doubt.edits);
    }
}

/// Rounded up, as a status holds no fractions.
fn in_whole_seconds_from_now(time: Duration) -> Timestamp {
    Timestamp::from_second((crate::controller::seams::now() + time).as_second() + 1).unwrap_or(Timestamp::MAX)
}
