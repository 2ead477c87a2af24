//! One worker pool of the work queue: the tasks that wait for a worker, and the workers that are busy. A worker is only
//! a slot that limits concurrency, not a thread.

use tokio::time::Instant;

use crate::fair_queue::{FairQueue, FlowKey};

/// A `WorkerSlot` stands for one busy worker, and records which waiting line of the fair queue its task came from.
#[derive(Clone, Copy, PartialEq)]
pub struct WorkerSlot {
    pub flow: FlowKey,
    /// A spare worker is one that was started beyond the pool's limit, as [`WorkerPool::start_next`] describes.
    is_spare: bool,
}

pub struct WorkerPool<Task> {
    /// Waiting tasks are keyed by the time at which they became due, so in each line of the fair queue the longest
    /// overdue goes first.
    pub waiting: FairQueue<(Instant, Task)>,
    busy: Vec<WorkerSlot>,
    /// This is the hash of the address of the GitLab that the pool's tasks call, if they call one.
    pub gitlab: Option<u64>,
}

impl<Task> Default for WorkerPool<Task> {
    fn default() -> Self {
        Self { waiting: FairQueue::default(), busy: Vec::new(), gitlab: None }
    }
}

impl<Task: Ord> WorkerPool<Task> {
    /// Takes the next waiting task and a worker slot for it, or returns `None` if no task may start.
    ///
    /// When all `workers` are busy, each kind of cause, such as edits or deletions, may start one extra task on a spare
    /// worker. The task must come from a flow, or waiting line, that has no task running. So a single edit does not
    /// have to wait for a bulk reconcile to finish, which can take as long as a request timeout. A pool with only one
    /// worker has no spares, and runs strictly one task at a time.
    pub fn start_next(&mut self, workers: usize) -> Option<(Task, WorkerSlot)> {
        let regular_workers_busy = self.busy.iter().filter(|slot| !slot.is_spare).count();
        let is_spare = regular_workers_busy >= workers;
        let (flow, (_, task)) = if is_spare {
            let has_free_spare =
                |cause| workers > 1 && !self.busy.iter().any(|slot| slot.is_spare && slot.flow.cause == cause);
            let has_no_worker = |flow| !self.busy.iter().any(|slot| slot.flow == flow);
            self.waiting.pop_where(has_free_spare, has_no_worker)?
        } else {
            self.waiting.pop()?
        };
        let slot = WorkerSlot { flow, is_spare };
        self.busy.push(slot);
        Some((task, slot))
    }

    pub fn release(&mut self, slot: WorkerSlot) {
        if let Some(index) = self.busy.iter().position(|busy| *busy == slot) {
            self.busy.swap_remove(index);
        }
    }

    pub fn is_idle(&self) -> bool {
        self.busy.is_empty()
    }
}
