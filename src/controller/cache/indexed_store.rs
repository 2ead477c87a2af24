//! The cached objects of one resource type, with their secondary index. This is the counterpart of client-go's
//! `Indexer`.
//!
//! kube's `reflector::Store` is not used, because it has no secondary index, and because only a watch fills it. This
//! store also takes in the API server's replies to the operator's own calls.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use parking_lot::RwLock;

use super::index_keys::{IndexKey, IndexedSpec};
use super::object::Object;
use crate::controller::change_hashes::digest;
use crate::controller::object_key_and_task::ObjectKey;

/// A `Store` holds the latest known version of each object, whether it came from a watch or from the reply to one of
/// the operator's own calls. So a reconcile always sees the writes of the previous one, even when the watch lags.
pub struct Store<T> {
    contents: RwLock<Contents<T>>,
    /// The secondary index holds only hashes of the keys that objects are looked up by. The hasher is seeded at random,
    /// so that nobody can craft an object whose index key collides with a different one.
    index_hasher: RandomState,
}

struct Contents<T> {
    entries: BTreeMap<ObjectKey, Entry<T>>,
    index: Index,
}

/// An `Index` pairs the hash of each index key with each object that has the key. It is sorted, so the objects with one
/// index key in one namespace form one range.
type Index = BTreeSet<(u64, ObjectKey)>;

struct Entry<T> {
    object: Arc<T>,
    /// This digest is of the object, less its status, as the watch last showed it. Edits are detected against the
    /// digest and not against the cached object, because the reply to one of the operator's own calls can bring
    /// somebody's edit into the cache before the watch does, and the watch event must still enqueue a reconcile.
    watched_digest: u64,
}

/// A `ChangeKind` says what a watch event changed about an object, which decides how soon the object is reconciled.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ChangeKind {
    /// The watch event brought nothing new. Typically it is the echo of the operator's own status write.
    Nothing,
    /// Only the object's status changed, and the cache did not have the new status yet. Either somebody else wrote it,
    /// or the watch showed the operator's own write before the reply to that write arrived.
    Status,
    /// The object is new or gone, or its spec or metadata changed.
    Edit,
}

/// `SeenIn` says whether a watch got an object from a full list, or from the stream of events that follows a list.
#[derive(Clone, Copy, PartialEq)]
pub enum SeenIn {
    List,
    WatchEvent,
}

impl<T> Default for Store<T> {
    fn default() -> Self {
        let contents = Contents { entries: BTreeMap::new(), index: Index::new() };
        Self { contents: contents.into(), index_hasher: RandomState::new() }
    }
}

/// Returns a hash that changes with any edit to an object other than to its status. The generation stands in for the
/// spec.
fn digest_without_status<Spec: IndexedSpec>(object: &Object<Spec>) -> u64 {
    let owner_uids = Vec::from_iter(object.owners.iter().map(|owner| &owner.uid));
    let finalizers = object.finalizers(object.has_finalizer());
    let metadata = (&object.labels, &object.annotations, finalizers, owner_uids);
    digest((object.uid(), object.generation(), object.is_deleting(), metadata))
}

impl<Spec: IndexedSpec> Store<Object<Spec>> {
    pub fn get(&self, key: &ObjectKey) -> Option<Arc<Object<Spec>>> {
        self.contents.read().entries.get(key).map(|entry| entry.object.clone())
    }

    /// Returns the objects in a namespace whose names start with `prefix`.
    pub fn with_name_prefix(&self, namespace: &str, prefix: &str) -> Vec<(ObjectKey, Arc<Object<Spec>>)> {
        let contents = self.contents.read();
        let from_first = contents.entries.range(ObjectKey::range_start(namespace, prefix)..);
        let matching = from_first.take_while(|(key, _)| *key.namespace == *namespace && key.name.starts_with(prefix));
        matching.map(|(key, entry)| (key.clone(), entry.object.clone())).collect()
    }

    /// Returns the keys of the objects in one namespace, or in all namespaces for `None`.
    pub fn keys(&self, namespace: Option<&str>) -> Vec<ObjectKey> {
        let first = ObjectKey::range_start(namespace.unwrap_or_default(), "");
        let contents = self.contents.read();
        let from_first = contents.entries.range(first..).map(|(key, _)| key);
        from_first.take_while(|key| is_in(key, namespace)).cloned().collect()
    }

    /// Returns up to `limit` objects that the secondary index files under `index_key`, from one namespace, or from all
    /// namespaces for `None`.
    pub fn find(&self, index_key: &IndexKey, namespace: Option<&str>, limit: usize) -> Vec<ObjectKey> {
        let wanted_hash = self.index_hasher.hash_one(index_key);
        let first = ObjectKey::range_start(namespace.unwrap_or_default(), "");
        let contents = self.contents.read();
        let from_first = contents.index.range((wanted_hash, first)..);
        let found = from_first.take_while(|(hash, key)| *hash == wanted_hash && is_in(key, namespace));
        found.take(limit).map(|(_, key)| key.clone()).collect()
    }

    /// Calls `action` on every object in the store. This full scan is meant for metrics scrapes; a reconcile should use
    /// an index.
    pub fn for_each(&self, mut action: impl FnMut(&ObjectKey, &Object<Spec>)) {
        let contents = self.contents.read();
        for (key, entry) in &contents.entries {
            action(key, &entry.object);
        }
    }

