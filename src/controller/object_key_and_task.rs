//! The key that identifies one of glhook's objects, like kube's `ObjectRef`, and the tasks that can be queued for it.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;

use crate::api::Kind;

/// An `ObjectKey` is the kind, namespace and name of an object. It is a single shared pointer, because every index and
/// queue holds a copy.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ObjectKey(Arc<Name>);

/// A `Name` holds the parts of an [`ObjectKey`]. The namespace is its first field, so that the objects of one namespace
/// are a contiguous range in a sorted map.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name {
    /// The namespace is empty for a ClusterGitLabConnection, which is cluster-scoped.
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
        let namespace = metadata.namespace.as_deref().unwrap_or_default();
        let name = metadata.name.as_deref().unwrap_or_default();
        Self::new(kind, namespace, name)
    }

    /// Returns the lower bound for a range query: no key in `namespace` whose name starts with `prefix` sorts before
    /// it.
    pub fn range_start(namespace: &str, prefix: &str) -> Self {
        Self::new(Kind::GitLabConnection, namespace, prefix)
    }

    pub fn namespace_if_any(&self) -> Option<&str> {
        Some(&*self.namespace).filter(|namespace| !namespace.is_empty())
    }

    /// Returns `Kind/name`, which is the form in which a webhook's status names the connection that its hook was made
    /// through.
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

/// A `Task` is an item in the work queue. The same task never runs twice at once, but different tasks for one object
/// can run side by side.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Task {
    Reconcile(ObjectKey),
    /// This task sends a webhook's test deliveries, resends its failed ones, and reads its delivery log.
    Deliver(ObjectKey),
    /// This task asks GitLab which projects a Set matches.
    ListProjects(ObjectKey),
}

impl Task {
    pub fn key(&self) -> &ObjectKey {
        let (Self::Reconcile(key) | Self::Deliver(key) | Self::ListProjects(key)) = self;
        key
    }
}
