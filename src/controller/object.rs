//! Objects as the operator holds them, and their stores.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ObjectMeta, OwnerReference, Time};
use kube::Resource;
use kube::core::{ApiResource, DynamicResourceScope, GroupVersionKind};
use parking_lot::RwLock;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use crate::api::{self, Kind};
use crate::engine::{Problem, Reason};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub kind: Kind,
    /// Empty for a ClusterGitLabConnection.
    pub namespace: Arc<str>,
    pub name: Arc<str>,
}

impl Key {
    pub fn new(kind: Kind, namespace: &str, name: &str) -> Self {
        let namespace = if kind == Kind::ClusterGitLabConnection { "" } else { namespace };
        Self { kind, namespace: namespace.into(), name: name.into() }
    }

    pub fn of(kind: Kind, metadata: &ObjectMeta) -> Self {
        Self::new(kind, metadata.namespace.as_deref().unwrap_or_default(), metadata.name.as_deref().unwrap_or_default())
    }

    pub fn scope(&self) -> Option<&str> {
        Some(&*self.namespace).filter(|namespace| !namespace.is_empty())
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.scope() {
            Some(namespace) => write!(f, "{}/{namespace}/{}", self.kind, self.name),
            None => write!(f, "{}/{}", self.kind, self.name),
        }
    }
}

pub type Connection = Object<api::ClusterGitLabConnectionSpec, api::ConnectionStatus>;
pub type Webhook = Object<api::WebhookSpec, api::WebhookStatus>;
pub type Set = Object<api::ProjectWebhookSetSpec, api::SetStatus>;

/// One of our resources. It always decodes, so that a malformed one stops no other.
#[derive(Clone, Debug, Deserialize)]
#[serde(from = "Wire", bound = "Spec: DeserializeOwned, Status: DeserializeOwned + Default")]
pub struct Object<Spec, Status> {
    pub metadata: ObjectMeta,
    pub spec: Result<Spec, Problem>,
    pub status: Status,
}

#[derive(Deserialize)]
struct Wire {
    metadata: WireMetadata,
    spec: Option<Box<RawValue>>,
    status: Option<Box<RawValue>>,
}

/// Leaves out `managedFields`, the larger part of most objects.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct WireMetadata {
    name: Option<String>,
    namespace: Option<String>,
    uid: Option<String>,
    resource_version: Option<String>,
    generation: Option<i64>,
    deletion_timestamp: Option<Time>,
    finalizers: Option<Vec<String>>,
    labels: Option<BTreeMap<String, String>>,
    annotations: Option<BTreeMap<String, String>>,
    owner_references: Option<Vec<OwnerReference>>,
}

impl From<WireMetadata> for ObjectMeta {
    /// Only our own annotations are kept: kubectl's holds a copy of the whole object, a Secret's data included.
    fn from(wire: WireMetadata) -> Self {
        let ours = |(key, _): &(String, String)| key.starts_with(api::GROUP);
        Self {
            name: wire.name,
            namespace: wire.namespace,
            uid: wire.uid,
            resource_version: wire.resource_version,
            generation: wire.generation,
            deletion_timestamp: wire.deletion_timestamp,
            finalizers: wire.finalizers,
            labels: wire.labels,
            annotations: Some(wire.annotations.into_iter().flatten().filter(ours).collect()),
            owner_references: wire.owner_references,
            ..Self::default()
        }
    }
}

impl<Spec: DeserializeOwned, Status: DeserializeOwned + Default> From<Wire> for Object<Spec, Status> {
    fn from(wire: Wire) -> Self {
        let spec = serde_json::from_str(wire.spec.as_deref().map_or("{}", RawValue::get)).map_err(|error| {
            let cure = "correct it, and check that the CRDs are of the operator's version";
            Reason::InvalidSpec.because(format!("the spec cannot be read ({error}); {cure}"))
        });
        let status = wire.status.and_then(|status| serde_json::from_str(status.get()).ok());
        Self { metadata: wire.metadata.into(), spec, status: status.unwrap_or_default() }
    }
}

impl<Spec, Status> Object<Spec, Status> {
    pub fn uid(&self) -> &str {
        self.metadata.uid.as_deref().unwrap_or_default()
    }

    pub fn generation(&self) -> i64 {
        self.metadata.generation.unwrap_or_default()
    }

    pub fn annotation(&self, name: &str) -> Option<&str> {
        self.metadata.annotations.as_ref()?.get(name).map(String::as_str)
    }

    pub fn is_deleting(&self) -> bool {
        self.metadata.deletion_timestamp.is_some()
    }

    fn version(&self) -> Option<u64> {
        self.metadata.resource_version.as_deref()?.parse().ok()
    }
}

