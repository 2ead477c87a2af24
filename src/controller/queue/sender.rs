//! Asking for a pass from outside the queue.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::Instant;

use super::schedule::Requeue;
use super::work_queue::QueueRequest;
use crate::fair_queue::FlowKey;

/// A pass that finds its inputs unchanged makes no calls, so asking is cheap.
#[derive(Clone)]
pub struct QueueSender<Task>(mpsc::UnboundedSender<(Task, QueueRequest)>);

impl<Task> QueueSender<Task> {
    pub fn new() -> (Self, mpsc::UnboundedReceiver<(Task, QueueRequest)>) {
        let (sender, receiver) = mpsc::unbounded_channel();
        (Self(sender), receiver)
    }

    pub fn now(&self, task: Task) {
        self.after(Duration::ZERO, task);
    }

    pub fn for_flow(&self, flow: FlowKey, task: Task) {
        self.send(task, QueueRequest::new(Requeue::change(Instant::now()), [flow]));
    }

    pub fn after(&self, delay: Duration, task: Task) {
        self.send(task, QueueRequest::new(Requeue::change(Instant::now() + delay), None));
    }

    fn send(&self, task: Task, request: QueueRequest) {
        // The receiver is gone only when the term is over.
        let _ = self.0.send((task, request));
    }
}
