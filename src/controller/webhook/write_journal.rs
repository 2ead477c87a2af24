//! Saying in the status that a write is about to be sent. [`unconfirmed_writes`](super::lost_writes) has the rule.

use super::current_reconcile::{Reconciliation, settle_deadline};
use crate::api::WebhookStatus;
use crate::controller::cluster::ApiServerError;
use crate::engine::{Journal, JournaledWrite, SyncError};

pub struct StatusJournal<'a, 'b> {
    reconciliation: &'a mut Reconciliation<'b>,
    is_first_at_unconfirmed_place: bool,
    /// One note covers all the keys of a plan.
    last: Option<JournaledWrite>,
    /// What stopped the plan, if the API server did.
    pub failure: Option<ApiServerError>,
}

impl<'a, 'b> StatusJournal<'a, 'b> {
    pub fn new(reconciliation: &'a mut Reconciliation<'b>, is_first_at_unconfirmed_place: bool) -> Self {
        Self { reconciliation, is_first_at_unconfirmed_place, last: None, failure: None }
    }
}

impl Journal for StatusJournal<'_, '_> {
    async fn record_intent(&mut self, write: JournaledWrite) -> Result<(), SyncError> {
        if self.last.replace(write) == Some(JournaledWrite::SetKey) && write == JournaledWrite::SetKey {
            return Ok(());
        }
        let is_first = std::mem::take(&mut self.is_first_at_unconfirmed_place);
        let Reconciliation { ctx, key, object, state, .. } = self.reconciliation;
        let Some(intent) = state.writes().pending_before_sending(write, is_first, settle_deadline(ctx)) else {
            return Ok(());
        };
        let status = WebhookStatus { pending_writes: Some(intent), ..WebhookStatus::clone(&object.status) };
        let written = ctx.status_writer.write(key, object, &status, &mut state.status_retry).await;
        written.map_err(|failure| self.failure.insert(failure).clone().into())
    }
}
