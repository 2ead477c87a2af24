//! Asking GitLab which projects a Set matches.
//!
//! It is a task of its own, so that no edit of the template waits for GitLab.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::{AbortHandle, abortable};
use parking_lot::Mutex;

use super::list_deployed_by;
use super::list_projects::ProjectLister;
use super::matched_projects::{Listing, MatchedProjects};
use super::project_lookup_cache::LookupCache;
use super::project_query::{ProjectQuery, QueryId};
use crate::api::{PROJECT_PATH, Placement, ProjectSource, ProjectWebhookSetSpec, RECONCILE_REQUESTED_AT, SET_LABEL};
use crate::controller::access::instance_change;
use crate::controller::cache::Set;
use crate::controller::context::Context;
use crate::controller::grants::LastSeenPath;
use crate::controller::hash::{CheckOffset, InputHash, LookupEpoch, RepositoriesHash, SelectorHash};
use crate::controller::key::{ObjectKey, Task};
use crate::controller::queue::{Attempt, Dequeued, Requeue, Schedule, StateMap};
use crate::engine::{Reason, SyncError};
use crate::gitlab::{Client, Priority};

/// The question that a Set has now, and how far the answer is.
pub struct QueryState {
    query: QueryId,
    projects: Arc<MatchedProjects>,
    in_progress: Option<(AbortHandle, Priority)>,
}

impl QueryState {
    fn new(query: QueryId) -> Self {
        Self { query, projects: MatchedProjects::NotListedYet.into(), in_progress: None }
    }

    /// Look-ups for earlier changes to the repositories go on, since their answers are kept. A check gives way.
    fn change_to(&mut self, query: QueryId) {
        if query.selector_hash == self.query.selector_hash && matches!(self.in_progress, Some((_, Priority::Change))) {
            (self.query, self.projects) = (query, MatchedProjects::NotListedYet.into());
        } else {
            *self = Self::new(query);
        }
    }
}

impl Drop for QueryState {
    fn drop(&mut self) {
        self.in_progress.iter().for_each(|(listing, _)| listing.abort());
    }
}

#[derive(Default)]
pub struct DiscoveryState {
    schedule: Schedule,
    last_seen_path: LastSeenPath,
    lookups: LookupCache,
}

pub struct Discovery<'a> {
    ctx: &'a Context<'a>,
    queries: Mutex<BTreeMap<ObjectKey, QueryState>>,
    states: StateMap<ObjectKey, DiscoveryState>,
}

impl<'a> Discovery<'a> {
    pub fn new(ctx: &'a Context<'a>) -> Self {
        Self { ctx, queries: Mutex::default(), states: StateMap::default() }
    }

    /// What is known now, with no call to GitLab. The Set is triggered when there is more.
    pub async fn projects(&self, key: &ObjectKey, set: &Set, spec: &ProjectWebhookSetSpec) -> Arc<MatchedProjects> {
        let query = match self.query(key, set, spec).await {
            Ok(query) => query.id,
            Err(error) => {
                self.stop(key);
                // No watch tells when a Secret that could not be read can be.
                if let Some(wait) = error.retry_after {
                    self.ctx.queue.after(wait, Task::Reconcile(key.clone()));
                }
                return MatchedProjects::ListingFailed(error).into();
            }
        };
        self.ctx.queue.now(Task::List(key.clone()));
        let mut queries = self.queries.lock();
        let query_state = queries.entry(key.clone()).or_insert_with(|| QueryState::new(query));
        if query_state.query != query {
            query_state.change_to(query);
        }
        query_state.projects.clone()
    }

    /// Forgets the listing, and cuts short one that is under way.
    pub fn stop(&self, key: &ObjectKey) {
        if self.queries.lock().remove(key).is_some() {
            self.ctx.queue.now(Task::List(key.clone()));
        }
    }

    pub async fn run(&self, key: &ObjectKey, dequeued: Dequeued) -> Option<Requeue> {
        let mut state = self.states.take(key).unwrap_or_default();
        let set = self.ctx.cache.sets.get(key).filter(|set| !set.is_deleting())?;
        if !self.queries.lock().contains_key(key) {
            // Only the answers outlast a stop, which a broken watch is enough to cause.
            *state = DiscoveryState { lookups: state.lookups, ..DiscoveryState::default() };
        }
        let next = self.list_if_due(key, &set, dequeued, &mut state).await;
        self.states.keep(key, state);
        next
    }

