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
pub struct Gate(Arc<Mutex<Waiters>>);

/// Dropping it hands the gate on, also when a waiter gives up just as it is chosen.
pub struct Hold(Option<Arc<Mutex<Waiters>>>);

#[derive(Default)]
struct Waiters {
    is_held: bool,
    /// By order of arrival, as are the two lines.
    senders: BTreeMap<u64, oneshot::Sender<Hold>>,
    changes: FairQueue<u64>,
    checks: FairQueue<u64>,
    arrivals: u64,
    changes_since_check: u32,
}

impl Gate {
    pub async fn enter(&self, priority: Priority, flow: FlowKey) -> Hold {
        let chosen = {
            let mut waiters = self.0.lock();
            if !std::mem::replace(&mut waiters.is_held, true) {
                return Hold(Some(self.0.clone()));
            }
            waiters.join(priority, flow)
        };
        chosen.await.expect("a sender is dropped only with the gate")
    }
}

impl Waiters {
    fn join(&mut self, priority: Priority, flow: FlowKey) -> oneshot::Receiver<Hold> {
        let (sender, receiver) = oneshot::channel();
        self.arrivals += 1;
        self.senders.insert(self.arrivals, sender);
        match priority {
            Priority::Change => self.changes.push(flow, self.arrivals),
            Priority::Routine => self.checks.push(flow, self.arrivals),
        }
        receiver
    }

    fn choose(&mut self) -> Option<oneshot::Sender<Hold>> {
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

impl Drop for Hold {
    fn drop(&mut self) {
        let Some(gate) = self.0.take() else { return };
        loop {
            let mut waiters = gate.lock();
            let Some(next) = waiters.choose() else {
                waiters.is_held = false;
                return;
            };
            drop(waiters);
            match next.send(Self(Some(gate.clone()))) {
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
    async fn a_check_gets_one_turn_in_seventeen_and_waiters_that_give_up_stop_nobody() {
        let (gate, order) = (Gate::default(), Mutex::new(Vec::new()));
        let enter = |priority| Box::pin(gate.enter(priority, FlowKey::default()));
        let first = enter(Priority::Change).await;
        let [mut leaves_early, mut leaves_when_chosen] = [Priority::Change; 2].map(enter);
        assert!((&mut leaves_early).now_or_never().is_none() && (&mut leaves_when_chosen).now_or_never().is_none());
        drop((leaves_early, first));

        let pass = async |priority| {
            let _hold = enter(priority).await;
            order.lock().push(priority);
        };
        let all = join_all([Priority::Routine].into_iter().chain([Priority::Change; 20]).map(pass));
        tokio::join!(biased; all, async { drop(leaves_when_chosen) });
        assert_eq!(order.lock().iter().position(|priority| *priority == Priority::Routine), Some(16));
    }
}
