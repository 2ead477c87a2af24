//! The record of where a hook may be.
//!
//! It is written with the finalizer, before the first write to a place. So a
//! hook is found again even if the operator dies right after creating it and
//! the spec then points elsewhere. Whoever can edit the object can edit the
//! record, so it only says where to look: marks and grants decide the rest.

use serde_json::{Value, json};

use super::Pass;
use crate::api::{FINALIZER, PLACEMENTS, Placement};
use crate::controller::cluster::Failure;

/// More than any series of unfinished moves leaves.
const MAX_PLACEMENTS: usize = 32;

impl Pass<'_> {
    fn recorded(&self) -> Vec<Placement> {
        let mut recorded: Vec<_> =
            self.object.annotation(PLACEMENTS).and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default();
        recorded.drain(..recorded.len().saturating_sub(MAX_PLACEMENTS));
        recorded
    }

    /// Every place in the record or the status. The status knows more of its own.
    pub(super) fn placements(&self) -> Vec<Placement> {
        let mut placements = self.recorded();
        if let Some(known) = &self.memory.facts.placement {
            placements.retain(|other| !other.is_same_place(known));
            placements.push(known.clone());
        }
        placements
    }

    pub(super) fn has_finalizer(&self) -> bool {
        self.object.metadata.finalizers.iter().flatten().any(|finalizer| finalizer == FINALIZER)
    }

    pub(super) fn is_recorded(&self, here: &Placement) -> bool {
        self.has_finalizer()
            && self.recorded().iter().any(|other| other.is_same_place(here) && other.connection == here.connection)
    }

    /// Adds `here` to the record, and the finalizer with it.
    pub(super) async fn record(&mut self, here: &Placement) -> Result<(), Failure> {
        if self.is_recorded(here) {
            return Ok(());
        }
        let mut placements = self.placements();
        placements.retain(|other| !other.is_same_place(here));
        placements.push(here.clone());
        self.rewrite_record(&placements).await
    }

    pub(super) async fn rewrite_record(&mut self, placements: &[Placement]) -> Result<(), Failure> {
        let mut metadata = json!({"annotations": {PLACEMENTS: json!(placements).to_string()}});
        if !self.has_finalizer() {
            metadata["finalizers"] =
                self.object.metadata.finalizers.iter().flatten().map(String::as_str).chain([FINALIZER]).collect();
        }
        self.patch_metadata(metadata).await
    }

    pub(super) async fn remove_finalizer(&mut self) -> Result<(), Failure> {
        let others: Vec<_> =
            self.object.metadata.finalizers.iter().flatten().filter(|other| *other != FINALIZER).collect();
        self.patch_metadata(json!({"finalizers": others})).await
    }

    /// Only if the object is as this pass saw it, so that its status is of the spec that it applied.
    async fn patch_metadata(&mut self, mut metadata: Value) -> Result<(), Failure> {
        metadata["resourceVersion"] = json!(self.object.metadata.resource_version);
        self.object =
            self.context.cluster.patch(&self.context.webhooks, self.key, json!({"metadata": metadata})).await?;
        Ok(())
    }
}
