//! The watches that keep the cache current and enqueue the objects that each change affects. They cover glhook's own
//! resources, Secrets, ConfigMaps and Namespaces.
//!
//! Each watch is a client-go informer's reflector and event handler in one. kube's `reflector` is not used, because it
//! can fill only kube's own store, and that store has no secondary indexes.

use std::collections::BTreeSet;
use std::fmt::Debug;

use futures::future::LocalBoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;
use kube::Resource;
use kube::api::{ApiResource, ListParams};
use kube::core::DynamicResourceScope;
use kube::runtime::watcher::Event;
use serde::de::DeserializeOwned;
use tracing::warn;

use super::client::dynamic_api;
use super::enqueue::Enqueuer;
use super::gitops_watches;
use super::startup::Installation;
use super::watch_retry::watch_with_retry;
use crate::api::{ClusterGitLabConnectionSpec, Kind, ProjectWebhookSetSpec, WebhookSpec};
use crate::controller::cache::{
    Cache, CachedSpec, ChangeKind, Decoded, MetadataOnly, SeenIn, SourceVersion, SyncState, ValueKind, ValueObject,
    WatchScope, core_resource,
};
use crate::controller::object_key_and_task::ObjectKey;

const OBJECT_PAGE_SIZE: u32 = 1000;
/// Secrets and ConfigMaps are listed in small pages, since the API server loads each one whole to send its metadata.
const SECRET_PAGE_SIZE: u32 = 50;
const NAMESPACE_PAGE_SIZE: u32 = 250;

#[derive(Clone, Copy)]
pub struct Watches<'a> {
    pub installation: &'a Installation,
    pub cache: &'a Cache,
    pub enqueuer: Enqueuer<'a>,
}

/// A `Watch` is a future that runs one watch, and never completes.
type Watch<'a> = LocalBoxFuture<'a, ()>;

/// A `WatchTarget` says which objects a watch covers, and with which group of watches its health is tracked.
#[derive(Clone)]
struct WatchTarget<'a> {
    /// The namespace is `None` for a watch on all namespaces, or on a cluster-scoped kind.
    namespace: Option<&'a str>,
    selector: Option<&'a str>,
    scope: WatchScope,
}

