//! A map of weak references, which lets all users of one key share one value without keeping that value alive.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

/// A `WeakMap` hands out shared values by key. A value is dropped as soon as nothing outside the map holds it.
pub(super) struct WeakMap<K, V>(HashMap<K, Weak<V>>);

impl<K, V> Default for WeakMap<K, V> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<K: std::hash::Hash + Eq, V> WeakMap<K, V> {
    pub fn get(&self, key: &K) -> Option<Arc<V>> {
        self.0.get(key)?.upgrade()
    }

    /// Stores a value and returns a shared reference to it. The entries of values that have been dropped are removed.
    pub fn insert(&mut self, key: K, value: V) -> Arc<V> {
        self.0.retain(|_, value| value.strong_count() > 0);
        let value = Arc::new(value);
        self.0.insert(key, Arc::downgrade(&value));
        value
    }

    pub fn get_or_default(&mut self, key: K) -> Arc<V>
    where
        V: Default,
    {
        self.get(&key).unwrap_or_else(|| self.insert(key, V::default()))
    }
}
