//! The sending side of the work queue, through which watches and reconcilers enqueue tasks.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::Instant;

use super::schedule::Requeue;
use super::work_queue::QueueRequest;
use crate::fair_queue::FlowKey;

/// A `QueueSender` enqueues tasks as changes, which do not wait behind the periodic checks for drift. Enqueuing too
/// often is cheap, because a reconcile that finds its inputs unchanged makes no calls.
#[derive(Clone)]
pub struct QueueSender<Task>(mpsc::UnboundedSender<(Task, QueueRequest)>);

impl<Task> QueueSender<Task> {
    /// Returns a sender of tasks, and the receiver from which the owner of the work queue reads them.
    pub fn new() -> (Self, mpsc::UnboundedReceiver<(Task, QueueRequest)>) {
        let (sender, receiver) = mpsc::unbounded_channel();
        (Self(sender), receiver)
    }

    /// Enqueues a task to run at once. It names no cause, so fair queuing groups the task by its type and namespace.
    pub fn enqueue(&self, task: Task) {
        self.enqueue_after(Duration::ZERO, task);
    }

    /// Enqueues a task to run at once. `flow` is the group of tasks, with one cause and namespace, that it waits in
    /// while such groups take turns at the workers.
    pub fn enqueue_in_flow(&self, flow: FlowKey, task: Task) {
        self.send(task, QueueRequest::new(Requeue::change(Instant::now()), [flow]));
    }

    /// Enqueues a task to run after `delay`. It names no cause, so fair queuing groups the task by its type and
    /// namespace.
    pub fn enqueue_after(&self, delay: Duration, task: Task) {
        self.send(task, QueueRequest::new(Requeue::change(Instant::now() + delay), None));
    }

    fn send(&self, task: Task, request: QueueRequest) {
        // Sending a task fails only once this replica has stopped leading and dropped its work queue, so the error is
        // ignored.
        let _ = self.0.send((task, request));
    }
}