    async fn list_if_due(
        &self,
        key: &ObjectKey,
        set: &Set,
        dequeued: Dequeued,
        state: &mut DiscoveryState,
    ) -> Option<Requeue> {
        let spec = set.spec.as_ref().ok()?;
        let query = self.query(key, set, spec).await;
        let (asked, projects) =
            self.query_state(key, |query_state| (query_state.query, query_state.projects.clone()))?;
        let Some(query) = query.ok().filter(|query| query.id == asked) else {
            self.ctx.queue.now(Task::Reconcile(key.clone()));
            return None;
        };
        if self.needs_listing_now(key, set, &projects) {
            state.schedule = Schedule::Due;
        }
        let request = set.annotation(RECONCILE_REQUESTED_AT);
        let (session, began) = (&query.session, self.ctx.clock.now());
        let inputs = InputHash::of((set.generation(), request, session.retry_epoch()));
        if let Some(priority) = state.schedule.due(inputs, dequeued.line, began) {
            let client = session.client.clone().with_priority(priority).for_flow(dequeued.flow);
            let attempt =
                Attempt { inputs, priority, offset: CheckOffset::of(set.uid()), interval: spec.interval.get() };
            state.lookups.begin(
                LookupEpoch::of((asked.selector_hash, request, session.revision)),
                attempt,
                began.instant,
            );
            let (listed, handle) = abortable(self.list(key, set, spec, &query, client, state));
            self.query_state(key, |query_state| query_state.in_progress = Some((handle, priority)))?;
            // `None` if it was cut short.
            let listed = self.ctx.outages.guard(session, async { listed.await.ok().transpose() }).await.transpose()?;
            let is_same_place = set.status.listing.as_ref() == Some(&query.place);
            let is_nothing_new = is_same_place && !self.has_new_repository(key, set, &query, &state.lookups);
            let projects = MatchedProjects::after(listed, is_nothing_new, state.schedule.failures(inputs));

            state.schedule.finish(attempt, projects.retryable_error(), self.ctx.clock.now(), self.ctx.rng.jitter());
            self.ctx.metrics.count_reconcile(key.kind, began.instant, projects.retryable_error());
            // The question may have changed during calls that are not cut short.
            self.query_state(key, |query_state| {
                (query_state.query == asked).then(|| query_state.projects = projects.into())
            })??;
            self.ctx.queue.now(Task::Reconcile(key.clone()));
        }
        state.schedule.next()
    }

    async fn list(
        &self,
        key: &ObjectKey,
        set: &Set,
        spec: &ProjectWebhookSetSpec,
        query: &ProjectQuery,
        client: Client,
        state: &mut DiscoveryState,
    ) -> Result<Listing, SyncError> {
        let children = || self.ctx.cache.children_of(key, set);
        match (spec.projects.source(), &query.deployed) {
            (Ok(ProjectSource::Listed(project_scope)), _) => {
                let project_lister = ProjectLister { query, client, named: self.ctx.cache.named_as_children_of(key) };
                project_lister.list(project_scope, &spec.projects, children, &mut state.last_seen_path).await
            }
            (_, Some(deployed)) => {
                let (outages, clock, ancestors) = (&self.ctx.outages, self.ctx.clock, state.lookups.ancestors.clone());
                let search = list_deployed_by::DeployedLister { query, deployed, client, ancestors, outages, clock };
                search.list(&spec.projects, children(), &mut state.lookups).await
            }
            _ => Err(Reason::InvalidSpec.because("the Set names no projects")),
        }
    }

    /// One that has neither an answer nor a child, and so is work that waits.
    fn has_new_repository(&self, key: &ObjectKey, set: &Set, query: &ProjectQuery, lookups: &LookupCache) -> bool {
        let Some(deployed) = &query.deployed else { return false };
        let mut unanswered = deployed.on(query.session.client.address());
        unanswered.retain(|path, _| query.permit.allows(path) && lookups.get(path).is_none());
        for child in self.ctx.cache.children_of(key, set).values() {
            unanswered.remove(&*child.annotation(PROJECT_PATH).unwrap_or_default().to_lowercase());
        }
        !unanswered.is_empty()
    }

    /// Whether the Set cannot wait for its next listing.
    fn needs_listing_now(&self, key: &ObjectKey, set: &Set, projects: &MatchedProjects) -> bool {
        match projects {
            MatchedProjects::NotListedYet => true,
            MatchedProjects::ListingFailed(_) | MatchedProjects::Postponed(_) => false,
            MatchedProjects::Listed(listing) => {
                self.ctx.cache.children_of(key, set).iter().any(|(id, child)| !listing.covers_child(*id, child))
            }
        }
    }

    fn query_state<T>(&self, key: &ObjectKey, with: impl FnOnce(&mut QueryState) -> T) -> Option<T> {
        self.queries.lock().get_mut(key).map(with)
    }

    async fn query(&self, key: &ObjectKey, set: &Set, spec: &ProjectWebhookSetSpec) -> Result<ProjectQuery, SyncError> {
        let reference = spec.connection_ref.clone().unwrap_or_default();
        let session = self.ctx.access.resolve(&key.namespace, &reference).await?;
        let (place, deployed) = match spec.projects.source().map_err(|why| Reason::InvalidSpec.because(why))? {
            ProjectSource::Listed(project_scope) => (session.place(project_scope.reference()), None),
            ProjectSource::DeployedBy(by) => {
                (session.place(by.kind), Some(self.ctx.cache.gitops.deployed_repositories(&key.namespace, by)?))
            }
        };
        let instance_change = instance_change(&reference, &place, self.last_placement(key, set, &place).as_slice())?;
        let permit = self.ctx.cache.permit(&session.connection, key, false)?;
        let selector = serde_json::json!(spec.projects).to_string();
        let selector_hash = SelectorHash::of((set.uid(), selector, &place.connection, &place.gitlab_url, &permit));
        let id = QueryId { selector_hash, repositories: RepositoriesHash::of(&deployed) };
        Ok(ProjectQuery { id, session, permit, place, instance_change, deployed })
    }

    /// Where it last listed. If a restore has lost that, or 0.1.0 never wrote it, its children know.
    fn last_placement(&self, key: &ObjectKey, set: &Set, here: &Placement) -> Option<Placement> {
        set.status.listing.clone().or_else(|| {
            let mut children = self.ctx.cache.named_as_children_of(key).into_values();
            let place = children.find_map(|child| child.label(SET_LABEL).and(child.recorded_places().pop()))?;
            Some(Placement { reference: here.reference.clone(), ..place })
        })
    }
}
