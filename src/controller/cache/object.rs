//! Objects as the operator holds them.

use std::fmt::Debug;
use std::sync::Arc;

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ObjectMeta, OwnerReference};
use serde::de::DeserializeOwned;

use super::compact_map::CompactMap;
use crate::api::{self, ConnectionRef, GitOpsKind, Placement, ValueRef};
use crate::controller::conditions::{READY, Status};
use crate::engine::{ImportSource, SyncError};
use crate::gitlab::Address;

pub type Connection = Object<api::ClusterGitLabConnectionSpec>;
pub type Webhook = Object<api::WebhookSpec>;
pub type Set = Object<api::ProjectWebhookSetSpec>;

/// A `ResourceSpec` is the spec type of one of glhook's custom resources. Generic code takes the spec as its only type
/// parameter, and finds the status type through this trait.
pub trait ResourceSpec: Clone + Debug + DeserializeOwned + Send + 'static {
    type Status: Status + Clone + Debug + Default + DeserializeOwned + Send + Sync;
}

impl ResourceSpec for api::ClusterGitLabConnectionSpec {
    type Status = api::ConnectionStatus;
}

impl ResourceSpec for api::WebhookSpec {
    type Status = api::WebhookStatus;
}

impl ResourceSpec for api::ProjectWebhookSetSpec {
    type Status = api::SetStatus;
}

/// One of our resources. There are many, so it has only the metadata that is read: an `ObjectMeta` is 400 bytes when empty.
#[derive(Clone, Debug)]
pub struct Object<Spec: ResourceSpec> {
    pub name: Box<str>,
    uid: Box<str>,
    pub resource_version: Box<str>,
    generation: i64,
    pub deleted_at: Option<Timestamp>,
    has_finalizer: bool,
    other_finalizers: Box<[String]>,
    pub owners: Box<[OwnerReference]>,
    pub labels: CompactMap,
    pub annotations: CompactMap,
    pub spec: Result<Spec, SyncError>,
    /// Shared with the versions before and after it that have an equal one.
    pub status: Arc<Spec::Status>,
}

impl<Spec: ResourceSpec> Object<Spec> {
    pub(super) fn new(metadata: ObjectMeta, spec: Result<Spec, SyncError>, status: Spec::Status) -> Self {
        let mut finalizers = metadata.finalizers.unwrap_or_default();
        let has_finalizer = finalizers.extract_if(.., |finalizer| finalizer == api::FINALIZER).count() > 0;
        Self {
            name: metadata.name.unwrap_or_default().into(),
            uid: metadata.uid.unwrap_or_default().into(),
            resource_version: metadata.resource_version.unwrap_or_default().into(),
            generation: metadata.generation.unwrap_or_default(),
            deleted_at: metadata.deletion_timestamp.map(|deleted| deleted.0),
            has_finalizer,
            other_finalizers: finalizers.into(),
            owners: metadata.owner_references.unwrap_or_default().into(),
            labels: metadata.labels.unwrap_or_default().into(),
            annotations: metadata.annotations.unwrap_or_default().into(),
            spec,
            status: status.into(),
        }
    }

    pub fn uid(&self) -> &str {
        &self.uid
    }

    pub fn generation(&self) -> i64 {
        self.generation
    }

    pub fn annotation(&self, name: &str) -> Option<&str> {
        self.annotations.get(name)
    }

    pub fn label(&self, name: &str) -> Option<&str> {
        self.labels.get(name)
    }

    /// The object that controls this one.
    pub fn controller(&self) -> Option<&OwnerReference> {
        self.owners.iter().find(|owner| owner.controller == Some(true))
    }

    /// The Set that controls it.
    pub fn set(&self) -> Option<&OwnerReference> {
        self.controller().filter(|owner| owner.kind == <&str>::from(api::Kind::ProjectWebhookSet))
    }

    pub fn is_deleting(&self) -> bool {
        self.deleted_at.is_some()
    }

    pub fn has_finalizer(&self) -> bool {
        self.has_finalizer
    }

    /// The list to write so that the object has our finalizer, or lacks it.
    pub fn finalizers(&self, with_ours: bool) -> Vec<&str> {
        self.other_finalizers.iter().map(String::as_str).chain(with_ours.then_some(api::FINALIZER)).collect()
    }

    pub fn version(&self) -> Option<u64> {
        self.resource_version.parse().ok()
    }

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
pub struct HookListKey<'a> {
    gitlab_url: &'a str,
    parent_id: u64,
    is_of_group: bool,
}

impl Webhook {
    /// The list that its hook is in, if that shows all that the spec asks for. A project's hides headers and variables.
    pub fn shareable_list<'a>(&self, status: &'a api::WebhookStatus) -> Option<HookListKey<'a>> {
        let (settings, place) = (&self.spec.as_ref().ok()?.settings, status.placement.as_ref()?);
        let is_of_group = status.group_id.is_some();
        let shows_all = is_of_group || settings.custom_headers.is_empty() && settings.url_variables.is_empty();
        let name = HookListKey { gitlab_url: &place.gitlab_url, parent_id: place.id?, is_of_group };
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
    pub fn import_source(&self) -> Result<ImportSource, SyncError> {
        ImportSource::of(&self.name, self.annotation(api::IMPORTED_FROM), self.spec.as_ref().map_err(Clone::clone)?)
    }

    /// The names of the Receivers that a pass on it reads.
    pub fn receivers(&self) -> impl Iterator<Item = &str> {
        let active = self.spec.iter().filter(|spec| !spec.settings.suspend && !self.is_deleting());
        active.flat_map(|spec| spec.settings.references()).filter_map(|reference| match reference {
            ValueRef::Receiver(name) => Some(name),
            ValueRef::Secret(_) | ValueRef::ConfigMap(_) => None,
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
    pub fn gitops_kind(&self) -> Option<GitOpsKind> {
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
