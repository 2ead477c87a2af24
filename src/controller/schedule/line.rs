//! One line of the queue: who waits, and who has its workers.

use tokio::time::Instant;

use crate::turns::{FairQueue, FlowKey};

/// A worker, and whom it works for.
#[derive(Clone, Copy, PartialEq)]
pub struct Seat {
    pub flow: FlowKey,
    is_spare: bool,
}

pub struct Line<Task> {
    /// Within a party, the longest overdue goes first.
    pub waiting: FairQueue<(Instant, Task)>,
    taken: Vec<Seat>,
}

impl<Task> Default for Line<Task> {
    fn default() -> Self {
        Self { waiting: FairQueue::default(), taken: Vec::new() }
    }
}

impl<Task: Ord> Line<Task> {
    /// Beyond the `workers`, each kind of cause has a spare one for a party that has none. So a lone edit need not wait
    /// for bulk work to finish a pass, which can take a timeout. One worker means one at a time.
    pub fn start_next(&mut self, workers: usize) -> Option<(Task, Seat)> {
        let is_spare = self.taken.iter().filter(|seat| !seat.is_spare).count() >= workers;
        let may_have_spare = |start: &[u64]| match start {
            [kind] => workers > 1 && !self.taken.iter().any(|seat| seat.is_spare && seat.flow.0[0] == *kind),
            flow => !self.taken.iter().any(|seat| seat.flow.0 == flow),
        };
        let (flow, (_, task)) = self.waiting.pop_among(|start| !is_spare || may_have_spare(start))?;
        let seat = Seat { flow, is_spare };
        self.taken.push(seat);
        Some((task, seat))
    }

    pub fn vacate(&mut self, seat: Seat) {
        if let Some(index) = self.taken.iter().position(|taken| *taken == seat) {
            self.taken.swap_remove(index);
        }
    }

    pub fn is_idle(&self) -> bool {
        self.taken.is_empty()
    }
}
