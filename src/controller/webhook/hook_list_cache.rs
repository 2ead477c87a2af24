//! Lets all the webhooks of one project or group share a single read of its list of hooks.
//!
//! Their periodic checks for drift fall due at the same moment. The first check reads the list. Each of the others uses
//! that list if it was requested after that check fell due, so no check sees older data than a punctual read of its own
//! would.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::controller::access::{Session, Sessions};
use crate::controller::cache::{Cache, IndexKey, Webhook};
use crate::controller::change_hashes::ConfigRevision;
use crate::controller::object_key_and_task::ObjectKey;
use crate::engine::{self, SyncError};
use crate::gitlab::{Hook, Hooks, Target};

/// Webhooks share a list of hooks when their checks for drift fall due together, but rounding makes their due times
/// differ slightly. So a check accepts a list that was requested up to this long before it fell due. A webhook always
/// waits longer than this between two syncs with GitLab, so the list is never older than its previous sync.
const TIME_TOLERANCE: Duration = Duration::from_millis(100);
/// The cache keeps this many lists of hooks, which is more than are read while one project's checks for drift wait in
/// the queue.
const MAX_LISTS: usize = 64;
/// At most this many webhooks share one read of their project's list of hooks. The number is GitLab's default limit of
/// hooks on a project.
const MAX_SHARERS: usize = 100;

struct CachedList {
    requested_at: Instant,
    /// The list was asked for by this path, which shows that the path still leads to the project or group.
    confirmed_path: Option<String>,
    hooks: Arc<[Hook]>,
}

/// A slot holds one project's or group's list of hooks. It stays locked while that list is being read from GitLab, so
/// that other webhooks wait for that read.
type CacheSlot = Arc<tokio::sync::Mutex<Option<CachedList>>>;

/// A list of hooks is cached under its project or group and a hash of the connection's settings, so that it is shared
/// only among webhooks that use the same token at the same address.
type ListKey = (ConfigRevision, Target);

/// The `HookListCache` holds the lists of hooks that were read from GitLab most recently, with the newest entry first.
#[derive(Default)]
pub struct HookListCache {
    slots: Mutex<VecDeque<(ListKey, CacheSlot)>>,
    /// A long list can take several MiB, so only the latest is kept. This is its key.
    long_list: Mutex<Option<ListKey>>,
}

impl HookListCache {
    /// Returns the project's or group's hooks as they were at the time `due` or later. GitLab is called only if the
    /// cached list is older than that, or does not confirm the path that `hooks` expects.
    pub async fn read(&self, session: &Session, hooks: &mut Hooks, due: Instant) -> Result<Arc<[Hook]>, SyncError> {
        let key = (session.revision, hooks.target().clone());
        let mut slot = self.slot_for(key.clone()).lock_owned().await;
        if let Some(cached) = &*slot
            && cached.requested_at + TIME_TOLERANCE >= due
            && hooks.expected_path().is_none_or(|path| cached.confirmed_path.as_deref() == Some(path))
        {
            return Ok(cached.hooks.clone());
        }
        let requested_at = Instant::now();
        let listed = Arc::<[Hook]>::from(engine::list_hooks(hooks).await?);
        let confirmed_path = hooks.expected_path().map(Into::into);
        *slot = Some(CachedList { requested_at, confirmed_path, hooks: listed.clone() });
        if hooks.has_read_long_list()
            && let Some(earlier) = self.long_list.lock().replace(key.clone())
            && earlier != key
        {
            self.slots.lock().retain(|(other, _)| *other != earlier);
        }
        Ok(listed)
    }

    /// Returns the cache's slot for one project's or group's list of hooks. If there is none, it adds an empty one, and
    /// evicts the oldest if the cache is full.
    fn slot_for(&self, key: ListKey) -> CacheSlot {
        let mut slots = self.slots.lock();
        if let Some((_, slot)) = slots.iter().find(|(other, _)| *other == key) {
            return slot.clone();
        }
        let slot = CacheSlot::default();
        slots.truncate(MAX_LISTS - 1);
        slots.push_front((key, slot.clone()));
        slot
    }
}

/// Returns the index of `webhook` among the webhooks that can share one read of their project's or group's list of
/// hooks, or `None` if there are no others. Every few checks for drift, a webhook fetches its own hook by ID instead of
/// using the list. The index staggers those fetches, so that the webhooks do not all make them at once.
pub fn sharer_index(
    cache: &Cache,
    sessions: &Sessions,
    key: &ObjectKey,
    webhook: &Webhook,
    session: &Session,
) -> Option<usize> {
    let list = webhook.shareable_list(&webhook.status)?;
    let mut sharers = cache.webhooks.find(&IndexKey::SharesList(list), None, MAX_SHARERS);
    let revision_of = |other: &ObjectKey| {
        let connection = cache.connection_of(other)?;
        Some(sessions.get(&connection)?.revision)
    };
    sharers.retain(|other| other == key || revision_of(other) == Some(session.revision));
    if sharers.len() < 2 {
        return None;
    }
    sharers.iter().position(|other| other == key)
}
