//! Watches: keeping the stores current, and triggering whatever a change concerns.

use std::collections::BTreeSet;
use std::fmt::Debug;

use futures::future::LocalBoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use kube::Resource;
use kube::api::ApiResource;
use kube::core::DynamicResourceScope;
use kube::runtime::watcher::{self, Event};
use serde::de::DeserializeOwned;
use tracing::warn;

use super::client::dynamic_api;
use super::enqueue::Enqueuer;
use super::gitops_watches;
use super::startup::Installation;
use super::watch_retry::watch_with_retry;
use crate::api::{ClusterGitLabConnectionSpec, Kind, ProjectWebhookSetSpec, WebhookSpec};
use crate::controller::cache::{
    Cache, CachedSpec, ChangeKind, Decoded, MetadataOnly, SyncState, ValueKind, ValueObject, WatchScope, core_resource,
};
use crate::controller::key::ObjectKey;

#[derive(Clone, Copy)]
pub struct Watches<'a> {
    pub installation: &'a Installation,
    pub cache: &'a Cache,
    pub enqueuer: Enqueuer<'a>,
}

type Watch<'a> = LocalBoxFuture<'a, ()>;

/// Where a watch looks, and whose work depends on it.
#[derive(Clone)]
struct WatchTarget<'a> {
    namespace: Option<&'a str>,
    selector: Option<&'a str>,
    scope: WatchScope,
}

