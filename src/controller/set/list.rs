//! Asking GitLab which projects a Set matches.
//!
//! It is a task of its own, so that no edit of the template waits for GitLab.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::{AbortHandle, abortable};
use parking_lot::Mutex;

use super::deployed;
use super::listing::{Listing, Projects};
use super::look_ups::LookUps;
use super::question::{Question, QuestionId};
use super::walk::Walk;
use crate::api::{PROJECT_PATH, Placement, ProjectSource, ProjectWebhookSetSpec, RECONCILE_REQUESTED_AT, SET_LABEL};
use crate::controller::connection::{OutageDetector, SessionManager, instance_change};
use crate::controller::key::{ObjectKey, Task};
use crate::controller::known::{Cache, LastSeenPath, Set};
use crate::controller::schedule::{Attempt, Dequeued, QueueSender, Requeue, Schedule, StateMap, digest};
use crate::controller::seams::{Clock, Rng};
use crate::controller::telemetry::Metrics;
use crate::engine::{Reason, SyncError};
use crate::gitlab::{Client, Priority};

/// The question that a Set has now, and how far the answer is.
pub struct Inquiry {
    question: QuestionId,
    projects: Arc<Projects>,
    in_progress: Option<(AbortHandle, Priority)>,
}

impl Inquiry {
    fn new(question: QuestionId) -> Self {
        Self { question, projects: Projects::Unknown.into(), in_progress: None }
    }

    /// Look-ups for earlier changes to the repositories go on, since their answers are kept. A check gives way.
    fn change_to(&mut self, question: QuestionId) {
        if question.frame == self.question.frame && matches!(self.in_progress, Some((_, Priority::Change))) {
            (self.question, self.projects) = (question, Projects::Unknown.into());
        } else {
            *self = Self::new(question);
        }
    }
}

impl Drop for Inquiry {
    fn drop(&mut self) {
        self.in_progress.iter().for_each(|(listing, _)| listing.abort());
    }
}

#[derive(Default)]
pub struct Memory {
    schedule: Schedule,
    last_seen_path: LastSeenPath,
    look_ups: LookUps,
}

pub struct Lister<'a> {
    pub cache: &'a Cache,
    pub access: &'a SessionManager<'a>,
    pub outages: &'a OutageDetector<'a>,
    pub queue: &'a QueueSender<Task>,
    pub metrics: &'a Metrics,
    pub clock: Clock,
    pub rng: Rng,
    pub inquiries: Mutex<BTreeMap<ObjectKey, Inquiry>>,
    pub states: StateMap<ObjectKey, Memory>,
}

