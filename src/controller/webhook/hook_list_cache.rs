//! One read of a project's list for all the hooks on it.
//!
//! Their checks fall due at the same moment. The first reads the list, and the others use it if it was asked for after
//! they were due, so no check sees older news than it would have by itself.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::controller::access::{Session, Sessions};
use crate::controller::cache::{Cache, IndexKey, Webhook};
use crate::controller::hash::ConfigRevision;
use crate::controller::key::ObjectKey;
use crate::engine::{self, SyncError};
use crate::gitlab::{Hook, Hooks, Target};

/// Checks of one moment differ by rounding. It is below the shortest rest, so a list never predates the last visit.
const TIME_TOLERANCE: Duration = Duration::from_millis(100);
/// More than are read while the hooks of one project get their turns.
const MAX_LISTS: usize = 64;
/// GitLab's default limit for a project.
const MAX_SHARERS: usize = 100;

/// When it was asked for, and the hooks.
type CacheSlot = Arc<tokio::sync::Mutex<Option<(Instant, Arc<[Hook]>)>>>;

/// By the revision of the session, so only what one token sees at one address is shared.
#[derive(Default)]
pub struct HookListCache(Mutex<VecDeque<((ConfigRevision, Target), CacheSlot)>>);

impl HookListCache {
    pub async fn read(&self, session: &Session, hooks: &mut Hooks, due: Instant) -> Result<Arc<[Hook]>, SyncError> {
        let mut slot = self.slot_for((session.revision, hooks.target().clone())).lock_owned().await;
        if let Some((_, listed)) = slot.as_ref().filter(|(asked, _)| *asked + TIME_TOLERANCE >= due) {
            return Ok(listed.clone());
        }
        let (asked, listed) = (Instant::now(), Arc::<[Hook]>::from(engine::list(hooks).await?));
        *slot = Some((asked, listed.clone()));
        Ok(listed)
    }

    fn slot_for(&self, name: (ConfigRevision, Target)) -> CacheSlot {
        let mut slots = self.0.lock();
        if let Some((_, slot)) = slots.iter().find(|(of, _)| *of == name) {
            return slot.clone();
        }
        let slot = CacheSlot::default();
        slots.truncate(MAX_LISTS - 1);
        slots.push_front((name, slot.clone()));
        slot
    }
}

/// Its place among the webhooks that can share a list with it; `None` if there are no others.
pub fn sharer_index(
    cache: &Cache,
    sessions: &Sessions,
    key: &ObjectKey,
    webhook: &Webhook,
    session: &Session,
) -> Option<usize> {
    let mut sharers =
        cache.webhooks.find(&IndexKey::SharesList(webhook.shareable_list(&webhook.status)?), None, MAX_SHARERS);
    let revision_of = |other: &ObjectKey| Some(sessions.get(&cache.connection_of(other)?)?.revision);
    sharers.retain(|other| other == key || revision_of(other) == Some(session.revision));
    sharers.iter().position(|other| other == key).filter(|_| sharers.len() > 1)
}