impl<'a> Watches<'a> {
    /// It never ends.
    pub fn start(self) -> impl Future + 'a {
        let Installation { options, namespace: operator_namespace, serves_cluster_connections, .. } = self.installation;
        let (mut watches, namespaces) = (Vec::new(), options.watched_namespaces());
        for &namespace in &namespaces {
            let all = WatchTarget { namespace, selector: None, scope: WatchScope::of(namespace) };
            let shard = WatchTarget { selector: options.selector.as_deref(), ..all.clone() };
            watches.extend([
                self.objects::<ClusterGitLabConnectionSpec>(Kind::GitLabConnection, all.clone()),
                self.objects::<WebhookSpec>(Kind::ProjectWebhook, shard.clone()),
                self.objects::<WebhookSpec>(Kind::GroupWebhook, shard.clone()),
                self.objects::<WebhookSpec>(Kind::SystemWebhook, shard.clone()),
                self.objects::<ProjectWebhookSetSpec>(Kind::ProjectWebhookSet, shard),
            ]);
            watches.extend(self.secrets_and_config_maps(all));
        }
        if *serves_cluster_connections {
            let cluster = WatchTarget { namespace: None, selector: None, scope: WatchScope::Cluster };
            watches.push(self.objects::<ClusterGitLabConnectionSpec>(Kind::ClusterGitLabConnection, cluster.clone()));
            watches.push(self.namespaces(cluster.clone()));
            if !namespaces.contains(&None) && !namespaces.contains(&Some(operator_namespace)) {
                watches.extend(
                    self.secrets_and_config_maps(WatchTarget { namespace: Some(operator_namespace), ..cluster }),
                );
            }
        }
        watches.push(gitops_watches::run_on_demand(&self.installation.env, self.enqueuer).boxed_local());
        FuturesUnordered::from_iter(watches).count()
    }

    fn objects<Spec: CachedSpec>(self, kind: Kind, target: WatchTarget<'a>) -> Watch<'a> {
        let namespace = target.namespace;
        let mut unlisted = BTreeSet::new();
        let remove = move |key: &ObjectKey, version| {
            self.cache.remove::<Spec>(key, version);
            self.enqueuer.on_change(key, ChangeKind::Edit);
        };
        self.watch(kind.resource(), target, 1000, move |event: Event<Decoded<Spec>>| {
            let is_listed = matches!(event, Event::InitApply(_));
            match event {
                Event::Init => {
                    let watched = Spec::store(self.cache).keys(namespace);
                    unlisted = watched.into_iter().filter(|key| key.kind == kind).collect();
                }
                Event::InitApply(Decoded { metadata, object }) | Event::Apply(Decoded { metadata, object }) => {
                    let key = ObjectKey::of(kind, &metadata);
                    unlisted.remove(&key);
                    self.enqueuer.on_change(&key, self.cache.observe(&key, object, is_listed));
                }
                Event::Delete(Decoded { metadata, object }) => {
                    remove(&ObjectKey::of(kind, &metadata), object.version())
                }
                Event::InitDone => std::mem::take(&mut unlisted).iter().for_each(|key| remove(key, None)),
            }
        })
    }

    fn secrets_and_config_maps(self, target: WatchTarget<'a>) -> [Watch<'a>; 2] {
        let selected = WatchTarget { selector: self.installation.options.secret_selector.as_deref(), ..target.clone() };
        [self.value_objects(ValueKind::Secret, selected), self.value_objects(ValueKind::ConfigMap, target)]
    }

    /// Nothing from these watches is kept; they only say what to read again.
    fn value_objects(self, kind: ValueKind, target: WatchTarget<'a>) -> Watch<'a> {
        let namespace = target.namespace;
        let read_again = move |source: &ValueObject| {
            self.cache.values.forget(source);
            self.enqueuer.readers_of(source);
        };
        let is_watched = move |source: &&ValueObject| {
            source.kind == kind && namespace.is_none_or(|namespace| namespace == source.namespace)
        };
        // Small pages, since each object's metadata can carry 256 KiB of annotations.
        self.watch(core_resource(&kind.to_string()), target, 50, move |event| match event {
            Event::Apply(MetadataOnly { metadata }) | Event::Delete(MetadataOnly { metadata }) => {
                let (namespace, name) = (metadata.namespace.unwrap_or_default(), metadata.name.unwrap_or_default());
                read_again(&ValueObject { kind, namespace, name });
            }
            // The watch had a gap, so anything may have changed.
            Event::InitDone => self.cache.values.sources().iter().filter(is_watched).for_each(read_again),
            Event::Init | Event::InitApply(_) => {}
        })
    }

    fn namespaces(self, target: WatchTarget<'a>) -> Watch<'a> {
        self.watch(core_resource("Namespace"), target, 250, move |event| {
            let (name, labels) = match event {
                Event::InitApply(MetadataOnly { metadata }) | Event::Apply(MetadataOnly { metadata }) => {
                    (metadata.name, Some(metadata.labels.unwrap_or_default()))
                }
                Event::Delete(MetadataOnly { metadata }) => (metadata.name, None),
                Event::Init | Event::InitDone => return,
            };
            let name = name.unwrap_or_default();
            if self.cache.set_namespace_labels(&name, labels) {
                self.enqueuer.all(self.cache.keys(Some(&name)));
            }
        })
    }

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
        let (env, WatchTarget { namespace, selector, scope }) = (&self.installation.env, target);
        let api = dynamic_api::<K>(&env.api_server, &resource, namespace);
        let config = watcher::Config {
            label_selector: selector.map(Into::into),
            ..watcher::Config::default().page_size(page_size)
        };
        let (kind, mut sync_state) = (resource.kind, SyncState::Starting);
        self.cache.watch_health.set(&scope, &kind, sync_state);
        let watch = watch_with_retry(api, config, env.rng, move |event| {
            let now = match event {
                Ok(Event::InitDone) => {
                    handle(Event::InitDone);
                    SyncState::Current
                }
                Ok(event) => return handle(event),
                Err(error) => {
                    let now = sync_state.after_failure(error.is_forbidden_or_not_found());
                    if sync_state != SyncState::Refused {
                        warn!(kind, namespace, failure = %error, "cannot watch; trying again");
                    }
                    now
                }
            };
            let before = std::mem::replace(&mut sync_state, now);
            self.cache.watch_health.set(&scope, &kind, now);
            if before != now {
                self.enqueuer.all(self.cache.take_waiting());
            }
        });
        watch.boxed_local()
    }
}
