//! The work queue, which decides which tasks run next. Like client-go's workqueue, it merges repeated requests for a
//! task, and never runs a task twice at the same time.
//!
//! kube's `Controller` has one queue and one concurrency limit for everything. Here the caller sorts tasks into lanes,
//! such as the reconciles that use one connection, and each lane has one worker pool for changes and another for the
//! periodic checks for drift. So neither a slow GitLab nor 10,000 due checks can delay an edit. Within a pool, the
//! tasks with the same cause and namespace form a flow, and fair queuing lets the flows take turns at the workers.
//!
//! The pools grow in number with the connections, so a task that has a worker also needs one of the process's
//! [`SharedSlots`] before it runs. Those bound the memory and the sockets of all running tasks together.

use std::collections::{BTreeMap, BTreeSet};

use tokio::time::Instant;

use super::schedule::Requeue;
use super::shared_slots::{SharedSlots, Shares};
use super::worker_pool::{WorkerPool, WorkerSlot};
use crate::fair_queue::FlowKey;
use crate::gitlab::Priority;

/// The whole process runs as many tasks at once as this many full worker pools would.
const POOLS_PER_PROCESS: usize = 16;
/// However small the pools are, the process runs this many tasks at once, so that a few that hang block no others.
const FEWEST_SHARED_SLOTS: usize = 256;

/// A `TaskClass` says where a task waits once it is due.
pub struct TaskClass<Lane> {
    /// The lane picks the task's set of worker pools.
    pub lane: Lane,
    /// This is the hash of the address of the GitLab that the lane's tasks call, if they call one.
    pub gitlab: Option<u64>,
    /// The task waits in this flow if it was enqueued without one.
    pub default_flow: FlowKey,
}

/// `Dequeued` tells a starting task which worker pool runs it, and its flow: the cause and namespace under which it
/// waited for its turn.
#[derive(Clone, Copy, Debug)]
pub struct Dequeued {
    /// The priority names the worker pool that runs the task: the one for changes, or the one for periodic drift
    /// checks.
    pub pool_priority: Priority,
    pub flow: FlowKey,
}

/// A `QueueRequest` asks for a task to be run at a given time and priority.
pub struct QueueRequest {
    next: Requeue,
    /// Each change that asked for the task adds its flow, which is the waiting line for that change's cause and
    /// namespace. The task waits in all of them, and starts as soon as one is served. With none, it waits in its
    /// default flow.
    flows: Vec<FlowKey>,
}

impl QueueRequest {
    /// Creates a request to run a task. `flows` are the fair queue's waiting lines to put a change in. They are ignored
    /// for a periodic check for drift, which always waits in the task's default line.
    pub fn new(next: Requeue, flows: impl IntoIterator<Item = FlowKey>) -> Self {
        let flows = if next.priority == Priority::Change { Vec::from_iter(flows) } else { Vec::new() };
        Self { next, flows }
    }

    /// Combines two requests to run the same task. A change that is already due wins over any request that is not one,
    /// and otherwise the earlier request wins. The task keeps its place in the fair queue's waiting lines of both.
    fn merge(mut self, other: Self, now: Instant) -> Self {
        let is_due_change = |next: &Requeue| next.priority == Priority::Change && next.at <= now;
        let next = match (is_due_change(&self.next), is_due_change(&other.next)) {
            (true, false) => self.next,
            (false, true) => other.next,
            _ => std::cmp::min_by_key(self.next, other.next, |next| next.at),
        };
        self.flows.retain(|flow| !other.flows.contains(flow));
        self.flows.extend(other.flows);
        Self { next, ..self }
    }
}

enum TaskState<Lane> {
    /// The task waits in `Queue::timers` for its time to come.
    Scheduled(QueueRequest),
    /// The task is due, and waits for a free worker. The lane says which set of worker pools it waits at.
    Waiting(Lane, QueueRequest),
    /// The task has a worker, and waits for one of the process's shared slots.
    Assigned(Box<Assignment<Lane>>),
    Running(Box<RunningTask<Lane>>),
}

/// An `Assignment` records which worker a task has.
struct Assignment<Lane> {
    pool_key: (Lane, Priority),
    slot: WorkerSlot,
    shares: Shares,
    /// The request is kept so that a retry waits in the same flows.
    request: QueueRequest,
}

struct RunningTask<Lane> {
    assignment: Assignment<Lane>,
    /// Requests to run the task again that arrive while it is running are merged here, and are enqueued when it
    /// finishes.
    requested_meanwhile: Option<QueueRequest>,
}

