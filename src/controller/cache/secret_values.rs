//! The values that objects name in Secrets and ConfigMaps.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use secrecy::SecretString;
use tokio::time::Instant;

use super::index_keys::ValueKind;
use crate::controller::queue::Retry;
use crate::engine::SyncError;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ValueObject {
    pub kind: ValueKind,
    pub namespace: String,
    pub name: String,
}

#[derive(Default)]
pub enum CachedValues {
    #[default]
    Unread,
    /// For each key that was named at the time, its value or why there is none. No other key is kept.
    Read(BTreeMap<String, Result<SecretString, SyncError>>),
    /// All who ask share the failure and the wait.
    Unreadable(SyncError, Retry),
}

impl CachedValues {
    /// `None` if it takes a read to answer.
    pub fn value(&self, key: &str, now: Instant) -> Option<Result<SecretString, SyncError>> {
        match self {
            Self::Unread => None,
            Self::Read(values) => values.get(key).cloned(),
            Self::Unreadable(error, retry) => {
                let retry_after = Some(retry.waiting(now)? - now);
                Some(Err(SyncError { retry_after, ..error.clone() }))
            }
        }
    }
}

/// Each source is read once, however many objects share it: they queue at its lock.
#[derive(Default)]
pub struct ValueCache(Mutex<BTreeMap<ValueObject, Arc<tokio::sync::Mutex<CachedValues>>>>);

impl ValueCache {
    pub fn entry(&self, source: &ValueObject) -> Arc<tokio::sync::Mutex<CachedValues>> {
        self.0.lock().entry(source.clone()).or_default().clone()
    }

    /// A read that is under way fills contents that nobody will find again.
    pub fn forget(&self, source: &ValueObject) {
        self.0.lock().remove(source);
    }

    pub fn sources(&self) -> Vec<ValueObject> {
        self.0.lock().keys().cloned().collect()
    }
}
