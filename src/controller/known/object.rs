//! Objects as the operator holds them.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ObjectMeta, OwnerReference, Time};
use kube::Resource;
use kube::core::{ApiResource, DynamicResourceScope, GroupVersionKind};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::pairs::Pairs;
use crate::api::{self, ConnectionRef, GitOpsKind, Placement, ValueRef};
use crate::controller::conditions::{self, READY};
use crate::engine::gitops::Excerpt;
use crate::engine::{Origin, Problem, Reason};
use crate::gitlab::Address;

pub type Connection = Object<api::ClusterGitLabConnectionSpec, api::ConnectionStatus>;
pub type Webhook = Object<api::WebhookSpec, api::WebhookStatus>;
pub type Set = Object<api::ProjectWebhookSetSpec, api::SetStatus>;

/// One of our resources. It always decodes, so that a malformed one stops no other.
#[derive(Clone, Debug, Deserialize)]
#[serde(from = "Wire", bound = "Spec: DeserializeOwned, Status: DeserializeOwned + Default")]
pub struct Object<Spec, Status> {
    /// Less the two that follow.
    pub metadata: ObjectMeta,
    pub labels: Pairs,
    pub annotations: Pairs,
    pub spec: Result<Spec, Problem>,
    /// Shared with the versions before and after it that have an equal one.
    pub status: Arc<Status>,
}

#[derive(Deserialize)]
struct Wire {
    metadata: WireMetadata,
    spec: Option<Box<RawValue>>,
    status: Option<Box<RawValue>>,
}

/// Leaves out `managedFields`, the larger part of most objects. Lists are boxed so that they keep no spare room.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct WireMetadata {
    name: Option<String>,
    namespace: Option<String>,
    uid: Option<String>,
    resource_version: Option<String>,
    generation: Option<i64>,
    deletion_timestamp: Option<Time>,
    finalizers: Option<Box<[String]>>,
    labels: Option<BTreeMap<String, String>>,
    annotations: Option<BTreeMap<String, String>>,
    owner_references: Option<Box<[OwnerReference]>>,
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
            finalizers: wire.finalizers.map(Into::into),
            labels: wire.labels,
            annotations: Some(wire.annotations.into_iter().flatten().filter(ours).collect()),
            owner_references: wire.owner_references.map(Into::into),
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
        let mut metadata = ObjectMeta::from(wire.metadata);
        let [labels, annotations] =
            [metadata.labels.take(), metadata.annotations.take()].map(|map| map.unwrap_or_default().into());
        Self { metadata, labels, annotations, spec, status: Arc::new(status.unwrap_or_default()) }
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
        self.annotations.get(name)
    }

    pub fn label(&self, name: &str) -> Option<&str> {
        self.labels.get(name)
    }

    /// The object that controls this one.
    pub fn controller(&self) -> Option<&OwnerReference> {
        self.metadata.owner_references.iter().flatten().find(|owner| owner.controller == Some(true))
    }

    /// The Set that controls it.
    pub fn set(&self) -> Option<&OwnerReference> {
        self.controller().filter(|owner| owner.kind == <&str>::from(api::Kind::ProjectWebhookSet))
    }

    pub fn is_deleting(&self) -> bool {
        self.metadata.deletion_timestamp.is_some()
    }

    pub fn has_finalizer(&self) -> bool {
        self.metadata.finalizers.iter().flatten().any(|finalizer| finalizer == api::FINALIZER)
    }

    /// The list to write so that the object has our finalizer, or lacks it.
    pub fn finalizers(&self, with_ours: bool) -> Vec<&str> {
        let all = self.metadata.finalizers.iter().flatten().map(String::as_str);
        let others = all.filter(|finalizer| *finalizer != api::FINALIZER);
        others.chain(with_ours.then_some(api::FINALIZER)).collect()
    }

    pub fn version(&self) -> Option<u64> {
        self.metadata.resource_version.as_deref()?.parse().ok()
    }
}

impl<Spec, Status: conditions::Status> Object<Spec, Status> {
    /// Whether the status is of the current spec.
    pub fn is_reported(&self) -> bool {
        self.status.observed_generation() == self.generation()
    }

    pub fn is_ready(&self) -> bool {
        self.is_reported() && self.status.is(READY)
    }
}

impl Connection {
    pub fn address(&self) -> Option<Address> {
        self.spec.as_ref().ok()?.connection.url.parse().ok()
    }
}

/// More than any series of unfinished moves leaves.
const MAX_PLACEMENTS: usize = 32;

/// The hooks of one project or group.
#[derive(Hash)]
pub struct ListName<'a> {
    gitlab_url: &'a str,
    parent_id: u64,
    is_of_group: bool,
}

