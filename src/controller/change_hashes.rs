//! Hashes of inputs, which let a later reconcile tell whether an input has changed without keeping a copy of it.
//!
//! Each use has a type of its own, so that one cannot be passed in place of another. None is stored outside the
//! process, and none protects a secret.

use std::hash::{DefaultHasher, Hash, Hasher};

/// Hashes `value`. The hasher has a fixed key, so the result is the same in every process that runs the same build.
pub fn digest(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

macro_rules! hash_types {
    ($($(#[$doc:meta])* $name:ident,)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u64);

        impl $name {
            pub fn of(value: impl Hash) -> Self {
                Self(digest(value))
            }
        }
    )*};
}

hash_types! {
    /// An `InputHash` is a hash of everything that a reconcile's calls to GitLab depend on. When it changes, GitLab is
    /// called at once.
    InputHash,
    /// A `CheckOffset` picks the point within an object's interval at which it is checked for drift, so that the checks
    /// of many objects are spread out.
    CheckOffset,
    /// A `ConfigRevision` is a hash of a connection's address, token, headers, TLS settings and request rate.
    ConfigRevision,
    /// A `SelectorHash` is a hash of a Set's UID, its project selector, its connection and GitLab, and the paths that
    /// the connection lets it touch.
    SelectorHash,
    /// A `RepositoriesHash` is a hash of the repositories that Argo CD or Flux deploys from, as far as a Set's
    /// `deployedBy` selects them.
    RepositoriesHash,
    /// A `ListHash` is a hash of the credentials with which a Set lists projects, and of the group or user that it
    /// lists.
    ListHash,
    /// A `LookupEpoch` is a hash of everything that a Set's cached lookups of GitLab projects depend on. When it
    /// changes, the lookups are dropped.
    LookupEpoch,
}
