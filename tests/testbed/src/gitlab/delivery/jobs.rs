//! Ordinary deliveries: the jobs that an event leaves in the queue, and the workers that run them.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use serde_json::Value;
use tokio::time::Instant;

use super::attempt::{Delivery, Logging};
use super::event::{Event, event_header};
use super::payloads::Push;
use crate::gitlab::hook::Pairs;
use crate::gitlab::queue::{Jobs, Pace};
use crate::gitlab::repository::Commit;
use crate::gitlab::{Hook, Instance, Parent, State, User};

/// An event that has been queued.
#[derive(Clone, Debug, PartialEq)]
pub struct Queued {
    /// Events are numbered from 1.
    pub event: u64,
    /// Each of these hooks has one job.
    pub hooks: Vec<u64>,
}

/// A job names its hook, and holds neither its URL nor its secrets.
struct Job {
    event: u64,
    kind: &'static str,
    parent: Parent,
    hook: u64,
    payload: Arc<Value>,
    queued_at: Instant,
}

/// A job that has run. GitLab keeps no such record.
#[derive(Clone, Debug)]
pub struct FinishedJob {
    /// The number in [`Queued::event`].
    pub event: u64,
    pub kind: &'static str,
    pub hook: u64,
    pub queued_at: Instant,
    pub ran_at: Instant,
    pub outcome: JobOutcome,
}

#[derive(Clone, Debug)]
pub enum JobOutcome {
    /// The hook was deleted while the job waited, so the job was dropped.
    HookGone,
    /// The hook was paused or disabled, or silent mode began, while the job waited, so the job was dropped.
    HookDisabled,
    Sent(Box<Sent>),
}

/// What a job sent, or tried to send.
#[derive(Clone, Debug)]
pub struct Sent {
    /// The hook as it was when the job ran.
    pub hook: Hook,
    /// The URL with its variables filled in.
    pub url: String,
    /// The value of `X-Gitlab-Token`.
    pub token: Option<String>,
    /// The custom headers and GitLab's own.
    pub headers: Pairs,
    /// The receiver's answer, or `None` after an internal error.
    pub status: Option<u16>,
}

#[derive(Default)]
pub struct DeliveryQueue {
    jobs: Jobs<Job>,
    last_event: u64,
    workers: usize,
    /// For each event, the number of its jobs that are waiting or running.
    unfinished: BTreeMap<u64, usize>,
    pub finished: Vec<FinishedJob>,
}

impl DeliveryQueue {
    pub fn pace(&mut self) -> &mut Pace {
        &mut self.jobs.pace
    }

    /// Counts the jobs that are waiting or running.
    pub fn len(&self) -> usize {
        self.unfinished.values().sum()
    }

    pub fn has_finished(&self, event: u64) -> bool {
        !self.unfinished.contains_key(&event)
    }

    fn finish(&mut self, job: &Job, ran_at: Instant, outcome: JobOutcome) {
        let Job { event, kind, hook, queued_at, .. } = *job;
        self.finished.push(FinishedJob { event, kind, hook, queued_at, ran_at, outcome });
        self.unfinished.entry(event).and_modify(|count| *count -= 1);
        if self.unfinished[&event] == 0 {
            self.unfinished.remove(&event);
        }
    }
}

/// Queues a job for each hook that the event fires now. [`start_workers`] gets them run.
pub fn enqueue(state: &mut State, project: u64, event: &Event) -> Queued {
    let user = User { id: 1, name: "Developer".into(), username: "developer".into(), ..User::default() };
    let commits = [Commit::with_id(&event.commit)];
    let push = Push {
        project: &state.projects[&project],
        user: &user,
        branch: &event.branch,
        before: None,
        commits: &commits,
    };
    let payload = push.payload(state, event.kind);
    enqueue_payload(state, project, event, payload)
}

/// Queues the two events of a push whose only new commit is the last on `branch`.
pub fn enqueue_push(state: &mut State, id: u64, user: &User, branch: &str, before: Option<&str>) {
    let project = &state.projects[&id];
    let Some(commit) = project.repository.branches[branch].commits.last() else { return };
    let push = Push { project, user, branch, before, commits: std::slice::from_ref(commit) };
    let event = Event::push(branch, &commit.id);
    let payloads = [("push", push.payload(state, "push")), ("repository_update", push.update_payload(state))];
    for (kind, payload) in payloads {
        enqueue_payload(state, id, &Event { kind, ..event.clone() }, payload);
    }
}

fn enqueue_payload(state: &mut State, project: u64, event: &Event, payload: Value) -> Queued {
    let project = &state.projects[&project];
    let payload = Arc::new(payload);
    let hooks = Vec::from_iter(event.hooks(state, project).iter().map(|hook| (hook.parent, hook.id)));
    let queue = &mut state.deliveries;
    queue.last_event += 1;
    let number = queue.last_event;
    for &(parent, hook) in &hooks {
        let payload = payload.clone();
        queue.jobs.push(Job { event: number, kind: event.kind, parent, hook, payload, queued_at: Instant::now() });
        *queue.unfinished.entry(number).or_default() += 1;
    }
    Queued { event: number, hooks: hooks.into_iter().map(|(_, hook)| hook).collect() }
}

/// Starts as many workers as the waiting jobs need and the settings allow. A worker ends when it finds no job.
pub(in crate::gitlab) fn start_workers(instance: &Arc<Instance>) {
    let mut state = instance.state.lock();
    if state.deliveries.jobs.next_due().is_none() {
        return;
    }
    let wanted = state.deliveries.len().min(state.settings.delivery_workers);
    while state.deliveries.workers < wanted {
        state.deliveries.workers += 1;
        tokio::spawn(work(Arc::downgrade(instance)));
    }
}

/// A sleeping worker does not keep the simulator alive.
async fn work(instance: Weak<Instance>) {
    while let Some(instance) = instance.upgrade() {
        let step = next_step(&mut instance.state.lock().deliveries);
        match step {
            Step::Run(job) => run(&instance, job).await,
            Step::SleepUntil(due) => {
                drop(instance);
                tokio::time::sleep_until(due).await;
            }
            Step::End => return,
        }
    }
}

enum Step {
    Run(Job),
    SleepUntil(Instant),
    End,
}

fn next_step(queue: &mut DeliveryQueue) -> Step {
    if let Some((job, _)) = queue.jobs.pop_due() {
        return Step::Run(job);
    }
    if let Some(due) = queue.jobs.next_due() {
        return Step::SleepUntil(due);
    }
    queue.workers -= 1;
    Step::End
}

async fn run(instance: &Instance, job: Job) {
    let ran_at = Instant::now();
    let hook = instance.state().hooks.get(&(job.parent, job.hook)).cloned();
    let settings = instance.state().settings.clone();
    let outcome = match hook {
        None => JobOutcome::HookGone,
        Some(hook) if settings.silent_mode || !hook.is_executable(&settings) => JobOutcome::HookDisabled,
        Some(hook) => {
            let delivery = Delivery::new(hook.clone(), event_header(job.kind, job.parent), (*job.payload).clone());
            let attempt = delivery.send(instance, Logging::Queued).await;
            JobOutcome::Sent(Box::new(Sent {
                url: hook.effective_url().unwrap_or_default(),
                token: attempt.headers.get("X-Gitlab-Token").cloned(),
                status: attempt.status(),
                headers: attempt.headers,
                hook,
            }))
        }
    };
    instance.state.lock().deliveries.finish(&job, ran_at, outcome);
    instance.job_finished.notify_waiters();
}
