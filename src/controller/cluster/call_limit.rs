//! The limit on how many calls to the API server are in flight for the whole process. Each call in flight takes a
//! socket and its buffers, and slows down all others, including the renewal of the Lease.
//!
//! The Lease, the watches and the Events do not wait here. Their number does not depend on the work that is queued.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::controller::queue::{Cause, SharedSlots, Shares};

/// A `CallLimit` is a semaphore at which namespaces take turns. One namespace gets at most half of the permits, so one
/// whose admission webhook hangs holds up no other.
pub struct CallLimit(Mutex<State>);

struct State {
    /// Each call is known by the number of its arrival, so the calls of one namespace are served in order.
    slots: SharedSlots<u64>,
    waiting: BTreeMap<u64, oneshot::Sender<()>>,
    arrivals: u64,
}

/// A `CallPermit` allows one call at a time until it is dropped.
pub struct CallPermit<'a> {
    limit: &'a CallLimit,
    shares: Shares,
    arrival: u64,
}

impl CallLimit {
    pub fn new(calls: usize) -> Self {
        Self(Mutex::new(State { slots: SharedSlots::new(calls), waiting: BTreeMap::new(), arrivals: 0 }))
    }

    /// Waits until a call for `namespace` may be sent. The call's deadline should start only afterwards.
    pub async fn acquire(&self, namespace: &str) -> CallPermit<'_> {
        let shares = Shares { gitlab: None, flow: Cause::Edit.flow(namespace) };
        let (sender, turn) = oneshot::channel();
        // The permit exists during the wait, so that a caller which is cancelled gives up its place or its slot.
        let permit = CallPermit { limit: self, shares, arrival: self.0.lock().enqueue(shares, sender) };
        turn.await.expect("a sender is dropped unused only with its permit");
        permit
    }
}

impl State {
    fn enqueue(&mut self, shares: Shares, sender: oneshot::Sender<()>) -> u64 {
        self.arrivals += 1;
        self.waiting.insert(self.arrivals, sender);
        self.slots.push(shares, self.arrivals);
        self.wake_next();
        self.arrivals
    }

    fn wake_next(&mut self) {
        while let Some(arrival) = self.slots.start_next()
            && let Some(sender) = self.waiting.remove(&arrival)
        {
            // Sending fails only if the caller is being cancelled, and its permit then releases the slot.
            let _ = sender.send(());
        }
    }
}

impl Drop for CallPermit<'_> {
    fn drop(&mut self) {
        let mut state = self.limit.0.lock();
        match state.waiting.remove(&self.arrival) {
            Some(_) => state.slots.remove(self.shares, &self.arrival),
            None => state.slots.release(self.shares),
        }
        state.wake_next();
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn cancelled_callers_keep_no_permit() {
        let limit = CallLimit::new(2);
        let first = limit.acquire("a").now_or_never().unwrap();
        let [mut leaves_early, mut leaves_when_chosen, mut stays] = ["a"; 3].map(|name| Box::pin(limit.acquire(name)));
        for waiter in [&mut leaves_early, &mut leaves_when_chosen, &mut stays] {
            assert!(waiter.now_or_never().is_none());
        }
        assert!(limit.acquire("b").now_or_never().is_some());

        drop(leaves_early);
        drop(first);
        assert!((&mut stays).now_or_never().is_none());
        drop(leaves_when_chosen);
        assert!(stays.now_or_never().is_some());
    }
}
