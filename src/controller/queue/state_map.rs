//! What a pass leaves for the next pass on the same object.

use std::collections::BTreeMap;

use parking_lot::Mutex;

/// A pass takes its object's memory out and puts it back. The queue never runs two at once.
pub struct StateMap<ObjectKey, Memory>(Mutex<BTreeMap<ObjectKey, Box<Memory>>>);

impl<ObjectKey, Memory> Default for StateMap<ObjectKey, Memory> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<ObjectKey: Ord + Clone, Memory> StateMap<ObjectKey, Memory> {
    pub fn take(&self, key: &ObjectKey) -> Option<Box<Memory>> {
        self.0.lock().remove(key)
    }

    pub fn keep(&self, key: &ObjectKey, memory: Box<Memory>) {
        self.0.lock().insert(key.clone(), memory);
    }
}
