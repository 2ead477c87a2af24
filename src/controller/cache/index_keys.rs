//! What objects can be looked up by.

use strum::Display;

use super::object::{Connection, HookListKey, Set, Webhook};
use crate::api::{ConflictPolicy, GitOpsKind, KeyRef, ValueRef, WebhookSpec};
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

pub trait Indexed {
    /// The keys of Secrets and ConfigMaps that a pass on it reads.
    fn references(&self) -> Vec<(ValueKind, &KeyRef)>;

    /// Those besides its references.
    fn index_keys(&self, add: &mut impl FnMut(IndexKey));
}

fn secret_or_config_map(reference: ValueRef<'_>) -> Option<(ValueKind, &KeyRef)> {
    match reference {
        ValueRef::Secret(key) => Some((ValueKind::Secret, key)),
        ValueRef::ConfigMap(key) => Some((ValueKind::ConfigMap, key)),
        ValueRef::Receiver(_) => None,
    }
}

impl Indexed for Connection {
    fn references(&self) -> Vec<(ValueKind, &KeyRef)> {
        self.spec.iter().flat_map(|spec| spec.connection.references()).filter_map(secret_or_config_map).collect()
    }

    fn index_keys(&self, add: &mut impl FnMut(IndexKey)) {
        if let Some(address) = self.address() {
            add(IndexKey::HasAddress(address.as_str()));
        }
    }
}

impl Indexed for Webhook {
    fn references(&self) -> Vec<(ValueKind, &KeyRef)> {
        self.spec.iter().flat_map(|spec| spec.settings.references()).filter_map(secret_or_config_map).collect()
    }

    fn index_keys(&self, add: &mut impl FnMut(IndexKey)) {
        let places = self.recorded_places();
        for connection in places.iter().map(|place| place.connection_ref()).chain(self.connection_ref()) {
            add(IndexKey::UsesConnection(&connection.name));
        }
        for receiver in self.receivers() {
            add(IndexKey::NeedsGitOpsWatch(GitOpsKind::Receiver));
            add(IndexKey::ReadsReceiver(receiver));
        }
        if let Some(id) = self.status.hook_id {
            add(IndexKey::HasHook(id));
        }
        if let Some(list) = self.shareable_list(&self.status) {
            add(IndexKey::SharesList(list));
        }
        let adopts = |spec: &&WebhookSpec| spec.settings.on_conflict == ConflictPolicy::Adopt && !self.is_deleting();
        let Some(spec) = self.spec.as_ref().ok().filter(adopts) else { return };
        add(IndexKey::MayInherit(&spec.parent.to_string().to_lowercase(), &spec.settings.url));
        if !self.is_ready() {
            match self.import_source().ok().and_then(|import_source| import_source.hook_id()) {
                Some(id) => add(IndexKey::AdoptsHook(id)),
                None if has_placeholders(&spec.settings.url) => add(IndexKey::AdoptsByVariables),
                None => add(IndexKey::AdoptsAt(&canonical(&spec.settings.url))),
            }
        }
    }
}

impl Indexed for Set {
    fn references(&self) -> Vec<(ValueKind, &KeyRef)> {
        Vec::new()
    }

    fn index_keys(&self, add: &mut impl FnMut(IndexKey)) {
        if let Some(connection) = self.connection_ref() {
            add(IndexKey::UsesConnection(&connection.name));
        }
        if let Some(kind) = self.gitops_kind() {
            add(IndexKey::NeedsGitOpsWatch(kind));
        }
        if self.spec.as_ref().is_ok_and(|spec| spec.template.spec.on_conflict == ConflictPolicy::Adopt)
            && !self.is_deleting()
        {
            add(IndexKey::AdoptsByTemplate);
        }
    }
}
