//! When each webhook's check is due. A scrape compares that with the clock, so it shows work that has stopped.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::controller::key::ObjectKey;

#[derive(Default)]
pub struct CheckDeadlines {
    due: Mutex<BTreeMap<ObjectKey, Instant>>,
    /// Those whose hooks another object's pass may have changed.
    early: Mutex<BTreeSet<ObjectKey>>,
}

impl CheckDeadlines {
    /// `None` for one that has no check coming.
    pub fn set(&self, key: &ObjectKey, due: Option<Instant>) {
        match due {
            Some(due) => self.due.lock().insert(key.clone(), due),
            None => self.due.lock().remove(key),
        };
    }

    pub fn request_early_check(&self, key: &ObjectKey) {
        self.early.lock().insert(key.clone());
    }

    /// True once.
    pub fn take_early_check(&self, key: &ObjectKey) -> bool {
        self.early.lock().remove(key)
    }

    pub fn overdue(&self, now: Instant) -> Vec<(ObjectKey, Duration)> {
        self.due.lock().iter().filter(|(_, due)| **due < now).map(|(key, due)| (key.clone(), now - *due)).collect()
    }
}