/// A `Queue` holds each task at most once, and never lets a task run twice at the same time. It runs nothing itself:
/// its owner calls [`Self::start`], runs the tasks that it returns, and reports each to [`Self::finish`].
pub struct Queue<Task, Lane> {
    workers_per_pool: usize,
    states: BTreeMap<Task, TaskState<Lane>>,
    timers: BTreeSet<(Instant, Task)>,
    pools: BTreeMap<(Lane, Priority), WorkerPool<Task>>,
    /// These pools have gained a task or a free worker since tasks were last started. No other pool has one to start.
    changed_pools: BTreeSet<(Lane, Priority)>,
    shared_slots: SharedSlots<(Instant, Task)>,
}

impl<Task: Clone + Ord, Lane: Clone + Ord> Queue<Task, Lane> {
    pub fn new(workers_per_pool: usize) -> Self {
        Self {
            workers_per_pool,
            states: BTreeMap::new(),
            timers: BTreeSet::new(),
            pools: BTreeMap::new(),
            changed_pools: BTreeSet::new(),
            shared_slots: SharedSlots::new(FEWEST_SHARED_SLOTS.max(workers_per_pool * POOLS_PER_PROCESS)),
        }
    }

    /// Adds a task to the queue. If the task is already there, the new request is merged with the existing one.
    pub fn enqueue(&mut self, task: Task, request: QueueRequest, now: Instant) {
        let request = match self.states.remove(&task) {
            None => request,
            Some(TaskState::Running(mut run)) => {
                let merged = match run.requested_meanwhile.take() {
                    Some(earlier) => earlier.merge(request, now),
                    None => request,
                };
                run.requested_meanwhile = Some(merged);
                self.states.insert(task, TaskState::Running(run));
                return;
            }
            // The task gives its worker back, because the new request may belong in another pool or flow.
            Some(TaskState::Assigned(assignment)) => {
                self.shared_slots.remove(assignment.shares, &(assignment.request.next.at, task.clone()));
                self.release_worker(&assignment);
                assignment.request.merge(request, now)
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

    /// Returns the time at which the next scheduled task becomes due.
    pub fn next_timer(&self) -> Option<Instant> {
        self.timers.first().map(|(at, _)| *at)
    }

    /// Returns the tasks to start now, and counts them as running until they are passed to [`Self::finish`].
    pub fn start(&mut self, now: Instant, classify: impl Fn(&Task) -> TaskClass<Lane>) -> Vec<(Task, Dequeued)> {
        self.move_due_tasks_to_pools(now, classify);
        while let Some(pool_key) = self.changed_pools.pop_first() {
            self.assign_workers(&pool_key);
        }
        let mut started = Vec::new();
        while let Some((_, task)) = self.shared_slots.start_next()
            && let Some(TaskState::Assigned(assignment)) = self.states.remove(&task)
        {
            let (_, pool_priority) = assignment.pool_key;
            let dequeued = Dequeued { pool_priority, flow: assignment.slot.flow };
            let run = RunningTask { assignment: *assignment, requested_meanwhile: None };
            self.states.insert(task.clone(), TaskState::Running(Box::new(run)));
            started.push((task, dequeued));
        }
        started
    }

    /// Gives a pool's free workers to its waiting tasks, and drops the pool if it has no task.
    fn assign_workers(&mut self, pool_key: &(Lane, Priority)) {
        let Some(pool) = self.pools.get_mut(pool_key) else { return };
        while let Some((task, slot)) = pool.start_next(self.workers_per_pool)
            && let Some(TaskState::Waiting(_, request)) = self.states.remove(&task)
        {
            remove_waiting(pool, &task, &request);
            let shares = Shares { gitlab: pool.gitlab, flow: slot.flow };
            self.shared_slots.push(shares, (request.next.at, task.clone()));
            let assignment = Assignment { pool_key: pool_key.clone(), slot, shares, request };
            self.states.insert(task, TaskState::Assigned(Box::new(assignment)));
        }
        if pool.is_idle() {
            self.pools.remove(pool_key);
        }
    }

    fn release_worker(&mut self, Assignment { pool_key, slot, .. }: &Assignment<Lane>) {
        if let Some(pool) = self.pools.get_mut(pool_key) {
            pool.release(*slot);
        }
        self.changed_pools.insert(pool_key.clone());
    }

    /// Frees the worker of a task that has ended. The task is enqueued again if it asked for that with `next`, or if it
    /// was requested while it ran.
    pub fn finish(&mut self, task: Task, next: Option<Requeue>, now: Instant) {
        let Some(TaskState::Running(run)) = self.states.remove(&task) else { return };
        let RunningTask { assignment, requested_meanwhile } = *run;
        self.release_worker(&assignment);
        self.shared_slots.release(assignment.shares);
        if let Some(next) = next {
            self.enqueue(task.clone(), QueueRequest::new(next, assignment.request.flows), now);
        }
        if let Some(request) = requested_meanwhile {
            self.enqueue(task, request, now);
        }
    }

    /// Moves each scheduled task whose time has come to a worker pool, where it waits for a worker. `classify` and the
    /// task's priority decide which pool that is.
    fn move_due_tasks_to_pools(&mut self, now: Instant, classify: impl Fn(&Task) -> TaskClass<Lane>) {
        while self.next_timer().is_some_and(|at| at <= now)
            && let Some((at, task)) = self.timers.pop_first()
            && let Some(TaskState::Scheduled(mut request)) = self.states.remove(&task)
        {
            let TaskClass { lane, gitlab, default_flow } = classify(&task);
            if request.flows.is_empty() {
                request.flows = vec![default_flow];
            }
            let pool_key = (lane.clone(), request.next.priority);
            self.changed_pools.insert(pool_key.clone());
            let pool = self.pools.entry(pool_key).or_default();
            pool.gitlab = gitlab;
            for flow in &request.flows {
                pool.waiting.push(*flow, (at, task.clone()));
            }
            self.states.insert(task, TaskState::Waiting(lane, request));
        }
    }
}

/// Removes a task from a worker pool's fair queue, where it may be waiting in several lines at once.
fn remove_waiting<Task: Clone + Ord>(pool: &mut WorkerPool<Task>, task: &Task, request: &QueueRequest) {
    let entry = (request.next.at, task.clone());
    for flow in &request.flows {
        pool.waiting.remove(*flow, &entry);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fair_queue::CauseKind::{Creation, Deletion, Resync};

    /// A test task is two strings: its lane, which picks the worker pools that run it, and its name.
    type Task = (&'static str, &'static str);

    fn start(queue: &mut Queue<Task, &'static str>, now: Instant) -> Vec<Task> {
        let classify = |(lane, _): &Task| TaskClass { lane: *lane, gitlab: None, default_flow: FlowKey::default() };
        queue.start(now, classify).into_iter().map(|(task, _)| task).collect()
    }

    #[test]
    fn busy_checks_delay_neither_an_edit_nor_another_connection() {
        let mut queue = Queue::new(1);
        let at = Instant::now();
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
        let mut queue = Queue::new(2);
        let at = Instant::now();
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
    fn an_edit_overtakes_the_checks_that_wait_for_a_shared_slot() {
        let mut queue = Queue::new(1);
        let at = Instant::now();
        let routine = FlowKey { cause: Resync, ..FlowKey::default() };
        let classify = |task: &usize| TaskClass { lane: *task, gitlab: None, default_flow: routine };
        for task in 0..1000 {
            queue.enqueue(task, QueueRequest::new(Requeue::routine(at), None), at);
        }
        assert_eq!(queue.start(at, classify).len(), FEWEST_SHARED_SLOTS / 2);

        queue.enqueue(999, QueueRequest::new(Requeue::change(at), Some(FlowKey::default())), at);
        queue.finish(0, None, at);
        let [(task, dequeued)] = queue.start(at, classify).try_into().unwrap();
        assert_eq!((task, dequeued.pool_priority), (999, Priority::Change));
        assert_eq!(queue.pools.len(), 999);
    }

    #[test]
    fn requests_while_a_task_runs_make_it_run_once_more() {
        let mut queue = Queue::new(4);
        let at = Instant::now();
        queue.enqueue(("c", "a"), QueueRequest::new(Requeue::change(at), None), at);
        for expected_reruns in [1, 0] {
            let running = start(&mut queue, at).pop().unwrap();
            for _ in 0..3 * expected_reruns {
                queue.enqueue(("c", "a"), QueueRequest::new(Requeue::change(at), None), at);
            }
            assert_eq!(start(&mut queue, at), []);
            queue.finish(running, None, at);
            assert_eq!(queue.timers.len(), expected_reruns);
        }
    }
}
