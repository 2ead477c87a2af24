//! A pass over a Set. It calls no GitLab.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tokio::time::Instant;
use tracing::warn;

use super::child_planner::{ChildPlanner, Children, SetPhase};
use super::child_retries::ChildRetries;
use super::child_template::ChildTemplate;
use super::child_writer::ChildWriter;
use super::discovery::Discovery;
use super::matched_projects::MatchedProjects;
use super::shard_label_keys::keys_in;
use super::status::{self, OutOfDateChildren};
use crate::api::SetStatus;
use crate::controller::cache::Set;
use crate::controller::cluster::{ApiServerError, StatusRetry};
use crate::controller::conditions::{self, NewCondition};
use crate::controller::context::Context;
use crate::controller::key::ObjectKey;
use crate::controller::queue::{Requeue, Retry, StateMap};
use crate::engine::SyncError;

/// With no listing, children in other shards are looked for this often. With one, each that is wanted shows as missing,
/// and the Set's interval will do for the rest.
const CHILD_LIST_INTERVAL: Duration = Duration::from_secs(60);

/// The children that there were when none was known to be in another shard.
struct LastChildList {
    ids: BTreeSet<u64>,
    at: Instant,
}

#[derive(Default)]
pub struct SetState {
    /// The UID and generation that the rest is of.
    uid_and_generation: (String, i64),
    retries: ChildRetries,
    last_child_list: Option<LastChildList>,
    /// Of the calls that concern the Set as a whole.
    retry: Retry,
    /// Why the last of those failed.
    error: Option<SyncError>,
    status_retry: StatusRetry,
    /// The operator has a role from before Sets had a finalizer.
    is_finalizer_forbidden: bool,
}

pub struct Reconciler<'a> {
    ctx: &'a Context<'a>,
    discovery: &'a Discovery<'a>,
    writer: ChildWriter<'a>,
    /// The label keys in `--selector`.
    shard_keys: Vec<&'a str>,
    states: StateMap<ObjectKey, SetState>,
}

/// A status, unless there is nothing to say yet, and when to go on.
type Progress = (Option<(SetStatus, Vec<NewCondition>)>, Option<Requeue>);

impl<'a> Reconciler<'a> {
    pub fn new(ctx: &'a Context<'a>, discovery: &'a Discovery<'a>) -> Self {
        let shard_keys = ctx.options.selector.as_deref().map(keys_in).unwrap_or_default();
        Self { ctx, discovery, writer: ChildWriter { ctx }, shard_keys, states: StateMap::default() }
    }

    pub async fn reconcile(&self, key: &ObjectKey) -> Option<Requeue> {
        let mut state = self.states.take(key).unwrap_or_default();
        let Some(mut set) = self.ctx.cache.sets.get(key).filter(|set| set.has_finalizer() || !set.is_deleting()) else {
            self.discovery.stop(key);
            return None;
        };
        let uid_and_generation = (set.uid().to_owned(), set.generation());
        if state.uid_and_generation != uid_and_generation {
            *state = SetState { uid_and_generation, status_retry: state.status_retry, ..SetState::default() };
        }
        let phase = self.phase(key, &set).await;
        let (status, next) = self.sync_unless_backing_off(key, &mut set, &phase, &mut state).await;
        let status_retry = match status {
            Some(status) => self.ctx.status_writer.report(key, &mut set, status, &mut state.status_retry).await,
            None => None,
        };
        self.states.keep(key, state);
        Requeue::earliest([next, status_retry])
    }

    async fn sync_unless_backing_off(
        &self,
        key: &ObjectKey,
        set: &mut Arc<Set>,
        phase: &SetPhase,
        state: &mut SetState,
    ) -> Progress {
        let retry_at = match state.retry.waiting(self.ctx.clock.now().instant) {
            Some(at) => at,
            None => match self.sync(key, set, phase, state).await {
                Ok(progress) => {
                    (state.retry, state.error) = (Retry::default(), None);
                    return progress;
                }
                Err(failure) => {
                    let at = failure.put_off(&mut state.retry, self.ctx.clock.now().instant, self.ctx.rng.jitter());
                    state.error = failure.into_sync_error();
                    at
                }
            },
        };
        let status = state.error.as_ref().map(|error| (SetStatus::clone(&set.status), conditions::not_ready(error)));
        (status, Some(Requeue::change(retry_at)))
    }

