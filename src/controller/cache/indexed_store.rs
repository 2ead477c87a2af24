//! The objects of one type, and their index.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use parking_lot::RwLock;

use super::index_keys::{IndexKey, IndexedSpec};
use super::object::Object;
use crate::controller::hash::digest;
use crate::controller::key::ObjectKey;

/// The latest that is known of each object, from watches and from the replies
/// to our own calls. So a pass never starts from before the last one's writes.
pub struct Store<T> {
    contents: RwLock<Contents<T>>,
    /// Keyed, so that nobody can make one topic pass for another.
    index_hasher: RandomState,
}

struct Contents<T> {
    entries: BTreeMap<ObjectKey, Entry<T>>,
    index: BTreeSet<(u64, ObjectKey)>,
}

struct Entry<T> {
    object: Arc<T>,
    /// A summary of the object as the watch last showed it. A reply can bring
    /// somebody's edit before the watch does, and the edit must still count as news.
    watched_digest: u64,
}

/// What an event from a watch has told.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ChangeKind {
    Nothing,
    /// Only the status differs, and not by a write whose reply we have seen.
    Status,
    Edit,
}

impl<T> Default for Store<T> {
    fn default() -> Self {
        let contents = Contents { entries: BTreeMap::new(), index: BTreeSet::new() };
        Self { contents: contents.into(), index_hasher: RandomState::new() }
    }
}

/// All of an object but its status.
fn digest_without_status<Spec: IndexedSpec>(object: &Object<Spec>) -> u64 {
    let owners = Vec::from_iter(object.owners.iter().map(|owner| &owner.uid));
    let marks = (&object.labels, &object.annotations, object.finalizers(object.has_finalizer()), owners);
    digest((object.uid(), object.generation(), object.is_deleting(), marks))
}

impl<Spec: IndexedSpec> Store<Object<Spec>> {
    pub fn get(&self, key: &ObjectKey) -> Option<Arc<Object<Spec>>> {
        self.contents.read().entries.get(key).map(|entry| entry.object.clone())
    }

    /// Those whose names start with `prefix`.
    pub fn with_name_prefix(&self, namespace: &str, prefix: &str) -> Vec<(ObjectKey, Arc<Object<Spec>>)> {
        let contents = self.contents.read();
        let from_first = contents.entries.range(ObjectKey::first(namespace, prefix)..);
        let named = from_first.take_while(|(key, _)| *key.namespace == *namespace && key.name.starts_with(prefix));
        named.map(|(key, entry)| (key.clone(), entry.object.clone())).collect()
    }

    /// The keys in one namespace, or in all.
    pub fn keys(&self, namespace: Option<&str>) -> Vec<ObjectKey> {
        let contents = self.contents.read();
        let from_first =
            contents.entries.range(ObjectKey::first(namespace.unwrap_or_default(), "")..).map(|(key, _)| key);
        from_first.take_while(|key| is_in(key, namespace)).cloned().collect()
    }

    /// The first `limit` keys under a topic, in one namespace or in all.
    pub fn find(&self, index_key: &IndexKey, namespace: Option<&str>, limit: usize) -> Vec<ObjectKey> {
        let (index_key, contents) = (self.index_hasher.hash_one(index_key), self.contents.read());
        let from_first = contents.index.range((index_key, ObjectKey::first(namespace.unwrap_or_default(), ""))..);
        let found = from_first.take_while(|(of, key)| *of == index_key && is_in(key, namespace));
        found.take(limit).map(|(_, key)| key.clone()).collect()
    }

    /// For a scrape. A pass has the indexes.
    pub fn for_each(&self, mut visit: impl FnMut(&ObjectKey, &Object<Spec>)) {
        self.contents.read().entries.iter().for_each(|(key, entry)| visit(key, &entry.object));
    }

