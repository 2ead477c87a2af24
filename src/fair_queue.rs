//! Fair queuing, as in Kubernetes' API Priority and Fairness. Work is sorted into flows that are served round-robin, so
//! a flow with a long backlog delays the other flows only a little.
//!
//! The controller's work queue uses this to choose the next task, and the GitLab client to choose the next request.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

/// A `CauseKind` says why a piece of work was enqueued. A fair queue serves the kinds in turn, in the order of their
/// numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum CauseKind {
    #[default]
    Edit = 0,
    Creation = 1,
    Deletion = 2,
    /// A Secret or ConfigMap that the object reads has changed.
    Value = 3,
    /// The item was enqueued for a ProjectWebhookSet, for example to list its projects or to reconcile one of its
    /// children.
    Set = 4,
    /// The work is periodic upkeep, which no user is waiting for.
    Resync = 5,
}

/// A `FlowKey` identifies a flow, which is one waiting line of a fair queue. The queue shares its service equally among
/// the kinds of cause, such as edits and deletions, then among the namespaces within one kind, and then among the
/// Secrets, ConfigMaps or Sets that caused work within one namespace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FlowKey {
    pub cause: CauseKind,
    pub namespace_hash: u64,
    /// This is the hash of the name of the Secret, ConfigMap or Set that caused this work to be enqueued. For any other
    /// cause, it is the hash of the empty string.
    pub name_hash: u64,
}

/// A `FairQueue` is three nested round robins: over the kinds of cause for work, over namespaces, and over the names of
/// the objects that caused it. Among the items that agree in all three, the smallest is served first.
pub struct FairQueue<T> {
    causes: RoundRobin<CauseKind, ByNamespace<T>>,
}

type ByNamespace<T> = RoundRobin<u64, ByName<T>>;
type ByName<T> = RoundRobin<u64, BTreeSet<T>>;

impl<T> Default for FairQueue<T> {
    fn default() -> Self {
        Self { causes: RoundRobin::default() }
    }
}

impl<T: Ord> FairQueue<T> {
    pub fn is_empty(&self) -> bool {
        self.causes.is_empty()
    }

    pub fn push(&mut self, flow: FlowKey, item: T) {
        let namespaces = self.causes.get_or_default(flow.cause);
        let names = namespaces.get_or_default(flow.namespace_hash);
        let items = names.get_or_default(flow.name_hash);
        items.insert(item);
    }

    pub fn remove(&mut self, flow: FlowKey, item: &T) {
        self.causes.modify(flow.cause, |namespaces| {
            namespaces.modify(flow.namespace_hash, |names| {
                names.modify(flow.name_hash, |items| {
                    items.remove(item);
                });
            });
        });
    }

    pub fn pop(&mut self) -> Option<(FlowKey, T)> {
        self.pop_where(|_| true, |_| true)
    }

    /// Removes and returns the next item in turn whose namespace `allows_namespace` accepts, given its hash.
    pub fn pop_in_namespaces(&mut self, allows_namespace: impl Fn(u64) -> bool) -> Option<(FlowKey, T)> {
        self.pop_allowed(|_| true, allows_namespace, |_| true)
    }

    /// Removes and returns the next item in turn for which `allows_cause` accepts the reason that it was enqueued, and
    /// `allows_flow` accepts the line that it waits in. A kind of cause that is not allowed is skipped in one step,
    /// however many lines it has.
    pub fn pop_where(
        &mut self,
        allows_cause: impl Fn(CauseKind) -> bool,
        allows_flow: impl Fn(FlowKey) -> bool,
    ) -> Option<(FlowKey, T)> {
        self.pop_allowed(allows_cause, |_| true, allows_flow)
    }

    fn pop_allowed(
        &mut self,
        allows_cause: impl Fn(CauseKind) -> bool,
        allows_namespace: impl Fn(u64) -> bool,
        allows_flow: impl Fn(FlowKey) -> bool,
    ) -> Option<(FlowKey, T)> {
        self.causes.serve_next(|cause, namespaces| {
            if !allows_cause(cause) {
                return None;
            }
            namespaces.serve_next(|namespace_hash, names| {
                if !allows_namespace(namespace_hash) {
                    return None;
                }
                names.serve_next(|name_hash, items| {
                    let flow = FlowKey { cause, namespace_hash, name_hash };
                    if !allows_flow(flow) {
                        return None;
                    }
                    let item = items.pop_first()?;
                    Some((flow, item))
                })
            })
        })
    }
}

