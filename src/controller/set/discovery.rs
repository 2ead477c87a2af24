//! The task that asks GitLab which projects a Set matches, and the results that it keeps for the Set's reconciler.
//!
//! Listing is a task of its own, apart from the Set's reconcile, so that an edit of the template never waits for
//! GitLab. The reconcile calls [`Discovery::projects`], which registers the Set's query, made of its selector and its
//! connection, and returns the latest result. The queue calls [`Discovery::run`], which lists the projects, publishes
//! the result and enqueues the Set.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::{AbortHandle, Aborted, abortable};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::list_gitops_projects::DeployedLister;
use super::list_projects::ProjectLister;
use super::matched_projects::{Listing, MatchedProjects};
use super::project_lookup_cache::LookupCache;
use super::project_query::{ProjectQuery, QueryId};
use crate::api::{PROJECT_PATH, Placement, ProjectSource, ProjectWebhookSetSpec, RECONCILE_REQUESTED_AT, SET_LABEL};
use crate::controller::access::{SessionError, instance_change};
use crate::controller::cache::Set;
use crate::controller::change_hashes::{CheckOffset, InputHash, LookupEpoch, RepositoriesHash, SelectorHash};
use crate::controller::connection_grants::LastSeenPath;
use crate::controller::context::Context;
use crate::controller::object_key_and_task::{ObjectKey, Task};
use crate::controller::queue::{Attempt, Dequeued, Requeue, Schedule, StateMap};
use crate::engine::{Reason, SyncError};
use crate::fair_queue::FlowKey;
use crate::gitlab::{Client, Priority};

/// A `QueryState` identifies the query for GitLab projects that a Set's reconciler last registered, and holds the
/// latest result for that query. Dropping it cancels the listing that is in progress.
pub struct QueryState {
    query: QueryId,
    projects: Arc<MatchedProjects>,
    /// This is the handle that cancels the latest attempt to list the Set's projects, and that attempt's priority.
    in_progress: Option<(AbortHandle, Priority)>,
}

impl QueryState {
    fn new(query: QueryId) -> Self {
        Self { query, projects: MatchedProjects::NotListedYet.into(), in_progress: None }
    }

    /// Replaces the query for the Set's projects, discards the result of the old one, and cancels the listing that is
    /// in progress.
    ///
    /// That listing is left to run in one case: it was started by a change and not by the periodic timer, and the new
    /// query differs only in the repositories that Argo CD or Flux deploys from. The projects that it looks up are
    /// cached, so they serve the new query too.
    fn change_to(&mut self, query: QueryId) {
        let is_same_selector = query.selector_hash == self.query.selector_hash;
        let is_listing_for_change = matches!(self.in_progress, Some((_, Priority::Change)));
        if is_same_selector && is_listing_for_change {
            self.query = query;
            self.projects = MatchedProjects::NotListedYet.into();
        } else {
            *self = Self::new(query);
        }
    }
}

impl Drop for QueryState {
    fn drop(&mut self) {
        if let Some((listing, _)) = &self.in_progress {
            listing.abort();
        }
    }
}

/// A `DiscoveryState` is what the task that lists one Set's projects keeps from one run to the next.
#[derive(Default)]
pub struct DiscoveryState {
    schedule: Schedule,
    last_seen_path: LastSeenPath,
    lookups: LookupCache,
}

/// A `ListingJob` holds the inputs of one attempt to list a Set's projects.
struct ListingJob<'a> {
    key: &'a ObjectKey,
    set: &'a Set,
    spec: &'a ProjectWebhookSetSpec,
    query: &'a ProjectQuery,
    attempt: Attempt,
    began: Instant,
}

/// `Discovery` lists the projects of every Set, and holds the latest result for each.
pub struct Discovery<'a> {
    ctx: &'a Context<'a>,
    /// This map is shared between each Set's reconcile and the task that lists the Set's projects in GitLab. That task
    /// lists nothing for a Set with no entry.
    queries: Mutex<BTreeMap<ObjectKey, QueryState>>,
    states: StateMap<ObjectKey, DiscoveryState>,
}

impl<'a> Discovery<'a> {
    pub fn new(ctx: &'a Context<'a>) -> Self {
        Self { ctx, queries: Mutex::default(), states: StateMap::default() }
    }

