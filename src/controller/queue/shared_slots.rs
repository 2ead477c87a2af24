//! A limit on concurrent work that all tenants share, and that none of them can use up.
//!
//! Work gets a slot only while more slots are free than its namespace and its GitLab hold already. So whoever hangs
//! stops getting slots while some are still free, and those go to whoever holds few. One GitLab or one namespace gets
//! at most half of the slots, and one namespace on one GitLab a third. Network switches share their buffers by the same
//! rule, which they call a dynamic threshold.

use std::collections::BTreeMap;

use crate::fair_queue::{FairQueue, FlowKey, RoundRobin};

/// `Shares` says against whose shares a slot is counted: those of the flow's namespace and of a GitLab.
#[derive(Clone, Copy)]
pub struct Shares {
    /// This is the hash of a GitLab's address. It is `None` for work that calls no GitLab.
    pub gitlab: Option<u64>,
    pub flow: FlowKey,
}

/// `SharedSlots` hands a fixed number of slots to waiting items. GitLabs take turns, and so do the flows of each.
pub struct SharedSlots<T> {
    free: usize,
    waiting: RoundRobin<Option<u64>, FairQueue<T>>,
    held_by_gitlab: Counts,
    held_by_namespace: Counts,
}

impl<T: Ord> SharedSlots<T> {
    pub fn new(slots: usize) -> Self {
        Self {
            free: slots,
            waiting: RoundRobin::default(),
            held_by_gitlab: Counts::default(),
            held_by_namespace: Counts::default(),
        }
    }

    pub fn push(&mut self, shares: Shares, item: T) {
        self.waiting.get_or_default(shares.gitlab).push(shares.flow, item);
    }

    /// Removes an item that is still waiting for a slot.
    pub fn remove(&mut self, shares: Shares, item: &T) {
        self.waiting.modify(shares.gitlab, |queue| queue.remove(shares.flow, item));
    }

    /// Gives a slot to the next item in turn that may have one. The caller must [release](Self::release) it.
    pub fn start_next(&mut self) -> Option<T> {
        let (shares, item) = self.waiting.serve_next(|gitlab, queue| {
            let held_by_gitlab = gitlab.map_or(0, |gitlab| self.held_by_gitlab.get(gitlab));
            if held_by_gitlab >= self.free {
                return None;
            }
            let has_share_left = |namespace| held_by_gitlab + self.held_by_namespace.get(namespace) < self.free;
            let (flow, item) = queue.pop_in_namespaces(has_share_left)?;
            Some((Shares { gitlab, flow }, item))
        })?;
        self.free -= 1;
        self.held_by_namespace.increment(shares.flow.namespace_hash);
        if let Some(gitlab) = shares.gitlab {
            self.held_by_gitlab.increment(gitlab);
        }
        Some(item)
    }

    pub fn release(&mut self, shares: Shares) {
        self.free += 1;
        self.held_by_namespace.decrement(shares.flow.namespace_hash);
        if let Some(gitlab) = shares.gitlab {
            self.held_by_gitlab.decrement(gitlab);
        }
    }
}

/// `Counts` has an entry only for each key whose count is above zero.
#[derive(Default)]
struct Counts(BTreeMap<u64, usize>);

impl Counts {
    fn get(&self, key: u64) -> usize {
        self.0.get(&key).copied().unwrap_or_default()
    }

    fn increment(&mut self, key: u64) {
        *self.0.entry(key).or_default() += 1;
    }

    fn decrement(&mut self, key: u64) {
        match self.0.get_mut(&key) {
            Some(count) if *count > 1 => *count -= 1,
            _ => {
                self.0.remove(&key);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shares(gitlab: u64, namespace_hash: u64) -> Shares {
        Shares { gitlab: Some(gitlab), flow: FlowKey { namespace_hash, ..FlowKey::default() } }
    }

    fn start_all(slots: &mut SharedSlots<u64>) -> usize {
        std::iter::from_fn(|| slots.start_next()).count()
    }

    #[test]
    fn work_that_never_ends_leaves_slots_for_others() {
        struct Case {
            name: &'static str,
            hanging: fn(u64) -> Shares,
            started: usize,
            other: Shares,
        }
        for case in [
            Case { name: "another tenant", hanging: |_| shares(1, 1), started: 20, other: shares(1, 2) },
            Case { name: "another GitLab", hanging: |_| shares(1, 1), started: 20, other: shares(2, 1) },
            Case { name: "many tenants", hanging: |item| shares(1, item), started: 30, other: shares(2, 1) },
            Case { name: "many GitLabs", hanging: |item| shares(item, 1), started: 30, other: shares(1, 2) },
        ] {
            let mut slots = SharedSlots::new(60);
            for item in 0..100 {
                slots.push((case.hanging)(item), item);
            }
            assert_eq!(start_all(&mut slots), case.started, "{}", case.name);
            slots.push(case.other, 100);
            assert_eq!(slots.start_next(), Some(100), "{}", case.name);
        }
    }

    #[test]
    fn a_released_slot_goes_to_the_next_item_that_still_waits() {
        let mut slots = SharedSlots::new(2);
        for item in 0..3 {
            slots.push(shares(1, 1), item);
        }
        assert_eq!(start_all(&mut slots), 1);
        slots.remove(shares(1, 1), &1);
        slots.release(shares(1, 1));
        assert_eq!(slots.start_next(), Some(2));
    }
}