impl<'a> Watches<'a> {
    /// Returns a future that runs all the watches, and never completes. Each watch is already recorded as starting when
    /// this function returns, so no reconcile can run ahead of the first lists.
    pub fn start(self) -> impl Future + 'a {
        let mut watches = Vec::new();
        for namespace in self.installation.options.watched_namespaces() {
            watches.extend(self.namespace_scope_watches(namespace));
        }
        if self.installation.serves_cluster_connections {
            watches.extend(self.cluster_scope_watches());
        }
        watches.push(gitops_watches::run_on_demand(&self.installation.env, self.enqueuer).boxed_local());
        FuturesUnordered::from_iter(watches).count()
    }

    /// Returns the watches on one namespace, or on all for `None`. `--selector` applies only to webhooks and Sets,
    /// because operators that divide those among themselves by label all use the same connections.
    fn namespace_scope_watches(self, namespace: Option<&'a str>) -> Vec<Watch<'a>> {
        let all = WatchTarget { namespace, selector: None, scope: WatchScope::of(namespace) };
        let shard = WatchTarget { selector: self.installation.options.selector.as_deref(), ..all.clone() };
        let mut watches = vec![
            self.objects::<ClusterGitLabConnectionSpec>(Kind::GitLabConnection, all.clone()),
            self.objects::<WebhookSpec>(Kind::ProjectWebhook, shard.clone()),
            self.objects::<WebhookSpec>(Kind::GroupWebhook, shard.clone()),
            self.objects::<WebhookSpec>(Kind::SystemWebhook, shard.clone()),
            self.objects::<ProjectWebhookSetSpec>(Kind::ProjectWebhookSet, shard),
        ];
        watches.extend(self.secrets_and_config_maps(all));
        watches
    }

    /// Returns the watches that ClusterGitLabConnections need. Those are on the connections themselves, on Namespaces,
    /// and on the Secrets and ConfigMaps of the operator's namespace unless that namespace is watched anyway.
    fn cluster_scope_watches(self) -> Vec<Watch<'a>> {
        let Installation { options, namespace: operator_namespace, .. } = self.installation;
        let cluster = WatchTarget { namespace: None, selector: None, scope: WatchScope::Cluster };
        let mut watches = vec![
            self.objects::<ClusterGitLabConnectionSpec>(Kind::ClusterGitLabConnection, cluster.clone()),
            self.namespaces(cluster.clone()),
        ];
        let watched = options.watched_namespaces();
        let is_operator_namespace_watched = watched.contains(&None) || watched.contains(&Some(operator_namespace));
        if !is_operator_namespace_watched {
            let target = WatchTarget { namespace: Some(operator_namespace), ..cluster };
            watches.extend(self.secrets_and_config_maps(target));
        }
        watches
    }

    /// Watches one of glhook's own kinds, stores its objects in the cache, and enqueues those that each change affects.
    fn objects<Spec: CachedSpec>(self, kind: Kind, target: WatchTarget<'a>) -> Watch<'a> {
        let namespace = target.namespace;
        // During a list, this set holds the cached objects that the list has not shown yet. Those that are left at the
        // end were deleted while the watch was down.
        let mut unlisted = BTreeSet::new();
        let store = move |key: &ObjectKey, object, seen_in| {
            let change = self.cache.observe::<Spec>(key, object, seen_in);
            self.enqueuer.on_change(key, change);
        };
        let remove = move |key: &ObjectKey, version| {
            self.cache.remove::<Spec>(key, version);
            self.enqueuer.on_change(key, ChangeKind::Edit);
        };
        self.watch(kind.resource(), target, OBJECT_PAGE_SIZE, move |event: Event<Decoded<Spec>>| match event {
            Event::Init => {
                let cached = Spec::store(self.cache).keys(namespace);
                unlisted = cached.into_iter().filter(|key| key.kind == kind).collect();
            }
            Event::InitApply(Decoded { metadata, object }) => {
                let key = ObjectKey::of(kind, &metadata);
                unlisted.remove(&key);
                store(&key, object, SeenIn::List);
            }
            Event::InitDone => {
                for key in std::mem::take(&mut unlisted) {
                    remove(&key, None);
                }
            }
            Event::Apply(Decoded { metadata, object }) => {
                store(&ObjectKey::of(kind, &metadata), object, SeenIn::WatchEvent)
            }
            Event::Delete(Decoded { metadata, object }) => remove(&ObjectKey::of(kind, &metadata), object.version()),
        })
    }

    fn secrets_and_config_maps(self, target: WatchTarget<'a>) -> [Watch<'a>; 2] {
        let selected = WatchTarget { selector: self.installation.options.secret_selector.as_deref(), ..target.clone() };
        [self.value_objects(ValueKind::Secret, selected), self.value_objects(ValueKind::ConfigMap, target)]
    }

    /// Watches the metadata of Secrets or of ConfigMaps. Nothing from this watch is stored: an event only evicts that
    /// object's cached values, and enqueues the objects that refer to it.
    fn value_objects(self, kind: ValueKind, target: WatchTarget<'a>) -> Watch<'a> {
        let namespace = target.namespace;
        let invalidate = move |source: &ValueObject| {
            self.cache.values.forget(source);
            self.enqueuer.readers_of(source);
        };
        let source_of = move |metadata: ObjectMeta| ValueObject {
            kind,
            namespace: metadata.namespace.unwrap_or_default(),
            name: metadata.name.unwrap_or_default(),
        };
        // A new list means that the watch may have missed events, so each cached version is compared with the listed
        // one. During a list, this set holds the cached objects that the list has shown.
        let mut listed = BTreeSet::new();
        self.watch(core_resource(&kind.to_string()), target, SECRET_PAGE_SIZE, move |event| match event {
            Event::Apply(MetadataOnly { metadata }) | Event::Delete(MetadataOnly { metadata }) => {
                invalidate(&source_of(metadata));
            }
            Event::Init => listed.clear(),
            Event::InitApply(MetadataOnly { metadata }) => {
                let version = SourceVersion::of(&metadata);
                let source = source_of(metadata);
                let Some(cached) = self.cache.values.get(&source) else { return };
                if !cached.is_only_from(version) {
                    invalidate(&source);
                }
                listed.insert(source);
            }
            Event::InitDone => {
                for (source, cached) in self.cache.values.entries(kind, namespace) {
                    if !listed.contains(&source) && !cached.is_only_from(SourceVersion::Absent) {
                        invalidate(&source);
                    }
                }
                listed.clear();
            }
        })
    }

    /// Watches the labels of Namespaces. A change enqueues every object in that namespace, since a
    /// ClusterGitLabConnection can go by those labels to decide what the namespace may do in GitLab.
    fn namespaces(self, target: WatchTarget<'a>) -> Watch<'a> {
        let update = move |name: Option<String>, labels| {
            let name = name.unwrap_or_default();
            let has_changed = self.cache.set_namespace_labels(&name, labels);
            if has_changed {
                self.enqueuer.all(self.cache.keys(Some(&name)));
            }
        };
        self.watch(core_resource("Namespace"), target, NAMESPACE_PAGE_SIZE, move |event| match event {
            Event::InitApply(MetadataOnly { metadata }) | Event::Apply(MetadataOnly { metadata }) => {
                update(metadata.name, Some(metadata.labels.unwrap_or_default()));
            }
            Event::Delete(MetadataOnly { metadata }) => update(metadata.name, None),
            Event::Init | Event::InitDone => {}
        })
    }

    /// Builds a watch that passes its events to `handle`, and records its own health in the cache. Whenever that health
    /// changes, the reconciles that were deferred because some watch had not synced are enqueued again.
    fn watch<K>(
        self,
        resource: ApiResource,
        target: WatchTarget<'a>,
        page_size: u32,
        mut handle: impl FnMut(Event<K>) + 'a,
    ) -> Watch<'a>
    where
        K: Resource<DynamicType = ApiResource, Scope = DynamicResourceScope>
            + Clone
            + Debug
            + DeserializeOwned
            + Send
            + 'static,
    {
        let env = &self.installation.env;
        let WatchTarget { namespace, selector, scope } = target;
        let api = dynamic_api::<K>(&env.api_server, &resource, namespace);
        let params = ListParams { label_selector: selector.map(Into::into), ..ListParams::default().limit(page_size) };
        let kind = resource.kind;
        let mut sync_state = SyncState::Starting;
        self.cache.watch_health.set(&scope, &kind, sync_state);
        let watch = watch_with_retry(api, params, env.rng, move |event| {
            let new_state = match event {
                Ok(Event::InitDone) => {
                    handle(Event::InitDone);
                    SyncState::Current
                }
                Ok(event) => {
                    handle(event);
                    return;
                }
                Err(error) => {
                    // A watch that the API server refuses can stay so for ever, so only its first error is logged.
                    if sync_state != SyncState::Refused {
                        warn!(kind, namespace, failure = %error, "cannot watch; trying again");
                    }
                    sync_state.after_failure(error.is_forbidden_or_not_found())
                }
            };
            if new_state != sync_state {
                sync_state = new_state;
                let affected_namespace = self.cache.watch_health.set(&scope, &kind, sync_state);
                self.enqueuer.all(self.cache.take_deferred(affected_namespace));
            }
        });
        watch.boxed_local()
    }
}
