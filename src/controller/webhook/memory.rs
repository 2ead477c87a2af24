//! What one pass over a webhook leaves for the next.

use std::sync::Arc;

use jiff::Timestamp;

use super::life::Life;
use super::lost_writes::Writes;
use crate::api::WebhookStatus;
use crate::controller::known::{LastSeenPath, Session, Webhook};
use crate::controller::schedule::{Pace, Retry};

/// Losing it is safe: [`Memory::recover`] assumes the worst that the object leaves open.
pub struct Memory {
    pub uid: String,
    pub life: Life,
    pub writes: Writes,
    pub pace: Pace,
    pub status_retry: Retry,
    /// The status, less its conditions.
    pub facts: WebhookStatus,
    /// The last sessions that worked, for a deletion that finds the Secret or the connection gone.
    pub credentials: Vec<Arc<Session>>,
    pub last_seen_path: LastSeenPath,
}

impl Memory {
    pub fn recover(webhook: &Webhook, horizon: Timestamp) -> Self {
        Self {
            uid: webhook.uid().into(),
            life: Life::Recovered,
            writes: Writes::recover(webhook, horizon),
            pace: Pace::Due,
            status_retry: Retry::default(),
            facts: WebhookStatus { conditions: Vec::new(), ..webhook.status.clone() },
            credentials: Vec::new(),
            last_seen_path: LastSeenPath::default(),
        }
    }

    pub fn remember(&mut self, session: &Arc<Session>) {
        let is_same_way = |other: &Arc<Session>| {
            other.connection == session.connection && other.client.address() == session.client.address()
        };
        self.credentials.retain(|other| !is_same_way(other));
        self.credentials.reserve_exact(1);
        self.credentials.push(session.clone());
    }
}
