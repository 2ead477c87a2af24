//! Watches: keeping the stores current, and triggering whatever a change concerns.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{LocalBoxFuture, join_all};
use kube::Resource;
use kube::api::ApiResource;
use kube::core::DynamicResourceScope;
use kube::runtime::watcher::{self, Event};
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;
use tracing::warn;

use super::api::api;
use super::follow::follow;
use super::startup::Installation;
use crate::api::{self, Kind};
use crate::controller::conditions::Status;
use crate::controller::key::{Key, Task};
use crate::controller::known::{Holder, Known, News, Object, Source, Stamp, Stored, builtin};
use crate::controller::schedule::Triggers;
use crate::engine::sets;

/// A Set counts its children at most this often.
const RECOUNT_DELAY: Duration = Duration::from_millis(500);
/// Two operators that both think an object theirs must not answer each other at full speed.
const STATUS_DELAY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Watches<'a> {
    pub installation: &'a Installation,
    pub known: &'a Known,
    pub triggers: &'a Triggers<Task>,
}

type Watch<'a> = (LocalBoxFuture<'a, ()>, oneshot::Receiver<()>);

impl<'a> Watches<'a> {
    /// The watches, which never end, and a future that does once each has its first list.
    pub fn start(self) -> (impl Future + 'a, impl Future) {
        let options = &self.installation.options;
        let (mut watches, mut scopes, selector) = (Vec::new(), options.scopes(), options.selector.as_deref());
        for &scope in &scopes {
            watches.extend([
                self.objects::<api::ClusterGitLabConnectionSpec, api::ConnectionStatus>(
                    Kind::GitLabConnection,
                    scope,
                    None,
                ),
                self.objects::<api::WebhookSpec, api::WebhookStatus>(Kind::ProjectWebhook, scope, selector),
                self.objects::<api::WebhookSpec, api::WebhookStatus>(Kind::GroupWebhook, scope, selector),
                self.objects::<api::ProjectWebhookSetSpec, api::SetStatus>(Kind::ProjectWebhookSet, scope, selector),
            ]);
        }
        if self.installation.serves_cluster_connections {
            let kind = Kind::ClusterGitLabConnection;
            watches.push(self.objects::<api::ClusterGitLabConnectionSpec, api::ConnectionStatus>(kind, None, None));
            watches.push(self.namespaces());
            let home = Some(&*self.installation.namespace);
            if !scopes.contains(&None) && !scopes.contains(&home) {
                scopes.push(home);
            }
        }
        for scope in scopes {
            watches.push(self.data(Holder::Secret, scope, options.secret_selector.as_deref()));
            watches.push(self.data(Holder::ConfigMap, scope, None));
        }
        let (watches, listed): (Vec<_>, Vec<_>) = watches.into_iter().unzip();
        (join_all(watches), join_all(listed))
    }

    fn objects<Spec: 'static, S: Status + 'static>(
        self,
        kind: Kind,
        scope: Option<&'a str>,
        selector: Option<&str>,
    ) -> Watch<'a>
    where
        Object<Spec, S>: Stored + Clone + Debug + DeserializeOwned + Send,
    {
        let mut unlisted = BTreeSet::new();
        let remove = move |key: &Key, version| {
            self.known.remove::<Spec, S>(key, version);
            self.notify(key, News::Edit);
        };
        self.watch(kind.resource(), scope, selector, 1000, move |event: Event<Object<Spec, S>>| {
            let is_listed = matches!(event, Event::InitApply(_));
            match event {
                Event::Init => {
                    let watched = Object::<Spec, S>::store(self.known).keys(scope);
                    unlisted = watched.into_iter().filter(|key| key.kind == kind).collect();
                }
                Event::InitApply(object) | Event::Apply(object) => {
                    let key = Key::of(kind, &object.metadata);
                    unlisted.remove(&key);
                    self.notify(&key, self.known.observe(&key, &Arc::new(object), is_listed));
                }
                Event::Delete(object) => remove(&Key::of(kind, &object.metadata), object.version()),
                Event::InitDone => std::mem::take(&mut unlisted).iter().for_each(|key| remove(key, None)),
            }
        })
    }

