//! The work queue.
//!
//! kube's `Controller` has one queue and one limit for everything. Here each lane has its own workers, for changes
//! and for checks, so a slow GitLab, or 10,000 due checks, never hold up an edit.

use std::collections::{BTreeMap, BTreeSet};

use tokio::time::Instant;

use super::pace::Next;
use crate::gitlab::Priority;

enum State<Lane> {
    Scheduled(Next),
    Waiting(Lane, Next),
    /// With what was asked for meanwhile.
    Running(Lane, Priority, Option<Next>),
}

struct Line<Task> {
    /// Longest overdue first.
    waiting: BTreeSet<(Instant, Task)>,
    running: usize,
}

/// A task is in it once, and never runs twice at a time.
pub struct Queue<Task, Lane> {
    workers_per_line: usize,
    states: BTreeMap<Task, State<Lane>>,
    timers: BTreeSet<(Instant, Task)>,
    lines: BTreeMap<(Lane, Priority), Line<Task>>,
}

/// The earlier of two requests, as a change if either is one that is due.
fn merge(one: Next, other: Next, now: Instant) -> Next {
    let due_change = [one, other].into_iter().filter(|next| next.priority == Priority::Change && next.at <= now);
    let earlier = if one.at <= other.at { one } else { other };
    due_change.min_by_key(|next| next.at).unwrap_or(earlier)
}

impl<Task: Clone + Ord, Lane: Clone + Ord> Queue<Task, Lane> {
    pub fn new(workers_per_line: usize) -> Self {
        Self { workers_per_line, states: BTreeMap::new(), timers: BTreeSet::new(), lines: BTreeMap::new() }
    }

    pub fn schedule(&mut self, task: Task, next: Next, now: Instant) {
        let next = match self.states.get_mut(&task) {
            None => next,
            Some(State::Running(_, _, asked)) => {
                *asked = Some(asked.map_or(next, |asked| merge(asked, next, now)));
                return;
            }
            Some(State::Waiting(_, waiting)) if merge(*waiting, next, now).priority == waiting.priority => return,
            Some(State::Waiting(lane, waiting)) => {
                if let Some(line) = self.lines.get_mut(&(lane.clone(), waiting.priority)) {
                    line.waiting.remove(&(waiting.at, task.clone()));
                }
                next
            }
            Some(State::Scheduled(earlier)) => {
                self.timers.remove(&(earlier.at, task.clone()));
                merge(*earlier, next, now)
            }
        };
        self.timers.insert((next.at, task.clone()));
        self.states.insert(task, State::Scheduled(next));
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.timers.first().map(|(at, _)| *at)
    }

    /// The tasks to start now, each with the priority of its line. Give each back to [`Self::finish`].
    pub fn start(&mut self, now: Instant, lane_of: impl Fn(&Task) -> Lane) -> Vec<(Task, Priority)> {
        self.line_up(now, lane_of);
        let mut started = Vec::new();
        self.lines.retain(|(lane, priority), line| {
            while line.running < self.workers_per_line
                && let Some((_, task)) = line.waiting.pop_first()
            {
                self.states.insert(task.clone(), State::Running(lane.clone(), *priority, None));
                line.running += 1;
                started.push((task, *priority));
            }
            line.running > 0
        });
        started
    }

    pub fn finish(&mut self, task: Task, next: Option<Next>, now: Instant) {
        let Some(State::Running(lane, priority, asked)) = self.states.remove(&task) else { return };
        if let Some(line) = self.lines.get_mut(&(lane, priority)) {
            line.running -= 1;
        }
        next.into_iter().chain(asked).for_each(|next| self.schedule(task.clone(), next, now));
    }

    /// Moves the tasks whose time has come into their lines.
    fn line_up(&mut self, now: Instant, lane_of: impl Fn(&Task) -> Lane) {
        while self.next_timer().is_some_and(|at| at <= now)
            && let Some((at, task)) = self.timers.pop_first()
            && let Some(state) = self.states.get_mut(&task)
            && let State::Scheduled(next) = *state
        {
            let lane = lane_of(&task);
            *state = State::Waiting(lane.clone(), next);
            let line = self.lines.entry((lane, next.priority)).or_insert(Line { waiting: BTreeSet::new(), running: 0 });
            line.waiting.insert((at, task));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A task is its lane and its name.
    type Task = (&'static str, &'static str);

    fn start(queue: &mut Queue<Task, &'static str>, now: Instant) -> Vec<Task> {
        queue.start(now, |(lane, _)| lane).into_iter().map(|(task, _)| task).collect()
    }

    #[test]
    fn busy_checks_hold_up_neither_an_edit_nor_another_connection() {
        let (mut queue, at) = (Queue::new(1), Instant::now());
        for name in ["a", "b", "c"] {
            queue.schedule(("slow", name), Next::routine(at), at);
        }
        assert_eq!(start(&mut queue, at), [("slow", "a")]);

        queue.schedule(("slow", "c"), Next::change(at), at);
        queue.schedule(("fast", "d"), Next::routine(at), at);
        assert_eq!(start(&mut queue, at), [("fast", "d"), ("slow", "c")]);
    }

    #[test]
    fn triggers_during_a_pass_give_one_more_pass_after_it() {
        let (mut queue, at) = (Queue::new(4), Instant::now());
        queue.schedule(("c", "a"), Next::change(at), at);
        for expected_passes in [1, 0] {
            let running = start(&mut queue, at).pop().unwrap();
            (0..3 * expected_passes).for_each(|_| queue.schedule(("c", "a"), Next::change(at), at));
            assert_eq!(start(&mut queue, at), []);
            queue.finish(running, None, at);
            assert_eq!(queue.timers.len(), expected_passes);
        }
    }
}
