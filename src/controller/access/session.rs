//! A session, which is a GitLab client for one connection, and the map that holds the latest session of each
//! connection.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::circuit_breaker::{CircuitBreaker, Outage};
use crate::api::Placement;
use crate::controller::change_hashes::ConfigRevision;
use crate::controller::object_key_and_task::ObjectKey;
use crate::engine::FingerprintKey;
use crate::gitlab::Client;

/// A `Session` is a GitLab client with one connection's resolved address, token, headers and TLS settings.
///
/// It goes on working after the connection or its Secret is deleted, so that hooks can still be removed. It does not
/// hold the connection's `spec.grants`, so that keeping an old session cannot bring back access that a namespace has
/// lost.
pub struct Session {
    pub connection: ObjectKey,
    pub client: Client,
    /// This key is derived from the API token. It is used to hash the values that GitLab never shows again, such as a
    /// hook's token, for the ownership mark in the hook's description.
    pub fingerprint_key: FingerprintKey,
    /// The revision is a hash that changes with the connection's address, token, headers, TLS settings or request rate.
    pub revision: ConfigRevision,
    pub breaker: Mutex<CircuitBreaker>,
    /// This lock is held during a probe of GitLab, so that tasks which fail at the same time share one probe.
    pub probe_lock: tokio::sync::Mutex<()>,
}

/// A `RetryEpoch` changes when a connection gets new settings or recovers from an outage. A failed call to GitLab is
/// then retried at once, without waiting for its back-off.
#[derive(Clone, Copy, Hash)]
pub struct RetryEpoch {
    pub revision: ConfigRevision,
    /// This counts the outages of GitLab that have ended since the connection's client was built.
    pub recoveries: u32,
}

impl Session {
    pub fn outage(&self) -> Option<Outage> {
        self.breaker.lock().outage().cloned()
    }

    /// Returns a value that changes when the connection gets new settings or recovers from an outage. After either, a
    /// call to GitLab that failed earlier may succeed.
    pub fn retry_epoch(&self) -> RetryEpoch {
        RetryEpoch { revision: self.revision, recoveries: self.breaker.lock().recoveries }
    }

    /// Returns a record of where a hook goes: this connection, its GitLab address, and the project or group that a spec
    /// calls `reference`. The numeric ID of the project or group is not filled in.
    pub fn placement(&self, reference: impl ToString) -> Placement {
        Placement {
            connection: self.connection.without_namespace(),
            gitlab_url: self.client.address().to_string(),
            reference: reference.to_string(),
            id: None,
            granted_path: None,
        }
    }
}

/// `Sessions` holds the GitLab client that was last built for each connection.
#[derive(Default)]
pub struct Sessions(Mutex<BTreeMap<ObjectKey, Arc<Session>>>);

impl Sessions {
    pub fn get(&self, connection: &ObjectKey) -> Option<Arc<Session>> {
        self.0.lock().get(connection).cloned()
    }

    pub fn insert(&self, session: Session) -> Arc<Session> {
        let session = Arc::new(session);
        self.0.lock().insert(session.connection.clone(), session.clone());
        session
    }

    pub fn forget(&self, connection: &ObjectKey) {
        self.0.lock().remove(connection);
    }

    /// Returns how many requests each connection has left, for the connections whose GitLab reports a rate limit.
    pub fn remaining_budgets(&self) -> Vec<(ObjectKey, u64)> {
        self.0
            .lock()
            .iter()
            .filter_map(|(key, session)| Some((key.clone(), session.client.remaining_budget()?)))
            .collect()
    }
}