    /// Registers the query for the projects that the Set now selects, enqueues the task that lists them, and returns
    /// the latest result for that query. It makes no call to GitLab. That task enqueues the Set when it has a new
    /// result.
    pub async fn projects(&self, key: &ObjectKey, set: &Set, spec: &ProjectWebhookSetSpec) -> Arc<MatchedProjects> {
        let query = match self.build_query(key, set, spec).await {
            Ok(query) => query.id,
            Err(error) => {
                self.stop(key);
                // No watch event says when a Secret that could not be read is readable again, so a timer retries.
                if let Some(wait) = error.retry_after {
                    self.ctx.queue.enqueue_after(wait, Task::Reconcile(key.clone()));
                }
                return MatchedProjects::ListingFailed(error).into();
            }
        };
        self.ctx.queue.enqueue(Task::ListProjects(key.clone()));
        let mut queries = self.queries.lock();
        let query_state = queries.entry(key.clone()).or_insert_with(|| QueryState::new(query));
        if query_state.query != query {
            query_state.change_to(query);
        }
        query_state.projects.clone()
    }

    /// Stops listing the Set's projects: forgets its query and the result, and cancels the calls that are in progress.
    /// The listing task is enqueued once more, so that it can drop its own state.
    pub fn stop(&self, key: &ObjectKey) {
        if self.queries.lock().remove(key).is_some() {
            self.ctx.queue.enqueue(Task::ListProjects(key.clone()));
        }
    }

    /// Runs the task that lists one Set's projects in GitLab, and returns when to run it again.
    pub async fn run(&self, key: &ObjectKey, dequeued: Dequeued) -> Option<Requeue> {
        let mut state = self.states.take(key).unwrap_or_default();
        let set = self.ctx.cache.sets.get(key).filter(|set| !set.is_deleting())?;
        if !self.queries.lock().contains_key(key) {
            // The Set's reconcile has withdrawn its query for projects, so this task's state is reset. Only the cached
            // lookups of repositories in GitLab are kept. The query is withdrawn even when a watch of Argo CD or Flux
            // objects breaks for a moment, and that should not cost a new request for every repository.
            *state = DiscoveryState { lookups: state.lookups, ..DiscoveryState::default() };
        }
        let next = self.list_if_due(key, &set, dequeued, &mut state).await;
        self.states.put(key, state);
        next
    }

    /// Lists the Set's projects if that is due, and hands the result to the Set's reconcile. Returns when to list next,
    /// or `None` if that reconcile has withdrawn or replaced its query for projects, in which case it is up to the
    /// reconcile to enqueue this task again.
    async fn list_if_due(
        &self,
        key: &ObjectKey,
        set: &Set,
        dequeued: Dequeued,
        state: &mut DiscoveryState,
    ) -> Option<Requeue> {
        let spec = set.spec.as_ref().ok()?;
        let query = self.registered_query(key, set, spec).await?;
        let published = self.with_query_state(key, |query_state| query_state.projects.clone())?;
        if self.needs_listing_now(key, set, &published) {
            state.schedule = Schedule::Due;
        }

        let began = self.ctx.clock.now();
        let request = set.annotation(RECONCILE_REQUESTED_AT);
        let inputs = InputHash::of((set.generation(), request, query.session.retry_epoch()));
        let Some(priority) = state.schedule.due(inputs, dequeued.pool_priority, began) else {
            return state.schedule.next();
        };
        let attempt = Attempt { inputs, priority, offset: CheckOffset::of(set.uid()), interval: spec.interval.get() };
        let job = ListingJob { key, set, spec, query: &query, attempt, began: began.instant };

        let listed = self.list_unless_cancelled(&job, dequeued.flow, state).await?;
        let projects = self.finish_attempt(&job, listed, state);
        if !self.publish(key, query.id, projects) {
            return None;
        }
        state.schedule.next()
    }

