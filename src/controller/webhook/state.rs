//! What one pass over a webhook leaves for the next.

use std::sync::Arc;

use jiff::Timestamp;
use serde_json::Value;
use tokio::time::Instant;

use super::phase::Phase;
use super::unconfirmed_writes::{UnconfirmedWrites, WriteEvent};
use crate::api::{PLACEMENTS, WebhookStatus};
use crate::controller::access::Session;
use crate::controller::cache::Webhook;
use crate::controller::cluster::StatusRetry;
use crate::controller::grants::LastSeenPath;
use crate::controller::hash::digest;
use crate::controller::queue::Schedule;

/// What is known of the hook: the status, less what is worked out anew for each report.
enum StatusDraft {
    /// As they nearly always are. The store holds the same status, so this costs no memory.
    SameAs(Arc<WebhookStatus>),
    Unreported(Box<WebhookStatus>),
}

fn draft_of(status: &WebhookStatus) -> WebhookStatus {
    WebhookStatus { observed_generation: 0, conditions: Box::default(), pending_writes: None, ..status.clone() }
}

/// A patch that takes places off the record, and has failed. While the object has that version, it may have landed unseen,
/// or may yet.
pub struct UnconfirmedRemoval {
    pub version: Option<u64>,
    pub patch: Value,
}

/// Losing it is safe: [`WebhookState::recover`] assumes the worst that the object leaves open.
pub struct WebhookState {
    pub uid: String,
    pub phase: Phase,
    /// This is private so that it changes only through [`Self::track_write_event`].
    writes: UnconfirmedWrites,
    pub unconfirmed_removal: Option<Box<UnconfirmedRemoval>>,
    pub schedule: Schedule,
    pub status_retry: StatusRetry,
    status_draft: StatusDraft,
    /// The last sessions that worked, for a deletion that finds the Secret or the connection gone.
    pub last_sessions: Vec<Arc<Session>>,
    pub last_seen_path: LastSeenPath,
    /// For a group: when GitLab was last asked whether it has the licence.
    pub licence_checked: Option<Instant>,
    /// Of what the object said of lost writes when the last pass ended.
    recorded_writes_hash: u64,
}

impl WebhookState {
    pub fn recover(webhook: &Webhook, settle_deadline: Timestamp) -> Self {
        Self {
            uid: webhook.uid().into(),
            phase: Phase::Recovered,
            writes: UnconfirmedWrites::recover(webhook, settle_deadline),
            unconfirmed_removal: None,
            schedule: Schedule::Due,
            status_retry: StatusRetry::default(),
            status_draft: StatusDraft::SameAs(webhook.status.clone()),
            last_sessions: Vec::new(),
            last_seen_path: LastSeenPath::default(),
            licence_checked: None,
            recorded_writes_hash: recorded_writes_hash(webhook),
        }
    }

    pub fn writes(&self) -> &UnconfirmedWrites {
        &self.writes
    }

    pub fn track_write_event(&mut self, event: WriteEvent, settle_deadline: Timestamp) {
        self.writes = self.writes.clone().after(event, settle_deadline);
    }

    /// Takes in what another has noted on the object since the last pass: a shard that had it before, or a leader whose
    /// writes this one's first list was too old to show.
    pub fn merge_writes_recorded_by_others(&mut self, webhook: &Webhook, settle_deadline: Timestamp) {
        if self.recorded_writes_hash != recorded_writes_hash(webhook) {
            let recorded = UnconfirmedWrites::recover(webhook, settle_deadline);
            self.track_write_event(WriteEvent::RecordedByOther(recorded), settle_deadline);
            self.schedule = Schedule::Due;
        }
    }

    /// Makes the next check due, and one that reads the list.
    pub fn schedule_list_check(&mut self, now: Instant) {
        if let Phase::InSync { checks_since_list, .. } = &mut self.phase {
            *checks_since_list = None;
        }
        if let Some(inputs) = self.schedule.inputs().filter(|_| self.schedule.check_due().is_some()) {
            self.schedule = self.schedule.with_check_for(inputs, now);
        }
    }

    pub fn status_draft(&self) -> WebhookStatus {
        match &self.status_draft {
            StatusDraft::SameAs(status) => draft_of(status),
            StatusDraft::Unreported(status_draft) => (**status_draft).clone(),
        }
    }

    pub fn end_reconcile(&mut self, webhook: &Webhook, status_draft: WebhookStatus) {
        self.recorded_writes_hash = recorded_writes_hash(webhook);
        self.status_draft = if status_draft == draft_of(&webhook.status) {
            StatusDraft::SameAs(webhook.status.clone())
        } else {
            StatusDraft::Unreported(status_draft.into())
        };
    }

    pub fn remember_session(&mut self, session: &Arc<Session>) {
        let is_same_connection = |other: &Arc<Session>| {
            other.connection == session.connection && other.client.address() == session.client.address()
        };
        self.last_sessions.retain(|other| !is_same_connection(other));
        self.last_sessions.reserve_exact(1);
        self.last_sessions.push(session.clone());
    }
}

fn recorded_writes_hash(webhook: &Webhook) -> u64 {
    let pending =
        webhook.status.pending_writes.as_ref().map(|pending| (pending.until.0, pending.creates, pending.edits));
    digest((webhook.annotation(PLACEMENTS), pending))
}
