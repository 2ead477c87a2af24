//! Holds the in-memory state that one reconcile of an object leaves for the next reconcile of the same object.

use std::collections::BTreeMap;

use parking_lot::Mutex;

/// A `StateMap` holds each object's state between reconciles. A reconcile takes the state out when it starts, and puts
/// it back when it ends. That is safe because the queue never runs the same task twice at the same time.
pub struct StateMap<Key, State>(Mutex<BTreeMap<Key, Box<State>>>);

impl<Key, State> Default for StateMap<Key, State> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<Key: Ord + Clone, State> StateMap<Key, State> {
    pub fn take(&self, key: &Key) -> Option<Box<State>> {
        self.0.lock().remove(key)
    }

    pub fn put(&self, key: &Key, state: Box<State>) {
        self.0.lock().insert(key.clone(), state);
    }
}
