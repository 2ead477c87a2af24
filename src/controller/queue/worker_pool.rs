//! One line of the queue: who waits, and who has its workers.

use tokio::time::Instant;

use crate::fair_queue::{FairQueue, FlowKey};

/// A worker, and whom it works for.
#[derive(Clone, Copy, PartialEq)]
pub struct WorkerSlot {
    pub flow: FlowKey,
    is_spare: bool,
}

pub struct WorkerPool<Task> {
    /// Within a party, the longest overdue goes first.
    pub waiting: FairQueue<(Instant, Task)>,
    busy: Vec<WorkerSlot>,
}

impl<Task> Default for WorkerPool<Task> {
    fn default() -> Self {
        Self { waiting: FairQueue::default(), busy: Vec::new() }
    }
}

impl<Task: Ord> WorkerPool<Task> {
    /// Beyond the `workers`, each kind of cause has a spare one for a party that has none. So a lone edit need not wait
    /// for bulk work to finish a pass, which can take a timeout. One worker means one at a time.
    pub fn start_next(&mut self, workers: usize) -> Option<(Task, WorkerSlot)> {
        let is_spare = self.busy.iter().filter(|slot| !slot.is_spare).count() >= workers;
        let (flow, (_, task)) = if is_spare {
            self.waiting.pop_where(
                |cause| workers > 1 && !self.busy.iter().any(|slot| slot.is_spare && slot.flow.cause == cause),
                |flow| !self.busy.iter().any(|slot| slot.flow == flow),
            )?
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
