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

enum State<Lane> {
    Scheduled(QueueRequest),
    Waiting(Lane, QueueRequest),
    Running(Box<Run<Lane>>),
}

struct Run<Lane> {
    line: (Lane, Priority),
    slot: WorkerSlot,
    /// They keep their claim if the pass must be tried again.
    flows: Vec<FlowKey>,
    asked_meanwhile: Option<QueueRequest>,
}

/// A task is in it once, and never runs twice at a time.
pub struct Queue<Task, Lane> {
    workers_per_pool: usize,
    states: BTreeMap<Task, State<Lane>>,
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
            Some(State::Running(mut run)) => {
                let asked = run.asked_meanwhile.take().into_iter();
                run.asked_meanwhile = Some(asked.fold(request, |request, asked| asked.merge(request, now)));
                self.states.insert(task, State::Running(run));
                return;
            }
            Some(State::Waiting(lane, waiting)) => {
                if let Some(line) = self.pools.get_mut(&(lane, waiting.next.priority)) {
                    leave(line, &task, &waiting);
                }
                waiting.merge(request, now)
            }
            Some(State::Scheduled(earlier)) => {
                self.timers.remove(&(earlier.next.at, task.clone()));
                earlier.merge(request, now)
            }
        };
        self.timers.insert((request.next.at, task.clone()));
        self.states.insert(task, State::Scheduled(request));
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.timers.first().map(|(at, _)| *at)
    }

    /// The tasks to start now. Give each back to [`Self::finish`]. `place` gives a task's lane, and its party if nobody
    /// has asked for it.
    pub fn start(&mut self, now: Instant, place: impl Fn(&Task) -> (Lane, FlowKey)) -> Vec<(Task, Dequeued)> {
        self.line_up(now, place);
        let mut started = Vec::new();
        self.pools.retain(|name, line| {
            while let Some((task, slot)) = line.start_next(self.workers_per_pool)
                && let Some(State::Waiting(_, request)) = self.states.remove(&task)
            {
                leave(line, &task, &request);
                let run = Run { line: name.clone(), slot, flows: request.flows, asked_meanwhile: None };
                self.states.insert(task.clone(), State::Running(run.into()));
                started.push((task, Dequeued { line: name.1, flow: slot.flow }));
            }
            !line.is_idle()
        });
        started
    }

    pub fn finish(&mut self, task: Task, next: Option<Requeue>, now: Instant) {
        let Some(State::Running(run)) = self.states.remove(&task) else { return };
        let Run { line, slot, flows, asked_meanwhile } = *run;
        if let Some(line) = self.pools.get_mut(&line) {
            line.vacate(slot);
        }
        let again = next.map(|next| QueueRequest::new(next, flows));
        for request in again.into_iter().chain(asked_meanwhile) {
            self.enqueue(task.clone(), request, now);
        }
    }

    /// Moves the tasks whose time has come into their lines.
    fn line_up(&mut self, now: Instant, place: impl Fn(&Task) -> (Lane, FlowKey)) {
        while self.next_timer().is_some_and(|at| at <= now)
            && let Some((at, task)) = self.timers.pop_first()
            && let Some(State::Scheduled(mut request)) = self.states.remove(&task)
        {
            let (lane, by_default) = place(&task);
            if request.flows.is_empty() {
                request.flows = vec![by_default];
            }
            let line = self.pools.entry((lane.clone(), request.next.priority)).or_default();
            request.flows.iter().for_each(|flow| line.waiting.push(*flow, (at, task.clone())));
            self.states.insert(task, State::Waiting(lane, request));
        }
    }
}

fn leave<Task: Clone + Ord>(line: &mut WorkerPool<Task>, task: &Task, request: &QueueRequest) {
    let entry = (request.next.at, task.clone());
    request.flows.iter().for_each(|flow| line.waiting.remove(*flow, &entry));
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A task is its lane and its name.
    type Task = (&'static str, &'static str);

    fn start(queue: &mut Queue<Task, &'static str>, now: Instant) -> Vec<Task> {
        queue.start(now, |(lane, _)| (lane, FlowKey::default())).into_iter().map(|(task, _)| task).collect()
    }

    #[test]
    fn busy_checks_hold_up_neither_an_edit_nor_another_connection() {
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
    fn a_party_with_no_worker_gets_the_spare_one_of_its_kind() {
        let (mut queue, at) = (Queue::new(2), Instant::now());
        let mut ask = |names: &[&'static str], flow| {
            for &name in names {
                queue.enqueue(("c", name), QueueRequest::new(Requeue::change(at), Some(FlowKey(flow))), at);
            }
            Vec::from_iter(start(&mut queue, at).into_iter().map(|(_, name)| name))
        };
        assert_eq!(ask(&["a", "b", "c", "d"], [1, 1, 1]), ["a", "b"]);
        assert_eq!(ask(&["e", "f"], [1, 2, 1]), ["e"]);
        assert_eq!(ask(&["g"], [1, 3, 1]), [""; 0]);
        assert_eq!(ask(&["d"], [2, 1, 1]), ["d"]);
    }

    #[test]
    fn triggers_during_a_pass_give_one_more_pass_after_it() {
        let (mut queue, at) = (Queue::new(4), Instant::now());
        queue.enqueue(("c", "a"), QueueRequest::new(Requeue::change(at), None), at);
        for expected_passes in [1, 0] {
            let running = start(&mut queue, at).pop().unwrap();
            (0..3 * expected_passes)
                .for_each(|_| queue.enqueue(("c", "a"), QueueRequest::new(Requeue::change(at), None), at));
            assert_eq!(start(&mut queue, at), []);
            queue.finish(running, None, at);
            assert_eq!(queue.timers.len(), expected_passes);
        }
    }
}
