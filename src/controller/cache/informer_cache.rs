//! The stores together, and the questions that span them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::check_deadlines::CheckDeadlines;
use super::expectations::Expectations;
use super::gitops_objects::{GitOpsCache, GitOpsWatch};
use super::index_keys::{IndexKey, IndexedSpec};
use super::indexed_store::{ChangeKind, Store};
use super::object::{Connection, Object, Set, Webhook};
use super::secret_values::{ValueCache, ValueObject};
use super::watch_health::{ExtraWatches, WatchHealth};
use crate::api::{ClusterGitLabConnectionSpec, ConnectionRef, GitOpsKind, Kind, ProjectWebhookSetSpec, WebhookSpec};
use crate::controller::grants::{self, Grants, Permit};
use crate::controller::key::ObjectKey;
use crate::engine::{SyncError, sets};

type Labels = BTreeMap<String, String>;

#[derive(Default)]
pub struct Cache {
    pub connections: Store<Connection>,
    pub webhooks: Store<Webhook>,
    pub sets: Store<Set>,
    pub watch_health: WatchHealth,
    pub values: ValueCache,
    pub gitops: GitOpsCache,
    pub checks: CheckDeadlines,
    pub expectations: Expectations,
    namespace_labels: RwLock<BTreeMap<String, Labels>>,
    /// Of each cluster connection, as last seen. They outlive it, for deletions that go by remembered credentials.
    grants: RwLock<BTreeMap<ObjectKey, Grants>>,
    /// Objects whose passes were put off for lack of a watch.
    waiting: Mutex<BTreeSet<ObjectKey>>,
    /// Where the Secrets of cluster connections are.
    operator_namespace: String,
}

/// A type of object that has a store.
pub trait CachedSpec: IndexedSpec {
    fn store(cache: &Cache) -> &Store<Object<Self>>;
}

impl CachedSpec for ClusterGitLabConnectionSpec {
    fn store(cache: &Cache) -> &Store<Object<Self>> {
        &cache.connections
    }
}

impl CachedSpec for WebhookSpec {
    fn store(cache: &Cache) -> &Store<Object<Self>> {
        &cache.webhooks
    }
}

impl CachedSpec for ProjectWebhookSetSpec {
    fn store(cache: &Cache) -> &Store<Object<Self>> {
        &cache.sets
    }
}

/// The connections that a reference can mean, in order of preference.
pub fn candidates(namespace: &str, reference: &ConnectionRef) -> Vec<ObjectKey> {
    reference.kinds().map(|kind| ObjectKey::new(kind, namespace, &reference.name)).collect()
}

/// Taking in what the API server has said.
impl Cache {
    pub fn new(operator_namespace: &str) -> Self {
        Self { operator_namespace: operator_namespace.into(), ..Self::default() }
    }

    pub fn observe<Spec: CachedSpec>(&self, key: &ObjectKey, object: Object<Spec>, is_listed: bool) -> ChangeKind {
        self.update_store(key, |store| store.observe(key, object, is_listed))
    }

    pub fn refresh<Spec: CachedSpec>(&self, key: &ObjectKey, object: &Arc<Object<Spec>>) {
        self.update_store(key, |store| store.refresh(key, object));
    }

    /// Forgets an object that was gone at `version`, unless a later one is known. With no version, the watch has skipped
    /// its end, and with that perhaps the withdrawal of a grant.
    pub fn remove<Spec: CachedSpec>(&self, key: &ObjectKey, version: Option<u64>) {
        self.update_store(key, |store: &Store<Object<Spec>>| {
            if store.get(key).is_some_and(|cached| version.is_none() || cached.version() <= version) {
                store.remove(key);
            }
        });
        // It may have gone to another shard.
        self.expectations.forget(key);
        if version.is_none() {
            self.grants.write().remove(key);
        }
    }

    /// Whether that is a change.
    pub fn set_namespace_labels(&self, namespace: &str, labels: Option<Labels>) -> bool {
        let mut cached = self.namespace_labels.write();
        let old = match &labels {
            Some(labels) => cached.insert(namespace.into(), labels.clone()),
            None => cached.remove(namespace),
        };
        old != labels
    }

    /// Makes a change to one object, and brings along what is derived from it.
    fn update_store<Spec: CachedSpec, T>(&self, key: &ObjectKey, change: impl FnOnce(&Store<Object<Spec>>) -> T) -> T {
        let store = Spec::store(self);
        let old = store.get(key);
        let result = change(store);
        for (kind, reference) in old.iter().flat_map(|old| Spec::references(old)) {
            let source =
                ValueObject { kind, namespace: self.secrets_namespace(key).into(), name: reference.name.clone() };
            self.evict_unless_referenced(&source, &reference.key);
        }
        if key.kind == Kind::ClusterGitLabConnection
            && let Some(connection) = self.connections.get(key)
        {
            let spec = connection.spec.as_ref().map_err(Clone::clone);
            self.grants.write().insert(key.clone(), spec.and_then(|spec| grants::compile(&spec.grants)));
        }
        result
    }

