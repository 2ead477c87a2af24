//! The types into which kube decodes the API server's JSON. An invalid spec or status never makes decoding fail, so one
//! malformed object cannot break the list or the watch that carries the others.
//!
//! These decoding types do the jobs of kube's `DeserializeGuard` and `PartialObjectMeta`. Those keep an object's whole
//! metadata, which would take too much memory for 10,000 webhooks. It would also keep kubectl's last-applied
//! annotation, which holds a Secret's data.

use std::borrow::Cow;
use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ObjectMeta, OwnerReference, Time};
use kube::Resource;
use kube::core::{ApiResource, DynamicResourceScope, GroupVersionKind};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::object::{Object, ResourceSpec};
use crate::api;
use crate::engine::Reason;
use crate::engine::argocd_flux_objects::GitOpsSummary;

/// A `RawObject` is any Kubernetes object, with its spec and status left as unparsed JSON.
#[derive(Deserialize)]
struct RawObject {
    metadata: RawMetadata,
    spec: Option<Box<RawValue>>,
    status: Option<Box<RawValue>>,
}

/// `RawMetadata` has only the metadata fields that the operator reads. In particular it skips `managedFields`, which is
/// the larger part of most objects.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct RawMetadata {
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

impl From<RawMetadata> for ObjectMeta {
    /// Drops all annotations but glhook's own. kubectl's last-applied annotation holds a copy of the whole object,
    /// which for a Secret includes its data.
    fn from(raw: RawMetadata) -> Self {
        let mut annotations = raw.annotations.unwrap_or_default();
        annotations.retain(|name, _| name.starts_with(api::GROUP));
        Self {
            name: raw.name,
            namespace: raw.namespace,
            uid: raw.uid,
            resource_version: raw.resource_version,
            generation: raw.generation,
            deletion_timestamp: raw.deletion_timestamp,
            finalizers: raw.finalizers,
            labels: raw.labels,
            annotations: Some(annotations),
            owner_references: raw.owner_references,
            ..Self::default()
        }
    }
}

/// `Decoded` wraps one of glhook's custom resources so that kube's `Api` and a watch can return it. A spec that cannot
/// be parsed becomes an error inside the object, and a status that cannot be parsed becomes the default status.
#[derive(Clone, Debug, Deserialize)]
#[serde(from = "RawObject", bound = "")]
pub struct Decoded<Spec: ResourceSpec> {
    /// This metadata has only the fields that kube itself needs: the name, the namespace and the resource version.
    pub metadata: ObjectMeta,
    pub object: Object<Spec>,
}

impl<Spec: ResourceSpec> From<RawObject> for Decoded<Spec> {
    fn from(raw: RawObject) -> Self {
        let spec_json = raw.spec.as_deref().map_or("{}", RawValue::get);
        let spec = serde_json::from_str(spec_json).map_err(|error| {
            let advice = "correct it, and check that the CRDs are of the operator's version";
            Reason::InvalidSpec.because(format!("the spec cannot be read ({error}); {advice}"))
        });
        let status = raw.status.and_then(|status| serde_json::from_str(status.get()).ok());
        let whole = ObjectMeta::from(raw.metadata);
        let metadata = ObjectMeta {
            name: whole.name.clone(),
            namespace: whole.namespace.clone(),
            resource_version: whole.resource_version.clone(),
            ..ObjectMeta::default()
        };
        Self { metadata, object: Object::new(whole, spec, status.unwrap_or_default()) }
    }
}

/// `MetadataOnly` is an object of any kind, for which kube asks the API server to send only the metadata.
#[derive(Clone, Debug, Deserialize)]
#[serde(from = "RawObject")]
pub struct MetadataOnly {
    pub metadata: ObjectMeta,
}

impl From<RawObject> for MetadataOnly {
    fn from(raw: RawObject) -> Self {
        Self { metadata: raw.metadata.into() }
    }
}

/// A `GitOpsObject` is an Argo CD or Flux object, reduced to its metadata and a summary of the fields that glhook
/// reads.
#[derive(Clone, Debug, Deserialize)]
#[serde(from = "RawObject")]
pub struct GitOpsObject {
    pub metadata: ObjectMeta,
    pub summary: GitOpsSummary,
}

impl From<RawObject> for GitOpsObject {
    fn from(raw: RawObject) -> Self {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct ReceiverStatus {
            webhook_path: String,
        }
        let spec = raw.spec.and_then(|spec| serde_json::from_str(spec.get()).ok()).unwrap_or_default();
        let status = raw.status.and_then(|status| serde_json::from_str::<ReceiverStatus>(status.get()).ok());
        let mut metadata = ObjectMeta::from(raw.metadata);
        let labels = metadata.labels.take().unwrap_or_default();
        let receiver_path = status.as_ref().map(|status| &*status.webhook_path);
        Self { metadata, summary: GitOpsSummary::new(labels, &spec, receiver_path) }
    }
}

/// Returns the `ApiResource` of a kind in the core API group, such as Secret.
pub fn core_resource(kind: &str) -> ApiResource {
    ApiResource::from_gvk(&GroupVersionKind::gvk("", "v1", kind))
}

/// Implements kube's `Resource` for a type whose Kubernetes kind is chosen at run time, as that of `DynamicObject` is.
macro_rules! dynamic_resource {
    (metadata_only: $metadata_only:literal) => {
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

impl<Spec: ResourceSpec> Resource for Decoded<Spec> {
    dynamic_resource!(metadata_only: false);
}

impl Resource for GitOpsObject {
    dynamic_resource!(metadata_only: false);
}

impl Resource for MetadataOnly {
    dynamic_resource!(metadata_only: true);
}

/// Decodes an object for a test, in the same way as one from the API server.
#[cfg(test)]
pub fn from_json<Spec: ResourceSpec>(json: serde_json::Value) -> Object<Spec> {
    serde_json::from_str::<Decoded<Spec>>(&json.to_string()).unwrap().object
}