/// Any object, of which the API server sends only the metadata.
#[derive(Clone, Debug, Deserialize)]
#[serde(from = "Wire")]
pub struct Stamp {
    pub metadata: ObjectMeta,
}

impl From<Wire> for Stamp {
    fn from(wire: Wire) -> Self {
        Self { metadata: wire.metadata.into() }
    }
}

/// A kind of the core API group.
pub fn builtin(kind: &str) -> ApiResource {
    ApiResource::from_gvk(&GroupVersionKind::gvk("", "v1", kind))
}

macro_rules! dynamic_resource {
    ($metadata_only:literal) => {
        type DynamicType = ApiResource;
        type Scope = DynamicResourceScope;

        fn kind(resource: &ApiResource) -> Cow<'_, str> {
            resource.kind.as_str().into()
        }
        fn group(resource: &ApiResource) -> Cow<'_, str> {
            resource.group.as_str().into()
        }
        fn version(resource: &ApiResource) -> Cow<'_, str> {
            resource.version.as_str().into()
        }
        fn plural(resource: &ApiResource) -> Cow<'_, str> {
            resource.plural.as_str().into()
        }
        fn meta(&self) -> &ObjectMeta {
            &self.metadata
        }
        fn meta_mut(&mut self) -> &mut ObjectMeta {
            &mut self.metadata
        }
        fn metadata_api() -> bool {
            $metadata_only
        }
    };
}

impl<Spec, Status> Resource for Object<Spec, Status> {
    dynamic_resource!(false);
}

impl Resource for Stamp {
    dynamic_resource!(true);
}

/// The latest that is known of each object, from watches and from the replies
/// to our own writes. So a pass never starts from before the last one's writes.
pub struct Store<T>(RwLock<BTreeMap<Key, Entry<T>>>);

struct Entry<T> {
    object: Arc<T>,
    /// A summary of the object as the watch last showed it. A reply can bring
    /// somebody's edit before the watch does, and the edit must still count as news.
    watched: u64,
}

impl<T> Default for Store<T> {
    fn default() -> Self {
        Self(RwLock::default())
    }
}

impl<Spec, Status> Store<Object<Spec, Status>> {
    pub fn get(&self, key: &Key) -> Option<Arc<Object<Spec, Status>>> {
        self.0.read().get(key).map(|entry| entry.object.clone())
    }

    pub fn select(
        &self,
        wanted: impl Fn(&Key, &Object<Spec, Status>) -> bool,
    ) -> Vec<(Key, Arc<Object<Spec, Status>>)> {
        let entries = self.0.read();
        let selected = entries.iter().filter(|(key, entry)| wanted(key, &entry.object));
        selected.map(|(key, entry)| (key.clone(), entry.object.clone())).collect()
    }

    /// Takes an object from a watch, unless a reply was there first, and says whether `summary` is new.
    /// One from a list is always taken, since a restored cluster counts its versions anew.
    pub fn observe(&self, key: Key, object: &Arc<Object<Spec, Status>>, listed: bool, summary: u64) -> bool {
        let mut entries = self.0.write();
        let entry = entries.entry(key).or_insert_with(|| Entry { object: object.clone(), watched: !summary });
        if listed || entry.object.version() <= object.version() {
            entry.object = object.clone();
        }
        std::mem::replace(&mut entry.watched, summary) != summary
    }

    /// Takes the reply to a write, unless the object has changed or gone since.
    pub fn refresh(&self, key: &Key, object: &Arc<Object<Spec, Status>>) {
        if let Some(entry) = self.0.write().get_mut(key).filter(|entry| entry.object.version() <= object.version()) {
            entry.object = object.clone();
        }
    }

    pub fn remove(&self, key: &Key) -> Option<Arc<Object<Spec, Status>>> {
        self.0.write().remove(key).map(|entry| entry.object)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn version(resource_version: u64) -> Arc<Webhook> {
        Arc::new(
            serde_json::from_str(&format!(r#"{{"metadata": {{"resourceVersion": "{resource_version}"}}}}"#)).unwrap(),
        )
    }

    #[test]
    fn an_edit_that_a_reply_brought_first_is_still_news_and_does_not_set_the_store_back() {
        let (store, key) = (Store::default(), Key::new(Kind::ProjectWebhook, "shop", "ci"));
        assert!(store.observe(key.clone(), &version(8), false, 1));
        store.refresh(&key, &version(10));
        assert!(store.observe(key.clone(), &version(9), false, 2));
        assert_eq!(store.get(&key).unwrap().version(), Some(10));
        assert!(!store.observe(key, &version(10), false, 2));
    }
}
