//! GitLab's answers about the paths that a Set's repositories have. They are kept, so that one more costs one request.

use std::collections::BTreeMap;

use tokio::time::Instant;

use crate::controller::hash::LookupEpoch;
use crate::controller::queue::Attempt;
use crate::engine::SyncError;
use crate::gitlab::{AncestorCache, Priority, Project};

/// `None` for a project that is deleted, or hidden from the token.
pub type LookupResult = Result<Option<Project>, SyncError>;

struct Entry {
    result: LookupResult,
    at: Instant,
}

#[derive(Default)]
pub struct LookupCache {
    /// A digest of all that the answers depend on.
    epoch: LookupEpoch,
    entries: BTreeMap<String, Entry>,
    /// Answers from before this are asked for again.
    fresh_from: Option<Instant>,
    /// For the answers since the last check began.
    pub ancestors: AncestorCache,
}

pub fn transient_error_in(result: &LookupResult) -> Option<&SyncError> {
    result.as_ref().err().filter(|error| error.reason.is_outage())
}

impl LookupCache {
    /// Before each listing. A check renews the answers; a change only those that checks have not got round to.
    pub fn begin(&mut self, epoch: LookupEpoch, attempt: Attempt, now: Instant) {
        if self.epoch != epoch {
            *self = Self { epoch, ..Self::default() };
        }
        if attempt.priority == Priority::Routine {
            self.ancestors = AncestorCache::default();
        }
        self.fresh_from = now.checked_sub(match attempt.priority {
            Priority::Routine => attempt.interval / 4,
            Priority::Change => attempt.interval * 2,
        });
    }

    pub fn retain(&mut self, is_wanted: impl Fn(&str) -> bool) {
        self.entries.retain(|path, _| is_wanted(path));
    }

    pub fn is_due(&self, path: &str) -> bool {
        self.entries
            .get(path)
            .is_none_or(|entry| Some(entry.at) <= self.fresh_from || transient_error_in(&entry.result).is_some())
    }

    /// A mishap does not replace an earlier answer.
    pub fn record(&mut self, path: &str, result: LookupResult, now: Instant) {
        if transient_error_in(&result).is_none() || self.get(path).is_none_or(Result::is_err) {
            self.entries.insert(path.into(), Entry { result, at: now });
        }
    }

    pub fn get(&self, path: &str) -> Option<&LookupResult> {
        self.entries.get(path).map(|entry| &entry.result)
    }
}
