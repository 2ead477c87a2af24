//! The whole informer cache: a store for each resource type, and the lookups that span several stores.
//!
//! [`Cache`] plays the part of controller-runtime's cache, or of a set of kube reflectors. The reflectors themselves
//! are not used, because their stores have no secondary indexes and do not take in the replies to the operator's own
//! writes. A new, empty cache is built each time that this replica becomes the leader.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::drift_check_deadlines::CheckDeadlines;
use super::expectations::Expectations;
use super::gitops_objects::{GitOpsCache, GitOpsWatch};
use super::index_keys::{IndexKey, IndexedSpec};
use super::indexed_store::{ChangeKind, SeenIn, Store};
use super::object::{Connection, Object, Set, Webhook};
use super::secret_values::{ValueCache, ValueObject};
use super::watch_health::{ExtraWatches, WatchHealth};
use crate::api::{ClusterGitLabConnectionSpec, ConnectionRef, GitOpsKind, Kind, ProjectWebhookSetSpec, WebhookSpec};
use crate::controller::connection_grants::{self, Grants, Permit};
use crate::controller::object_key_and_task::ObjectKey;
use crate::discovery;
use crate::engine::SyncError;

/// The key of a cluster-scoped object has the empty string as its namespace.
const CLUSTER_SCOPED: &str = "";

type Labels = BTreeMap<String, String>;

#[derive(Default)]
pub struct Cache {
    /// GitLabConnections and ClusterGitLabConnections share this store.
    pub connections: Store<Connection>,
    /// ProjectWebhooks, GroupWebhooks and SystemWebhooks share this store.
    pub webhooks: Store<Webhook>,
    pub sets: Store<Set>,
    pub watch_health: WatchHealth,
    pub values: ValueCache,
    pub gitops: GitOpsCache,
    pub checks: CheckDeadlines,
    pub expectations: Expectations,
    /// The labels of each namespace are kept because a ClusterGitLabConnection can grant its use to the namespaces that
    /// match a `namespaceSelector`.
    namespace_labels: RwLock<BTreeMap<String, Labels>>,
    /// This map holds the last seen `grants` of each ClusterGitLabConnection, which say which namespaces may use it for
    /// which GitLab paths. An entry outlives its connection, so that a webhook that is deleted later can still remove
    /// its hook with the credentials that it last used, within the same limits.
    grants: RwLock<BTreeMap<ObjectKey, Grants>>,
    /// The reconciles of these objects were deferred, because a watch that they rely on had not synced.
    deferred: Mutex<BTreeSet<ObjectKey>>,
    /// The operator's own namespace holds the Secrets and ConfigMaps of ClusterGitLabConnections.
    operator_namespace: String,
}

/// A `CachedSpec` is the spec of a resource type that has a store in the cache. It is the only bound that generic code
/// needs in order to watch, read and write objects of that type.
pub trait CachedSpec: IndexedSpec {
    fn store(cache: &Cache) -> &Store<Object<Self>>;
}

impl CachedSpec for ClusterGitLabConnectionSpec {
    fn store(cache: &Cache) -> &Store<Connection> {
        &cache.connections
    }
}

impl CachedSpec for WebhookSpec {
    fn store(cache: &Cache) -> &Store<Webhook> {
        &cache.webhooks
    }
}

impl CachedSpec for ProjectWebhookSetSpec {
    fn store(cache: &Cache) -> &Store<Set> {
        &cache.sets
    }
}

/// Returns the keys of the connections that a `connectionRef` in this namespace can mean, in order of preference.
pub fn candidate_connections(namespace: &str, reference: &ConnectionRef) -> Vec<ObjectKey> {
    reference.kinds().map(|kind| ObjectKey::new(kind, namespace, &reference.name)).collect()
}

/// These methods update the cache with what the API server has sent.
impl Cache {
    pub fn new(operator_namespace: &str) -> Self {
        Self { operator_namespace: operator_namespace.into(), ..Self::default() }
    }

