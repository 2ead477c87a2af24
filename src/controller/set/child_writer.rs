//! Creates, patches and deletes a Set's child ProjectWebhooks in the API server, several at a time.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::future::ready;
use std::sync::Arc;

use futures::StreamExt;

use super::child_planner::{ChildPlanner, Write};
use super::child_retries::{ChildRetries, WriteOutcome};
use super::child_template::Children;
use super::departures::Departure;
use super::status::OutOfDateChildren;
use crate::api::PROJECT_PATH;
use crate::controller::cache::{Set, Webhook};
use crate::controller::cluster::{ApiServerError, EventTarget};
use crate::controller::context::Context;
use crate::controller::queue::Requeue;
use crate::engine::{Reason, SyncError};

const CONCURRENT_WRITES: usize = 8;

/// A `ChildWriter` makes the writes to a Set's child ProjectWebhooks that a [`ChildPlanner`] decides on.
pub struct ChildWriter<'a> {
    pub ctx: &'a Context<'a>,
}

/// `PendingChildren` is the work that remains after one round of writes to a Set's children.
#[derive(Default)]
pub struct PendingChildren {
    pub out_of_date: OutOfDateChildren,
    /// This is the earliest time at which one of the unfinished writes to the Set's children may be tried again.
    pub requeue: Option<Requeue>,
}

/// An `OutOfDateChild` is a Set's child that is still missing, wrong or due for deletion after an attempt to write it.
struct OutOfDateChild {
    project_id: u64,
    error: Option<SyncError>,
    requeue: Option<Requeue>,
}

