//! The work queue.
//!
//! kube's `Controller` has one queue and one limit for everything. Here each lane has its own workers, for changes
//! and for checks, so a slow GitLab, or 10,000 due checks, never hold up an edit. Within each, parties take turns.

use std::collections::{BTreeMap, BTreeSet};

use tokio::time::Instant;

use super::schedule::Requeue;
use super::worker_pool::{WorkerPool, WorkerSlot};
use crate::fair_queue::FlowKey;
use crate::gitlab::Priority;

/// How a pass came to its turn.
#[derive(Clone, Copy, Debug)]
pub struct Dequeued {
    pub line: Priority,
    pub flow: FlowKey,
}

/// A wish for a pass.
pub struct QueueRequest {
    next: Requeue,
    /// Those that want it as a change. It goes at the first turn that any of them gets.
    flows: Vec<FlowKey>,
}

impl QueueRequest {
    pub fn new(next: Requeue, flows: impl IntoIterator<Item = FlowKey>) -> Self {
        let flows = if next.priority == Priority::Change { Vec::from_iter(flows) } else { Vec::new() };
        Self { next, flows }
    }

    /// The earlier of the two, as a change if either is one that is due.
    fn merge(mut self, other: Self, now: Instant) -> Self {
        let is_due_change = |next: &Requeue| next.priority == Priority::Change && next.at <= now;
        let next = std::cmp::min_by_key(self.next, other.next, |next| (!is_due_change(next), next.at));
        self.flows.retain(|flow| !other.flows.contains(flow));
        self.flows.extend(other.flows);
        Self { next, ..self }
    }
}

enum TaskState<Lane> {
    Scheduled(QueueRequest),
    Waiting(Lane, QueueRequest),
    Running(Box<RunningTask<Lane>>),
}

struct RunningTask<Lane> {
    pool: (Lane, Priority),
    slot: WorkerSlot,
    /// They keep their claim if the pass must be tried again.
    flows: Vec<FlowKey>,
    requested_meanwhile: Option<QueueRequest>,
}

/// A task is in it once, and never runs twice at a time.
pub struct Queue<Task, Lane> {
    workers_per_pool: usize,
    states: BTreeMap<Task, TaskState<Lane>>,
    timers: BTreeSet<(Instant, Task)>,
    pools: BTreeMap<(Lane, Priority), WorkerPool<Task>>,
}

impl<Task: Clone + Ord, Lane: Clone + Ord> Queue<Task, Lane> {
    pub fn new(workers_per_pool: usize) -> Self {
        Self { workers_per_pool, states: BTreeMap::new(), timers: BTreeSet::new(), pools: BTreeMap::new() }
    }

    pub fn enqueue(&mut self, task: Task, request: QueueRequest, now: Instant) {
        let request = match self.states.remove(&task) {
            None => request,
            Some(TaskState::Running(mut run)) => {
                let asked = run.requested_meanwhile.take().into_iter();
                run.requested_meanwhile = Some(asked.fold(request, |request, asked| asked.merge(request, now)));
                self.states.insert(task, TaskState::Running(run));
                return;
            }
            Some(TaskState::Waiting(lane, waiting)) => {
                if let Some(pool) = self.pools.get_mut(&(lane, waiting.next.priority)) {
                    remove_waiting(pool, &task, &waiting);
                }
                waiting.merge(request, now)
            }
            Some(TaskState::Scheduled(earlier)) => {
                self.timers.remove(&(earlier.next.at, task.clone()));
                earlier.merge(request, now)
            }
        };
        self.timers.insert((request.next.at, task.clone()));
        self.states.insert(task, TaskState::Scheduled(request));
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.timers.first().map(|(at, _)| *at)
    }

    /// The tasks to start now. Give each back to [`Self::finish`]. `classify` gives a task's lane, and its party if nobody
    /// has asked for it.
    pub fn start(&mut self, now: Instant, classify: impl Fn(&Task) -> (Lane, FlowKey)) -> Vec<(Task, Dequeued)> {
        self.move_due_tasks_to_pools(now, classify);
        let mut started = Vec::new();
        self.pools.retain(|name, pool| {
            while let Some((task, slot)) = pool.start_next(self.workers_per_pool)
                && let Some(TaskState::Waiting(_, request)) = self.states.remove(&task)
            {
                remove_waiting(pool, &task, &request);
                let run = RunningTask { pool: name.clone(), slot, flows: request.flows, requested_meanwhile: None };
                self.states.insert(task.clone(), TaskState::Running(run.into()));
                started.push((task, Dequeued { line: name.1, flow: slot.flow }));
            }
            !pool.is_idle()
        });
        started
    }

