//! The order in which waiting requests go: changes before checks, and parties by turns.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Priority;
use crate::fair_queue::{FairQueue, FlowKey};

/// So that changes without end do not stop all checks.
const CHANGES_PER_CHECK: u32 = 16;

/// A lock that chooses its next holder.
#[derive(Default)]
pub struct FairLock(Arc<Mutex<Waiters>>);

/// Dropping it hands the gate on, also when a waiter gives up just as it is chosen.
pub struct FairLockGuard(Option<Arc<Mutex<Waiters>>>);

#[derive(Default)]
struct Waiters {
    is_held: bool,
    /// By order of arrival, as are the two lines.
    senders: BTreeMap<u64, oneshot::Sender<FairLockGuard>>,
    changes: FairQueue<u64>,
    checks: FairQueue<u64>,
    arrivals: u64,
    changes_since_check: u32,
}

impl FairLock {
    pub async fn acquire(&self, priority: Priority, flow: FlowKey) -> FairLockGuard {
        let receiver = {
            let mut waiters = self.0.lock();
            if !std::mem::replace(&mut waiters.is_held, true) {
                return FairLockGuard(Some(self.0.clone()));
            }
            waiters.enqueue(priority, flow)
        };
        receiver.await.expect("a sender is dropped only with the gate")
    }
}

impl Waiters {
    fn enqueue(&mut self, priority: Priority, flow: FlowKey) -> oneshot::Receiver<FairLockGuard> {
        let (sender, receiver) = oneshot::channel();
        self.arrivals += 1;
        self.senders.insert(self.arrivals, sender);
        match priority {
            Priority::Change => self.changes.push(flow, self.arrivals),
            Priority::Routine => self.checks.push(flow, self.arrivals),
        }
        receiver
    }

    fn pop_next(&mut self) -> Option<oneshot::Sender<FairLockGuard>> {
        let is_changes_turn = self.changes_since_check < CHANGES_PER_CHECK && !self.changes.is_empty();
        let (_, arrival) = if is_changes_turn || self.checks.is_empty() {
            self.changes_since_check = if self.checks.is_empty() { 0 } else { self.changes_since_check + 1 };
            self.changes.pop()?
        } else {
            self.changes_since_check = 0;
            self.checks.pop()?
        };
        self.senders.remove(&arrival)
    }
}

impl Drop for FairLockGuard {
    fn drop(&mut self) {
        let Some(lock) = self.0.take() else { return };
        loop {
            let mut waiters = lock.lock();
            let Some(next) = waiters.pop_next() else {
                waiters.is_held = false;
                return;
            };
            drop(waiters);
            match next.send(Self(Some(lock.clone()))) {
                Ok(()) => return,
                Err(mut unclaimed) => unclaimed.0 = None,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use futures::future::join_all;

    use super::*;

    #[tokio::test]
    async fn a_check_is_served_after_sixteen_changes_and_cancelled_waiters_block_nobody() {
        let (lock, order) = (FairLock::default(), Mutex::new(Vec::new()));
        let acquire = |priority| Box::pin(lock.acquire(priority, FlowKey::default()));
        let first = acquire(Priority::Change).await;
        let [mut leaves_early, mut leaves_when_chosen] = [Priority::Change; 2].map(acquire);
        assert!((&mut leaves_early).now_or_never().is_none() && (&mut leaves_when_chosen).now_or_never().is_none());
        drop((leaves_early, first));

        let acquire_and_record = async |priority| {
            let _guard = acquire(priority).await;
            order.lock().push(priority);
        };
        let all = join_all([Priority::Routine].into_iter().chain([Priority::Change; 20]).map(acquire_and_record));
        tokio::join!(biased; all, async { drop(leaves_when_chosen) });
        assert_eq!(order.lock().iter().position(|priority| *priority == Priority::Routine), Some(16));
    }
}
