//! The secondary indexes of the cache: the keys that objects can be looked up by, and which keys each object has.
//!
//! These are the index functions of a client-go `Indexer`. kube's `reflector::Store` has no secondary indexes.

use strum::Display;

use super::object::{Connection, HookListKey, Object, ResourceSpec, Set, Webhook};
use crate::api::{
    ClusterGitLabConnectionSpec, ConflictPolicy, GitOpsKind, KeyRef, ProjectWebhookSetSpec, ValueRef, WebhookSpec,
};
use crate::discovery;
use crate::engine::url_matching::{canonical, start_and_end};

/// A `ValueKind` is a kind of Kubernetes object from which a spec can take a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Display)]
pub enum ValueKind {
    Secret,
    ConfigMap,
}

/// An `IndexKey` is a property by which a store can find its objects without scanning them all.
#[derive(Hash)]
pub enum IndexKey<'a> {
    /// This key finds the objects that refer to any key of the named Secret or ConfigMap.
    Reads(ValueKind, &'a str),
    /// This key finds the objects that refer to one data key (the second string) of the named Secret or ConfigMap.
    ReadsKey(ValueKind, &'a str, &'a str),
    /// This key finds the webhooks and Sets that need a watch on the given Argo CD or Flux kind.
    NeedsGitOpsWatch(GitOpsKind),
    /// This key finds the webhooks that read the path of the named Flux Receiver.
    ReadsReceiver(&'a str),
    /// This key finds the webhooks and Sets whose spec refers to a connection of the given name, and the webhooks that
    /// may still have a hook that was created through such a connection.
    UsesConnection(&'a str),
    /// This key finds the connections to the GitLab at the given address.
    HasAddress(&'a str),
    /// This key finds the webhooks whose status has the given hook ID.
    HasHook(u64),
    /// This key finds the webhooks whose periodic checks for drift can all share one read of their project's or group's
    /// [list of hooks](Webhook::shareable_list) in GitLab.
    SharesList(HookListKey<'a>),
    /// This key finds the webhooks that would adopt the hook with the given ID. Only webhooks that are not Ready are
    /// indexed, since only they may still have to adopt.
    AdoptsHook(u64),
    /// This key finds the webhooks that are not Ready, and would adopt a hook by its URL on the given project or group.
    /// That is an ID, or a path in lower case.
    AdoptsOn(&'a str),
    /// This key finds the Sets whose children would adopt a hook with the given normalised URL. It also finds such
    /// webhooks if they are not Ready and their spec has a path, which may be an old one that `AdoptsOn` misses.
    AdoptsAt(&'a str),
    /// This key is `AdoptsAt` for URLs with placeholders, by their [`start_and_end`].
    AdoptsAtStartAndEnd(&'a str, &'a str),
    /// This key tells for which starts of a URL it is worth trying `AdoptsAtStartAndEnd`.
    AdoptsAtStart(&'a str),
    /// This key finds the webhooks that could take over a hook which another object leaves in GitLab under
    /// `deletionPolicy: Orphan`. They are those with `onConflict: Adopt`, whether or not they have a hook already. The
    /// strings are the project or group in lower case, and the hook's URL.
    MayTakeOver(&'a str, &'a str),
}

/// An `IndexedSpec` tells a store under which index keys to file the objects of one resource type.
pub trait IndexedSpec: ResourceSpec {
    /// Returns the keys of Secrets and ConfigMaps that a reconcile of the object reads.
    fn references(object: &Object<Self>) -> Vec<(ValueKind, &KeyRef)>;

    /// Calls `add` with each of the object's index keys, except for `Reads` and `ReadsKey`, which the store derives
    /// from [`Self::references`].
    fn index_keys(object: &Object<Self>, add: &mut impl FnMut(IndexKey));
}

fn secret_or_config_map(reference: ValueRef<'_>) -> Option<(ValueKind, &KeyRef)> {
    match reference {
        ValueRef::Secret(key) => Some((ValueKind::Secret, key)),
        ValueRef::ConfigMap(key) => Some((ValueKind::ConfigMap, key)),
        ValueRef::Receiver(_) => None,
    }
}

impl IndexedSpec for ClusterGitLabConnectionSpec {
    fn references(connection: &Connection) -> Vec<(ValueKind, &KeyRef)> {
        let Ok(spec) = &connection.spec else { return Vec::new() };
        spec.connection.references().filter_map(secret_or_config_map).collect()
    }

    fn index_keys(connection: &Connection, add: &mut impl FnMut(IndexKey)) {
        if let Some(address) = connection.address() {
            add(IndexKey::HasAddress(address.as_str()));
        }
    }
}

impl IndexedSpec for WebhookSpec {
    fn references(webhook: &Webhook) -> Vec<(ValueKind, &KeyRef)> {
        let Ok(spec) = &webhook.spec else { return Vec::new() };
        spec.settings.references().filter_map(secret_or_config_map).collect()
    }

    fn index_keys(webhook: &Webhook, add: &mut impl FnMut(IndexKey)) {
        for placement in webhook.recorded_placements() {
            add(IndexKey::UsesConnection(&placement.connection_ref().name));
        }
        if let Some(connection) = webhook.connection_ref() {
            add(IndexKey::UsesConnection(&connection.name));
        }
        for receiver in webhook.receivers() {
            add(IndexKey::NeedsGitOpsWatch(GitOpsKind::Receiver));
            add(IndexKey::ReadsReceiver(receiver));
        }
        if let Some(id) = webhook.status.hook_id {
            add(IndexKey::HasHook(id));
        }
        if let Some(list) = webhook.shareable_list(&webhook.status) {
            add(IndexKey::SharesList(list));
        }
        add_adoption_keys(webhook, add);
    }
}

/// Adds the index keys that say which existing hooks a webhook could adopt. A webhook that deletes unmanaged hooks
/// looks them up to spare those hooks. One that is deleted but leaves its hook in GitLab looks them up to find a new
/// owner for that hook.
fn add_adoption_keys(webhook: &Webhook, add: &mut impl FnMut(IndexKey)) {
    let Ok(spec) = &webhook.spec else { return };
    if spec.settings.on_conflict != ConflictPolicy::Adopt || webhook.is_deleting() {
        return;
    }
    let url = &spec.settings.url;
    add(IndexKey::MayTakeOver(&spec.parent.to_string().to_lowercase(), url));
    if webhook.is_ready() {
        return;
    }
    let imported_hook_id = webhook.import_source().ok().and_then(|import_source| import_source.hook_id());
    if let Some(id) = imported_hook_id {
        return add(IndexKey::AdoptsHook(id));
    }
    let reference = spec.parent.to_string();
    match reference.parse::<u64>() {
        Ok(id) => add(IndexKey::AdoptsOn(&id.to_string())),
        Err(_) => {
            add(IndexKey::AdoptsOn(&reference.to_lowercase()));
            add_url_keys(url, add);
        }
    }
}

fn add_url_keys(url: &str, add: &mut impl FnMut(IndexKey)) {
    match start_and_end(url) {
        Some((start, end)) => {
            add(IndexKey::AdoptsAtStart(&start));
            add(IndexKey::AdoptsAtStartAndEnd(&start, &end));
        }
        None => add(IndexKey::AdoptsAt(&canonical(url.trim()))),
    }
}

impl IndexedSpec for ProjectWebhookSetSpec {
    fn references(_: &Set) -> Vec<(ValueKind, &KeyRef)> {
        Vec::new()
    }

    fn index_keys(set: &Set, add: &mut impl FnMut(IndexKey)) {
        if let Some(connection) = set.connection_ref() {
            add(IndexKey::UsesConnection(&connection.name));
        }
        if let Some(kind) = set.gitops_kind() {
            add(IndexKey::NeedsGitOpsWatch(kind));
        }
        if let Ok(spec) = &set.spec
            && spec.template.spec.on_conflict == ConflictPolicy::Adopt
            && !set.is_deleting()
        {
            add_url_keys(&discovery::url_for_any_project(&spec.template.spec.url), add);
        }
    }
}
