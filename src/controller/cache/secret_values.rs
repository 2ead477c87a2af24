//! The cache of the values that specs refer to in Secrets and ConfigMaps.
//!
//! Unlike an informer, this cache does not hold every Secret. A value is fetched when a reconcile first needs it, and
//! is dropped when the watch on its Secret's metadata reports a change.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use secrecy::SecretString;
use tokio::time::Instant;

use super::index_keys::ValueKind;
use crate::controller::queue::Retry;
use crate::engine::SyncError;

/// A `ValueObject` identifies one Secret or ConfigMap.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ValueObject {
    pub kind: ValueKind,
    pub namespace: String,
    pub name: String,
}

/// `CachedValues` is what the cache holds for one Secret or ConfigMap.
#[derive(Default)]
pub enum CachedValues {
    #[default]
    Unread,
    /// The Secret or ConfigMap has been fetched. Each data key that some spec referred to at that time maps to its
    /// value, or to the reason why it has none. No other data key is kept in memory.
    Read(BTreeMap<String, Result<SecretString, SyncError>>),
    /// The Secret or ConfigMap could not be fetched. All reconciles that read it get this error until the back-off
    /// ends, so that they do not each call the API server.
    Unreadable(SyncError, Retry),
}

impl CachedValues {
    /// Returns the cached value or error for a data key. `None` means that the caller must fetch the Secret or
    /// ConfigMap.
    pub fn value(&self, key: &str, now: Instant) -> Option<Result<SecretString, SyncError>> {
        match self {
            Self::Unread => None,
            Self::Read(values) => values.get(key).cloned(),
            Self::Unreadable(error, retry) => {
                let retry_at = retry.blocked_until(now)?;
                Some(Err(SyncError { retry_after: Some(retry_at - now), ..error.clone() }))
            }
        }
    }
}

/// A `ValueCache` has an async lock for each Secret or ConfigMap. The first reader holds the lock while it fetches and
/// the others wait, so one fetch serves all the objects that share a Secret.
#[derive(Default)]
pub struct ValueCache(Mutex<BTreeMap<ValueObject, Arc<tokio::sync::Mutex<CachedValues>>>>);

impl ValueCache {
    /// Returns the cache entry of a Secret or ConfigMap, and inserts an unread one if there is none.
    pub fn entry(&self, source: &ValueObject) -> Arc<tokio::sync::Mutex<CachedValues>> {
        self.0.lock().entry(source.clone()).or_default().clone()
    }

    /// Drops the cache entry of a Secret or ConfigMap. A fetch that is in flight fills the dropped entry, so later
    /// readers never see its result, which may be stale.
    pub fn forget(&self, source: &ValueObject) {
        self.0.lock().remove(source);
    }

    /// Returns the Secrets and ConfigMaps that have a cache entry.
    pub fn sources(&self) -> Vec<ValueObject> {
        self.0.lock().keys().cloned().collect()
    }
}
