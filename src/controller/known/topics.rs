//! What objects can be looked up by.

use strum::Display;

use super::object::{Connection, ListName, Set, Webhook};
use crate::api::{ConflictPolicy, GitOpsKind, KeyRef, ValueRef, WebhookSpec};
use crate::engine::destination::{canonical, has_placeholders};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Display)]
pub enum Holder {
    Secret,
    ConfigMap,
}

#[derive(Hash)]
pub enum Topic<'a> {
    /// It names some key of the Secret or ConfigMap with this name.
    Reads(Holder, &'a str),
    ReadsKey(Holder, &'a str, &'a str),
    /// It needs a watch on this kind.
    Follows(GitOpsKind),
    ReadsReceiver(&'a str),
    /// It refers to a connection of this name, or may have a hook that was placed through one.
    Uses(&'a str),
    /// A connection to this GitLab.
    LeadsTo(&'a str),
    /// A webhook whose status names this hook.
    HasHook(u64),
    /// A webhook whose checks can go by this [list](Webhook::shareable_list).
    SharesList(ListName<'a>),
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
    fn references(&self) -> Vec<(Holder, &KeyRef)>;

    /// Those besides its references.
    fn topics(&self, add: &mut impl FnMut(Topic));
}

fn held(reference: ValueRef<'_>) -> Option<(Holder, &KeyRef)> {
    match reference {
        ValueRef::Secret(key) => Some((Holder::Secret, key)),
        ValueRef::ConfigMap(key) => Some((Holder::ConfigMap, key)),
        ValueRef::Receiver(_) => None,
    }
}

impl Indexed for Connection {
    fn references(&self) -> Vec<(Holder, &KeyRef)> {
        self.spec.iter().flat_map(|spec| spec.connection.references()).filter_map(held).collect()
    }

    fn topics(&self, add: &mut impl FnMut(Topic)) {
        if let Some(address) = self.address() {
            add(Topic::LeadsTo(address.as_str()));
        }
    }
}

impl Indexed for Webhook {
    fn references(&self) -> Vec<(Holder, &KeyRef)> {
        self.spec.iter().flat_map(|spec| spec.settings.references()).filter_map(held).collect()
    }

    fn topics(&self, add: &mut impl FnMut(Topic)) {
        let places = self.recorded_places();
        for way in places.iter().map(|place| place.connection_ref()).chain(self.connection_ref()) {
            add(Topic::Uses(&way.name));
        }
        for receiver in self.receivers() {
            add(Topic::Follows(GitOpsKind::Receiver));
            add(Topic::ReadsReceiver(receiver));
        }
        if let Some(id) = self.status.hook_id {
            add(Topic::HasHook(id));
        }
        if let Some(list) = self.shareable_list(&self.status) {
            add(Topic::SharesList(list));
        }
        let adopts = |spec: &&WebhookSpec| spec.settings.on_conflict == ConflictPolicy::Adopt && !self.is_deleting();
        let Some(spec) = self.spec.as_ref().ok().filter(adopts) else { return };
        add(Topic::MayInherit(&spec.parent.to_string().to_lowercase(), &spec.settings.url));
        if !self.is_ready() {
            match self.import_source().ok().and_then(|import_source| import_source.hook_id()) {
                Some(id) => add(Topic::AdoptsHook(id)),
                None if has_placeholders(&spec.settings.url) => add(Topic::AdoptsByVariables),
                None => add(Topic::AdoptsAt(&canonical(&spec.settings.url))),
            }
        }
    }
}

impl Indexed for Set {
    fn references(&self) -> Vec<(Holder, &KeyRef)> {
        Vec::new()
    }

    fn topics(&self, add: &mut impl FnMut(Topic)) {
        if let Some(way) = self.connection_ref() {
            add(Topic::Uses(&way.name));
        }
        if let Some(kind) = self.followed_kind() {
            add(Topic::Follows(kind));
        }
        if self.spec.as_ref().is_ok_and(|spec| spec.template.spec.on_conflict == ConflictPolicy::Adopt)
            && !self.is_deleting()
        {
            add(Topic::AdoptsByTemplate);
        }
    }
}
