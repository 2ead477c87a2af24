//! The task that asks GitLab which projects a Set matches, and the results that it keeps for the Set's reconciler.
//!
//! Listing is a task of its own, apart from the Set's reconcile, so that an edit of the template never waits for
//! GitLab. The reconcile calls [`Discovery::projects`], which registers the Set's query, made of its selector and its
//! connection, and returns the latest result. The queue calls [`Discovery::run`], which lists the projects, publishes
//! the result and enqueues the Set. A search that has to wait gives up its worker, and goes on in a later run.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{AbortHandle, Aborted, abortable};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::list_readers::ListReaders;
use super::matched_projects::{Listing, MatchedProjects};
use super::project_query::{ProjectQuery, QueryId};
use super::search_turn::{SearchTurn, TurnResult};
use crate::api::{PROJECT_PATH, ProjectWebhookSetSpec, RECONCILE_REQUESTED_AT};
use crate::controller::access::SessionError;
use crate::controller::cache::Set;
use crate::controller::change_hashes::{CheckOffset, InputHash, LookupEpoch};
use crate::controller::context::Context;
use crate::controller::object_key_and_task::{ObjectKey, Task};
use crate::controller::queue::{Attempt, Dequeued, Requeue, Schedule, StateMap};
use crate::discovery::{PageSharing, Pause, Search, SearchMemory, SharedPages};
use crate::fair_queue::FlowKey;
use crate::gitlab::Priority;

/// A Set with no result yet says in its status that it waits, if a rate limit holds its search up for longer than this.
const LONGEST_SILENT_WAIT: Duration = Duration::from_secs(65);

/// A `QueryState` identifies the query for GitLab projects that a Set's reconciler last registered, and holds the
/// latest result for that query. Dropping it cancels the listing that is in progress.
pub struct QueryState {
    query: QueryId,
    projects: Arc<MatchedProjects>,
    /// This is when the query was registered. The first search for it takes the value away.
    registered_at: Option<Instant>,
    /// This is the handle that cancels the latest attempt to list the Set's projects, and that attempt's priority.
    in_progress: Option<(AbortHandle, Priority)>,
}

impl QueryState {
    fn new(query: QueryId, now: Instant) -> Self {
        Self { query, projects: MatchedProjects::NotListedYet.into(), registered_at: Some(now), in_progress: None }
    }

    /// Replaces the query for the Set's projects, discards the result of the old one, and cancels the listing that is
    /// in progress.
    ///
    /// That listing is left to run in one case: it was started by a change and not by the periodic timer, and the new
    /// query differs only in the repositories that Argo CD or Flux deploys from. The projects that it looks up are
    /// cached, so they serve the new query too.
    fn change_to(&mut self, query: QueryId, now: Instant) {
        let is_same_selector = query.selector_hash == self.query.selector_hash;
        let is_listing_for_change = matches!(self.in_progress, Some((_, Priority::Change)));
        if is_same_selector && is_listing_for_change {
            self.query = query;
            self.projects = MatchedProjects::NotListedYet.into();
        } else {
            *self = Self::new(query, now);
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
    epoch: LookupEpoch,
    search: Search,
    unfinished: Option<UnfinishedSearch>,
}

/// An `UnfinishedSearch` describes a search for a Set's projects that has begun and is to go on.
#[derive(Clone, Copy)]
struct UnfinishedSearch {
    query: QueryId,
    attempt: Attempt,
    due_since: Instant,
    began: Instant,
    resume_at: Instant,
}

/// A `ListingJob` holds the inputs of one run of the task that lists a Set's projects.
struct ListingJob<'a> {
    key: &'a ObjectKey,
    set: &'a Set,
    spec: &'a ProjectWebhookSetSpec,
    query: &'a ProjectQuery,
}

/// `Discovery` lists the projects of every Set, and holds the latest result for each.
pub struct Discovery<'a> {
    ctx: &'a Context<'a>,
    /// This map is shared between each Set's reconcile and the task that lists the Set's projects in GitLab. That task
    /// lists nothing for a Set with no entry.
    queries: Mutex<BTreeMap<ObjectKey, QueryState>>,
    states: StateMap<ObjectKey, DiscoveryState>,
    list_readers: Mutex<ListReaders>,
    shared_pages: SharedPages,
    memory: SearchMemory,
}

