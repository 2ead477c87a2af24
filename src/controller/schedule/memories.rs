//! What a pass leaves for the next pass on the same object.

use std::collections::BTreeMap;

use parking_lot::Mutex;

/// A pass takes its object's memory out and puts it back. The queue never runs two at once.
pub struct Memories<Key, Memory>(Mutex<BTreeMap<Key, Box<Memory>>>);

impl<Key, Memory> Default for Memories<Key, Memory> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<Key: Ord + Clone, Memory> Memories<Key, Memory> {
    pub fn take(&self, key: &Key) -> Option<Box<Memory>> {
        self.0.lock().remove(key)
    }

    pub fn keep(&self, key: &Key, memory: Box<Memory>) {
        self.0.lock().insert(key.clone(), memory);
    }
}
