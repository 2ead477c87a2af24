//! Keeps the sessions with which a webhook can remove its hook after its connection or a Secret has been deleted.
//!
//! A connection's token, header or certificate can be renewed long before a webhook's next sync, and the old one then
//! stops working. So the webhooks of one connection and address share its latest session, which the first of them to be
//! reconciled updates for all. Each also keeps the session that last worked for it, in case the renewal was a mistake.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::controller::access::Session;
use crate::controller::object_key_and_task::ObjectKey;

type SharedSession = Mutex<Arc<Session>>;

/// A `RememberedSession` is what one webhook keeps of one connection at one address.
pub struct RememberedSession {
    pub last_good: Arc<Session>,
    latest: Arc<SharedSession>,
}

impl RememberedSession {
    pub fn latest(&self) -> Arc<Session> {
        self.latest.lock().clone()
    }

    /// Returns true if both are of the same connection at the same address.
    pub fn has_same_origin(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.latest, &other.latest)
    }
}

/// `LatestSessions` finds the shared session of a connection and an address. It holds none alive, so credentials leave
/// memory with the last webhook that remembers them.
#[derive(Default)]
pub struct LatestSessions(Mutex<BTreeMap<(ObjectKey, String), Weak<SharedSession>>>);

impl LatestSessions {
    /// Tells the webhooks that remember a connection that it has just resolved to `session`.
    pub fn update(&self, session: &Arc<Session>) {
        if let Some(latest) = self.0.lock().get(&origin_of(session)).and_then(Weak::upgrade) {
            *latest.lock() = session.clone();
        }
    }

    /// Returns `session` in the form in which a webhook keeps it. A renewal may have overtaken it during a sync, so it
    /// does not replace the latest session.
    pub fn remember(&self, session: &Arc<Session>) -> RememberedSession {
        let mut shared = self.0.lock();
        let origin = origin_of(session);
        if let Some(latest) = shared.get(&origin).and_then(Weak::upgrade) {
            return RememberedSession { last_good: session.clone(), latest };
        }
        // Dead entries are dropped only when the map has doubled, which keeps the cost for each entry constant.
        if shared.len().is_power_of_two() {
            shared.retain(|_, latest| latest.strong_count() > 0);
        }
        let latest = Arc::new(Mutex::new(session.clone()));
        shared.insert(origin, Arc::downgrade(&latest));
        RememberedSession { last_good: session.clone(), latest }
    }
}

fn origin_of(session: &Session) -> (ObjectKey, String) {
    (session.connection.clone(), session.client.address().to_string())
}
