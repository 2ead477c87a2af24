//! An async lock that decides in which order waiting requests go to GitLab. Requests that apply a change go before
//! those of periodic checks for drift, and requests of the same priority are ordered by fair queuing.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Priority;
use crate::fair_queue::{FairQueue, FlowKey};

/// A waiting request of a periodic check for drift is served after this many requests that apply changes, so that a
/// steady stream of changes cannot starve the checks.
const CHANGES_PER_CHECK: u32 = 16;

/// A `FairLock` is a lock that picks its next holder by priority, and not just by arrival. Waiters of one priority are
/// grouped by their namespace and by what caused their work, such as an edit or a deletion, and the groups take turns.
#[derive(Default)]
pub struct FairLock(Arc<Mutex<Waiters>>);

/// Dropping a `FairLockGuard` passes the lock to the next waiter. The guard itself is what is sent to that waiter, so
/// the lock is also passed on if a waiter is cancelled just after it was chosen.
pub struct FairLockGuard(Option<Arc<Mutex<Waiters>>>);

#[derive(Default)]
struct Waiters {
    is_held: bool,
    /// Each waiting task gets the next arrival number, and this map holds, under that number, the channel on which the
    /// task will be sent the lock's guard. The queues `changes` and `checks` hold only the numbers, so tasks with the
    /// same priority and `FlowKey` get the lock in order of arrival.
    senders: BTreeMap<u64, oneshot::Sender<FairLockGuard>>,
    changes: FairQueue<u64>,
    checks: FairQueue<u64>,
    arrivals: u64,
    /// This counts how many times in a row the lock went to a request that applies a change, while a request of a
    /// periodic check for drift was waiting.
    changes_since_check: u32,
}

impl FairLock {
    pub async fn acquire(&self, priority: Priority, flow: FlowKey) -> FairLockGuard {
        let receiver = {
            let mut waiters = self.0.lock();
            if !waiters.is_held {
                waiters.is_held = true;
                return FairLockGuard(Some(self.0.clone()));
            }
            waiters.enqueue(priority, flow)
        };
        receiver.await.expect("a sender is dropped only with the lock")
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

    /// Removes the waiter that gets the lock next, and returns its channel.
    fn pop_next(&mut self) -> Option<oneshot::Sender<FairLockGuard>> {
        let may_serve_change = !self.changes.is_empty() && self.changes_since_check < CHANGES_PER_CHECK;
        let (_, arrival) = if self.checks.is_empty() {
            self.changes_since_check = 0;
            self.changes.pop()?
        } else if may_serve_change {
            self.changes_since_check += 1;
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
                // The waiter that was chosen to get the lock was cancelled. Its guard is emptied so that dropping the
                // guard does nothing, and the loop tries the next waiter.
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
        let lock = FairLock::default();
        let order = Mutex::new(Vec::new());
        let acquire = |priority| Box::pin(lock.acquire(priority, FlowKey::default()));
        let first = acquire(Priority::Change).await;
        let [mut leaves_early, mut leaves_when_chosen] = [Priority::Change; 2].map(acquire);
        assert!((&mut leaves_early).now_or_never().is_none());
        assert!((&mut leaves_when_chosen).now_or_never().is_none());
        drop(leaves_early);
        drop(first);

        let acquire_and_record = async |priority| {
            let _guard = acquire(priority).await;
            order.lock().push(priority);
        };
        let all = join_all([Priority::Routine].into_iter().chain([Priority::Change; 20]).map(acquire_and_record));
        tokio::join!(biased; all, async { drop(leaves_when_chosen) });
        assert_eq!(order.lock().iter().position(|priority| *priority == Priority::Routine), Some(16));
    }
}
