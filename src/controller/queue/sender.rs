//! The sending side of the work queue, through which watches and reconcilers enqueue tasks.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::Instant;

use super::schedule::Requeue;
use super::work_queue::QueueRequest;
use crate::fair_queue::FlowKey;

/// A `QueueSender` enqueues tasks at the priority of a change. Enqueuing too often is cheap, because a reconcile that
/// finds its inputs unchanged makes no calls.
#[derive(Clone)]
pub struct QueueSender<Task>(mpsc::UnboundedSender<(Task, QueueRequest)>);

impl<Task> QueueSender<Task> {
    /// Returns a sender, and the receiver from which the owner of the queue reads the requests.
    pub fn new() -> (Self, mpsc::UnboundedReceiver<(Task, QueueRequest)>) {
        let (sender, receiver) = mpsc::unbounded_channel();
        (Self(sender), receiver)
    }

    /// Enqueues a task to run at once, in the task's default fair-queuing flow.
    pub fn enqueue(&self, task: Task) {
        self.enqueue_after(Duration::ZERO, task);
    }

    /// Enqueues a task to run at once, in the given fair-queuing flow.
    pub fn enqueue_in_flow(&self, flow: FlowKey, task: Task) {
        self.send(task, QueueRequest::new(Requeue::change(Instant::now()), [flow]));
    }

    /// Enqueues a task to run after `delay`, in the task's default fair-queuing flow.
    pub fn enqueue_after(&self, delay: Duration, task: Task) {
        self.send(task, QueueRequest::new(Requeue::change(Instant::now() + delay), None));
    }

    fn send(&self, task: Task, request: QueueRequest) {
        // Sending fails only once this replica has stopped leading and dropped its queue, so the error is ignored.
        let _ = self.0.send((task, request));
    }
}