    /// Stores an object that a watch has delivered, and returns what changed.
    pub fn observe<Spec: CachedSpec>(&self, key: &ObjectKey, object: Object<Spec>, seen_in: SeenIn) -> ChangeKind {
        self.update_store(key, |store| store.observe(key, object, seen_in))
    }

    /// Stores an object from the reply to one of the operator's own calls, unless the cache has a later version of it
    /// or does not have it at all.
    pub fn refresh<Spec: CachedSpec>(&self, key: &ObjectKey, object: &Arc<Object<Spec>>) {
        self.update_store(key, |store| store.refresh(key, object));
    }

    /// Removes an object that was found to be gone at resource version `version`, unless a later version is cached.
    ///
    /// `None` means that the watch missed the deletion, and the object was merely absent from a new list. A deleted
    /// ClusterGitLabConnection's `grants` are normally kept, so that its webhooks can still remove their hooks. With
    /// `None` they are dropped, because the watch may also have missed an edit that withdrew a namespace's access.
    pub fn remove<Spec: CachedSpec>(&self, key: &ObjectKey, version: Option<u64>) {
        self.update_store(key, |store: &Store<Object<Spec>>| {
            if store.get(key).is_some_and(|cached| version.is_none() || cached.version() <= version) {
                store.remove(key);
            }
        });
        // A Set's child also disappears from the watch when its labels stop matching this operator's `--selector`, and
        // another operator may then create its hook. So the record that this process has just created the child is
        // dropped. If the child came back, that record would wrongly imply that it cannot have a hook yet.
        self.expectations.forget(key);
        if version.is_none() {
            self.grants.write().remove(key);
        }
    }

    /// Stores a namespace's labels, or removes them for `None`, and returns whether they changed.
    pub fn set_namespace_labels(&self, namespace: &str, labels: Option<Labels>) -> bool {
        let mut cached = self.namespace_labels.write();
        let old = match &labels {
            Some(labels) => cached.insert(namespace.into(), labels.clone()),
            None => cached.remove(namespace),
        };
        old != labels
    }

    /// Applies `change` to the store of one object, and then updates what is derived from that object. Secret values
    /// that nothing refers to any more are evicted, and the access rules in a ClusterGitLabConnection's `grants` are
    /// compiled again.
    fn update_store<Spec: CachedSpec, T>(&self, key: &ObjectKey, change: impl FnOnce(&Store<Object<Spec>>) -> T) -> T {
        let store = Spec::store(self);
        let old = store.get(key);
        let result = change(store);
        if let Some(old) = &old {
            for (kind, reference) in Spec::references(old) {
                let namespace = self.secrets_namespace(key).into();
                let source = ValueObject { kind, namespace, name: reference.name.clone() };
                self.evict_unless_referenced(&source, &reference.key);
            }
        }
        if key.kind == Kind::ClusterGitLabConnection
            && let Some(connection) = self.connections.get(key)
        {
            let compiled = match &connection.spec {
                Ok(spec) => connection_grants::compile(&spec.grants),
                Err(error) => Err(error.clone()),
            };
            self.grants.write().insert(key.clone(), compiled);
        }
        result
    }

    /// Evicts the cached value under a data key if no object refers to it any more, and the whole entry of its Secret
    /// or ConfigMap if no object refers to any of its keys.
    pub fn evict_unless_referenced(&self, source: &ValueObject, key: &str) {
        let has_reader = |index_key: IndexKey| !self.readers(&index_key, &source.namespace, 1).is_empty();
        if has_reader(IndexKey::ReadsKey(source.kind, &source.name, key)) {
            return;
        }
        if !has_reader(IndexKey::Reads(source.kind, &source.name)) {
            self.values.forget(source);
        } else if let Some(cached) = self.values.get(source) {
            cached.forget_key(key);
        }
    }
}

