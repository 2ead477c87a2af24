//! Taking turns, so that one party with much to do delays another by little.

use std::collections::{BTreeMap, BTreeSet};

/// Whom something is done for, from the widest group to the narrowest. Groups take turns at each level.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FlowKey(pub [u64; 3]);

/// A round robin of round robins. Within one party, the least item goes first.
pub struct FairQueue<T> {
    /// Only at the narrowest level.
    items: BTreeSet<T>,
    /// None is empty.
    groups: BTreeMap<u64, FairQueue<T>>,
    next_group: u64,
}

impl<T> Default for FairQueue<T> {
    fn default() -> Self {
        Self { items: BTreeSet::new(), groups: BTreeMap::new(), next_group: 0 }
    }
}

impl<T: Ord> FairQueue<T> {
    pub fn is_empty(&self) -> bool {
        self.items.is_empty() && self.groups.is_empty()
    }

    pub fn push(&mut self, FlowKey(path): FlowKey, item: T) {
        let narrowest = path.into_iter().fold(self, |queue, group| queue.groups.entry(group).or_default());
        narrowest.items.insert(item);
    }

    pub fn remove(&mut self, FlowKey(path): FlowKey, item: &T) {
        self.remove_below(&path, item);
    }

    pub fn pop(&mut self) -> Option<(FlowKey, T)> {
        self.pop_among(|_| true)
    }

    /// Passes over each group that `may_go` refuses. It is given the start of a party, at each length.
    pub fn pop_among(&mut self, may_go: impl Fn(&[u64]) -> bool) -> Option<(FlowKey, T)> {
        let mut flow = FlowKey::default();
        let item = self.pop_below(&mut flow.0, 0, &may_go)?;
        Some((flow, item))
    }

    fn remove_below(&mut self, path: &[u64], item: &T) {
        let Some((group, rest)) = path.split_first() else {
            self.items.remove(item);
            return;
        };
        if let Some(queue) = self.groups.get_mut(group) {
            queue.remove_below(rest, item);
        }
        self.drop_if_empty(*group);
    }

    fn pop_below(&mut self, path: &mut [u64], level: usize, may_go: &impl Fn(&[u64]) -> bool) -> Option<T> {
        if level == path.len() {
            return self.items.pop_first();
        }
        let mut pop_from = |(group, queue): (&u64, &mut Self)| {
            path[level] = *group;
            if may_go(&path[..=level]) { queue.pop_below(path, level + 1, may_go) } else { None }
        };
        let later = self.groups.range_mut(self.next_group..).find_map(&mut pop_from);
        let item = later.or_else(|| self.groups.range_mut(..self.next_group).find_map(pop_from))?;
        self.next_group = path[level].wrapping_add(1);
        self.drop_if_empty(path[level]);
        Some(item)
    }

    fn drop_if_empty(&mut self, group: u64) {
        if self.groups.get(&group).is_some_and(Self::is_empty) {
            self.groups.remove(&group);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A party is the first three digits of its items.
    fn flow(item: u64) -> FlowKey {
        FlowKey([item / 1000, item / 100 % 10, item / 10 % 10])
    }

    #[test]
    fn groups_take_turns_at_each_level() {
        let mut queue = FairQueue::default();
        for item in [1112, 1111, 1113, 1121, 1211, 1212, 2111, 2112, 3111, 4111] {
            queue.push(flow(item), item);
        }
        queue.remove(flow(4111), &4111);
        assert_eq!(queue.pop_among(|start| start[0] > 2), Some((flow(3111), 3111)));
        let order = Vec::from_iter(std::iter::from_fn(|| queue.pop()).map(|(_, item)| item));
        assert_eq!(order, [1111, 2111, 1211, 2112, 1121, 1212, 1112, 1113]);
        assert!(queue.is_empty());
    }
}