/// A `RoundRobin` serves its subqueues one after another in the order of their keys, and then starts again.
pub struct RoundRobin<Key, Queue> {
    /// A subqueue is removed from this map as soon as it is empty.
    subqueues: BTreeMap<Key, Queue>,
    last_served: Option<Key>,
}

/// A `Subqueue` is a member of a round robin: either one line of waiting items, or a further round robin.
pub trait Subqueue: Default {
    fn is_empty(&self) -> bool;
}

impl<T> Subqueue for BTreeSet<T> {
    fn is_empty(&self) -> bool {
        BTreeSet::is_empty(self)
    }
}

impl<T> Subqueue for FairQueue<T> {
    fn is_empty(&self) -> bool {
        self.causes.is_empty()
    }
}

impl<Key, Queue> Subqueue for RoundRobin<Key, Queue> {
    fn is_empty(&self) -> bool {
        self.subqueues.is_empty()
    }
}

impl<Key, Queue> Default for RoundRobin<Key, Queue> {
    fn default() -> Self {
        Self { subqueues: BTreeMap::new(), last_served: None }
    }
}

impl<Key: Copy + Ord, Queue: Subqueue> RoundRobin<Key, Queue> {
    pub fn get_or_default(&mut self, key: Key) -> &mut Queue {
        self.subqueues.entry(key).or_default()
    }

    /// Applies `change` to the subqueue with this key, if there is one, and removes the subqueue if it is then empty.
    pub fn modify(&mut self, key: Key, change: impl FnOnce(&mut Queue)) {
        if let Some(subqueue) = self.subqueues.get_mut(&key) {
            change(subqueue);
        }
        self.remove_if_empty(key);
    }

    /// Calls `pop` on each subqueue until it returns an item. The search starts after the subqueue that was served
    /// last, and wraps around.
    pub fn serve_next<Item>(&mut self, mut pop: impl FnMut(Key, &mut Queue) -> Option<Item>) -> Option<Item> {
        let mut pop_in_range = |range: (Bound<Key>, Bound<Key>)| {
            for (key, subqueue) in self.subqueues.range_mut(range) {
                if let Some(item) = pop(*key, subqueue) {
                    return Some((*key, item));
                }
            }
            None
        };
        let (key, item) = match self.last_served {
            None => pop_in_range((Bound::Unbounded, Bound::Unbounded))?,
            Some(last) => match pop_in_range((Bound::Excluded(last), Bound::Unbounded)) {
                Some(popped) => popped,
                None => pop_in_range((Bound::Unbounded, Bound::Included(last)))?,
            },
        };
        self.last_served = Some(key);
        self.remove_if_empty(key);
        Some(item)
    }

    fn remove_if_empty(&mut self, key: Key) {
        if self.subqueues.get(&key).is_some_and(Queue::is_empty) {
            self.subqueues.remove(&key);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::CauseKind::{Creation, Deletion, Edit, Set, Value};
    use super::*;

    /// Returns the `FlowKey` under which a four-digit test item is queued. The item's first three digits are the kind
    /// of cause, the namespace and the name.
    fn flow(item: u64) -> FlowKey {
        let cause = [Edit, Creation, Deletion, Value, Set][item as usize / 1000];
        FlowKey { cause, namespace_hash: item / 100 % 10, name_hash: item / 10 % 10 }
    }

    #[test]
    fn flows_are_served_round_robin_at_each_level() {
        let mut queue = FairQueue::default();
        for item in [1112, 1111, 1113, 1121, 1211, 1212, 2111, 2112, 3111, 4111] {
            queue.push(flow(item), item);
        }
        queue.remove(flow(4111), &4111);
        assert_eq!(queue.pop_where(|cause| cause > Deletion, |_| true), Some((flow(3111), 3111)));
        let order = Vec::from_iter(std::iter::from_fn(|| queue.pop()).map(|(_, item)| item));
        assert_eq!(order, [1111, 2111, 1211, 2112, 1121, 1212, 1112, 1113]);
        assert!(queue.is_empty());
    }
}
