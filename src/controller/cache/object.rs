//! The compact form in which the cache holds glhook's custom resources, and the accessors that reconcilers use on them.
//!
//! The types that kube derives for a custom resource are not cached, because each carries a whole `ObjectMeta`.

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

/// A `Connection` is a GitLabConnection or a ClusterGitLabConnection. Both use the cluster kind's spec type, which only
/// adds `grants`, the rules on which namespaces may use the connection for which GitLab paths.
pub type Connection = Object<api::ClusterGitLabConnectionSpec>;
/// A `Webhook` is a ProjectWebhook, a GroupWebhook or a SystemWebhook.
pub type Webhook = Object<api::WebhookSpec>;
/// A `Set` is a ProjectWebhookSet.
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

/// An `Object` is one of glhook's custom resources. Thousands are cached, so it keeps only the metadata that the
/// operator reads: even an empty `ObjectMeta` takes 400 bytes.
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
    /// This field holds an error if the spec could not be parsed. The object is cached all the same, so that its status
    /// can report that error.
    pub spec: Result<Spec, SyncError>,
    /// The status is in an `Arc` so that successive versions of an object share one copy while it does not change.
    pub status: Arc<Spec::Status>,
}

impl<Spec: ResourceSpec> Object<Spec> {
    pub(super) fn new(metadata: ObjectMeta, spec: Result<Spec, SyncError>, status: Spec::Status) -> Self {
        let mut finalizers = metadata.finalizers.unwrap_or_default();
        let has_finalizer = finalizers.iter().any(|finalizer| finalizer == api::FINALIZER);
        finalizers.retain(|finalizer| finalizer != api::FINALIZER);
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

    /// Returns the owner reference that has `controller: true`, if there is one.
    pub fn controller(&self) -> Option<&OwnerReference> {
        self.owners.iter().find(|owner| owner.controller == Some(true))
    }

    /// Returns the owner reference of the object's controller, if that controller is a ProjectWebhookSet.
    pub fn controlling_set(&self) -> Option<&OwnerReference> {
        self.controller().filter(|owner| owner.kind == <&str>::from(api::Kind::ProjectWebhookSet))
    }

    pub fn is_deleting(&self) -> bool {
        self.deleted_at.is_some()
    }

    /// Returns whether the object has glhook's own finalizer.
    pub fn has_finalizer(&self) -> bool {
        self.has_finalizer
    }

    /// Returns the `metadata.finalizers` to write in order to add glhook's finalizer or to remove it. The finalizers of
    /// other controllers are kept.
    pub fn finalizers(&self, with_ours: bool) -> Vec<&str> {
        let mut finalizers = Vec::from_iter(self.other_finalizers.iter().map(String::as_str));
        if with_ours {
            finalizers.push(api::FINALIZER);
        }
        finalizers
    }

    /// Returns the resource version as a number, for telling which of two copies of an object is the later.
    pub fn version(&self) -> Option<u64> {
        self.resource_version.parse().ok()
    }

    /// Returns whether the status describes the current spec, which is when `observedGeneration` equals the generation.
    pub fn has_current_status(&self) -> bool {
        self.status.observed_generation() == self.generation()
    }

    /// Returns whether the `Ready` condition is true for the current generation of the spec.
    pub fn is_ready(&self) -> bool {
        self.has_current_status() && self.status.is(READY)
    }
}

impl Connection {
    /// Returns the address of the connection's GitLab, or `None` if the spec or its URL cannot be parsed.
    pub fn address(&self) -> Option<Address> {
        self.spec.as_ref().ok()?.connection.url.parse().ok()
    }
}

/// Only the last entries of the annotation `glhook.dev/placements` are read, up to this many. The annotation lists the
/// projects and groups where a webhook may have a hook. It grows by one entry for each unfinished move of the hook to
/// another project or group, so in practice it never gets this long.
const MAX_PLACEMENTS: usize = 32;

/// A `HookListKey` identifies the list of hooks of one project or group on one GitLab.
#[derive(Hash)]
pub struct HookListKey<'a> {
    gitlab_url: &'a str,
    parent_id: u64,
    is_of_group: bool,
}

