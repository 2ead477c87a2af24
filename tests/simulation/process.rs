//! A `Process` simulates the operating system process of one replica, which is running, paused, stopping or dead.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use futures::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

use super::invariants::requests::Pauses;

thread_local! {
    static RUNNING: RefCell<Option<Arc<Process>>> = const { RefCell::new(None) };
}

#[derive(Default)]
pub struct Process {
    pub host: String,
    pub shard: usize,
    pub state: Mutex<State>,
    pub stop: Notify,
    waker: AtomicWaker,
}

#[derive(Default)]
pub struct State {
    pub is_dead: bool,
    pub is_stopping: bool,
    pub paused_until: Option<Instant>,
    /// A fault was injected into a Lease request at each of these times.
    pub lease_faults: Vec<Instant>,
    /// For each path whose write got `Retry-After`, the map holds when the throttling ends, and how often the write was
    /// repeated before then.
    pub throttled: BTreeMap<String, (Instant, u32)>,
    pub gitlab_pauses: Pauses,
}

impl Process {
    pub fn new(host: String, shard: usize) -> Self {
        Self { host, shard, ..Self::default() }
    }

    /// Returns the process that is being polled, so that a log line can be attributed to it.
    pub fn current() -> Option<Arc<Self>> {
        RUNNING.with_borrow(Clone::clone)
    }

    pub fn is_dead(&self) -> bool {
        self.state.lock().is_dead
    }

    pub fn kill(&self) {
        self.state.lock().is_dead = true;
        self.waker.wake();
    }

    pub fn terminate(&self) {
        self.state.lock().is_stopping = true;
        self.stop.notify_one();
    }

    /// Polls `main` except while the process is paused. If the process is killed, it drops `main` and returns `None`.
    pub async fn run<T>(self: &Arc<Self>, main: impl Future<Output = T>) -> Option<T> {
        let (mut main, mut resume_timer) = (pin!(main), pin!(sleep_until(Instant::now())));
        let result = std::future::poll_fn(|context| {
            self.waker.register(context.waker());
            if self.is_dead() {
                return Poll::Ready(None);
            }
            if let Some(until) = self.state.lock().paused_until.filter(|until| *until > Instant::now()) {
                resume_timer.as_mut().reset(until);
                std::task::ready!(resume_timer.as_mut().poll(context));
            }
            RUNNING.set(Some(self.clone()));
            let polled = main.as_mut().poll(context);
            RUNNING.set(None);
            polled.map(Some)
        });
        let result = result.await;
        self.kill();
        result
    }
}
