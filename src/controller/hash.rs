//! Hashes that stand for a value, so that a later reconcile can tell whether it has changed without keeping a copy.
//!
//! Each use has a type of its own, so that one cannot be passed in place of another. None is stored outside the
//! process, and none protects a secret.

use std::hash::{DefaultHasher, Hash, Hasher};

/// The hasher has a fixed key, so the result is the same in every process of one build.
pub fn digest(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

macro_rules! hash_types {
    ($($(#[$doc:meta])* $name:ident,)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        pub struct $name(pub u64);

        impl $name {
            pub fn of(value: impl Hash) -> Self {
                Self(digest(value))
            }
        }
    )*};
}

hash_types! {
    /// This covers all that a reconcile's calls to GitLab depend on. When it changes, GitLab is called at once.
    InputHash,
    /// This picks the point in an object's interval at which its routine checks fall.
    CheckOffset,
    /// This covers a connection's address, token, headers, TLS settings and request rate.
    ConfigRevision,
    /// This covers a Set's UID, its project selector, its GitLab and its grants.
    SelectorHash,
    /// This covers the repositories that a Set's `deployedBy` selects.
    RepositoriesHash,
    /// This covers all that a Set's cached project lookups depend on. When it changes, they are dropped.
    LookupEpoch,
}