    fn notify(self, key: &Key, news: News) {
        match news {
            News::Edit => self.trigger_with_users(key),
            News::Status => self.triggers.after(STATUS_DELAY, Task::Reconcile(key.clone())),
            News::Nothing => {}
        }
        if key.kind == Kind::ProjectWebhook
            && let Some((set, _)) = sets::parse_child_name(&key.name)
        {
            let set = Key::new(Kind::ProjectWebhookSet, &key.namespace, set);
            self.triggers.after(RECOUNT_DELAY, Task::Reconcile(set));
        }
    }

    fn trigger_with_users(self, key: &Key) {
        self.triggers.now(Task::Reconcile(key.clone()));
        if matches!(key.kind, Kind::GitLabConnection | Kind::ClusterGitLabConnection) {
            self.trigger_all(self.known.users_of(key));
        }
    }

    fn trigger_all(self, keys: Vec<Key>) {
        keys.into_iter().for_each(|key| self.triggers.now(Task::Reconcile(key)));
    }

    /// Nothing from these watches is kept; they only say what to read again.
    fn data(self, holder: Holder, scope: Option<&'a str>, selector: Option<&str>) -> Watch<'a> {
        let read_again = move |source: &Source| {
            self.known.values.forget(source);
            self.known.readers_of(source).iter().for_each(|reader| self.trigger_with_users(reader));
        };
        let is_watched =
            move |source: &&Source| source.holder == holder && scope.is_none_or(|scope| scope == source.namespace);
        // Small pages, since each object's metadata can carry 256 KiB of annotations.
        self.watch(builtin(&holder.to_string()), scope, selector, 50, move |event| match event {
            Event::Apply(Stamp { metadata }) | Event::Delete(Stamp { metadata }) => {
                let (namespace, name) = (metadata.namespace.unwrap_or_default(), metadata.name.unwrap_or_default());
                read_again(&Source { holder, namespace, name });
            }
            // The watch had a gap, so anything may have changed.
            Event::InitDone => self.known.values.sources().iter().filter(is_watched).for_each(read_again),
            Event::Init | Event::InitApply(_) => {}
        })
    }

    fn namespaces(self) -> Watch<'a> {
        self.watch(builtin("Namespace"), None, None, 250, move |event| {
            let (name, labels) = match event {
                Event::InitApply(Stamp { metadata }) | Event::Apply(Stamp { metadata }) => {
                    (metadata.name, Some(metadata.labels.unwrap_or_default()))
                }
                Event::Delete(Stamp { metadata }) => (metadata.name, None),
                Event::Init | Event::InitDone => return,
            };
            let name = name.unwrap_or_default();
            if self.known.set_namespace_labels(&name, labels) {
                self.trigger_all(self.known.keys(Some(&name)));
            }
        })
    }

    fn watch<K>(
        self,
        resource: ApiResource,
        scope: Option<&str>,
        selector: Option<&str>,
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
        let seams = &self.installation.seams;
        let config = watcher::Config {
            label_selector: selector.map(Into::into),
            ..watcher::Config::default().page_size(page_size)
        };
        let (api, (listed, first_list)) = (api::<K>(&seams.api_server, &resource, scope), oneshot::channel());
        let mut listed = Some(listed);
        let watch = follow(api, config, seams.chance, move |event| match event {
            Ok(event) => {
                let completes = matches!(event, Event::InitDone);
                handle(event);
                listed.take_if(|_| completes).map(|listed| listed.send(()));
            }
            Err(failure) => warn!(kind = resource.kind, %failure, "the watch broke; starting it again"),
        });
        (watch.boxed_local(), first_list)
    }
}
