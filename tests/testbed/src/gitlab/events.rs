//! How a test causes events and controls the queues.

use std::time::Duration;

use tokio::time::Instant;

use super::delivery::{self, Event, FinishedJob, Queued};
use super::queue::{Pace, Queue};
use super::{GitLab, State};

impl GitLab {
    /// Queues one event for the hooks that it fires, and returns at once.
    pub fn queue_event(&self, project: &str, event: Event) -> Queued {
        let mut state = self.state();
        let project = state.project(project).id;
        let queued = delivery::enqueue(&mut state, project, &event);
        drop(state);
        delivery::start_workers(&self.instance);
        queued
    }

    /// Pushes a commit to a branch, and waits for the deliveries. It never returns while their queue is held.
    pub async fn push(&self, project: &str, branch: &str, commit: &str) {
        let push = Event::push(branch, commit);
        let update = Event { kind: "repository_update", ..push.clone() };
        let events = [push, update].map(|event| self.queue_event(project, event).event);
        self.wait_until(|state| events.iter().all(|event| state.deliveries.has_finished(*event))).await;
    }

    /// Waits until no delivery is queued or under way.
    pub async fn deliveries_done(&self) {
        self.wait_until(|state| state.deliveries.len() == 0).await;
    }

    /// Returns the jobs that have run since the last call, in the order in which they ended.
    pub fn take_finished_jobs(&self) -> Vec<FinishedJob> {
        std::mem::take(&mut self.state().deliveries.finished)
    }

    /// Makes each job that is queued from now on wait so long. No job overtakes an earlier one.
    pub fn delay(&self, queue: Queue, delay: Duration) {
        pace(&mut self.state(), queue).delay = delay;
    }

    /// Starts no job of this queue until [`Self::release`].
    pub fn hold(&self, queue: Queue) {
        pace(&mut self.state(), queue).is_held = true;
    }

    pub fn release(&self, queue: Queue) {
        let mut state = self.state();
        let pace = pace(&mut state, queue);
        pace.is_held = false;
        pace.released_at = Some(Instant::now());
        drop(state);
        delivery::start_workers(&self.instance);
    }

    /// Counts the jobs of a queue that have not ended.
    pub fn queue_len(&self, queue: Queue) -> usize {
        let state = self.state();
        match queue {
            Queue::Deliveries => state.deliveries.len(),
            Queue::Logs => state.log_jobs.len(),
            Queue::Access => state.grants.jobs.len(),
        }
    }

    async fn wait_until(&self, is_done: impl Fn(&State) -> bool) {
        loop {
            let job_finished = self.instance.job_finished.notified();
            if is_done(&self.state()) {
                return;
            }
            job_finished.await;
        }
    }
}

fn pace(state: &mut State, queue: Queue) -> &mut Pace {
    match queue {
        Queue::Deliveries => state.deliveries.pace(),
        Queue::Logs => &mut state.log_jobs.pace,
        Queue::Access => &mut state.grants.jobs.pace,
    }
}