    /// Builds the query for the Set's projects from its current spec, and returns it if it is the one that the Set's
    /// reconciler has registered. If another is registered, the Set is enqueued so that its reconcile catches up.
    async fn registered_query(&self, key: &ObjectKey, set: &Set, spec: &ProjectWebhookSetSpec) -> Option<ProjectQuery> {
        let query = self.build_query(key, set, spec).await;
        let registered = self.with_query_state(key, |query_state| query_state.query)?;
        match query {
            Ok(query) if query.id == registered => Some(query),
            _ => {
                self.ctx.queue.enqueue(Task::Reconcile(key.clone()));
                None
            }
        }
    }

    /// Lists the Set's projects, unless its connection to GitLab is known to be down. Returns `None` if the listing was
    /// cancelled, which happens when the Set's reconcile withdraws or replaces its query for projects.
    async fn list_unless_cancelled(
        &self,
        job: &ListingJob<'_>,
        flow: FlowKey,
        state: &mut DiscoveryState,
    ) -> Option<Result<Listing, SessionError>> {
        let session = &job.query.session;
        let priority = job.attempt.priority;
        let client = session.client.clone().with_priority(priority).for_flow(flow);

        let request = job.set.annotation(RECONCILE_REQUESTED_AT);
        let epoch = LookupEpoch::of((job.query.id.selector_hash, request, session.revision));
        state.lookups.begin(epoch, job.attempt, job.began);

        let (listing, abort_handle) = abortable(self.list(job, client, state));
        self.with_query_state(job.key, |query_state| query_state.in_progress = Some((abort_handle, priority)))?;
        let calls = async {
            match listing.await {
                Ok(listed) => listed.map(Some),
                Err(Aborted) => Ok(None),
            }
        };
        self.ctx.outages.guard(session, calls).await.transpose()
    }

    /// Lists the Set's projects, either from one of GitLab's lists of projects or by looking up each repository that
    /// Argo CD or Flux deploys from.
    async fn list(
        &self,
        job: &ListingJob<'_>,
        client: Client,
        state: &mut DiscoveryState,
    ) -> Result<Listing, SyncError> {
        let ListingJob { key, set, spec, query, .. } = *job;
        let children = || self.ctx.cache.children_of(key, set);
        match (spec.projects.source(), &query.deployed) {
            (Ok(ProjectSource::Listed(project_scope)), _) => {
                let lister = ProjectLister { query, client, named: self.ctx.cache.named_as_children_of(key) };
                lister.list(project_scope, &spec.projects, children, &mut state.last_seen_path).await
            }
            (_, Some(deployed)) => {
                let lister = DeployedLister {
                    query,
                    deployed,
                    client,
                    ancestors: state.lookups.ancestors.clone(),
                    outages: &self.ctx.outages,
                    clock: self.ctx.clock,
                };
                lister.list(&spec.projects, children(), &mut state.lookups).await
            }
            _ => Err(Reason::InvalidSpec.because("the Set names no projects")),
        }
    }

    /// Schedules the next listing of the Set's projects by the outcome of this one, and counts that outcome in the
    /// metrics. Returns the result to hand to the Set's reconcile.
    fn finish_attempt(
        &self,
        job: &ListingJob,
        listed: Result<Listing, SessionError>,
        state: &mut DiscoveryState,
    ) -> MatchedProjects {
        let is_same_placement = job.set.status.listing.as_ref() == Some(&job.query.place);
        let is_nothing_new = is_same_placement && !self.has_new_repository(job, &state.lookups);
        let earlier_failures = state.schedule.failures(job.attempt.inputs);
        let projects = MatchedProjects::after(listed, is_nothing_new, earlier_failures);

        let error = projects.retryable_error();
        state.schedule.finish(job.attempt, error, self.ctx.clock.now(), self.ctx.rng.jitter());
        self.ctx.metrics.count_reconcile(job.key.kind, job.began, error);
        projects
    }

    /// Stores `projects` as the result of `query`, and enqueues the Set. Returns false, and does neither, if the Set's
    /// query has changed during the listing: not every change of the query cancels the calls that are in progress.
    fn publish(&self, key: &ObjectKey, query: QueryId, projects: MatchedProjects) -> bool {
        match self.queries.lock().get_mut(key) {
            Some(query_state) if query_state.query == query => query_state.projects = projects.into(),
            _ => return false,
        }
        self.ctx.queue.enqueue(Task::Reconcile(key.clone()));
        true
    }

