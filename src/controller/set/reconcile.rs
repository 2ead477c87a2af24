//! Reconciles one ProjectWebhookSet: its finalizer, its children and its status.
//!
//! A reconcile makes no call to GitLab. It works from the latest list of the Set's projects, which a separate task in
//! `discovery` fetches.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tokio::time::Instant;
use tracing::warn;

use super::child_planner::{ChildPlanner, SetPhase};
use super::child_retries::ChildRetries;
use super::child_template::{ChildTemplate, Children};
use super::child_writer::{ChildWriter, PendingChildren};
use super::departures::{Departures, circular_waits};
use super::discovery::Discovery;
use super::matched_projects::MatchedProjects;
use super::rotated_values::RotatedValues;
use super::safeguards::Safeguards;
use super::shard_label_keys::keys_in;
use super::status::{self, Progress, StatusDraft};
use super::template_destination;
use crate::api::{HookSettings, SetStatus};
use crate::controller::cache::Set;
use crate::controller::cluster::{ApiServerError, EventTarget, StatusRetry};
use crate::controller::conditions::{self, NewCondition, READY, Status};
use crate::controller::context::Context;
use crate::controller::object_key_and_task::ObjectKey;
use crate::controller::queue::{Requeue, Retry, StateMap};
use crate::engine::{Reason, SyncError};

/// `--selector` can hide some of a Set's children from this operator's watch, so they are also listed from the API
/// server. That is done this often while the Set's projects have not been fetched from GitLab. Once they have been,
/// once per `spec.interval` is enough, because a hidden child is then noticed as a matching project without a child.
const CHILD_LIST_INTERVAL: Duration = Duration::from_secs(60);

/// A `LastChildList` lets an operator that watches only one shard of the objects skip listing a Set's children from the
/// API server. The list is needed again when it is too old, or when the cache lacks one of the children, which may then
/// be in another shard.
struct LastChildList {
    /// These are the project IDs of the children that the Set's last reconcile knew of, without those being deleted.
    ids: BTreeSet<u64>,
    listed_at: Instant,
}

/// A `SetState` is what the reconciler keeps about one Set between reconciles.
#[derive(Default)]
pub struct SetState {
    /// These are the Set's UID and generation at its last reconcile. When either changes, the rest of this state is
    /// reset, except `status_retry`, `stable_template` and `rotated_values`.
    uid_and_generation: (String, i64),
    child_retries: ChildRetries,
    last_child_list: Option<LastChildList>,
    /// This back-off is for the API calls that concern the whole Set: changing its finalizer, listing its children,
    /// and storing what `maxRemovals` and `canaries` have decided.
    retry: Retry,
    /// If the last of those calls failed, this is the error to show in the Set's status. It is `None` after a 404 or
    /// 409, which are retried without being reported.
    error: Option<SyncError>,
    status_retry: StatusRetry,
    /// This flag is set once the API server has forbidden adding the Set's finalizer, as it does if the operator's RBAC
    /// role dates from a release in which Sets had no finalizer. The Set is then reconciled without one.
    is_finalizer_forbidden: bool,
    /// This is the last template that this process let go to all of the Set's children.
    stable_template: Option<HookSettings>,
    rotated_values: RotatedValues,
}

/// This `Reconciler` reconciles ProjectWebhookSets.
pub struct Reconciler<'a> {
    ctx: &'a Context<'a>,
    discovery: &'a Discovery<'a>,
    writer: ChildWriter<'a>,
    /// These are the label keys in `--selector`, which limits this operator to one shard of the objects. There are none
    /// without that flag.
    shard_keys: Vec<&'a str>,
    states: StateMap<ObjectKey, SetState>,
}

/// A `SyncResult` is what is left to do after a Set's children were written: the status to write, and when to requeue.
struct SyncResult {
    /// This is `None` if the Set's stored status should stay as it is.
    status: Option<StatusDraft>,
    requeue: Option<Requeue>,
}

impl<'a> Reconciler<'a> {
    pub fn new(ctx: &'a Context<'a>, discovery: &'a Discovery<'a>) -> Self {
        let shard_keys = ctx.options.selector.as_deref().map(keys_in).unwrap_or_default();
        Self { ctx, discovery, writer: ChildWriter { ctx }, shard_keys, states: StateMap::default() }
    }

    /// Reconciles one Set, and returns when to reconcile it again if no watch event comes first.
    pub async fn reconcile(&self, key: &ObjectKey) -> Option<Requeue> {
        let mut state = self.states.take(key).unwrap_or_default();
        let Some(mut set) = self.ctx.cache.sets.get(key).filter(|set| set.has_finalizer() || !set.is_deleting()) else {
            self.discovery.stop(key);
            return None;
        };
        let uid_and_generation = (set.uid().to_owned(), set.generation());
        if state.uid_and_generation != uid_and_generation {
            let SetState { status_retry, stable_template, rotated_values, .. } = *state;
            *state =
                SetState { uid_and_generation, status_retry, stable_template, rotated_values, ..SetState::default() };
        }
        let phase = self.enter_phase(key, &set).await;
        let SyncResult { status, requeue } = self.sync_unless_backing_off(key, &mut set, &phase, &mut state).await;
        let before = set.status.clone();
        let status_retry = match status {
            Some(status) => self.ctx.status_writer.report(key, &mut set, status, &mut state.status_retry).await,
            None => None,
        };
        self.warn_of_new_approval(key, &before, &set);
        self.states.put(key, state);
        Requeue::earliest([requeue, status_retry])
    }

