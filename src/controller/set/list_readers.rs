//! Tracks which Sets read the same list of projects.

use std::collections::{BTreeMap, BTreeSet};

use crate::controller::change_hashes::ListHash;
use crate::controller::object_key_and_task::ObjectKey;

/// `ListReaders` records which list of projects each Set reads, so that pages are kept only if several Sets read them.
#[derive(Default)]
pub struct ListReaders {
    by_set: BTreeMap<ObjectKey, ListHash>,
    by_list: BTreeMap<ListHash, BTreeSet<ObjectKey>>,
}

impl ListReaders {
    pub fn insert(&mut self, key: &ObjectKey, list: ListHash) {
        self.remove(key);
        self.by_set.insert(key.clone(), list);
        self.by_list.entry(list).or_default().insert(key.clone());
    }

    pub fn remove(&mut self, key: &ObjectKey) {
        let Some(list) = self.by_set.remove(key) else { return };
        let readers = self.by_list.entry(list).or_default();
        readers.remove(key);
        if readers.is_empty() {
            self.by_list.remove(&list);
        }
    }

    pub fn is_shared(&self, list: ListHash) -> bool {
        self.by_list.get(&list).is_some_and(|readers| readers.len() > 1)
    }
}
