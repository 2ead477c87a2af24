//! The name of an object, and the work that can be queued for one.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;

use crate::api::Kind;

/// One pointer wide, since every index and queue holds it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectKey(Arc<Name>);

/// In this order, so that a namespace's objects are one range of a sorted map.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name {
    /// Empty for a ClusterGitLabConnection.
    pub namespace: Box<str>,
    pub name: Box<str>,
    pub kind: Kind,
}

impl ObjectKey {
    pub fn new(kind: Kind, namespace: &str, name: &str) -> Self {
        let namespace = if kind == Kind::ClusterGitLabConnection { "" } else { namespace };
        Self(Arc::new(Name { kind, namespace: namespace.into(), name: name.into() }))
    }

    pub fn of(kind: Kind, metadata: &ObjectMeta) -> Self {
        Self::new(kind, metadata.namespace.as_deref().unwrap_or_default(), metadata.name.as_deref().unwrap_or_default())
    }

    /// It sorts before every key of the namespace whose name starts with `prefix`.
    pub fn first(namespace: &str, prefix: &str) -> Self {
        Self::new(Kind::GitLabConnection, namespace, prefix)
    }

    pub fn namespace_if_any(&self) -> Option<&str> {
        Some(&*self.namespace).filter(|namespace| !namespace.is_empty())
    }

    /// `Kind/name`, as a placement names its connection.
    pub fn without_namespace(&self) -> String {
        format!("{}/{}", self.kind, self.name)
    }
}

impl Deref for ObjectKey {
    type Target = Name;

    fn deref(&self) -> &Name {
        &self.0
    }
}

impl fmt::Display for ObjectKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.namespace_if_any() {
            Some(namespace) => write!(f, "{}/{namespace}/{}", self.kind, self.name),
            None => f.write_str(&self.without_namespace()),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Task {
    Reconcile(ObjectKey),
    /// A webhook's tests, resends and log reads.
    Deliver(ObjectKey),
    /// A Set's listing of its projects.
    List(ObjectKey),
}

impl Task {
    pub fn key(&self) -> &ObjectKey {
        let (Self::Reconcile(key) | Self::Deliver(key) | Self::List(key)) = self;
        key
    }
}