    /// Repeats the Warning Event about removals that are held back if the command in it has changed. The status writer
    /// records an Event only when the reason changes.
    fn warn_of_new_approval(&self, key: &ObjectKey, before: &SetStatus, set: &Set) {
        let approval = |status: &SetStatus| status.pending_removals.as_ref().map(|pending| pending.approval.clone());
        if before.is_failing_with(Reason::TooManyRemovals)
            && set.status.is_failing_with(Reason::TooManyRemovals)
            && approval(before) != approval(&set.status)
            && let Some(ready) = set.status.condition(READY)
        {
            self.ctx.events.warning(EventTarget::of(key, set), &ready.reason, &ready.message);
        }
    }

    /// Returns whether the Set is active, suspended or being deleted, and starts or stops the listing of its projects
    /// accordingly.
    async fn enter_phase(&self, key: &ObjectKey, set: &Set) -> SetPhase {
        let phase = match &set.spec {
            _ if set.is_deleting() => SetPhase::Deleting,
            Ok(spec) if spec.suspend => SetPhase::Suspended,
            Ok(spec) => return SetPhase::Active(self.discovery.projects(key, set, spec).await),
            Err(error) => SetPhase::Active(MatchedProjects::ListingFailed(error.clone()).into()),
        };
        self.discovery.stop(key);
        phase
    }

    /// Updates the Set's finalizer and children, unless a call that concerns the whole Set has failed and its back-off
    /// is not over. Until an attempt succeeds, the Set's status shows that call's error.
    async fn sync_unless_backing_off(
        &self,
        key: &ObjectKey,
        set: &mut Arc<Set>,
        phase: &SetPhase,
        state: &mut SetState,
    ) -> SyncResult {
        let retry_at = match state.retry.blocked_until(self.ctx.clock.now().instant) {
            Some(at) => at,
            None => match self.sync(key, set, phase, state).await {
                Ok(result) => {
                    state.retry = Retry::default();
                    state.error = None;
                    return result;
                }
                Err(error) => {
                    let at =
                        error.schedule_retry(&mut state.retry, self.ctx.clock.now().instant, self.ctx.rng.jitter());
                    state.error = error.into_sync_error();
                    at
                }
            },
        };
        let status = state.error.as_ref().map(|error| with_conditions(set, conditions::not_ready(error)));
        SyncResult { status, requeue: Some(Requeue::change(retry_at)) }
    }

    /// Adds the Set's finalizer, writes its children and computes its next status. For a Set that is being deleted, it
    /// removes the finalizer once no child needs a write.
    async fn sync(
        &self,
        key: &ObjectKey,
        set: &mut Arc<Set>,
        phase: &SetPhase,
        state: &mut SetState,
    ) -> Result<SyncResult, ApiServerError> {
        self.ensure_finalizer(key, set, state).await?;

        let mut pending = PendingChildren::default();
        let mut template_error = None;
        let planned = set.clone();
        if let Ok(spec) = &planned.spec {
            let template = ChildTemplate::new(key, &planned, spec, &self.shard_keys);
            pending = self.write_children(&template, set, phase, state).await?;
            template_error = match template.check() {
                Ok(()) => template_destination::error(self.ctx, key, &spec.template.spec).await,
                Err(error) => Some(error),
            };
        }
        let PendingChildren { out_of_date, requeue } = pending;

        let first_error = out_of_date.values().flatten().next();
        let status = match (phase, first_error) {
            (SetPhase::Active(projects), _) => {
                let children = &self.ctx.cache.children_of(key, set);
                let connection = set.connection_ref().unwrap_or_default();
                let rotating = &state.rotated_values.waiting_children(self.ctx, key, &connection, children).await;
                let progress = Progress { children, out_of_date: &out_of_date, rotating };
                status::status(key, set, projects, progress, template_error.as_ref())
            }
            (SetPhase::Suspended | SetPhase::Deleting, Some(error)) => {
                Some(with_conditions(set, conditions::not_ready(error)))
            }
            (SetPhase::Suspended, None) => Some(with_conditions(set, conditions::suspended())),
            (SetPhase::Deleting, None) => {
                if out_of_date.is_empty() {
                    self.remove_finalizer(key, set).await?;
                }
                None
            }
        };
        Ok(SyncResult { status, requeue })
    }

