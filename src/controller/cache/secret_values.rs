//! The cache of the values that specs refer to in Secrets and ConfigMaps.
//!
//! Unlike an informer, this cache does not hold every Secret. A value is fetched when a reconcile first needs it, and
//! is dropped when the watch on its Secret's metadata reports a change.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use parking_lot::Mutex;
use secrecy::SecretString;
use sha2::{Digest, Sha256};
use tokio::time::Instant;

use super::index_keys::ValueKind;
use crate::controller::change_hashes::digest;
use crate::controller::queue::Retry;
use crate::engine::SyncError;
use crate::gitlab::WeakMap;

/// A Secret or ConfigMap is fetched again for a newly named key only after this time for each key that is cached. So
/// one with a key for each of many new hooks is fetched once for many of them, and one with few keys hardly waits.
const FETCH_GAP_PER_KEY: Duration = Duration::from_millis(50);
const LONGEST_FETCH_GAP: Duration = Duration::from_secs(1);

/// A `ValueObject` identifies one Secret or ConfigMap.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ValueObject {
    pub kind: ValueKind,
    pub namespace: String,
    pub name: String,
}

/// A `SharedValue` is the text under a data key. Equal texts, such as a CA bundle that is copied to every namespace,
/// are held once.
pub struct SharedValue {
    pub text: SecretString,
    /// The SHA-256 of the text lets a reader tell that a long value is unchanged without going through it.
    pub digest: [u8; 32],
}

/// A `ValueResult` is the value under a data key, or the reason why it has none.
pub type ValueResult = Result<Arc<SharedValue>, SyncError>;

/// A `SourceVersion` identifies one version of a Secret or ConfigMap, or its absence.
#[derive(Clone, Copy, PartialEq)]
pub enum SourceVersion {
    Absent,
    /// This is the hash of the UID and the resource version.
    Present(u64),
}

impl SourceVersion {
    pub fn of(metadata: &ObjectMeta) -> Self {
        Self::Present(digest((&metadata.uid, &metadata.resource_version)))
    }
}

/// `VersionsRead` says which versions of a Secret or ConfigMap its readers may have been given values from.
#[derive(Clone, Copy, Default, PartialEq)]
enum VersionsRead {
    #[default]
    None,
    One(SourceVersion),
    Several,
}

#[derive(Default)]
enum Contents {
    #[default]
    Unread,
    /// The Secret or ConfigMap has been fetched. The map has each data key that some spec referred to at that time and
    /// still does. No other data key is kept in memory.
    Read { values: BTreeMap<String, ValueResult>, at: Instant },
    /// The Secret or ConfigMap could not be fetched. All reconciles that read it get this error until the back-off
    /// ends, so that they do not each call the API server.
    Unreadable(SyncError, Retry),
}

/// `CachedValues` is what the cache holds for one Secret or ConfigMap.
#[derive(Default)]
pub struct CachedValues {
    /// The first reader that misses holds this lock while it fetches and the others wait, so one fetch serves all the
    /// objects that share a Secret. A reader whose key is cached does not wait.
    pub fetch_lock: tokio::sync::Mutex<()>,
    contents: Mutex<Contents>,
    versions_read: Mutex<VersionsRead>,
}

impl CachedValues {
    /// Returns the cached value or error for a data key. `None` means that the caller must fetch the Secret or
    /// ConfigMap.
    pub fn value(&self, key: &str, now: Instant) -> Option<ValueResult> {
        match &*self.contents.lock() {
            Contents::Unread => None,
            Contents::Read { values, .. } => values.get(key).cloned(),
            Contents::Unreadable(error, retry) => {
                let retry_at = retry.blocked_until(now)?;
                Some(Err(SyncError { retry_after: Some(retry_at - now), ..error.clone() }))
            }
        }
    }

    /// Returns the time before which a data key that is not cached must not cause a fetch, if that is still to come.
    pub fn fetch_blocked_until(&self, now: Instant) -> Option<Instant> {
        let Contents::Read { values, at } = &*self.contents.lock() else { return None };
        let gap = FETCH_GAP_PER_KEY.saturating_mul(values.len().try_into().unwrap_or(u32::MAX));
        let until = *at + gap.min(LONGEST_FETCH_GAP);
        (until > now).then_some(until)
    }