    /// Stores an object that a watch has delivered, and returns what changed.
    ///
    /// An object from a watch event is dropped if the reply to one of the operator's own calls has already brought that
    /// version or a later one. An object from a list always replaces the cached one, because resource versions start
    /// again in a restored cluster.
    pub(super) fn observe(&self, key: &ObjectKey, mut object: Object<Spec>, seen_in: SeenIn) -> ChangeKind {
        let watched_digest = digest_without_status(&object);
        let mut contents = self.contents.write();
        let Some(entry) = contents.entries.get_mut(key) else {
            self.reindex(&mut contents.index, key, None, Some(&object));
            contents.entries.insert(key.clone(), Entry { object: object.into(), watched_digest });
            return ChangeKind::Edit;
        };
        let is_edit = entry.watched_digest != watched_digest;
        entry.watched_digest = watched_digest;

        let mut has_new_status = false;
        if seen_in == SeenIn::List || entry.object.version() < object.version() {
            has_new_status = entry.object.status != object.status;
            if !has_new_status {
                // The new version of the object reuses the old version's equal status. A reconciler may still hold the
                // old status, and there would otherwise be two copies in memory.
                object.status = entry.object.status.clone();
            }
            let object = Arc::new(object);
            let old = std::mem::replace(&mut entry.object, object.clone());
            self.reindex(&mut contents.index, key, Some(&old), Some(&object));
        }

        if is_edit {
            ChangeKind::Edit
        } else if has_new_status {
            ChangeKind::Status
        } else {
            ChangeKind::Nothing
        }
    }

    /// Stores an object from the reply to one of the operator's own calls. The reply is ignored if the store has a
    /// later version of the object, or does not have the object at all.
    pub(super) fn refresh(&self, key: &ObjectKey, object: &Arc<Object<Spec>>) {
        let mut contents = self.contents.write();
        if let Some(entry) = contents.entries.get_mut(key)
            && entry.object.version() <= object.version()
        {
            let old = std::mem::replace(&mut entry.object, object.clone());
            self.reindex(&mut contents.index, key, Some(&old), Some(object));
        }
    }

    pub(super) fn remove(&self, key: &ObjectKey) {
        let mut contents = self.contents.write();
        if let Some(entry) = contents.entries.remove(key) {
            self.reindex(&mut contents.index, key, Some(&entry.object), None);
        }
    }

    /// Updates the index when an object goes from version `old` to version `new`. `None` stands for an object that does
    /// not exist.
    fn reindex(&self, index: &mut Index, key: &ObjectKey, old: Option<&Object<Spec>>, new: Option<&Object<Spec>>) {
        let old_hashes = self.index_key_hashes(old);
        let new_hashes = self.index_key_hashes(new);
        for hash in old_hashes.difference(&new_hashes) {
            index.remove(&(*hash, key.clone()));
        }
        for hash in new_hashes.difference(&old_hashes) {
            index.insert((*hash, key.clone()));
        }
    }

    fn index_key_hashes(&self, object: Option<&Object<Spec>>) -> BTreeSet<u64> {
        let mut hashes = BTreeSet::new();
        let Some(object) = object else { return hashes };
        let mut add = |index_key: IndexKey| {
            hashes.insert(self.index_hasher.hash_one(index_key));
        };
        for (kind, reference) in Spec::references(object) {
            add(IndexKey::Reads(kind, &reference.name));
            add(IndexKey::ReadsKey(kind, &reference.name, &reference.key));
        }
        Spec::index_keys(object, &mut add);
        hashes
    }
}

fn is_in(key: &ObjectKey, namespace: Option<&str>) -> bool {
    namespace.is_none_or(|namespace| *key.namespace == *namespace)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::SeenIn::WatchEvent;
    use super::*;
    use crate::api::Kind;
    use crate::controller::cache::{Webhook, from_json};

    fn webhook(version: u64, generation: u64, hook_id: u64) -> Webhook {
        let metadata = json!({"resourceVersion": version.to_string(), "generation": generation});
        from_json(json!({"metadata": metadata, "status": {"hookId": hook_id}}))
    }

    #[test]
    fn an_edit_that_a_reply_brought_first_is_still_a_change_and_does_not_set_the_store_back() {
        let store = Store::default();
        let key = ObjectKey::new(Kind::ProjectWebhook, "shop", "ci");
        assert_eq!(store.observe(&key, webhook(8, 1, 1), WatchEvent), ChangeKind::Edit);
        store.refresh(&key, &webhook(10, 2, 2).into());
        assert_eq!(store.observe(&key, webhook(9, 2, 1), WatchEvent), ChangeKind::Edit);
        assert_eq!(store.get(&key).unwrap().version(), Some(10));
        assert_eq!(store.observe(&key, webhook(10, 2, 2), WatchEvent), ChangeKind::Nothing);
        assert_eq!(store.observe(&key, webhook(11, 2, 3), WatchEvent), ChangeKind::Status);
    }

    #[test]
    fn the_index_follows_each_object_and_answers_for_one_namespace() {
        let store = Store::default();
        let [first, second] = ["a", "b"].map(|namespace| ObjectKey::new(Kind::ProjectWebhook, namespace, "ci"));
        let with_hook = |id, namespace| store.find(&IndexKey::HasHook(id), namespace, usize::MAX);
        store.observe(&first, webhook(1, 1, 7), WatchEvent);
        store.observe(&second, webhook(2, 1, 7), WatchEvent);
        assert_eq!(with_hook(7, None), [first.clone(), second.clone()]);
        assert_eq!(with_hook(7, Some("b")), std::slice::from_ref(&second));

        store.refresh(&first, &webhook(3, 1, 8).into());
        store.remove(&second);
        assert_eq!(with_hook(7, None), []);
        assert_eq!(with_hook(8, None), [first]);
    }
}
