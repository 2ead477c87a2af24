//! The state of a webhook that is kept in memory from one reconcile to the next.

use std::sync::Arc;

use jiff::Timestamp;
use serde_json::Value;
use tokio::time::Instant;

use super::phase::Phase;
use super::remembered_sessions::RememberedSession;
use super::unconfirmed_writes::{UnconfirmedWrites, WriteEvent};
use crate::api::{PLACEMENTS, WebhookStatus};
use crate::controller::cache::Webhook;
use crate::controller::change_hashes::digest;
use crate::controller::cluster::StatusRetry;
use crate::controller::queue::Schedule;
use crate::engine::FingerprintKey;

/// A `StatusDraft` is a working copy of the status, without the fields that each write computes anew: the conditions,
/// the observed generation and the pending writes. Keeping it means that a failed status write loses nothing, such as a
/// hook's ID.
enum StatusDraft {
    /// The working copy of the status equals the stored one, as it nearly always does. The cache shares the `Arc`, so
    /// it costs no memory.
    SameAs(Arc<WebhookStatus>),
    /// The working copy of the status has changes that have not been written to the object yet.
    Unreported(Box<WebhookStatus>),
}

fn draft_of(status: &WebhookStatus) -> WebhookStatus {
    WebhookStatus { observed_generation: 0, conditions: Box::default(), pending_writes: None, ..status.clone() }
}

/// An `UnconfirmedRemoval` is a patch that returned an error, and that removes entries from the annotation that lists
/// where the object may have a hook. While the cached object still has resource version `version`, the API server may
/// have applied the patch, or may yet.
pub struct UnconfirmedRemoval {
    pub version: Option<u64>,
    pub patch: Value,
}

/// A `WebhookState` is what one reconcile of a webhook keeps for the next. Losing it, as in a restart, is safe:
/// [`WebhookState::recover`] rebuilds it from the object, and assumes the worst wherever the object leaves room.
pub struct WebhookState {
    /// The UID tells the object that this state belongs to from a later object with the same name.
    pub uid: String,
    pub phase: Phase,
    /// This field is private so that it changes only through [`Self::track_write_event`].
    writes: UnconfirmedWrites,
    pub unconfirmed_removal: Option<Box<UnconfirmedRemoval>>,
    pub schedule: Schedule,
    pub status_retry: StatusRetry,
    status_draft: StatusDraft,
    /// These GitLab clients, each with its connection's address and token, last worked for the object. They are kept so
    /// that its hook can be removed even if the connection or its Secret is deleted first.
    pub last_sessions: Vec<RememberedSession>,
    /// For a GroupWebhook, this is when GitLab was last asked whether its licence includes group hooks.
    pub licence_checked: Option<Instant>,
    /// This hash covers `status.pendingWrites` and the annotation that lists where the object may have a hook, as they
    /// were when the last reconcile ended. A different hash means that somebody else has changed them.
    recorded_writes_hash: u64,
}

impl WebhookState {
    /// Builds the state of a webhook that this process has not reconciled before, from the object alone.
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
            licence_checked: None,
            recorded_writes_hash: recorded_writes_hash(webhook),
        }
    }

    pub fn writes(&self) -> &UnconfirmedWrites {
        &self.writes
    }

    /// Applies `event` to the record of the object's writes that GitLab has not clearly answered, and so may yet carry
    /// out.
    pub fn track_write_event(&mut self, event: WriteEvent, settle_deadline: Timestamp) {
        self.writes = self.writes.clone().after(event, settle_deadline);
    }

    /// Takes in the writes to GitLab that another process has recorded on the object as possibly in flight. If that
    /// record has changed since the last reconcile, a sync becomes due.
    ///
    /// The other process is either the operator shard that had the object before, or an earlier leader. A leader's
    /// record can arrive late because this process's first list of the objects may be stale.
    pub fn merge_writes_recorded_by_others(&mut self, webhook: &Webhook, settle_deadline: Timestamp) {
        if self.recorded_writes_hash != recorded_writes_hash(webhook) {
            let recorded = UnconfirmedWrites::recover(webhook, settle_deadline);
            self.track_write_event(WriteEvent::RecordedByOther(recorded), settle_deadline);
            self.schedule = Schedule::Due;
        }
    }

    /// Makes the next periodic check for drift due now, and makes it read the project's whole list of hooks. A webhook
    /// that is waiting for a retry, or whose check is postponed, keeps its time.
    pub fn schedule_list_check(&mut self, now: Instant) {
        if let Phase::InSync { checks_since_list, .. } = &mut self.phase {
            *checks_since_list = None;
        }
        if self.schedule.check_due().is_some()
            && let Some(input_hash) = self.schedule.inputs()
        {
            self.schedule = self.schedule.with_check_for(input_hash, now);
        }
    }

    /// Returns the status for a reconcile to edit, including any changes that an earlier reconcile could not write.
    pub fn status_draft(&self) -> WebhookStatus {
        match &self.status_draft {
            StatusDraft::SameAs(status) => draft_of(status),
            StatusDraft::Unreported(status_draft) => (**status_draft).clone(),
        }
    }

    /// Keeps this reconcile's working copy of the status for the next one. `webhook` is the object after this
    /// reconcile's writes to it.
    pub fn end_reconcile(&mut self, webhook: &Webhook, status_draft: WebhookStatus) {
        self.recorded_writes_hash = recorded_writes_hash(webhook);
        self.status_draft = if status_draft == draft_of(&webhook.status) {
            StatusDraft::SameAs(webhook.status.clone())
        } else {
            StatusDraft::Unreported(status_draft.into())
        };
    }

    /// Keeps the GitLab client `session`, with its token, for a later removal of the hook. It replaces an older one of
    /// the same connection and address.
    pub fn remember_session(&mut self, session: RememberedSession) {
        self.last_sessions.retain(|other| !other.has_same_origin(&session));
        // Nearly every webhook remembers just one GitLab client, and `push` alone would allocate room for four.
        self.last_sessions.reserve_exact(1);
        self.last_sessions.push(session);
    }

    /// Returns the key that `fingerprint` was made with, if that belongs to an API token that is still remembered.
    pub fn earlier_key_of(&self, fingerprint: &str) -> Option<&FingerprintKey> {
        let mut keys = self.last_sessions.iter().map(|session| &session.last_good.fingerprint_key);
        keys.find(|key| key.is_key_of(fingerprint))
    }
}

fn recorded_writes_hash(webhook: &Webhook) -> u64 {
    let pending = webhook.status.pending_writes.as_ref();
    let pending = pending.map(|pending| (pending.until.0, pending.creates, pending.edits));
    digest((webhook.annotation(PLACEMENTS), pending))
}