    /// Takes an object from a watch, unless a reply was there first.
    /// One from a list is always taken, since a restored cluster counts its versions anew.
    pub(super) fn observe(&self, key: &ObjectKey, mut object: Object<Spec>, is_listed: bool) -> ChangeKind {
        let (mut contents, watched_digest) = (self.contents.write(), digest_without_status(&object));
        let Some(entry) = contents.entries.get_mut(key) else {
            self.reindex(&mut contents.index, key, None, Some(&object));
            contents.entries.insert(key.clone(), Entry { object: object.into(), watched_digest });
            return ChangeKind::Edit;
        };
        let is_edit = std::mem::replace(&mut entry.watched_digest, watched_digest) != watched_digest;
        let mut has_new_status = false;
        if is_listed || entry.object.version() < object.version() {
            has_new_status = entry.object.status != object.status;
            if !has_new_status {
                object.status = entry.object.status.clone();
            }
            let object = Arc::new(object);
            let old = std::mem::replace(&mut entry.object, object.clone());
            self.reindex(&mut contents.index, key, Some(&old), Some(&object));
        }
        match (is_edit, has_new_status) {
            (true, _) => ChangeKind::Edit,
            (false, true) => ChangeKind::Status,
            (false, false) => ChangeKind::Nothing,
        }
    }

    /// Takes the reply to a call, unless the object has changed or gone since.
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

    fn reindex(
        &self,
        index: &mut BTreeSet<(u64, ObjectKey)>,
        key: &ObjectKey,
        old: Option<&Object<Spec>>,
        new: Option<&Object<Spec>>,
    ) {
        let [old, new] = [old, new].map(|object| object.map(|object| self.index_keys_of(object)).unwrap_or_default());
        for index_key in old.difference(&new) {
            index.remove(&(*index_key, key.clone()));
        }
        index.extend(new.difference(&old).map(|index_key| (*index_key, key.clone())));
    }

    fn index_keys_of(&self, object: &Object<Spec>) -> BTreeSet<u64> {
        let mut index_keys = BTreeSet::new();
        let mut add = |index_key: IndexKey| _ = index_keys.insert(self.index_hasher.hash_one(index_key));
        for (kind, reference) in Spec::references(object) {
            add(IndexKey::Reads(kind, &reference.name));
            add(IndexKey::ReadsKey(kind, &reference.name, &reference.key));
        }
        Spec::index_keys(object, &mut add);
        index_keys
    }
}

fn is_in(key: &ObjectKey, namespace: Option<&str>) -> bool {
    namespace.is_none_or(|namespace| *key.namespace == *namespace)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::api::Kind;
    use crate::controller::cache::{Webhook, from_json};

    fn webhook(version: u64, generation: u64, hook_id: u64) -> Webhook {
        let metadata = json!({"resourceVersion": version.to_string(), "generation": generation});
        from_json(json!({"metadata": metadata, "status": {"hookId": hook_id}}))
    }

    #[test]
    fn an_edit_that_a_reply_brought_first_is_still_a_change_and_does_not_set_the_store_back() {
        let (store, key) = (Store::default(), ObjectKey::new(Kind::ProjectWebhook, "shop", "ci"));
        assert_eq!(store.observe(&key, webhook(8, 1, 1), false), ChangeKind::Edit);
        store.refresh(&key, &webhook(10, 2, 2).into());
        assert_eq!(store.observe(&key, webhook(9, 2, 1), false), ChangeKind::Edit);
        assert_eq!(store.get(&key).unwrap().version(), Some(10));
        assert_eq!(store.observe(&key, webhook(10, 2, 2), false), ChangeKind::Nothing);
        assert_eq!(store.observe(&key, webhook(11, 2, 3), false), ChangeKind::Status);
    }

    #[test]
    fn the_index_follows_each_object_and_answers_for_one_namespace() {
        let store = Store::default();
        let [first, second] = ["a", "b"].map(|namespace| ObjectKey::new(Kind::ProjectWebhook, namespace, "ci"));
        let with_hook = |id, namespace| store.find(&IndexKey::HasHook(id), namespace, usize::MAX);
        store.observe(&first, webhook(1, 1, 7), false);
        store.observe(&second, webhook(2, 1, 7), false);
        assert_eq!(with_hook(7, None), [first.clone(), second.clone()]);
        assert_eq!(with_hook(7, Some("b")), std::slice::from_ref(&second));

        store.refresh(&first, &webhook(3, 1, 8).into());
        store.remove(&second);
        assert_eq!((with_hook(7, None), with_hook(8, None)), (vec![], vec![first]));
    }
}
