//! Records in `status.pendingWrites` that a write to GitLab is about to be sent, like a write-ahead log. A process that
//! takes over after a crash then knows that the write may still take effect.
//!
//! [`unconfirmed_writes`](super::unconfirmed_writes) decides which writes need this.

use super::current_reconcile::{Reconciliation, settle_deadline};
use crate::api::WebhookStatus;
use crate::controller::cluster::ApiServerError;
use crate::controller::object_key_and_task::ObjectKey;
use crate::engine::{Journal, JournaledWrite, Ownership, SyncError};
use crate::gitlab::{Hook, Hooks};

/// A `StatusJournal` records writes to GitLab in the object's status while one plan is carried out. The engine calls it
/// before each write that could do harm by arriving late, and does not send that write if the status cannot be written.
pub struct StatusJournal<'a, 'b> {
    reconciliation: &'a mut Reconciliation<'b>,
    /// This flag is set if the plan creates or adopts a hook on a project or group for which the object's status names
    /// no hook, and the plan's first write clears it. That write needs no record in the status, because the annotation
    /// `glhook.dev/placements` already tells a later process that the object may have a hook there.
    is_first_at_unconfirmed_place: bool,
    previous_write: Option<JournaledWrite>,
    /// A write to GitLab is sent only after it has been recorded in the object's status. If recording one failed, and
    /// so stopped the plan, this is the API server's error.
    pub error: Option<ApiServerError>,
}

impl<'a, 'b> StatusJournal<'a, 'b> {
    pub fn new(reconciliation: &'a mut Reconciliation<'b>, is_first_at_unconfirmed_place: bool) -> Self {
        Self { reconciliation, is_first_at_unconfirmed_place, previous_write: None, error: None }
    }
}

impl Journal for StatusJournal<'_, '_> {
    async fn record_intent(&mut self, write: JournaledWrite) -> Result<(), SyncError> {
        let previous_write = self.previous_write.replace(write);
        // When a plan sets several headers or URL variables in a row, the entry in `status.pendingWrites` that was made
        // for the first request covers the others too.
        if previous_write == Some(JournaledWrite::SetKey) && write == JournaledWrite::SetKey {
            return Ok(());
        }
        let is_first = std::mem::take(&mut self.is_first_at_unconfirmed_place);
        let Reconciliation { ctx, key, object, state, .. } = self.reconciliation;
        let Some(pending) = state.writes().pending_before_sending(write, is_first, settle_deadline(ctx)) else {
            return Ok(());
        };
        let status = WebhookStatus { pending_writes: Some(pending.into()), ..WebhookStatus::clone(&object.status) };
        if let Err(error) = ctx.status_writer.write(key, object, &status, &mut state.status_retry).await {
            self.error = Some(error.clone());
            return Err(error.into());
        }
        Ok(())
    }

    /// The hook is only noted in the working copy of the status, which costs no request. A sync that succeeds replaces
    /// that list with the retired hooks that it has seen in GitLab.
    fn record_retirement(&mut self, id: u64) {
        let drain = self.reconciliation.drain();
        let listed = &mut self.reconciliation.status_draft.retired_hooks;
        if !listed.iter().any(|retired| retired.hook_id == id) {
            *listed = listed.iter().cloned().chain([drain.starting_at(id, drain.next_second())]).collect();
        }
    }

    /// The failed deliveries that go with the hook are reported to the object that its ownership mark names.
    async fn record_deletion(&mut self, hooks: &mut Hooks, hook: &Hook) {
        let Reconciliation { ctx, deliveries, key, .. } = self.reconciliation;
        let ownership = Ownership::of(hook.description());
        let owner = match ownership.identity().and_then(|identity| identity.object.split_once('/')) {
            Some((namespace, name)) => ObjectKey::new(key.kind, namespace, name),
            None => key.clone(),
        };
        if let Some(webhook) = ctx.cache.webhooks.get(&owner) {
            deliveries.report_abandoned(&owner, &webhook, hooks, hook.id).await;
        }
    }
}