impl Webhook {
    /// Identifies the list of a project's or group's hooks that contains this webhook's hook, if the periodic check for
    /// drift can go by that list alone. It cannot for a project hook with custom headers or URL variables, because
    /// GitLab leaves those out of a project's list. A suspended webhook is not checked, so it has no such list either.
    pub fn shareable_list<'a>(&self, status: &'a api::WebhookStatus) -> Option<HookListKey<'a>> {
        let settings = &self.spec.as_ref().ok()?.settings;
        let placement = status.placement.as_ref()?;
        let is_of_group = status.group_id.is_some();
        let has_headers_or_variables = !settings.custom_headers.is_empty() || !settings.url_variables.is_empty();
        let list_shows_all = is_of_group || !has_headers_or_variables;
        if settings.suspend || !list_shows_all {
            return None;
        }
        Some(HookListKey { gitlab_url: &placement.gitlab_url, parent_id: placement.id?, is_of_group })
    }

    /// Returns the spec's `connectionRef`, or the default one if the spec has none. `None` means that the spec is
    /// unreadable.
    pub fn connection_ref(&self) -> Option<ConnectionRef> {
        Some(self.spec.as_ref().ok()?.connection_ref.clone().unwrap_or_default())
    }

    /// Returns whether somebody has asked for a reconcile, by setting the annotation
    /// `glhook.dev/reconcile-requested-at` to a value that `status` does not yet show as handled.
    pub fn has_unhandled_request(&self, status: &api::WebhookStatus) -> bool {
        let request = self.annotation(api::RECONCILE_REQUESTED_AT);
        request.is_some() && request != status.last_handled_reconcile_at.as_deref()
    }

    /// Returns which existing GitLab hook `glhook import` made this webhook's manifest from, going by the webhook's
    /// name and its `glhook.dev/imported-from` annotation.
    pub fn import_source(&self) -> Result<ImportSource, SyncError> {
        let spec = self.spec.as_ref().map_err(Clone::clone)?;
        ImportSource::of(&self.name, self.annotation(api::IMPORTED_FROM), spec)
    }

    /// Returns the names of the Flux Receivers that a reconcile of this webhook reads. A webhook that is suspended or
    /// being deleted reads none.
    pub fn receivers(&self) -> impl Iterator<Item = &str> {
        let active_spec = self.spec.iter().filter(|spec| !spec.settings.suspend && !self.is_deleting());
        let references = active_spec.flat_map(|spec| spec.settings.references());
        references.filter_map(|reference| match reference {
            ValueRef::Receiver(name) => Some(name),
            ValueRef::Secret(_) | ValueRef::ConfigMap(_) => None,
        })
    }

    /// Returns whether a ProjectWebhookSet controls this webhook.
    pub fn is_child(&self) -> bool {
        self.controlling_set().is_some()
    }

    /// Returns the URL of the GitLab that a Set's child took its project ID from, which is in its
    /// `glhook.dev/gitlab-url` annotation. A child that glhook 0.1.0 created lacks that annotation, so the GitLab that
    /// holds its hook is returned.
    pub fn source_gitlab_url(&self) -> Option<String> {
        if let Some(gitlab_url) = self.annotation(api::GITLAB_URL) {
            return Some(gitlab_url.into());
        }
        let placement = self.status.placement.clone().or_else(|| self.recorded_placements().pop())?;
        Some(placement.gitlab_url)
    }

    /// Returns the projects or groups where this webhook may have a hook, as its `glhook.dev/placements` annotation
    /// records them. An annotation that cannot be parsed counts as empty. `docs/stored-formats.md` describes the
    /// format.
    pub fn recorded_placements(&self) -> Vec<Placement> {
        let parsed = self.annotation(api::PLACEMENTS).and_then(|json| serde_json::from_str(json).ok());
        let mut placements: Vec<_> = parsed.unwrap_or_default();
        let excess = placements.len().saturating_sub(MAX_PLACEMENTS);
        placements.split_off(excess)
    }
}

impl Set {
    /// Returns the Argo CD or Flux kind that the Set reads if it has `deployedBy`, which selects the projects that
    /// objects of that kind deploy from. A Set that is suspended or being deleted reads none.
    pub fn gitops_kind(&self) -> Option<GitOpsKind> {
        let spec = self.spec.as_ref().ok()?;
        if spec.suspend || self.is_deleting() {
            return None;
        }
        Some(spec.projects.deployed_by()?.kind)
    }

    /// Returns whether this Set is the webhook's controller. UIDs are compared, so a Set does not own the children of
    /// an earlier Set with the same name.
    pub fn owns(&self, child: &Webhook) -> bool {
        child.controller().is_some_and(|owner| owner.uid == self.uid())
    }

    /// Returns the spec's `connectionRef`, or the default one if the spec has none. `None` means that the spec is
    /// unreadable.
    pub fn connection_ref(&self) -> Option<ConnectionRef> {
        Some(self.spec.as_ref().ok()?.connection_ref.clone().unwrap_or_default())
    }
}
