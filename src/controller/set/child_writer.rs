//! The writes to a Set's children.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::future::ready;
use std::sync::Arc;

use futures::StreamExt;

use super::child_planner::{ChildPlanner, Children, SetPhase, Write};
use super::child_retries::{ChildRetries, WriteOutcome};
use super::status::OutOfDateChildren;
use crate::controller::cache::{Set, Webhook};
use crate::controller::cluster::{ApiServerError, EventTarget};
use crate::controller::context::Context;
use crate::controller::queue::Requeue;
use crate::engine::{Reason, SyncError};

const CONCURRENT_WRITES: usize = 8;

pub struct ChildWriter<'a> {
    pub ctx: &'a Context<'a>,
}

impl ChildWriter<'_> {
    /// Gives the children that are not as they should be yet, and when to try again. `uncached_children` are those that the watch
    /// does not show as they are. It stops within the writes in flight when the Set is edited or deleted.
    pub async fn write_all(
        &self,
        planner: &ChildPlanner<'_>,
        uncached_children: &Children,
        retries: &mut ChildRetries,
    ) -> (OutOfDateChildren, Option<Requeue>) {
        let mut ids = BTreeSet::from_iter(planner.named.keys().chain(uncached_children.keys()).copied());
        if let SetPhase::Active(projects) = planner.phase {
            ids.extend(projects.listing().iter().flat_map(|listing| listing.projects.keys()));
        }
        let shared = RefCell::new(&mut *retries);
        let attempts =
            futures::stream::iter(ids).map(|id| self.attempt(planner, id, uncached_children.get(&id), &shared));
        let left: Vec<_> = attempts.buffer_unordered(CONCURRENT_WRITES).filter_map(ready).collect().await;

        let next = Requeue::earliest(left.iter().map(|(.., next)| *next));
        let out_of_date = OutOfDateChildren::from_iter(left.into_iter().map(|(id, error, _)| (id, error)));
        retries.retain(|id| out_of_date.contains_key(&id));
        (out_of_date, next)
    }

    /// `None` if the child is right now.
    async fn attempt(
        &self,
        planner: &ChildPlanner<'_>,
        id: u64,
        uncached: Option<&Arc<Webhook>>,
        retries: &RefCell<&mut ChildRetries>,
    ) -> Option<OutOfDateChild> {
        // Thousands of children in a row can need no write, and everything else runs in this same task.
        tokio::task::coop::consume_budget().await;
        // From the store as it is now, and not as it was when the pass began.
        let watched = self.ctx.cache.webhooks.get(&planner.template.child_key(id));
        let found = watched.iter().chain(uncached).max_by_key(|child| child.version());
        let write = match planner.decide(id, found) {
            Ok(write) => write?,
            Err(error) => return Some((id, Some(error), None)),
        };
        if !self.is_set_unchanged(planner, self.ctx.cache.sets.get(planner.template.key).as_deref()) {
            return Some((id, None, None));
        }
        let uid = found.map(|child| child.uid());
        if retries.borrow().may_try(id, uid, self.ctx.clock.now().instant) {
            let may_name_be_taken = matches!(write, Write::Create(_)) && retries.borrow().has_tried(id);
            let written = if may_name_be_taken {
                self.write_after_live_read(planner, id).await
            } else {
                self.write(planner, id, write).await
            };
            let outcome = written.unwrap_or_else(outcome_of);
            if matches!(outcome, WriteOutcome::Done) {
                return None;
            }
            retries.borrow_mut().record(id, uid, outcome, self.ctx.clock.now().instant, self.ctx.rng.jitter());
        }
        let retries = retries.borrow();
        Some((id, retries.error(id), Some(retries.next(id, self.ctx.clock.now().instant))))
    }

    fn is_set_unchanged(&self, planner: &ChildPlanner, now: Option<&Set>) -> bool {
        let template_inputs =
            |set: &Set| (set.uid().to_owned(), set.generation(), set.is_deleting(), set.labels.clone());
        now.map(template_inputs) == Some(template_inputs(planner.template.set))
    }

    async fn write(&self, planner: &ChildPlanner<'_>, id: u64, write: Write) -> Result<WriteOutcome, ApiServerError> {
        let (set, key) = (planner.template.set, planner.template.child_key(id));
        match write {
            Write::Create(child) => self.ctx.objects.create(&key, child).await.map(|()| WriteOutcome::AwaitingWatch),
            Write::Patch(child, patch) => {
                // Taking a child from no owner or another shard, for a Set that has in truth just let it go, would undo
                // a person's order, and could have the garbage collector delete it.
                let is_taken = !set.owns(&child) || self.ctx.cache.webhooks.get(&key).is_none();
                if is_taken
                    && !self
                        .is_set_unchanged(planner, self.ctx.objects.read_again(planner.template.key).await?.as_deref())
                {
                    return Ok(WriteOutcome::Conflict);
                }
                self.ctx.objects.patch(&key, &child, patch).await.map(|_| WriteOutcome::Done)
            }
            Write::Delete(child) => {
                self.ctx.objects.delete(&key, &child).await?;
                let note = format!("deleted {}, whose project no longer matches", key.name);
                self.ctx.events.normal(EventTarget::of(&key, &child), "ProjectDeparted", &note);
                Ok(WriteOutcome::Done)
            }
        }
    }

    /// The name may be taken by an object that the watch has not shown: it lags, or the object is in another shard.
    async fn write_after_live_read(&self, planner: &ChildPlanner<'_>, id: u64) -> Result<WriteOutcome, ApiServerError> {
        let found = self.ctx.objects.read_in_any_shard(&planner.template.child_key(id)).await?.map(Arc::new);
        match planner.decide(id, found.as_ref()) {
            Ok(Some(write)) => self.write(planner, id, write).await,
            Ok(None) => Ok(WriteOutcome::AwaitingWatch),
            Err(error) => Ok(WriteOutcome::Failed(error)),
        }
    }
}

/// A child's project ID, why it is not written, and when to try.
type OutOfDateChild = (u64, Option<SyncError>, Option<Requeue>);

fn outcome_of(failure: ApiServerError) -> WriteOutcome {
    match failure.code() {
        Some(404 | 409) => WriteOutcome::Conflict,
        Some(422) => WriteOutcome::Failed(Reason::InvalidSpec.because(format!("{failure}; correct the template"))),
        _ => WriteOutcome::Failed(failure.into()),
    }
}
