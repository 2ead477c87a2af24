//! A Set's `deployedBy` selects the repositories that Argo CD or Flux deploys from. This file caches which GitLab
//! project each repository's path leads to, so that a new repository costs one request and not one for every
//! repository.

use std::collections::BTreeMap;

use tokio::time::Instant;

use crate::controller::change_hashes::LookupEpoch;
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

/// A `LookupCache` holds GitLab's latest answer about each Argo CD or Flux repository that one Set selects, by the
/// repository's path.
#[derive(Default)]
pub struct LookupCache {
    /// The epoch is a hash of everything that the cached project lookups depend on. When it changes, the cache is
    /// emptied.
    epoch: LookupEpoch,
    entries: BTreeMap<String, Entry>,
    /// A cached project lookup that was made at or before this time is too old, and GitLab is asked again.
    stale_up_to: Option<Instant>,
    /// This remembers which of the projects' parent groups GitLab has marked for deletion, until the next periodic
    /// listing of the Set's projects begins.
    pub ancestors: AncestorCache,
}

/// Returns the error in `result` if it is one that can go away by itself, such as a timeout or a rate limit.
pub fn transient_error_in(result: &LookupResult) -> Option<&SyncError> {
    result.as_ref().err().filter(|error| error.reason.is_outage())
}

impl LookupCache {
    /// Sets the age at which a cached lookup of a repository's project is repeated, before the Set's projects are
    /// listed. For the periodic listing, which comes once in each `spec.interval`, that age is a quarter of the
    /// interval. For a listing that a change has prompted it is two intervals, so that only the lookups that the
    /// periodic listings have missed are repeated.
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

    /// Returns true if the repository at `path` must be looked up in GitLab, because its cached result is missing, too
    /// old or a transient error.
    pub fn is_due(&self, path: &str) -> bool {
        let Some(entry) = self.entries.get(path) else { return true };
        let is_stale = self.stale_up_to.is_some_and(|limit| entry.looked_up_at <= limit);
        is_stale || transient_error_in(&entry.result).is_some()
    }

    /// Stores the result of looking up the repository at `path` in GitLab. A transient error does not replace an
    /// earlier lookup that succeeded.
    pub fn record(&mut self, path: &str, result: LookupResult, now: Instant) {
        if transient_error_in(&result).is_none() || self.get(path).is_none_or(Result::is_err) {
            self.entries.insert(path.into(), Entry { result, looked_up_at: now });
        }
    }

    pub fn get(&self, path: &str) -> Option<&LookupResult> {
        self.entries.get(path).map(|entry| &entry.result)
    }
}
