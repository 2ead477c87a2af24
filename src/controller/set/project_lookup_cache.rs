//! Caches which GitLab project each repository path of a `deployedBy` Set leads to, so that a new repository costs one
//! request and not one for every repository.

use std::collections::BTreeMap;

use tokio::time::Instant;

use crate::controller::hash::LookupEpoch;
use crate::controller::queue::Attempt;
use crate::engine::SyncError;
use crate::gitlab::{AncestorCache, Priority, Project};

/// A `LookupResult` is the outcome of asking GitLab for one project. It is `Ok(None)` if the project does not exist or
/// is hidden from the token.
pub type LookupResult = Result<Option<Project>, SyncError>;

struct Entry {
    result: LookupResult,
    looked_up_at: Instant,
}

/// A `LookupCache` holds the latest lookup of each repository of one Set, by the repository's path.
#[derive(Default)]
pub struct LookupCache {
    /// The epoch is a hash of everything that the results depend on. When it changes, the cache is emptied.
    epoch: LookupEpoch,
    entries: BTreeMap<String, Entry>,
    /// The current listing repeats every lookup that was made at or before this time.
    stale_up_to: Option<Instant>,
    /// The parent groups of the projects are cached here, until the next routine check begins.
    pub ancestors: AncestorCache,
}

/// Returns the error in `result` if it is one that can go away by itself, such as a timeout or a rate limit.
pub fn transient_error_in(result: &LookupResult) -> Option<&SyncError> {
    result.as_ref().err().filter(|error| error.reason.is_outage())
}

impl LookupCache {
    /// Prepares the cache for a listing, by deciding which results are too old. A routine check repeats all lookups but
    /// the most recent. A listing for a change repeats only those older than two intervals, which the routine checks
    /// have not got round to.
    pub fn begin(&mut self, epoch: LookupEpoch, attempt: Attempt, now: Instant) {
        if self.epoch != epoch {
            *self = Self { epoch, ..Self::default() };
        }
        if attempt.priority == Priority::Routine {
            self.ancestors = AncestorCache::default();
        }
        let max_age = match attempt.priority {
            Priority::Routine => attempt.interval / 4,
            Priority::Change => attempt.interval * 2,
        };
        self.stale_up_to = now.checked_sub(max_age);
    }

    pub fn retain(&mut self, is_wanted: impl Fn(&str) -> bool) {
        self.entries.retain(|path, _| is_wanted(path));
    }

    /// Returns true if `path` must be looked up, because its result is missing, too old or a transient error.
    pub fn is_due(&self, path: &str) -> bool {
        let Some(entry) = self.entries.get(path) else { return true };
        let is_stale = self.stale_up_to.is_some_and(|limit| entry.looked_up_at <= limit);
        is_stale || transient_error_in(&entry.result).is_some()
    }

    /// Stores the result of a lookup. A transient error does not replace an earlier lookup that succeeded.
    pub fn record(&mut self, path: &str, result: LookupResult, now: Instant) {
        if transient_error_in(&result).is_none() || self.get(path).is_none_or(Result::is_err) {
            self.entries.insert(path.into(), Entry { result, looked_up_at: now });
        }
    }

    pub fn get(&self, path: &str) -> Option<&LookupResult> {
        self.entries.get(path).map(|entry| &entry.result)
    }
}