impl Lister<'_> {
    /// What is known now, with no call to GitLab. The Set is triggered when there is more.
    pub async fn projects(&self, key: &ObjectKey, set: &Set, spec: &ProjectWebhookSetSpec) -> Arc<Projects> {
        let question = match self.question(key, set, spec).await {
            Ok(question) => question.id,
            Err(error) => {
                self.stop(key);
                // No watch tells when a Secret that could not be read can be.
                if let Some(wait) = error.retry_after {
                    self.queue.after(wait, Task::Reconcile(key.clone()));
                }
                return Projects::Unlistable(error).into();
            }
        };
        self.queue.now(Task::List(key.clone()));
        let mut inquiries = self.inquiries.lock();
        let inquiry = inquiries.entry(key.clone()).or_insert_with(|| Inquiry::new(question));
        if inquiry.question != question {
            inquiry.change_to(question);
        }
        inquiry.projects.clone()
    }

    /// Forgets the listing, and cuts short one that is under way.
    pub fn stop(&self, key: &ObjectKey) {
        if self.inquiries.lock().remove(key).is_some() {
            self.queue.now(Task::List(key.clone()));
        }
    }

    pub async fn run(&self, key: &ObjectKey, dequeued: Dequeued) -> Option<Requeue> {
        let mut memory = self.states.take(key).unwrap_or_default();
        let set = self.cache.sets.get(key).filter(|set| !set.is_deleting())?;
        if !self.inquiries.lock().contains_key(key) {
            // Only the answers outlast a stop, which a broken watch is enough to cause.
            *memory = Memory { look_ups: memory.look_ups, ..Memory::default() };
        }
        let next = self.list_if_due(key, &set, dequeued, &mut memory).await;
        self.states.keep(key, memory);
        next
    }

    async fn list_if_due(
        &self,
        key: &ObjectKey,
        set: &Set,
        dequeued: Dequeued,
        memory: &mut Memory,
    ) -> Option<Requeue> {
        let spec = set.spec.as_ref().ok()?;
        let question = self.question(key, set, spec).await;
        let (asked, projects) = self.inquiry(key, |inquiry| (inquiry.question, inquiry.projects.clone()))?;
        let Some(question) = question.ok().filter(|question| question.id == asked) else {
            self.queue.now(Task::Reconcile(key.clone()));
            return None;
        };
        if self.is_wanting(key, set, &projects) {
            memory.schedule = Schedule::Due;
        }
        let request = set.annotation(RECONCILE_REQUESTED_AT);
        let (session, began) = (&question.session, self.clock.now());
        let inputs = digest((set.generation(), request, session.retry_epoch()));
        if let Some(priority) = memory.schedule.due(inputs, dequeued.line, began) {
            let client = session.client.clone().with_priority(priority).for_flow(dequeued.flow);
            let attempt = Attempt { inputs, priority, offset: digest(set.uid()), interval: spec.interval.get() };
            memory.look_ups.begin(digest((asked.frame, request, session.revision)), attempt, began.instant);
            let (listed, handle) = abortable(self.list(key, set, spec, &question, client, memory));
            self.inquiry(key, |inquiry| inquiry.in_progress = Some((handle, priority)))?;
            // `None` if it was cut short.
            let listed = self.outages.guard(session, async { listed.await.ok().transpose() }).await.transpose()?;
            let is_same_place = set.status.listing.as_ref() == Some(&question.place);
            let is_nothing_new = is_same_place && !self.has_new_repository(key, set, &question, &memory.look_ups);
            let projects = Projects::after(listed, is_nothing_new, memory.schedule.failures(inputs));

            memory.schedule.finish(attempt, projects.retryable_error(), self.clock.now(), self.rng.jitter());
            self.metrics.count_reconcile(key.kind, began.instant, projects.retryable_error());
            // The question may have changed during calls that are not cut short.
            self.inquiry(key, |inquiry| (inquiry.question == asked).then(|| inquiry.projects = projects.into()))??;
            self.queue.now(Task::Reconcile(key.clone()));
        }
        memory.schedule.next()
    }

    async fn list(
        &self,
        key: &ObjectKey,
        set: &Set,
        spec: &ProjectWebhookSetSpec,
        question: &Question,
        client: Client,
        memory: &mut Memory,
    ) -> Result<Listing, SyncError> {
        let children = || self.cache.children_of(key, set);
        match (spec.projects.source(), &question.deployed) {
            (Ok(ProjectSource::Listed(project_scope)), _) => {
                let walk = Walk { question, client, named: self.cache.named_as_children_of(key) };
                walk.list(project_scope, &spec.projects, children, &mut memory.last_seen_path).await
            }
            (_, Some(deployed)) => {
                let (outages, clock, ancestors) = (self.outages, self.clock, memory.look_ups.ancestors.clone());
                let search = deployed::Search { question, deployed, client, ancestors, outages, clock };
                search.list(&spec.projects, children(), &mut memory.look_ups).await
            }
            _ => Err(Reason::InvalidSpec.because("the Set names no projects")),
        }
    }

    /// One that has neither an answer nor a child, and so is work that waits.
    fn has_new_repository(&self, key: &ObjectKey, set: &Set, question: &Question, look_ups: &LookUps) -> bool {
        let Some(deployed) = &question.deployed else { return false };
        let mut unanswered = deployed.on(question.session.client.address());
        unanswered.retain(|path, _| question.permit.allows(path) && look_ups.get(path).is_none());
        for child in self.cache.children_of(key, set).values() {
            unanswered.remove(&*child.annotation(PROJECT_PATH).unwrap_or_default().to_lowercase());
        }
        !unanswered.is_empty()
    }

    /// Whether the Set cannot wait for its next listing.
    fn is_wanting(&self, key: &ObjectKey, set: &Set, projects: &Projects) -> bool {
        match projects {
            Projects::Unknown => true,
            Projects::Unlistable(_) | Projects::Postponed(_) => false,
            Projects::Listed(listing) => {
                self.cache.children_of(key, set).iter().any(|(id, child)| !listing.has_judged(*id, child))
            }
        }
    }

    fn inquiry<T>(&self, key: &ObjectKey, with: impl FnOnce(&mut Inquiry) -> T) -> Option<T> {
        self.inquiries.lock().get_mut(key).map(with)
    }

    async fn question(&self, key: &ObjectKey, set: &Set, spec: &ProjectWebhookSetSpec) -> Result<Question, SyncError> {
        let reference = spec.connection_ref.clone().unwrap_or_default();
        let session = self.access.resolve(&key.namespace, &reference).await?;
        let (place, deployed) = match spec.projects.source().map_err(|why| Reason::InvalidSpec.because(why))? {
            ProjectSource::Listed(project_scope) => (session.place(project_scope.reference()), None),
            ProjectSource::DeployedBy(by) => {
                (session.place(by.kind), Some(self.cache.gitops.deployed_repositories(&key.namespace, by)?))
            }
        };
        let instance_change = instance_change(&reference, &place, self.last_place(key, set, &place).as_slice())?;
        let permit = self.cache.permit(&session.connection, key, false)?;
        let selector = serde_json::json!(spec.projects).to_string();
        let frame = digest((set.uid(), selector, &place.connection, &place.gitlab_url, &permit));
        let id = QuestionId { frame, repositories: digest(&deployed) };
        Ok(Question { id, session, permit, place, instance_change, deployed })
    }

    /// Where it last listed. If a restore has lost that, or 0.1.0 never wrote it, its children know.
    fn last_place(&self, key: &ObjectKey, set: &Set, here: &Placement) -> Option<Placement> {
        set.status.listing.clone().or_else(|| {
            let mut children = self.cache.named_as_children_of(key).into_values();
            let place = children.find_map(|child| child.label(SET_LABEL).and(child.recorded_places().pop()))?;
            Some(Placement { reference: here.reference.clone(), ..place })
        })
    }
}
