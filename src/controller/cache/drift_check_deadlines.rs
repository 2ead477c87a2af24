//! When each webhook is next due for its periodic check for drift in GitLab, and which webhooks must be checked ahead
//! of that time.
//!
//! A metrics scrape compares the deadlines with the clock, so overdue checks show even when reconciles have stopped.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::controller::object_key_and_task::ObjectKey;

#[derive(Default)]
pub struct CheckDeadlines {
    due: Mutex<BTreeMap<ObjectKey, Instant>>,
    /// These webhooks must be checked for drift at once. The reconcile of another object may have pruned a hook just as
    /// one of them adopted it, or handed an orphaned hook over to one of them.
    early: Mutex<BTreeSet<ObjectKey>>,
}

impl CheckDeadlines {
    /// Records when a webhook's next periodic check for drift is due. `None` means that no check is scheduled for it.
    pub fn set(&self, key: &ObjectKey, due: Option<Instant>) {
        match due {
            Some(due) => self.due.lock().insert(key.clone(), due),
            None => self.due.lock().remove(key),
        };
    }

    /// Makes the webhook's next reconcile check its hook in GitLab, even if the periodic check for drift is not due
    /// yet. The caller must enqueue that reconcile.
    pub fn request_early_check(&self, key: &ObjectKey) {
        self.early.lock().insert(key.clone());
    }

    /// Returns whether the webhook's hook must be checked for drift ahead of schedule, and clears that flag.
    pub fn take_early_check(&self, key: &ObjectKey) -> bool {
        self.early.lock().remove(key)
    }

    /// Returns each webhook whose periodic check for drift is past its deadline, with how late the check is.
    pub fn overdue(&self, now: Instant) -> Vec<(ObjectKey, Duration)> {
        let deadlines = self.due.lock();
        let passed = deadlines.iter().filter(|(_, due)| **due < now);
        passed.map(|(key, due)| (key.clone(), now - *due)).collect()
    }
}
