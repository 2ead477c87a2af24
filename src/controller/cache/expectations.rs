//! The children that this term has created, and not looked at yet.
//!
//! A child is created with its finalizer and the record of its place, which saves a write. To anybody else that looks
//! like a create which may have been lost. Only here is it known that nothing has been sent.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use crate::controller::key::ObjectKey;

/// The UID that the API server gave it. Locked until that is known, as the watch can show the child sooner.
type ExpectedUid = Arc<tokio::sync::Mutex<Option<String>>>;

#[derive(Default)]
pub struct Expectations(Mutex<BTreeMap<ObjectKey, ExpectedUid>>);

impl Expectations {
    /// To be filled in if the create is known to have worked.
    pub async fn expect(&self, key: &ObjectKey) -> OwnedMutexGuard<Option<String>> {
        let expected_uid = self.0.lock().entry(key.clone()).or_default().clone();
        expected_uid.lock_owned().await
    }

    /// True only once.
    pub async fn take(&self, key: &ObjectKey, uid: &str) -> bool {
        let Some(expected_uid) = self.0.lock().remove(key) else { return false };
        expected_uid.lock().await.as_deref() == Some(uid)
    }

    pub fn forget(&self, key: &ObjectKey) {
        self.0.lock().remove(key);
    }
}