impl Webhook {
    /// The list that its hook is in, if that shows all that the spec asks for. A project's hides headers and variables.
    pub fn shareable_list<'a>(&self, status: &'a api::WebhookStatus) -> Option<ListName<'a>> {
        let (settings, place) = (&self.spec.as_ref().ok()?.settings, status.placement.as_ref()?);
        let is_of_group = status.group_id.is_some();
        let shows_all = is_of_group || settings.custom_headers.is_empty() && settings.url_variables.is_empty();
        let name = ListName { gitlab_url: &place.gitlab_url, parent_id: place.id?, is_of_group };
        (shows_all && !settings.suspend).then_some(name)
    }

    pub fn connection_ref(&self) -> Option<ConnectionRef> {
        Some(self.spec.as_ref().ok()?.connection_ref.clone().unwrap_or_default())
    }

    /// Whether somebody has asked for a check with the annotation, and `status` does not show that as done.
    pub fn has_request_beyond(&self, status: &api::WebhookStatus) -> bool {
        let request = self.annotation(api::RECONCILE_REQUESTED_AT);
        request.is_some() && request != status.last_handled_reconcile_at.as_deref()
    }

    /// Which hook it was imported from.
    pub fn origin(&self) -> Result<Origin, Problem> {
        let name = self.metadata.name.as_deref().unwrap_or_default();
        Origin::of(name, self.annotation(api::IMPORTED_FROM), self.spec.as_ref().map_err(Clone::clone)?)
    }

    /// The names of the Receivers that a pass on it reads.
    pub fn receivers(&self) -> impl Iterator<Item = &str> {
        let active = self.spec.iter().filter(|spec| !spec.settings.suspend && !self.is_deleting());
        active.flat_map(|spec| spec.settings.references()).filter_map(|reference| match reference {
            ValueRef::Receiver(name) => Some(name),
            ValueRef::Secret(_) => None,
        })
    }

    /// Whether a Set controls it.
    pub fn is_child(&self) -> bool {
        self.set().is_some()
    }

    /// The GitLab whose ID a child has. For one that 0.1.0 made, that is where its hook is.
    pub fn listed_on(&self) -> Option<String> {
        let placed_on = || Some(self.status.placement.clone().or_else(|| self.recorded_places().pop())?.gitlab_url);
        self.annotation(api::GITLAB_URL).map(Into::into).or_else(placed_on)
    }

    /// The places in its annotation.
    pub fn recorded_places(&self) -> Vec<Placement> {
        let parsed = self.annotation(api::PLACEMENTS).and_then(|json| serde_json::from_str(json).ok());
        let mut places: Vec<_> = parsed.unwrap_or_default();
        places.split_off(places.len().saturating_sub(MAX_PLACEMENTS))
    }
}

impl Set {
    /// The kind that a pass on it reads.
    pub fn followed_kind(&self) -> Option<GitOpsKind> {
        let active = self.spec.as_ref().ok().filter(|spec| !spec.suspend && !self.is_deleting())?;
        Some(active.projects.deployed_by()?.kind)
    }

    pub fn owns(&self, child: &Webhook) -> bool {
        child.controller().is_some_and(|owner| owner.uid == self.uid())
    }

    pub fn connection_ref(&self) -> Option<ConnectionRef> {
        Some(self.spec.as_ref().ok()?.connection_ref.clone().unwrap_or_default())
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

/// One of Argo CD's or Flux's. It always decodes too.
#[derive(Clone, Debug, Deserialize)]
#[serde(from = "Wire")]
pub struct GitOpsObject {
    pub metadata: ObjectMeta,
    pub excerpt: Excerpt,
}

impl From<Wire> for GitOpsObject {
    fn from(wire: Wire) -> Self {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct ReceiverStatus {
            webhook_path: String,
        }
        let spec = wire.spec.and_then(|spec| serde_json::from_str(spec.get()).ok()).unwrap_or_default();
        let status = wire.status.and_then(|status| serde_json::from_str::<ReceiverStatus>(status.get()).ok());
        let mut metadata = ObjectMeta::from(wire.metadata);
        let labels = metadata.labels.take().unwrap_or_default();
        Self { metadata, excerpt: Excerpt::new(labels, &spec, status.as_ref().map(|status| &*status.webhook_path)) }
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

impl Resource for GitOpsObject {
    dynamic_resource!(false);
}

impl Resource for Stamp {
    dynamic_resource!(true);
}

#[cfg(test)]
pub fn from_json<Spec: DeserializeOwned, Status: DeserializeOwned + Default>(
    json: serde_json::Value,
) -> Object<Spec, Status> {
    serde_json::from_str(&json.to_string()).unwrap()
}
