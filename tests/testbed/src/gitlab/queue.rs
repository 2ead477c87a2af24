//! GitLab's background jobs wait in queues, which a test can delay or hold.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

/// Names one of the simulator's queues.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Queue {
    /// Every delivery but a test and a resend waits here.
    Deliveries,
    /// The log entry of every delivery but a test waits here, and with it the counting of a failure.
    Logs,
    /// A new membership or share waits here before it reaches projects. Meanwhile its group is visible, and empty.
    Access,
}

/// How fast a queue moves.
#[derive(Debug, Default)]
pub struct Pace {
    /// A job that is queued from now on waits at least this long.
    pub delay: Duration,
    pub is_held: bool,
    pub released_at: Option<Instant>,
}

/// Jobs leave in the order in which they came.
pub struct Jobs<T> {
    pub pace: Pace,
    waiting: VecDeque<(Instant, T)>,
}

impl<T> Default for Jobs<T> {
    fn default() -> Self {
        Self { pace: Pace::default(), waiting: VecDeque::new() }
    }
}

impl<T> Jobs<T> {
    pub fn push(&mut self, job: T) {
        self.waiting.push_back((Instant::now() + self.pace.delay, job));
    }

    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    /// Returns the time from which the first job may run, unless the queue is empty or held.
    pub fn next_due(&self) -> Option<Instant> {
        let (due, _) = self.waiting.front().filter(|_| !self.pace.is_held)?;
        Some(self.pace.released_at.map_or(*due, |released| released.max(*due)))
    }

    /// Takes the first job if it may run, and tells for how long that has been so.
    pub fn pop_due(&mut self) -> Option<(T, Duration)> {
        let overdue = Instant::now().checked_duration_since(self.next_due()?)?;
        self.waiting.pop_front().map(|(_, job)| (job, overdue))
    }
}