    async fn phase(&self, key: &ObjectKey, set: &Set) -> SetPhase {
        let phase = match &set.spec {
            _ if set.is_deleting() => SetPhase::Deleting,
            Ok(spec) if spec.suspend => SetPhase::Suspended,
            Ok(spec) => return SetPhase::Active(self.discovery.projects(key, set, spec).await),
            Err(error) => SetPhase::Active(MatchedProjects::ListingFailed(error.clone()).into()),
        };
        self.discovery.stop(key);
        phase
    }

    async fn sync(
        &self,
        key: &ObjectKey,
        set: &mut Arc<Set>,
        phase: &SetPhase,
        state: &mut SetState,
    ) -> Result<Progress, ApiServerError> {
        if !set.has_finalizer() && !state.is_finalizer_forbidden {
            match self.set_finalizer(key, set, true).await {
                Err(failure) if failure.is_forbidden() => {
                    warn!(%failure, "cannot add the finalizer, so an edit just before a deletion may not reach the children");
                    state.is_finalizer_forbidden = true;
                }
                added => added?,
            }
        }
        let (mut out_of_date, mut next, mut template_error) = (OutOfDateChildren::new(), None, None);
        if let Ok(spec) = &set.spec {
            let template = ChildTemplate::new(key, set, spec, &self.shard_keys);
            let named = self.ctx.cache.named_as_children_of(key);
            let uncached_children = self.uncached_children(key, phase, &named, spec.interval.get(), state).await?;
            let planner = ChildPlanner { template: &template, phase, named: &named };
            (out_of_date, next) = self.writer.write_all(&planner, &uncached_children, &mut state.retries).await;
            if uncached_children.keys().any(|id| out_of_date.contains_key(id)) {
                state.last_child_list = None;
            }
            template_error = template.check().err();
        }
        let status = match phase {
            SetPhase::Active(projects) => status::status(
                set,
                projects,
                &self.ctx.cache.children_of(key, set),
                &out_of_date,
                template_error.as_ref(),
            ),
            SetPhase::Suspended => Some((SetStatus::clone(&set.status), conditions::suspended())),
            SetPhase::Deleting if out_of_date.is_empty() => self.set_finalizer(key, set, false).await.map(|()| None)?,
            SetPhase::Deleting => out_of_date
                .values()
                .flatten()
                .next()
                .map(|error| (SetStatus::clone(&set.status), conditions::not_ready(error))),
        };
        Ok((status, next))
    }

    /// The children that the watch does not show as they are, if there is a reason to look: a child has vanished from
    /// this shard, or the Set has just come to it, or none may be missed because the Set is about to go.
    async fn uncached_children(
        &self,
        key: &ObjectKey,
        phase: &SetPhase,
        named: &Children,
        interval: Duration,
        state: &mut SetState,
    ) -> Result<Children, ApiServerError> {
        let now = self.ctx.clock.now().instant;
        let trusted = match phase {
            SetPhase::Deleting => None,
            SetPhase::Suspended => return Ok(Children::new()),
            SetPhase::Active(_) if self.shard_keys.is_empty() => return Ok(Children::new()),
            SetPhase::Active(projects) => state.last_child_list.take().filter(|last_child_list| {
                let is_recent = now - last_child_list.at < projects.listing().map_or(CHILD_LIST_INTERVAL, |_| interval);
                is_recent && last_child_list.ids.iter().all(|id| named.contains_key(id))
            }),
        };
        let (uncached_children, at) = match trusted {
            Some(last_child_list) => (Children::new(), last_child_list.at),
            None => (self.ctx.objects.unwatched_children(key).await?, now),
        };
        let staying = named.iter().chain(&uncached_children).filter(|(_, child)| !child.is_deleting());
        state.last_child_list = Some(LastChildList { ids: staying.map(|(id, _)| *id).collect(), at });
        Ok(uncached_children)
    }

    async fn set_finalizer(&self, key: &ObjectKey, set: &mut Arc<Set>, is_wanted: bool) -> Result<(), ApiServerError> {
        *set = self.ctx.objects.patch(key, set, json!({"metadata": {"finalizers": set.finalizers(is_wanted)}})).await?;
        Ok(())
    }
}