/// These methods hold an object's reconciles back until the watches that it relies on have synced. They take the place
/// of client-go's `WaitForCacheSync`, which would make all objects wait for all watches.
impl Cache {
    /// Returns true if the cache holds all that a reconcile of this object reads. Otherwise it defers the object, which
    /// is enqueued again when the missing watch has a result, and returns false. If the object needs a watch on Argo CD
    /// or Flux objects, that is started here.
    pub fn proceed_or_defer(&self, key: &ObjectKey) -> bool {
        if !self.has_synced_for(key) {
            self.deferred.lock().insert(key.clone());
            return false;
        }
        let Some(gitops_watch) = self.gitops_watch_of(key) else { return true };
        // The object need not be remembered for a later retry, because a watch on Argo CD or Flux objects enqueues all
        // the objects that need it when its first list completes or fails.
        self.gitops.request_watch(&gitops_watch);
        self.gitops.has_first_result(&gitops_watch)
    }

    /// Removes and returns the objects in one namespace, or in all for `None`, whose reconciles were deferred because a
    /// watch had not synced. They are to be tried again whenever a watch that can affect them changes its state.
    pub fn take_deferred(&self, namespace: Option<&str>) -> Vec<ObjectKey> {
        let mut deferred = self.deferred.lock();
        let Some(namespace) = namespace else { return Vec::from_iter(std::mem::take(&mut *deferred)) };
        let from_first = deferred.range(ObjectKey::range_start(namespace, "")..);
        let taken = Vec::from_iter(from_first.take_while(|key| *key.namespace == *namespace).cloned());
        for key in &taken {
            deferred.remove(key);
        }
        taken
    }

    /// Returns whether the watches that an object relies on have synced, leaving aside those on Argo CD and Flux
    /// objects.
    fn has_synced_for(&self, key: &ObjectKey) -> bool {
        let is_cluster_connection = |connection: ObjectKey| connection.kind == Kind::ClusterGitLabConnection;
        let prunes = |webhook: Arc<Webhook>| webhook.spec.as_ref().is_ok_and(|spec| spec.settings.prune_unmanaged);
        let extra = ExtraWatches {
            cluster_connection: self.connection_of(key).is_some_and(is_cluster_connection),
            all_namespaces: self.webhooks.get(key).is_some_and(prunes),
        };
        self.watch_health.has_synced_for(key, extra)
    }

    /// Returns the watch on Argo CD or Flux objects that a webhook or a Set needs, if it needs one.
    fn gitops_watch_of(&self, key: &ObjectKey) -> Option<GitOpsWatch> {
        let kind = match self.webhooks.get(key) {
            Some(webhook) if webhook.receivers().next().is_some() => GitOpsKind::Receiver,
            Some(_) => return None,
            None => self.sets.get(key)?.gitops_kind()?,
        };
        Some(GitOpsWatch { kind, namespace: key.namespace.to_string() })
    }
}

/// These methods only look things up, and leave the cache unchanged.
impl Cache {
    /// Returns the namespace of the Secrets and ConfigMaps that an object refers to. That is the object's own
    /// namespace, or the operator's for a ClusterGitLabConnection.
    pub fn secrets_namespace<'a>(&'a self, key: &'a ObjectKey) -> &'a str {
        key.namespace_if_any().unwrap_or(&self.operator_namespace)
    }

    /// Returns the existing connection that a `connectionRef` names. If the reference gives no kind, a GitLabConnection
    /// in `namespace` is preferred to a ClusterGitLabConnection.
    pub fn connection(&self, namespace: &str, reference: &ConnectionRef) -> Option<(ObjectKey, Arc<Connection>)> {
        candidate_connections(namespace, reference).into_iter().find_map(|key| {
            let connection = self.connections.get(&key)?;
            Some((key, connection))
        })
    }

    /// Returns whether a GitLabConnection in this namespace, or any ClusterGitLabConnection, has this GitLab address.
    pub fn has_connection_to(&self, address: &str, namespace: &str) -> bool {
        let index_key = IndexKey::HasAddress(address);
        let has_one_in = |namespace| !self.connections.find(&index_key, Some(namespace), 1).is_empty();
        has_one_in(namespace) || has_one_in(CLUSTER_SCOPED)
    }

