//! The work queue.
//!
//! kube's `Controller` has one queue and one limit for everything. Here each
//! connection has its own workers for changes, for checks and for deliveries, so
//! a slow GitLab, or 10,000 due checks, never hold up an edit.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use tokio::time::Instant;

use super::object::Key;
use super::pace::Next;
use crate::gitlab::Priority;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Task {
    Reconcile(Key),
    /// A webhook's tests, resends and log reads.
    Deliver(Key),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lane {
    /// `None` for work that has no connection to wait for.
    pub connection: Option<Key>,
    pub priority: Priority,
    /// For deliveries and the checks of the connection itself, which must not compete with reconciles.
    pub aside: bool,
}

enum State {
    Scheduled(Next),
    Waiting(Priority),
    /// With what was asked for meanwhile.
    Running(Option<Next>),
}

#[derive(Default)]
struct Line {
    /// May hold tasks that have since moved to a more urgent lane.
    waiting: VecDeque<Task>,
    running: usize,
}

/// A task is in it once, and never runs twice at a time.
pub struct Queue {
    workers_per_lane: usize,
    states: HashMap<Task, State>,
    timers: BTreeSet<(Instant, Task)>,
    lanes: BTreeMap<Lane, Line>,
}

/// The earlier of two requests, as a change if either is one that is due.
fn merge(one: Next, other: Next, now: Instant) -> Next {
    let urgent = [one, other].iter().any(|next| next.priority == Priority::Change && next.at <= now);
    let earlier = if one.at <= other.at { one } else { other };
    Next { priority: if urgent { Priority::Change } else { earlier.priority }, ..earlier }
}

impl Queue {
    pub fn new(workers_per_lane: usize) -> Self {
        Self { workers_per_lane, states: HashMap::new(), timers: BTreeSet::new(), lanes: BTreeMap::new() }
    }

    pub fn schedule(&mut self, task: Task, next: Next, now: Instant) {
        let next = match self.states.get_mut(&task) {
            Some(State::Running(asked)) => {
                *asked = Some(asked.map_or(next, |asked| merge(asked, next, now)));
                return;
            }
            Some(State::Waiting(priority)) if *priority == Priority::Change || next.priority == Priority::Routine => {
                return;
            }
            Some(State::Scheduled(earlier)) => {
                self.timers.remove(&(earlier.at, task.clone()));
                merge(*earlier, next, now)
            }
            Some(State::Waiting(_)) | None => next,
        };
        self.timers.insert((next.at, task.clone()));
        self.states.insert(task, State::Scheduled(next));
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.timers.first().map(|(at, _)| *at)
    }

    /// The tasks to start now. Give each back to [`Self::finish`].
    pub fn start(&mut self, now: Instant, lane_of: impl Fn(&Task, Priority) -> Lane) -> Vec<(Task, Lane)> {
        while self.next_timer().is_some_and(|at| at <= now)
            && let Some((_, task)) = self.timers.pop_first()
        {
            if let Some(state) = self.states.get_mut(&task)
                && let State::Scheduled(Next { priority, .. }) = *state
            {
                *state = State::Waiting(priority);
                self.lanes.entry(lane_of(&task, priority)).or_default().waiting.push_back(task);
            }
        }
        let mut started = Vec::new();
        self.lanes.retain(|lane, line| {
            while line.running < self.workers_per_lane
                && let Some(task) = line.waiting.pop_front()
            {
                if let Some(state @ State::Waiting(_)) = self.states.get_mut(&task) {
                    *state = State::Running(None);
                    line.running += 1;
                    started.push((task, lane.clone()));
                }
            }
            line.running > 0
        });
        started
    }

    pub fn finish(&mut self, task: Task, lane: &Lane, next: Option<Next>, now: Instant) {
        if let Some(line) = self.lanes.get_mut(lane) {
            line.running -= 1;
        }
        let asked = match self.states.remove(&task) {
            Some(State::Running(asked)) => asked,
            _ => None,
        };
        next.into_iter().chain(asked).for_each(|next| self.schedule(task.clone(), next, now));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::Kind;

    /// Its namespace stands for its connection.
    fn task(connection: &str, name: &str) -> Task {
        Task::Reconcile(Key::new(Kind::ProjectWebhook, connection, name))
    }

    fn start(queue: &mut Queue, now: Instant) -> Vec<(Task, Lane)> {
        queue.start(now, |task, priority| {
            let (Task::Reconcile(key) | Task::Deliver(key)) = task;
            Lane { connection: Some(Key::new(Kind::GitLabConnection, &key.namespace, "")), priority, aside: false }
        })
    }

    fn tasks(started: Vec<(Task, Lane)>) -> BTreeSet<Task> {
        started.into_iter().map(|(task, _)| task).collect()
    }

    #[test]
    fn busy_checks_hold_up_neither_an_edit_nor_another_connection() {
        let (mut queue, at) = (Queue::new(1), Instant::now());
        for name in ["a", "b", "c"] {
            queue.schedule(task("slow", name), Next { at, priority: Priority::Routine }, at);
        }
        assert_eq!(tasks(start(&mut queue, at)), [task("slow", "a")].into());

        queue.schedule(task("slow", "c"), Next { at, priority: Priority::Change }, at);
        queue.schedule(task("fast", "d"), Next { at, priority: Priority::Routine }, at);
        assert_eq!(tasks(start(&mut queue, at)), [task("slow", "c"), task("fast", "d")].into());
    }

    #[test]
    fn triggers_during_a_pass_give_one_more_pass_after_it() {
        let (mut queue, at) = (Queue::new(4), Instant::now());
        let change = Next { at, priority: Priority::Change };
        queue.schedule(task("c", "a"), change, at);
        for expected_passes in [1, 0] {
            let (running, lane) = start(&mut queue, at).pop().unwrap();
            (0..3 * expected_passes).for_each(|_| queue.schedule(task("c", "a"), change, at));
            assert_eq!(start(&mut queue, at), []);
            queue.finish(running, &lane, None, at);
            assert_eq!(queue.timers.len(), expected_passes);
        }
    }
}
