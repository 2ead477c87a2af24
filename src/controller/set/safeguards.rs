//! Applies `spec.maxRemovals` and `spec.canaries` at the start of a Set's reconcile, and stores what they decide on the
//! Set before any child is written. `removal_limit` and `canaries` make the decisions. Where the
//! projects were listed is stored too, so that it is known of every child.

use std::sync::Arc;

use serde_json::json;

use super::canaries::{Rollout, RolloutPlanner};
use super::child_template::{ChildTemplate, Children};
use super::matched_projects::Listing;
use super::removal_limit::{Census, RemovalLimit};
use crate::api::{APPROVE_REMOVALS, HookSettings, LISTING, RemovalRecord, STABLE_TEMPLATE, SetStatus};
use crate::controller::cache::Set;
use crate::controller::change_hashes::digest;
use crate::controller::cluster::{ApiServerError, StatusRetry};
use crate::controller::context::Context;

pub struct Safeguards<'a> {
    pub ctx: &'a Context<'a>,
    pub template: &'a ChildTemplate<'a>,
    pub children: &'a Children,
    pub listing: Option<&'a Listing>,
}

impl Safeguards<'_> {
    /// Decides which children may go and which get the current template, stores that, and replaces `set` with the
    /// result. Returns the rollout that is under way, if any. After an error, no child may be written.
    ///
    /// `remembered` is the last template that this process let go to all children. It serves when the Set has no record
    /// of that: after the edit that adds `canaries`, and after `kubectl replace` has dropped the annotation.
    pub async fn apply(
        &self,
        set: &mut Arc<Set>,
        remembered: &mut Option<HookSettings>,
        status_retry: &mut StatusRetry,
    ) -> Result<Option<Rollout>, ApiServerError> {
        let Self { ctx, template, children, listing } = *self;
        let recorded = set.annotation(STABLE_TEMPLATE).and_then(|json| serde_json::from_str(json).ok());
        let earlier = Vec::from_iter(remembered.clone().into_iter().chain(recorded));
        let rollout = RolloutPlanner { template, children, listing }.plan(&set.status.canaries, &earlier);
        if rollout.is_none() {
            *remembered = Some(template.spec.template.spec.clone());
        }
        if let Some(stable) = remembered {
            self.record_stable_template(set, stable).await?;
        }

        if let Some(listing) = listing {
            self.annotate(set, LISTING, Some(json!(listing.place).to_string())).await?;
        }

        let status = SetStatus {
            removals: self.removal_record(set),
            canaries: rollout.as_ref().map(|rollout| rollout.canaries.clone()).unwrap_or_default(),
            ..SetStatus::clone(&set.status)
        };
        if status != *set.status {
            ctx.status_writer.write(template.key, set, &status, status_retry).await?;
        }
        Ok(rollout)
    }

    /// Returns the record of removals that the Set should have. Without a listing nothing is known about any project,
    /// so the stored record stays, and with it any approval that is asked for or has been given.
    fn removal_record(&self, set: &Set) -> Option<RemovalRecord> {
        let spec = self.template.spec;
        let max_removals = spec.max_removals?;
        let stored = set.status.removals.clone();
        let Some(listing) = self.listing else { return stored };
        let limit = RemovalLimit {
            max_removals,
            interval: spec.interval.get(),
            approval: set.annotation(APPROVE_REMOVALS),
            nonce: digest((set.uid(), &set.resource_version)),
            now: self.ctx.clock.now().wall,
        };
        let record = limit.next_record(&stored.unwrap_or_default(), &Census::of(self.children, listing));
        (record != RemovalRecord::default()).then_some(record)
    }

    /// Makes the Set's annotation hold `stable`, or removes it from a Set without canaries. The template is kept out of
    /// the status, because a URL or a header in it may hold a secret.
    async fn record_stable_template(&self, set: &mut Arc<Set>, stable: &HookSettings) -> Result<(), ApiServerError> {
        let has_canaries = self.template.spec.canaries.is_some_and(|canaries| canaries > 0);
        let wanted = has_canaries.then(|| json!(stable).to_string());
        self.annotate(set, STABLE_TEMPLATE, wanted).await
    }

    async fn annotate(&self, set: &mut Arc<Set>, name: &str, value: Option<String>) -> Result<(), ApiServerError> {
        if set.annotation(name) != value.as_deref() {
            let patch = json!({"metadata": {"annotations": {name: value}}});
            *set = self.ctx.objects.patch(self.template.key, set, patch).await?;
        }
        Ok(())
    }
}