    /// Returns the key of the connection that a webhook or a Set refers to, if that connection exists. For a
    /// connection, it returns the connection's own key.
    pub fn connection_of(&self, key: &ObjectKey) -> Option<ObjectKey> {
        let reference = match key.kind {
            Kind::GitLabConnection | Kind::ClusterGitLabConnection => return Some(key.clone()),
            Kind::ProjectWebhookSet => self.sets.get(key)?.connection_ref()?,
            Kind::ProjectWebhook | Kind::GroupWebhook | Kind::SystemWebhook => {
                self.webhooks.get(key)?.connection_ref()?
            }
        };
        self.connection(&key.namespace, &reference).map(|(connection, _)| connection)
    }

    /// Returns the webhooks and Sets that need a watch on Argo CD or Flux objects.
    pub fn users_of_watch(&self, GitOpsWatch { kind, namespace }: &GitOpsWatch) -> Vec<ObjectKey> {
        self.find_webhooks_and_sets(&IndexKey::NeedsGitOpsWatch(*kind), Some(namespace))
    }

    /// Returns which GitLab projects and groups the object `user` may touch through a connection. A namespace's own
    /// GitLabConnection sets no limit, while a ClusterGitLabConnection allows only what its last seen `grants` give to
    /// that object's namespace. Set `pruning` if the object deletes unmanaged hooks, so that only grants with
    /// `allowPrune` count.
    pub fn permit(&self, connection: &ObjectKey, user: &ObjectKey, pruning: bool) -> Result<Permit, SyncError> {
        if connection.kind == Kind::GitLabConnection {
            return Ok(Permit::Unlimited);
        }
        let all_grants = self.grants.read();
        let namespace_labels = self.namespace_labels.read();
        let grants = match all_grants.get(connection) {
            Some(Ok(grants)) => grants.as_slice(),
            Some(Err(error)) => return Err(error.clone()),
            None => &[],
        };
        Permit::of(&connection.name, grants, user, namespace_labels.get(&*user.namespace), pruning)
    }

    /// Returns the error that makes the access rules in a ClusterGitLabConnection's `grants` unusable, such as an
    /// invalid glob, if there is one.
    pub fn grants_error(&self, connection: &ObjectKey) -> Option<SyncError> {
        self.grants.read().get(connection)?.as_ref().err().cloned()
    }

    /// Returns the webhooks and Sets that may use a connection. They are matched by the connection's name, so some may
    /// in fact use a connection of the other kind with the same name.
    pub fn users_of(&self, connection: &ObjectKey) -> Vec<ObjectKey> {
        self.find_webhooks_and_sets(&IndexKey::UsesConnection(&connection.name), connection.namespace_if_any())
    }

    /// Returns the connections and webhooks that refer to a Secret or ConfigMap.
    pub fn readers_of(&self, source: &ValueObject) -> Vec<ObjectKey> {
        self.readers(&IndexKey::Reads(source.kind, &source.name), &source.namespace, usize::MAX)
    }

    /// Returns the data keys of a Secret or ConfigMap that some connection or webhook refers to.
    pub fn referenced_keys(&self, source: &ValueObject) -> BTreeSet<String> {
        let mut data_keys = BTreeSet::new();
        for reader in self.readers_of(source) {
            let webhook = self.webhooks.get(&reader);
            let connection = self.connections.get(&reader);
            let references = match (&webhook, &connection) {
                (Some(webhook), _) => WebhookSpec::references(webhook),
                (None, Some(connection)) => ClusterGitLabConnectionSpec::references(connection),
                (None, None) => continue,
            };
            for (kind, reference) in references {
                if kind == source.kind && reference.name == source.name {
                    data_keys.insert(reference.key.clone());
                }
            }
        }
        data_keys
    }