    /// Writes the children that need it, as far as `maxRemovals` and `canaries` allow. What those two decide is stored
    /// on `set` first.
    async fn write_children(
        &self,
        template: &ChildTemplate<'_>,
        set: &mut Arc<Set>,
        phase: &SetPhase,
        state: &mut SetState,
    ) -> Result<PendingChildren, ApiServerError> {
        let spec = template.spec;
        let named = self.ctx.cache.named_as_children_of(template.key);
        let uncached_children =
            self.list_uncached_children(template.key, phase, &named, spec.interval.get(), state).await?;
        let mut children = named.clone();
        children.extend(uncached_children.clone());
        children.retain(|_, child| template.may_own(child) && !child.is_deleting());

        let listing = phase.listing();
        let mut rollout = None;
        if let SetPhase::Active(_) = phase {
            let safeguards = Safeguards { ctx: self.ctx, template, children: &children, listing };
            let applied = safeguards.apply(set, &mut state.stable_template, &mut state.status_retry).await;
            // The retry must see the children that the cache lacks too, so it has to list them again.
            rollout = applied.inspect_err(|_| state.last_child_list = None)?;
        }
        let allowed = set.status.removals.as_ref().map(|record| record.allowed.clone()).unwrap_or_default();
        let now = self.ctx.clock.now();
        let departures = listing.map(|listing| Departures {
            listing,
            children: &children,
            allowed: spec.max_removals.and(Some(&allowed)),
            circular: circular_waits(listing, &children),
            settings: spec.template.spec.deletion_settings(),
            now: now.wall,
            drain_period: self.ctx.options.drain_period,
        });

        let planner = ChildPlanner { template, phase, departures: departures.as_ref(), rollout: rollout.as_ref() };
        let mut pending = self.writer.write_all(&planner, &named, &uncached_children, &mut state.child_retries).await;
        let next_deletion = departures.as_ref().and_then(Departures::next_deletion);
        let after_drain = next_deletion.map(|time| Requeue::change(now.instant_after(time)));
        pending.requeue = Requeue::earliest([pending.requeue, after_drain]);
        // If a child that the cache does not show still needs a write, the next reconcile can find it only by listing
        // the Set's children from the API server again.
        if uncached_children.keys().any(|id| pending.out_of_date.contains_key(id)) {
            state.last_child_list = None;
        }
        Ok(pending)
    }

    /// Returns the Set's children that the cache lacks or has an older version of.
    ///
    /// That takes a list from the API server, so it is done in only two situations. One is that the Set is being
    /// deleted, and must miss no child. The other is that `--selector` may hide children from this operator's watch.
    /// They are then listed when the operator first sees the Set, when a child vanishes from the cache, and when the
    /// last list is too old.
    async fn list_uncached_children(
        &self,
        key: &ObjectKey,
        phase: &SetPhase,
        named: &Children,
        interval: Duration,
        state: &mut SetState,
    ) -> Result<Children, ApiServerError> {
        let now = self.ctx.clock.now().instant;
        let valid_list = match phase {
            SetPhase::Deleting => None,
            SetPhase::Suspended => return Ok(Children::new()),
            SetPhase::Active(_) if self.shard_keys.is_empty() => return Ok(Children::new()),
            SetPhase::Active(projects) => {
                let max_age = if projects.listing().is_some() { interval } else { CHILD_LIST_INTERVAL };
                let last_list = state.last_child_list.take();
                last_list
                    .filter(|list| now - list.listed_at < max_age && list.ids.iter().all(|id| named.contains_key(id)))
            }
        };
        let (uncached_children, listed_at) = match valid_list {
            Some(list) => (Children::new(), list.listed_at),
            None => (self.ctx.objects.list_uncached_children(key).await?, now),
        };
        let staying = named.iter().chain(&uncached_children).filter(|(_, child)| !child.is_deleting());
        state.last_child_list = Some(LastChildList { ids: staying.map(|(id, _)| *id).collect(), listed_at });
        Ok(uncached_children)
    }

    /// Adds the finalizer if the Set lacks it. If RBAC forbids that, the Set goes without one, and a warning is logged.
    async fn ensure_finalizer(
        &self,
        key: &ObjectKey,
        set: &mut Arc<Set>,
        state: &mut SetState,
    ) -> Result<(), ApiServerError> {
        if set.has_finalizer() || state.is_finalizer_forbidden {
            return Ok(());
        }
        let patch = json!({"metadata": {"finalizers": set.finalizers(true)}});
        match self.ctx.objects.patch(key, set, patch).await {
            Ok(patched) => *set = patched,
            Err(error) if error.is_forbidden() => {
                warn!(
                    failure = %error,
                    "cannot add the finalizer, so an edit just before a deletion may not reach the children"
                );
                state.is_finalizer_forbidden = true;
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    async fn remove_finalizer(&self, key: &ObjectKey, set: &mut Arc<Set>) -> Result<(), ApiServerError> {
        let patch = json!({"metadata": {"finalizers": set.finalizers(false)}});
        *set = self.ctx.objects.patch(key, set, patch).await?;
        Ok(())
    }
}

/// Returns a status to write that keeps the Set's stored counts and replaces only its conditions.
fn with_conditions(set: &Set, new_conditions: Vec<NewCondition>) -> StatusDraft {
    (SetStatus::clone(&set.status), new_conditions)
}
