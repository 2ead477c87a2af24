//! What objects can be looked up by.

use strum::Display;

use super::object::{Connection, HookListKey, Object, ResourceSpec, Set, Webhook};
use crate::api::{
    ClusterGitLabConnectionSpec, ConflictPolicy, GitOpsKind, KeyRef, ProjectWebhookSetSpec, ValueRef, WebhookSpec,
};
use crate::engine::destination::{canonical, has_placeholders};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Display)]
pub enum ValueKind {
    Secret,
    ConfigMap,
}

#[derive(Hash)]
pub enum IndexKey<'a> {
    /// It names some key of the Secret or ConfigMap with this name.
    Reads(ValueKind, &'a str),
    ReadsKey(ValueKind, &'a str, &'a str),
    /// It needs a watch on this kind.
    NeedsGitOpsWatch(GitOpsKind),
    ReadsReceiver(&'a str),
    /// It refers to a connection of this name, or may have a hook that was placed through one.
    UsesConnection(&'a str),
    /// A connection to this GitLab.
    HasAddress(&'a str),
    /// A webhook whose status names this hook.
    HasHook(u64),
    /// A webhook whose checks can go by this [list](Webhook::shareable_list).
    SharesList(HookListKey<'a>),
    /// A webhook that would adopt the hook with this ID, and may have yet to.
    AdoptsHook(u64),
    /// The same for a hook at this canonical URL.
    AdoptsAt(&'a str),
    /// The same where variables hide the URL.
    AdoptsByVariables,
    /// A webhook that adopts, whether or not it has a hook, by its project or group in lower case and its URL.
    MayInherit(&'a str, &'a str),
    /// A Set whose children would adopt.
    AdoptsByTemplate,
}

pub trait IndexedSpec: ResourceSpec {
    /// The keys of Secrets and ConfigMaps that a pass on it reads.
    fn references(object: &Object<Self>) -> Vec<(ValueKind, &KeyRef)>;

    /// Those besides its references.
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
        connection.spec.iter().flat_map(|spec| spec.connection.references()).filter_map(secret_or_config_map).collect()
    }

    fn index_keys(connection: &Connection, add: &mut impl FnMut(IndexKey)) {
        if let Some(address) = connection.address() {
            add(IndexKey::HasAddress(address.as_str()));
        }
    }
}

impl IndexedSpec for WebhookSpec {
    fn references(webhook: &Webhook) -> Vec<(ValueKind, &KeyRef)> {
        webhook.spec.iter().flat_map(|spec| spec.settings.references()).filter_map(secret_or_config_map).collect()
    }

    fn index_keys(webhook: &Webhook, add: &mut impl FnMut(IndexKey)) {
        let places = webhook.recorded_places();
        for connection in places.iter().map(|place| place.connection_ref()).chain(webhook.connection_ref()) {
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
        let adopts = |spec: &&WebhookSpec| spec.settings.on_conflict == ConflictPolicy::Adopt && !webhook.is_deleting();
        let Some(spec) = webhook.spec.as_ref().ok().filter(adopts) else { return };
        add(IndexKey::MayInherit(&spec.parent.to_string().to_lowercase(), &spec.settings.url));
        if !webhook.is_ready() {
            match webhook.import_source().ok().and_then(|import_source| import_source.hook_id()) {
                Some(id) => add(IndexKey::AdoptsHook(id)),
                None if has_placeholders(&spec.settings.url) => add(IndexKey::AdoptsByVariables),
                None => add(IndexKey::AdoptsAt(&canonical(&spec.settings.url))),
            }
        }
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
        if set.spec.as_ref().is_ok_and(|spec| spec.template.spec.on_conflict == ConflictPolicy::Adopt)
            && !set.is_deleting()
        {
            add(IndexKey::AdoptsByTemplate);
        }
    }
}
