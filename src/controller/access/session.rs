//! The client that each connection last led to.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::circuit_breaker::{CircuitBreaker, Outage};
use crate::api::Placement;
use crate::controller::hash::ConfigRevision;
use crate::controller::key::ObjectKey;
use crate::engine::FingerprintKey;
use crate::gitlab::Client;

/// A connection with its token. It goes on working after the connection or its Secret is deleted.
/// It holds no grants, so that remembering one cannot bring back a grant that was withdrawn.
pub struct Session {
    pub connection: ObjectKey,
    pub client: Client,
    pub fingerprint_key: FingerprintKey,
    /// Changes with the address, the token, the headers, anything of TLS, or the rate.
    pub revision: ConfigRevision,
    pub breaker: Mutex<CircuitBreaker>,
    /// Held during a probe, so that those who want one share it.
    pub probe_lock: tokio::sync::Mutex<()>,
}

/// The things whose change is a reason to retry a failed call at once, without waiting for its back-off.
#[derive(Clone, Copy, Hash)]
pub struct RetryEpoch {
    pub revision: ConfigRevision,
    /// The number of outages of the session that have ended.
    pub recoveries: u32,
}

impl Session {
    pub fn outage(&self) -> Option<Outage> {
        self.breaker.lock().outage().cloned()
    }

    /// It changes when there is a new reason to think that a call which failed would work.
    pub fn retry_epoch(&self) -> RetryEpoch {
        RetryEpoch { revision: self.revision, recoveries: self.breaker.lock().recoveries }
    }

    /// A project or group as a spec names it, reached this way.
    pub fn place(&self, reference: impl ToString) -> Placement {
        Placement {
            connection: self.connection.without_namespace(),
            gitlab_url: self.client.address().to_string(),
            reference: reference.to_string(),
            id: None,
            granted_path: None,
        }
    }
}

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

    /// For each connection whose GitLab reports a throttle.
    pub fn remaining_budgets(&self) -> Vec<(ObjectKey, u64)> {
        self.0
            .lock()
            .iter()
            .filter_map(|(key, session)| Some((key.clone(), session.client.remaining_budget()?)))
            .collect()
    }
}
