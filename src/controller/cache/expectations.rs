//! The child webhooks that a Set has created since this replica became the leader, and that have not been reconciled
//! yet. As with the expectations of Kubernetes' ReplicaSet controller, a create is recorded before the watch shows it.
//! kube has no such helper.
//!
//! A Set creates each child with its finalizer already in place, and with the `glhook.dev/placements` annotation that
//! says in which project it may have a hook. That saves a write, but such a child looks just like a webhook that has
//! asked GitLab to create a hook and never got the reply. An entry here tells the child's first reconcile that nothing
//! has been sent to GitLab yet.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use crate::controller::object_key_and_task::ObjectKey;

/// An `ExpectedUid` holds the UID that the API server gave to a Set's new child. It stays locked until the reply to the
/// create arrives, because the watch can show the child before that reply does.
type ExpectedUid = Arc<tokio::sync::Mutex<Option<String>>>;

#[derive(Default)]
pub struct Expectations(Mutex<BTreeMap<ObjectKey, ExpectedUid>>);

impl Expectations {
    /// Records that a Set's child is about to be created. The caller holds the returned guard during the create, and
    /// stores the child's UID in it if the create succeeds.
    pub async fn expect(&self, key: &ObjectKey) -> OwnedMutexGuard<Option<String>> {
        let expected_uid = self.0.lock().entry(key.clone()).or_default().clone();
        expected_uid.lock_owned().await
    }

    /// Returns whether this replica created the Set's child that has this key and UID, and removes the record of that
    /// create. If the create is still in flight, this waits for its reply.
    pub async fn take(&self, key: &ObjectKey, uid: &str) -> bool {
        let Some(expected_uid) = self.0.lock().remove(key) else { return false };
        expected_uid.lock().await.as_deref() == Some(uid)
    }

    pub fn forget(&self, key: &ObjectKey) {
        self.0.lock().remove(key);
    }
}