    pub fn evict_unless_referenced(&self, source: &ValueObject, key: &str) {
        if self.readers(&IndexKey::ReadsKey(source.kind, &source.name, key), &source.namespace, 1).is_empty() {
            self.values.forget(source);
        }
    }
}

/// Questions.
impl Cache {
    /// Where an object's Secrets and ConfigMaps are.
    pub fn secrets_namespace<'a>(&'a self, key: &'a ObjectKey) -> &'a str {
        key.namespace_if_any().unwrap_or(&self.operator_namespace)
    }

    /// The connection that a reference means now.
    pub fn connection(&self, namespace: &str, reference: &ConnectionRef) -> Option<(ObjectKey, Arc<Connection>)> {
        candidates(namespace, reference).into_iter().find_map(|key| Some((key.clone(), self.connections.get(&key)?)))
    }

    /// Whether a connection of this namespace, or of the cluster, has this address.
    pub fn has_connection_to(&self, address: &str, namespace: &str) -> bool {
        [namespace, ""]
            .into_iter()
            .any(|scope| !self.connections.find(&IndexKey::HasAddress(address), Some(scope), 1).is_empty())
    }

    /// The connection that an object is, or refers to.
    pub fn connection_of(&self, key: &ObjectKey) -> Option<ObjectKey> {
        let reference = match key.kind {
            Kind::GitLabConnection | Kind::ClusterGitLabConnection => return Some(key.clone()),
            Kind::ProjectWebhookSet => self.sets.get(key)?.connection_ref(),
            Kind::ProjectWebhook | Kind::GroupWebhook | Kind::SystemWebhook => self.webhooks.get(key)?.connection_ref(),
        };
        self.connection(&key.namespace, &reference?).map(|(connection, _)| connection)
    }

    /// Whether the watches have shown all that a pass on this object reads. If not, it is among those that wait.
    pub fn request_watches_for(&self, key: &ObjectKey) -> bool {
        let prunes = |webhook: Arc<Webhook>| webhook.spec.as_ref().is_ok_and(|spec| spec.settings.prune_unmanaged);
        let needs = ExtraWatches {
            cluster_connection: self
                .connection_of(key)
                .is_some_and(|connection| connection.kind == Kind::ClusterGitLabConnection),
            prunes: self.webhooks.get(key).is_some_and(prunes),
        };
        let is_covered = self.watch_health.has_synced_for(key, needs);
        if !is_covered {
            self.waiting.lock().insert(key.clone());
        }
        // A feed's first answer wakes all its followers.
        is_covered && self.gitops_watch_of(key).is_none_or(|gitops_watch| self.gitops.ask(gitops_watch))
    }

    fn gitops_watch_of(&self, key: &ObjectKey) -> Option<GitOpsWatch> {
        let kind = match self.webhooks.get(key) {
            Some(webhook) => webhook.receivers().next().map(|_| GitOpsKind::Receiver),
            None => self.sets.get(key)?.gitops_kind(),
        };
        Some(GitOpsWatch { kind: kind?, namespace: key.namespace.to_string() })
    }

    /// The webhooks and Sets that need a feed.
    pub fn users_of_watch(&self, GitOpsWatch { kind, namespace }: &GitOpsWatch) -> Vec<ObjectKey> {
        let (index_key, namespace) = (IndexKey::NeedsGitOpsWatch(*kind), Some(&**namespace));
        [self.webhooks.find(&index_key, namespace, usize::MAX), self.sets.find(&index_key, namespace, usize::MAX)]
            .concat()
    }

    /// The objects to try again now that a watch has changed its state.
    pub fn take_waiting(&self) -> Vec<ObjectKey> {
        std::mem::take(&mut *self.waiting.lock()).into_iter().collect()
    }

    /// What an object may do through a connection, by the latest grants that were seen.
    pub fn permit(&self, connection: &ObjectKey, user: &ObjectKey, pruning: bool) -> Result<Permit, SyncError> {
        if connection.kind == Kind::GitLabConnection {
            return Ok(Permit::Unlimited);
        }
        let (grants, labels) = (self.grants.read(), self.namespace_labels.read());
        let grants = grants.get(connection).map_or(Ok(&[][..]), |grants| grants.as_deref()).map_err(Clone::clone)?;
        Permit::of(&connection.name, grants, user, labels.get(&*user.namespace), pruning)
    }