impl<'a> Discovery<'a> {
    pub fn new(ctx: &'a Context<'a>) -> Self {
        Self {
            ctx,
            queries: Mutex::default(),
            states: StateMap::default(),
            list_readers: Mutex::default(),
            shared_pages: SharedPages::default(),
            memory: SearchMemory::default(),
        }
    }

    /// Registers the query for the projects that the Set now selects, enqueues the task that lists them, and returns
    /// the latest result for that query. It makes no call to GitLab. That task enqueues the Set when it has a new
    /// result.
    pub async fn projects(&self, key: &ObjectKey, set: &Set, spec: &ProjectWebhookSetSpec) -> Arc<MatchedProjects> {
        let query = match ProjectQuery::build(self.ctx, key, set, spec).await {
            Ok(query) => query,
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
        self.list_readers.lock().insert(key, query.list_hash());
        let now = self.ctx.clock.now().instant;
        let mut queries = self.queries.lock();
        let query_state = queries.entry(key.clone()).or_insert_with(|| QueryState::new(query.id, now));
        if query_state.query != query.id {
            query_state.change_to(query.id, now);
        }
        query_state.projects.clone()
    }

    /// Stops listing the Set's projects: forgets its query and the result, and cancels the calls that are in progress.
    /// The listing task is enqueued once more, so that it can drop its own state.
    pub fn stop(&self, key: &ObjectKey) {
        self.list_readers.lock().remove(key);
        if self.queries.lock().remove(key).is_some() {
            self.ctx.queue.enqueue(Task::ListProjects(key.clone()));
        }
    }

    /// Runs the task that lists one Set's projects in GitLab, and returns when to run it again.
    pub async fn run(&self, key: &ObjectKey, dequeued: Dequeued) -> Option<Requeue> {
        self.shared_pages.expire();
        let mut state = self.states.take(key).unwrap_or_default();
        let set = self.ctx.cache.sets.get(key).filter(|set| !set.is_deleting())?;
        if !self.queries.lock().contains_key(key) {
            // The Set's reconcile has withdrawn its query for projects, so this task's state is reset. Only the cached
            // lookups of repositories in GitLab are kept. The query is withdrawn even when a watch of Argo CD or Flux
            // objects breaks for a moment, and that should not cost a new request for every repository.
            state.schedule = Schedule::Due;
            state.unfinished = None;
            state.search.release();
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
        let job = ListingJob { key, set, spec, query: &query };
        let epoch =
            LookupEpoch::of((query.id.selector_hash, set.annotation(RECONCILE_REQUESTED_AT), query.session.revision));
        if state.epoch != epoch {
            *state = DiscoveryState { epoch, ..DiscoveryState::default() };
        }
        let resumed = state.unfinished.filter(|unfinished| unfinished.query == query.id);
        let Some(unfinished) = resumed.or_else(|| self.begin_if_due(&job, dequeued, state)) else {
            return state.schedule.next();
        };
        state.unfinished = Some(unfinished);
        let resume = Requeue { at: unfinished.resume_at, priority: unfinished.attempt.priority };
        let is_in_wrong_pool = resume.priority == Priority::Routine && dequeued.pool_priority == Priority::Change;
        if resume.at > self.ctx.clock.now().instant || is_in_wrong_pool {
            return Some(resume);
        }

        let listed = match self.take_turn(&job, unfinished, dequeued.flow, &mut state.search).await? {
            Ok(TurnResult::Paused(pause, listing)) => return self.pause(&job, unfinished, pause, listing, state),
            Ok(TurnResult::Finished(listing)) => Ok(listing),
            Err(error) => Err(error),
        };
        let projects = self.finish_attempt(&job, unfinished, listed, state);
        if !self.publish(key, query.id, projects) {
            return None;
        }
        state.schedule.next()
    }

    /// Starts a new search for the Set's projects if one is due.
    fn begin_if_due(
        &self,
        job: &ListingJob,
        dequeued: Dequeued,
        state: &mut DiscoveryState,
    ) -> Option<UnfinishedSearch> {
        let ListingJob { key, set, spec, query } = *job;
        let published = self.with_query_state(key, |query_state| query_state.projects.clone())?;
        if self.needs_listing_now(key, set, &published) {
            state.schedule = Schedule::Due;
        }
        let now = self.ctx.clock.now();
        let request = set.annotation(RECONCILE_REQUESTED_AT);
        let inputs = InputHash::of((set.generation(), request, query.session.retry_epoch()));
        let priority = state.schedule.due(inputs, dequeued.pool_priority, now)?;
        // Sets over the same projects are due at the same time, so that they can share the pages of GitLab's list.
        let offset =
            if query.deployed.is_some() { CheckOffset::of(set.uid()) } else { CheckOffset::of(query.list_hash()) };
        let attempt = Attempt { inputs, priority, offset, interval: spec.interval.get() };

        let registered_at = self.with_query_state(key, |query_state| query_state.registered_at.take())?;
        let scheduled_at = if priority == Priority::Routine { state.schedule.check_due() } else { None };
        let due_since = registered_at.or(scheduled_at).unwrap_or(now.instant);

        // The periodic search repeats nearly all lookups of repositories. One that a change or a failure prompts
        // repeats only those that the periodic ones have missed.
        let max_age = match priority {
            Priority::Routine if scheduled_at.is_some() => attempt.interval / 4,
            Priority::Routine => attempt.interval,
            Priority::Change => attempt.interval * 2,
        };
        if !state.search.has_shrunk_its_pages() {
            state.search.restart(max_age);
        }
        Some(UnfinishedSearch { query: query.id, attempt, due_since, began: now.instant, resume_at: now.instant })
    }

    /// Builds the query for the Set's projects from its current spec, and returns it if it is the one that the Set's
    /// reconciler has registered. If another is registered, the Set is enqueued so that its reconcile catches up.
    async fn registered_query(&self, key: &ObjectKey, set: &Set, spec: &ProjectWebhookSetSpec) -> Option<ProjectQuery> {
        let query = ProjectQuery::build(self.ctx, key, set, spec).await;
        let registered = self.with_query_state(key, |query_state| query_state.query)?;
        match query {
            Ok(query) if query.id == registered => Some(query),
            _ => {
                self.ctx.queue.enqueue(Task::Reconcile(key.clone()));
                None
            }
        }
    }

    /// Advances the search for the Set's projects, unless its connection to GitLab is known to be down. Returns `None`
    /// if it was cancelled, which happens when the Set's reconcile withdraws or replaces its query for projects.
    async fn take_turn(
        &self,
        job: &ListingJob<'_>,
        unfinished: UnfinishedSearch,
        flow: FlowKey,
        search: &mut Search,
    ) -> Option<Result<TurnResult, SessionError>> {
        let ListingJob { key, set, spec, query } = *job;
        let session = &query.session;
        let priority = unfinished.attempt.priority;
        let is_shared = self.list_readers.lock().is_shared(query.list_hash());
        let sharing =
            PageSharing { pages: &self.shared_pages, credentials: session.revision.0, due_since: unfinished.due_since };
        let turn = SearchTurn {
            spec,
            query,
            client: session.client.clone().with_priority(priority).for_flow(flow),
            memory: &self.memory,
            sharing: is_shared.then_some(sharing),
            children: self.ctx.cache.children_of(key, set),
            named: self.ctx.cache.named_as_children_of(key),
        };
        let (turn, abort_handle) = abortable(turn.run(search));
        self.with_query_state(key, |query_state| query_state.in_progress = Some((abort_handle, priority)))?;
        let calls = async {
            match turn.await {
                Ok(result) => result.map(Some),
                Err(Aborted) => Ok(None),
            }
        };
        let result = self.ctx.outages.guard(session, calls).await.transpose()?;

        // One lookup that fails only pauses the search, unless it shows that the whole connection is down.
        if let Ok(TurnResult::Paused(Pause { cause: Some(cause), .. }, _)) = &result {
            let diagnosis = self.ctx.outages.diagnose(session, cause.clone()).await;
            if diagnosis.outage.is_some() {
                return Some(Err(diagnosis));
            }
        }
        Some(result)
    }

    /// Notes when the search for the Set's projects goes on, and hands the Set's reconcile what there is so far.
    fn pause(
        &self,
        job: &ListingJob,
        unfinished: UnfinishedSearch,
        pause: Pause,
        listing: Option<Listing>,
        state: &mut DiscoveryState,
    ) -> Option<Requeue> {
        let resume_at = self.ctx.clock.now().instant + pause.wait;
        state.unfinished = Some(UnfinishedSearch { resume_at, ..unfinished });
        let has_no_result = self
            .with_query_state(job.key, |query_state| matches!(*query_state.projects, MatchedProjects::NotListedYet))?;
        if let Some(listing) = listing {
            self.publish(job.key, job.query.id, MatchedProjects::Listed(listing.into()));
        } else if let Some(error) = pause.cause
            && has_no_result
            && pause.wait > LONGEST_SILENT_WAIT
        {
            let waiting = Err(SessionError { error, outage: None });
            self.publish(job.key, job.query.id, MatchedProjects::after(waiting, self.is_nothing_new(job, state), 0));
        }
        Some(Requeue { at: resume_at, priority: unfinished.attempt.priority })
    }

    /// Schedules the next listing of the Set's projects by the outcome of this one, and counts that outcome in the
    /// metrics. Returns the result to hand to the Set's reconcile.
    fn finish_attempt(
        &self,
        job: &ListingJob,
        UnfinishedSearch { attempt, began, .. }: UnfinishedSearch,
        listed: Result<Listing, SessionError>,
        state: &mut DiscoveryState,
    ) -> MatchedProjects {
        state.unfinished = None;
        // After a page that was too slow, the next search goes on from there, unless all of GitLab is down.
        let is_down = listed.as_ref().is_err_and(|error| error.outage.is_some());
        if is_down || !state.search.has_shrunk_its_pages() {
            state.search.release();
        }
        let earlier_failures = state.schedule.failures(attempt.inputs);
        let projects = MatchedProjects::after(listed, self.is_nothing_new(job, state), earlier_failures);

        let error = projects.retryable_error();
        state.schedule.finish(attempt, error, self.ctx.clock.now(), self.ctx.rng.jitter());
        self.ctx.metrics.count_reconcile(job.key.kind, began, error);
        projects
    }

    /// Returns true if no project is known to wait for its hook, so that a failure which may pass need not be reported.
    fn is_nothing_new(&self, job: &ListingJob, state: &DiscoveryState) -> bool {
        let is_same_placement = job.set.status.listing.is_some()
            && job.query.last_place_if_same().is_some_and(|last| last.connection == job.query.place.connection);
        is_same_placement && !self.has_new_repository(job, &state.search)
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
    fn has_new_repository(&self, job: &ListingJob, search: &Search) -> bool {
        let ListingJob { key, set, query, .. } = *job;
        let Some(deployed) = &query.deployed else { return false };
        let mut new_repositories = deployed.hosted_on(query.session.client.address());
        new_repositories.retain(|path, _| query.permit.allows(path) && !search.has_looked_up(path));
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
}
