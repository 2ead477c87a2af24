//! A map of weak references, which lets all users of one key share one value without keeping that value alive.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

/// A `WeakMap` hands out shared values by key. A value is dropped as soon as nothing outside the map holds it.
pub struct WeakMap<K, V> {
    entries: HashMap<K, Weak<V>>,
    /// The entries of dropped values are removed when the map has reached this size, which is twice its size after the
    /// last removal. So the cost of an insert does not grow with the map.
    sweep_at: usize,
}

impl<K, V> Default for WeakMap<K, V> {
    fn default() -> Self {
        Self { entries: HashMap::new(), sweep_at: 0 }
    }
}

impl<K: std::hash::Hash + Eq, V> WeakMap<K, V> {
    pub fn get(&self, key: &K) -> Option<Arc<V>> {
        self.entries.get(key)?.upgrade()
    }

    /// Stores a value and returns a shared reference to it.
    pub fn insert(&mut self, key: K, value: V) -> Arc<V> {
        if self.entries.len() >= self.sweep_at {
            self.entries.retain(|_, value| value.strong_count() > 0);
            self.sweep_at = self.entries.len() * 2;
        }
        let value = Arc::new(value);
        self.entries.insert(key, Arc::downgrade(&value));
        value
    }

    pub fn get_or_default(&mut self, key: K) -> Arc<V>
    where
        V: Default,
    {
        self.get(&key).unwrap_or_else(|| self.insert(key, V::default()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_entries_of_dropped_values_do_not_pile_up() {
        let mut map = WeakMap::default();
        let kept = Vec::from_iter((0..10).map(|key| map.insert(key, key)));
        for key in 10..1000 {
            map.insert(key, key);
            assert!(map.entries.len() <= 2 * (kept.len() + 1));
        }
        assert_eq!(map.get(&9), Some(Arc::new(9)));
        assert_eq!(map.get(&999), None);
    }
}