impl ChildWriter<'_> {
    /// Makes every write that the Set's children need and that is not backing off. `named` are the cached
    /// ProjectWebhooks that have a child's name, and `uncached_children` those that the cache lacks or has an older
    /// version of. If the Set is edited or deleted meanwhile, the writes in flight finish and no more are started.
    pub async fn write_all(
        &self,
        planner: &ChildPlanner<'_>,
        named: &Children,
        uncached_children: &Children,
        retries: &mut ChildRetries,
    ) -> PendingChildren {
        let mut ids = BTreeSet::from_iter(named.keys().chain(uncached_children.keys()).copied());
        if let Some(listing) = planner.phase.listing() {
            ids.extend(listing.projects.keys());
        }
        let shared_retries = RefCell::new(&mut *retries);
        let attempts =
            futures::stream::iter(ids).map(|id| self.attempt(planner, id, uncached_children.get(&id), &shared_retries));
        let remaining: Vec<_> = attempts.buffer_unordered(CONCURRENT_WRITES).filter_map(ready).collect().await;

        let requeue = Requeue::earliest(remaining.iter().map(|child| child.requeue));
        let out_of_date =
            OutOfDateChildren::from_iter(remaining.into_iter().map(|child| (child.project_id, child.error)));
        retries.retain(|id| out_of_date.contains_key(&id));
        PendingChildren { out_of_date, requeue }
    }

    /// Creates, patches or deletes the Set's child for the project `id`, if that is needed. Returns `None` if the child
    /// is up to date afterwards.
    async fn attempt(
        &self,
        planner: &ChildPlanner<'_>,
        id: u64,
        uncached: Option<&Arc<Webhook>>,
        retries: &RefCell<&mut ChildRetries>,
    ) -> Option<OutOfDateChild> {
        // Thousands of a Set's children in a row can need no write, so that going through them never waits for I/O. The
        // whole operator runs in one tokio task, so this yields from time to time to let the rest run.
        tokio::task::coop::consume_budget().await;
        // The child is read from the cache again, because it may have changed since the Set's reconcile began.
        let cached = self.ctx.cache.webhooks.get(&planner.template.child_key(id));
        let found = cached.iter().chain(uncached).max_by_key(|child| child.version());
        let write = match planner.decide(id, found) {
            Ok(Some(write)) => write,
            Ok(None) => return None,
            Err(error) => return Some(OutOfDateChild { project_id: id, error: Some(error), requeue: None }),
        };
        if !is_set_unchanged(planner, self.ctx.cache.sets.get(planner.template.key).as_deref()) {
            return Some(OutOfDateChild { project_id: id, error: None, requeue: None });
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
        let requeue = retries.next(id, self.ctx.clock.now().instant);
        Some(OutOfDateChild { project_id: id, error: retries.error(id), requeue: Some(requeue) })
    }

    async fn write(&self, planner: &ChildPlanner<'_>, id: u64, write: Write) -> Result<WriteOutcome, ApiServerError> {
        let key = planner.template.child_key(id);
        match write {
            Write::Create(child) => {
                self.ctx.objects.create(&key, child).await?;
                Ok(WriteOutcome::AwaitingWatch)
            }
            Write::Patch { child, patch, fallback } => {
                // Before the Set takes over a child that it does not own, or one that another operator shard watches,
                // the Set is read from the API server. Somebody may just have deleted it with `--cascade=orphan` or
                // moved it to another shard. Taking the child back would undo that, and the garbage collector could
                // then delete the child.
                let is_takeover = !planner.template.set.owns(&child) || self.ctx.cache.webhooks.get(&key).is_none();
                if is_takeover {
                    let live_set = self.ctx.objects.read_again(planner.template.key).await?;
                    if !is_set_unchanged(planner, live_set.as_deref()) {
                        return Ok(WriteOutcome::Conflict);
                    }
                }
                let patched = self.ctx.objects.patch(&key, &child, patch).await;
                if let (Err(error), Some(fallback)) = (&patched, fallback)
                    && is_refusal(error)
                {
                    self.ctx.objects.patch(&key, &child, fallback).await?;
                }
                patched?;
                Ok(WriteOutcome::Done)
            }
            Write::Delete(child, departure) => match self.ctx.objects.delete(&key, &child).await {
                Ok(()) => {
                    let note = departure_note(&child, departure);
                    self.ctx.events.normal(EventTarget::of(&key, &child), "ProjectDeparted", &note);
                    Ok(WriteOutcome::Done)
                }
                Err(error) if is_refusal(&error) => {
                    let message = format!(
                        "the API server refuses to delete {}, so its hook stays: {error}; let the operator delete \
                         ProjectWebhooks, in its RBAC and in any admission policy",
                        key.name
                    );
                    Ok(WriteOutcome::Failed(Reason::KubernetesUnavailable.because(message)))
                }
                Err(error) => Err(error),
            },
        }
    }

    /// Reads a Set's child from the API server, and decides again what to write. This replaces a repeated create,
    /// because the child's name may be taken by an object that the cache lacks: the watch lags, or the object's labels
    /// do not match this operator's `--selector`.
    async fn write_after_live_read(&self, planner: &ChildPlanner<'_>, id: u64) -> Result<WriteOutcome, ApiServerError> {
        let found = self.ctx.objects.read_in_any_shard(&planner.template.child_key(id)).await?.map(Arc::new);
        match planner.decide(id, found.as_ref()) {
            Ok(Some(write)) => self.write(planner, id, write).await,
            Ok(None) => Ok(WriteOutcome::AwaitingWatch),
            Err(error) => Ok(WriteOutcome::Failed(error)),
        }
    }
}

/// Returns true if `latest` equals the version of the Set from which the writes were planned, in all that affects its
/// children.
fn is_set_unchanged(planner: &ChildPlanner, latest: Option<&Set>) -> bool {
    let Some(latest) = latest else { return false };
    let planned = planner.template.set;
    latest.uid() == planned.uid()
        && latest.generation() == planned.generation()
        && latest.is_deleting() == planned.is_deleting()
        && latest.labels == planned.labels
}

/// Returns true if validation, RBAC or an admission policy has refused the request.
fn is_refusal(error: &ApiServerError) -> bool {
    matches!(error.code(), Some(400 | 403 | 422))
}

fn departure_note(child: &Webhook, departure: Departure) -> String {
    let name = &child.name;
    let path = child.annotation(PROJECT_PATH).unwrap_or("its project");
    match departure {
        Departure::Left => format!("deleted {name}, because {path} no longer matches"),
        Departure::Unseen => format!(
            "deleted {name}, because GitLab no longer shows {path}, which is deleted or hidden from the token; its hook \
             is left as it is"
        ),
        Departure::Replaced => format!("deleted {name}, because {path} has another ID on the Set's new GitLab"),
    }
}

fn outcome_of(error: ApiServerError) -> WriteOutcome {
    match error.code() {
        Some(404 | 409) => WriteOutcome::Conflict,
        Some(422) => WriteOutcome::Failed(Reason::InvalidSpec.because(format!("{error}; correct the template"))),
        _ => WriteOutcome::Failed(error.into()),
    }
}