    pub fn store(&self, version: SourceVersion, values: BTreeMap<String, ValueResult>, now: Instant) {
        *self.contents.lock() = Contents::Read { values, at: now };
        let mut versions_read = self.versions_read.lock();
        *versions_read = match *versions_read {
            VersionsRead::None => VersionsRead::One(version),
            VersionsRead::One(earlier) if earlier == version => VersionsRead::One(version),
            VersionsRead::One(_) | VersionsRead::Several => VersionsRead::Several,
        };
    }

    /// Stores the error of a failed fetch. `record_failure` lengthens the back-off, and its result is returned.
    pub fn store_error(&self, error: SyncError, record_failure: impl FnOnce(&mut Retry) -> Instant) -> Instant {
        let mut contents = self.contents.lock();
        let mut retry = match &*contents {
            Contents::Unreadable(_, retry) => *retry,
            Contents::Unread | Contents::Read { .. } => Retry::default(),
        };
        let retry_at = record_failure(&mut retry);
        *contents = Contents::Unreadable(error, retry);
        retry_at
    }

    /// Returns true if every value that readers have been given came from this version of the Secret or ConfigMap.
    pub fn is_only_from(&self, version: SourceVersion) -> bool {
        *self.versions_read.lock() == VersionsRead::One(version)
    }

    pub(super) fn forget_key(&self, key: &str) {
        if let Contents::Read { values, .. } = &mut *self.contents.lock() {
            values.remove(key);
        }
    }
}

#[derive(Default)]
pub struct ValueCache {
    entries: Mutex<BTreeMap<ValueObject, Arc<CachedValues>>>,
    by_digest: Mutex<WeakMap<[u8; 32], SharedValue>>,
}

impl ValueCache {
    /// Returns the cache entry of a Secret or ConfigMap, and inserts an unread one if there is none.
    pub fn entry(&self, source: &ValueObject) -> Arc<CachedValues> {
        self.entries.lock().entry(source.clone()).or_default().clone()
    }

    pub fn get(&self, source: &ValueObject) -> Option<Arc<CachedValues>> {
        self.entries.lock().get(source).cloned()
    }

    /// Drops the cache entry of a Secret or ConfigMap. A fetch that is in flight fills the dropped entry, so later
    /// readers never see its result, which may be stale.
    pub fn forget(&self, source: &ValueObject) {
        self.entries.lock().remove(source);
    }

    /// Returns the cache entries of one kind in one namespace, or in all namespaces for `None`.
    pub fn entries(&self, kind: ValueKind, namespace: Option<&str>) -> Vec<(ValueObject, Arc<CachedValues>)> {
        let first = ValueObject { kind, namespace: namespace.unwrap_or_default().into(), name: String::new() };
        let is_wanted =
            |source: &ValueObject| source.kind == kind && namespace.is_none_or(|name| name == source.namespace);
        let entries = self.entries.lock();
        let wanted = entries.range(first..).take_while(|(source, _)| is_wanted(source));
        wanted.map(|(source, cached)| (source.clone(), cached.clone())).collect()
    }

    /// Returns the one copy of `text` that all its readers share.
    pub fn share(&self, text: String) -> Arc<SharedValue> {
        let digest: [u8; 32] = Sha256::digest(&text).into();
        let text = SecretString::from(text);
        let mut by_digest = self.by_digest.lock();
        by_digest.get(&digest).unwrap_or_else(|| by_digest.insert(digest, SharedValue { text, digest }))
    }
}

#[cfg(test)]
mod tests {
    use super::SourceVersion::{Absent, Present};
    use super::*;

    #[test]
    fn values_from_two_versions_are_current_for_neither() {
        let cached = CachedValues::default();
        let store = |version| cached.store(version, BTreeMap::new(), Instant::now());
        assert!(!cached.is_only_from(Absent));
        store(Present(1));
        store(Present(1));
        assert!(cached.is_only_from(Present(1)));
        store(Present(2));
        assert!(!cached.is_only_from(Present(1)) && !cached.is_only_from(Present(2)));
    }
}