    /// Returns the Set that controls a webhook, if that Set is cached. One that `--selector` leaves out is not.
    pub fn owner_of(&self, key: &ObjectKey, webhook: &Webhook) -> Option<Arc<Set>> {
        let set = ObjectKey::new(Kind::ProjectWebhookSet, &key.namespace, &webhook.controller()?.name);
        self.sets.get(&set).filter(|set| set.owns(webhook))
    }

    /// Returns the ProjectWebhooks that are named like children of a Set, as `<set>-<project ID>`, whether or not the
    /// Set owns them. The map's key is the project ID in the name.
    pub fn named_as_children_of(&self, set: &ObjectKey) -> BTreeMap<u64, Arc<Webhook>> {
        let by_project_id = |(key, webhook): (ObjectKey, Arc<Webhook>)| {
            let (set_name, project_id) = discovery::parse_child_name(&key.name)?;
            let has_child_name = key.kind == Kind::ProjectWebhook && *set_name == *set.name;
            has_child_name.then_some((project_id, webhook))
        };
        let with_prefix = self.webhooks.with_name_prefix(&set.namespace, &format!("{}-", set.name));
        with_prefix.into_iter().filter_map(by_project_id).collect()
    }

    /// Returns the children that a Set owns and that are not being deleted, by project ID.
    pub fn children_of(&self, key: &ObjectKey, set: &Set) -> BTreeMap<u64, Arc<Webhook>> {
        let mut children = self.named_as_children_of(key);
        children.retain(|_, child| set.owns(child) && !child.is_deleting());
        children
    }

    /// Returns the keys of all connections, Sets and webhooks in one namespace, or in all namespaces for `None`.
    pub fn keys(&self, namespace: Option<&str>) -> Vec<ObjectKey> {
        [self.connections.keys(namespace), self.sets.keys(namespace), self.webhooks.keys(namespace)].concat()
    }

    fn find_webhooks_and_sets(&self, index_key: &IndexKey, namespace: Option<&str>) -> Vec<ObjectKey> {
        let webhooks = self.webhooks.find(index_key, namespace, usize::MAX);
        let sets = self.sets.find(index_key, namespace, usize::MAX);
        [webhooks, sets].concat()
    }

    /// Returns the connections and webhooks that are indexed under `index_key` and take their Secrets and ConfigMaps
    /// from `namespace`. It returns up to `limit` each of GitLabConnections, ClusterGitLabConnections and webhooks.
    fn readers(&self, index_key: &IndexKey, namespace: &str, limit: usize) -> Vec<ObjectKey> {
        let mut readers = self.connections.find(index_key, Some(namespace), limit);
        if namespace == self.operator_namespace {
            readers.extend(self.connections.find(index_key, Some(CLUSTER_SCOPED), limit));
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

    /// Caches a ClusterGitLabConnection that lets every namespace touch every project, removes it, and returns whether
    /// a webhook still has that permission.
    fn is_permitted_after_removal(deleted_at_version: Option<u64>) -> bool {
        let cache = Cache::new("home");
        let key = ObjectKey::new(Kind::ClusterGitLabConnection, "", "default");
        let spec = json!({
            "token": {"secretKeyRef": {"name": "a", "key": "a"}},
            "grants": [{"namespaces": ["*"], "paths": ["**"]}],
        });
        let connection: Connection = from_json(json!({"metadata": {"resourceVersion": "1"}, "spec": spec}));
        cache.observe(&key, connection, SeenIn::List);
        cache.remove::<ClusterGitLabConnectionSpec>(&key, deleted_at_version);
        cache.permit(&key, &ObjectKey::new(Kind::ProjectWebhook, "shop", "ci"), false).is_ok()
    }

    #[test]
    fn grants_outlive_their_connection_only_if_its_deletion_was_seen() {
        assert!(is_permitted_after_removal(Some(2)));
        assert!(!is_permitted_after_removal(None));
    }
}