    /// Why a cluster connection's grants cannot be used, if they cannot.
    pub fn fault_in_grants(&self, connection: &ObjectKey) -> Option<SyncError> {
        self.grants.read().get(connection)?.as_ref().err().cloned()
    }

    /// The webhooks and Sets that may use a connection.
    pub fn users_of(&self, connection: &ObjectKey) -> Vec<ObjectKey> {
        let (index_key, namespace) = (IndexKey::UsesConnection(&connection.name), connection.namespace_if_any());
        [self.webhooks.find(&index_key, namespace, usize::MAX), self.sets.find(&index_key, namespace, usize::MAX)]
            .concat()
    }

    /// The connections and webhooks that name a Secret or ConfigMap.
    pub fn readers_of(&self, source: &ValueObject) -> Vec<ObjectKey> {
        self.readers(&IndexKey::Reads(source.kind, &source.name), &source.namespace, usize::MAX)
    }

    /// The keys that they name.
    pub fn referenced_keys(&self, source: &ValueObject) -> BTreeSet<String> {
        let mut named = BTreeSet::new();
        for reader in self.readers_of(source) {
            let (webhook, connection) = (self.webhooks.get(&reader), self.connections.get(&reader));
            let references = webhook
                .iter()
                .flat_map(|one| WebhookSpec::references(one))
                .chain(connection.iter().flat_map(|one| ClusterGitLabConnectionSpec::references(one)));
            let to_source = references.filter(|(kind, key)| *kind == source.kind && key.name == source.name);
            named.extend(to_source.map(|(_, reference)| reference.key.clone()));
        }
        named
    }

    /// The Set that controls a webhook, if this shard has it.
    pub fn owner_of(&self, key: &ObjectKey, webhook: &Webhook) -> Option<Arc<Set>> {
        let set = ObjectKey::new(Kind::ProjectWebhookSet, &key.namespace, &webhook.controller()?.name);
        self.sets.get(&set).filter(|set| set.owns(webhook))
    }

    /// The ProjectWebhooks that have the name of a child of this Set, whosever they are, by project ID.
    pub fn named_as_children_of(&self, set: &ObjectKey) -> BTreeMap<u64, Arc<Webhook>> {
        let by_id = |(key, webhook): (ObjectKey, Arc<Webhook>)| {
            let (set_name, id) = sets::parse_child_name(&key.name)?;
            (key.kind == Kind::ProjectWebhook && *set_name == *set.name).then_some((id, webhook))
        };
        self.webhooks
            .with_name_prefix(&set.namespace, &format!("{}-", set.name))
            .into_iter()
            .filter_map(by_id)
            .collect()
    }

    /// Those of them that it owns, and that are not being deleted.
    pub fn children_of(&self, key: &ObjectKey, set: &Set) -> BTreeMap<u64, Arc<Webhook>> {
        let mut children = self.named_as_children_of(key);
        children.retain(|_, child| set.owns(child) && !child.is_deleting());
        children
    }

    /// The keys of every kind in one namespace, or in all.
    pub fn keys(&self, namespace: Option<&str>) -> Vec<ObjectKey> {
        [self.connections.keys(namespace), self.sets.keys(namespace), self.webhooks.keys(namespace)].concat()
    }

    fn readers(&self, index_key: &IndexKey, namespace: &str, limit: usize) -> Vec<ObjectKey> {
        let mut readers = self.connections.find(index_key, Some(namespace), limit);
        if namespace == self.operator_namespace {
            readers.extend(self.connections.find(index_key, Some(""), limit));
        }
        readers.extend(self.webhooks.find(index_key, Some(namespace), limit));
        readers
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::controller::cache::from_json;

    #[test]
    fn grants_outlive_their_connection_only_if_its_deletion_was_seen() {
        for (gone_at, is_permitted) in [(Some(2), true), (None, false)] {
            let (cache, key) = (Cache::new("home"), ObjectKey::new(Kind::ClusterGitLabConnection, "", "default"));
            let spec = json!({"token": {"secretKeyRef": {"name": "a", "key": "a"}}, "grants": [{"namespaces": ["*"], "paths": ["**"]}]});
            cache.observe(
                &key,
                from_json::<ClusterGitLabConnectionSpec, _>(
                    json!({"metadata": {"resourceVersion": "1"}, "spec": spec}),
                ),
                true,
            );
            cache.remove::<ClusterGitLabConnectionSpec>(&key, gone_at);
            assert_eq!(
                cache.permit(&key, &ObjectKey::new(Kind::ProjectWebhook, "shop", "ci"), false).is_ok(),
                is_permitted
            );
        }
    }
}
