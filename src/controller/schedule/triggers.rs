//! Asking for a pass from outside the queue.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::Instant;

use super::pace::Next;

/// A pass that finds its inputs unchanged makes no calls, so asking is cheap.
#[derive(Clone)]
pub struct Triggers<Task>(mpsc::UnboundedSender<(Task, Next)>);

impl<Task> Triggers<Task> {
    pub fn new() -> (Self, mpsc::UnboundedReceiver<(Task, Next)>) {
        let (sender, receiver) = mpsc::unbounded_channel();
        (Self(sender), receiver)
    }

    pub fn now(&self, task: Task) {
        self.after(Duration::ZERO, task);
    }

    pub fn after(&self, delay: Duration, task: Task) {
        // The receiver is gone only when the term is over.
        let _ = self.0.send((task, Next::change(Instant::now() + delay)));
    }
}
