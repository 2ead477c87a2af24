//! Objects as the API server sends them. Each always decodes, so that a malformed one stops no other.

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
use crate::engine::gitops::GitOpsSummary;

#[derive(Deserialize)]
struct RawObject {
    metadata: RawMetadata,
    spec: Option<Box<RawValue>>,
    status: Option<Box<RawValue>>,
}

/// Leaves out `managedFields`, the larger part of most objects.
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
    /// Only our own annotations are kept: kubectl's holds a copy of the whole object, a Secret's data included.
    fn from(raw: RawMetadata) -> Self {
        let ours = |(key, _): &(String, String)| key.starts_with(api::GROUP);
        Self {
            name: raw.name,
            namespace: raw.namespace,
            uid: raw.uid,
            resource_version: raw.resource_version,
            generation: raw.generation,
            deletion_timestamp: raw.deletion_timestamp,
            finalizers: raw.finalizers,
            labels: raw.labels,
            annotations: Some(raw.annotations.into_iter().flatten().filter(ours).collect()),
            owner_references: raw.owner_references,
            ..Self::default()
        }
    }
}

/// One of our resources.
#[derive(Clone, Debug, Deserialize)]
#[serde(from = "RawObject", bound = "")]
pub struct Decoded<Spec: ResourceSpec> {
    /// What kube needs: the name, the namespace and the version.
    pub metadata: ObjectMeta,
    pub object: Object<Spec>,
}

impl<Spec: ResourceSpec> From<RawObject> for Decoded<Spec> {
    fn from(raw: RawObject) -> Self {
        let spec = serde_json::from_str(raw.spec.as_deref().map_or("{}", RawValue::get)).map_err(|error| {
            let advice = "correct it, and check that the CRDs are of the operator's version";
            Reason::InvalidSpec.because(format!("the spec cannot be read ({error}); {advice}"))
        });
        let status = raw.status.and_then(|status| serde_json::from_str(status.get()).ok());
        let whole = ObjectMeta::from(raw.metadata);
        let [name, namespace, resource_version] =
            [&whole.name, &whole.namespace, &whole.resource_version].map(Clone::clone);
        let metadata = ObjectMeta { name, namespace, resource_version, ..ObjectMeta::default() };
        Self { metadata, object: Object::new(whole, spec, status.unwrap_or_default()) }
    }
}

/// Any object, of which the API server sends only the metadata.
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

/// One of Argo CD's or Flux's.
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
        Self {
            metadata,
            summary: GitOpsSummary::new(labels, &spec, status.as_ref().map(|status| &*status.webhook_path)),
        }
    }
}

/// A kind of the core API group.
pub fn core_resource(kind: &str) -> ApiResource {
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

impl<Spec: ResourceSpec> Resource for Decoded<Spec> {
    dynamic_resource!(false);
}

impl Resource for GitOpsObject {
    dynamic_resource!(false);
}

impl Resource for MetadataOnly {
    dynamic_resource!(true);
}

#[cfg(test)]
pub fn from_json<Spec: ResourceSpec<Status = Status>, Status>(json: serde_json::Value) -> Object<Spec> {
    serde_json::from_str::<Decoded<Spec>>(&json.to_string()).unwrap().object
}
