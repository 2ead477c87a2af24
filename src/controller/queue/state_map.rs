//! What a pass leaves for the next pass on the same object.

use std::collections::BTreeMap;

use parking_lot::Mutex;

/// A pass takes its object's memory out and puts it back. The queue never runs two at once.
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

    pub fn keep(&self, key: &Key, state: Box<State>) {
        self.0.lock().insert(key.clone(), state);
    }
}