    /// Returns true if Argo CD or Flux deploys from a repository that is new to the Set: the Set's connection allows
    /// its path, but the Set has neither looked it up in GitLab nor created a child for it. Such a repository is
    /// waiting for its hook, so a failure to list the Set's projects must show in the Set's status.
    fn has_new_repository(&self, job: &ListingJob, lookups: &LookupCache) -> bool {
        let ListingJob { key, set, query, .. } = *job;
        let Some(deployed) = &query.deployed else { return false };
        let mut new_repositories = deployed.hosted_on(query.session.client.address());
        new_repositories.retain(|path, _| query.permit.allows(path) && lookups.get(path).is_none());
        for child in self.ctx.cache.children_of(key, set).values() {
            let path = child.annotation(PROJECT_PATH).unwrap_or_default().to_lowercase();
            new_repositories.remove(&*path);
        }
        !new_repositories.is_empty()
    }

    /// Returns true if the Set cannot wait for the next scheduled listing of its projects, because it has no result yet
    /// or because it has a child that the last listing did not see.
    fn needs_listing_now(&self, key: &ObjectKey, set: &Set, projects: &MatchedProjects) -> bool {
        match projects {
            MatchedProjects::NotListedYet => true,
            MatchedProjects::ListingFailed(_) | MatchedProjects::Postponed(_) => false,
            MatchedProjects::Listed(listing) => {
                let children = self.ctx.cache.children_of(key, set);
                children.iter().any(|(id, child)| !listing.covers_child(*id, child))
            }
        }
    }

    /// Calls `action` on the Set's [`QueryState`] while `queries` is locked. Returns `None` if the Set's reconcile has
    /// registered no query for its projects.
    fn with_query_state<T>(&self, key: &ObjectKey, action: impl FnOnce(&mut QueryState) -> T) -> Option<T> {
        self.queries.lock().get_mut(key).map(action)
    }

    /// Builds the query for the Set's projects from its current spec, its connection, the paths that the connection
    /// allows it, and the repositories that Argo CD or Flux deploys from. It makes no call to GitLab.
    async fn build_query(
        &self,
        key: &ObjectKey,
        set: &Set,
        spec: &ProjectWebhookSetSpec,
    ) -> Result<ProjectQuery, SyncError> {
        let reference = spec.connection_ref.clone().unwrap_or_default();
        let session = self.ctx.session_manager.resolve(&key.namespace, &reference).await?;
        let source = spec.projects.source().map_err(|why| Reason::InvalidSpec.because(why))?;
        let place = match &source {
            ProjectSource::Listed(project_scope) => session.placement(project_scope.reference()),
            ProjectSource::DeployedBy(deployed_by) => session.placement(deployed_by.kind),
        };
        let deployed = match source {
            ProjectSource::Listed(_) => None,
            ProjectSource::DeployedBy(deployed_by) => {
                Some(self.ctx.cache.gitops.deployed_repositories(&key.namespace, deployed_by)?)
            }
        };
        let last_placement = self.last_placement(key, set, &place);
        let instance_change = instance_change(&reference, &place, last_placement.as_slice())?;
        let permit = self.ctx.cache.permit(&session.connection, key, false)?;
        let selector = serde_json::json!(spec.projects).to_string();
        let selector_hash = SelectorHash::of((set.uid(), selector, &place.connection, &place.gitlab_url, &permit));
        let id = QueryId { selector_hash, repositories: RepositoriesHash::of(&deployed) };
        Ok(ProjectQuery { id, session, permit, place, instance_change, deployed })
    }

    /// Returns the connection and the GitLab from which the Set last got its projects, which `status.listing` records.
    /// A restore from a backup can lose that field, and release 0.1.0 never wrote it, so both are then taken from one
    /// of the Set's children.
    fn last_placement(&self, key: &ObjectKey, set: &Set, current: &Placement) -> Option<Placement> {
        if let Some(placement) = &set.status.listing {
            return Some(placement.clone());
        }
        let named = self.ctx.cache.named_as_children_of(key).into_values();
        let mut children = named.filter(|webhook| webhook.label(SET_LABEL).is_some());
        let placement = children.find_map(|child| child.recorded_placements().pop())?;
        Some(Placement { reference: current.reference.clone(), ..placement })
    }
}