    pub fn finish(&mut self, task: Task, next: Option<Requeue>, now: Instant) {
        let Some(TaskState::Running(run)) = self.states.remove(&task) else { return };
        let RunningTask { pool, slot, flows, requested_meanwhile } = *run;
        if let Some(pool) = self.pools.get_mut(&pool) {
            pool.release(slot);
        }
        let again = next.map(|next| QueueRequest::new(next, flows));
        for request in again.into_iter().chain(requested_meanwhile) {
            self.enqueue(task.clone(), request, now);
        }
    }

    /// Moves the tasks whose time has come into their lines.
    fn move_due_tasks_to_pools(&mut self, now: Instant, classify: impl Fn(&Task) -> (Lane, FlowKey)) {
        while self.next_timer().is_some_and(|at| at <= now)
            && let Some((at, task)) = self.timers.pop_first()
            && let Some(TaskState::Scheduled(mut request)) = self.states.remove(&task)
        {
            let (lane, default_flow) = classify(&task);
            if request.flows.is_empty() {
                request.flows = vec![default_flow];
            }
            let pool = self.pools.entry((lane.clone(), request.next.priority)).or_default();
            request.flows.iter().for_each(|flow| pool.waiting.push(*flow, (at, task.clone())));
            self.states.insert(task, TaskState::Waiting(lane, request));
        }
    }
}

fn remove_waiting<Task: Clone + Ord>(pool: &mut WorkerPool<Task>, task: &Task, request: &QueueRequest) {
    let entry = (request.next.at, task.clone());
    request.flows.iter().for_each(|flow| pool.waiting.remove(*flow, &entry));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fair_queue::CauseKind::{Creation, Deletion};

    /// A task is its lane and its name.
    type Task = (&'static str, &'static str);

    fn start(queue: &mut Queue<Task, &'static str>, now: Instant) -> Vec<Task> {
        queue.start(now, |(lane, _)| (lane, FlowKey::default())).into_iter().map(|(task, _)| task).collect()
    }

    #[test]
    fn busy_checks_delay_neither_an_edit_nor_another_connection() {
        let (mut queue, at) = (Queue::new(1), Instant::now());
        for name in ["a", "b", "c"] {
            queue.enqueue(("slow", name), QueueRequest::new(Requeue::routine(at), None), at);
        }
        assert_eq!(start(&mut queue, at), [("slow", "a")]);

        queue.enqueue(("slow", "c"), QueueRequest::new(Requeue::change(at), None), at);
        queue.enqueue(("fast", "d"), QueueRequest::new(Requeue::routine(at), None), at);
        assert_eq!(start(&mut queue, at), [("fast", "d"), ("slow", "c")]);
    }

    #[test]
    fn a_flow_with_no_worker_gets_the_spare_worker_of_its_cause() {
        let (mut queue, at) = (Queue::new(2), Instant::now());
        let mut enqueue_and_start = |names: &[&'static str], flow| {
            for &name in names {
                queue.enqueue(("c", name), QueueRequest::new(Requeue::change(at), Some(flow)), at);
            }
            Vec::from_iter(start(&mut queue, at).into_iter().map(|(_, name)| name))
        };
        let flow = |cause, namespace_hash| FlowKey { cause, namespace_hash, name_hash: 1 };
        assert_eq!(enqueue_and_start(&["a", "b", "c", "d"], flow(Creation, 1)), ["a", "b"]);
        assert_eq!(enqueue_and_start(&["e", "f"], flow(Creation, 2)), ["e"]);
        assert_eq!(enqueue_and_start(&["g"], flow(Creation, 3)), [""; 0]);
        assert_eq!(enqueue_and_start(&["d"], flow(Deletion, 1)), ["d"]);
    }

    #[test]
    fn requests_while_a_task_runs_make_it_run_once_more() {
        let (mut queue, at) = (Queue::new(4), Instant::now());
        queue.enqueue(("c", "a"), QueueRequest::new(Requeue::change(at), None), at);
        for expected_reruns in [1, 0] {
            let running = start(&mut queue, at).pop().unwrap();
            (0..3 * expected_reruns)
                .for_each(|_| queue.enqueue(("c", "a"), QueueRequest::new(Requeue::change(at), None), at));
            assert_eq!(start(&mut queue, at), []);
            queue.finish(running, None, at);
            assert_eq!(queue.timers.len(), expected_reruns);
        }
    }
}
