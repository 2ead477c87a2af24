//! Asking for a pass from outside the queue.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::Instant;

use super::pace::Next;
use super::queue::Request;
use crate::turns::FlowKey;

/// A pass that finds its inputs unchanged makes no calls, so asking is cheap.
#[derive(Clone)]
pub struct Triggers<Task>(mpsc::UnboundedSender<(Task, Request)>);

impl<Task> Triggers<Task> {
    pub fn new() -> (Self, mpsc::UnboundedReceiver<(Task, Request)>) {
        let (sender, receiver) = mpsc::unbounded_channel();
        (Self(sender), receiver)
    }

    pub fn now(&self, task: Task) {
        self.after(Duration::ZERO, task);
    }

    pub fn for_flow(&self, flow: FlowKey, task: Task) {
        self.send(task, Request::new(Next::change(Instant::now()), [flow]));
    }

    pub fn after(&self, delay: Duration, task: Task) {
        self.send(task, Request::new(Next::change(Instant::now() + delay), None));
    }

    fn send(&self, task: Task, request: Request) {
        // The receiver is gone only when the term is over.
        let _ = self.0.send((task, request));
    }
}
