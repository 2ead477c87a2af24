//! A read-only map that holds an object's labels or annotations in little memory. A `BTreeMap` would take half a
//! kilobyte for its first entry, in each of thousands of cached objects.

use std::collections::BTreeMap;

/// A `CompactMap` is a slice of names and values. The slice is sorted by name, so that a lookup is a binary search.
#[derive(Clone, Debug, PartialEq, Hash)]
pub struct CompactMap(Box<[(Box<str>, Box<str>)]>);

impl From<BTreeMap<String, String>> for CompactMap {
    fn from(map: BTreeMap<String, String>) -> Self {
        Self(map.into_iter().map(|(name, value)| (name.into(), value.into())).collect())
    }
}

impl CompactMap {
    pub fn get(&self, wanted: &str) -> Option<&str> {
        let index = self.0.binary_search_by_key(&wanted, |(name, _)| name).ok()?;
        Some(&self.0[index].1)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, &**value))
    }
}
