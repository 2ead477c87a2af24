//! When each webhook's check is due. A scrape compares that with the clock, so it shows work that has stopped.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::controller::key::Key;

#[derive(Default)]
pub struct Checks(Mutex<BTreeMap<Key, Instant>>);

impl Checks {
    /// `None` for one that has no check coming.
    pub fn set(&self, key: &Key, due: Option<Instant>) {
        match due {
            Some(due) => self.0.lock().insert(key.clone(), due),
            None => self.0.lock().remove(key),
        };
    }

    pub fn overdue(&self, now: Instant) -> Vec<(Key, Duration)> {
        self.0.lock().iter().filter(|(_, due)| **due < now).map(|(key, due)| (key.clone(), now - *due)).collect()
    }
}
