//! Watches: keeping the stores current, and triggering whatever a change concerns.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use kube::Resource;
use kube::api::{ApiResource, ObjectMeta};
use kube::core::DynamicResourceScope;
use kube::runtime::watcher::{self, Event};
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;
use tracing::warn;

use super::conditions::Status;
use super::context::Context;
use super::object::{Key, Object, Stamp, Store, builtin};
use super::pace::{backoff, digest};
use super::queue::Task;
use super::references::{Holder, Source};
use super::set;
use crate::api::Kind;

/// A Set counts its children at most this often.
const RECOUNT_DELAY: Duration = Duration::from_millis(500);

/// Returns once every watch has its first list.
pub fn start(
    context: &Arc<Context>,
    tasks: &mut FuturesUnordered<BoxFuture<'static, ()>>,
) -> impl Future<Output = ()> + use<> {
    let (options, installation) = (context.options(), &context.installation);
    let mut watches = Watches { context, tasks, listed: Vec::new() };
    let mut scopes = options.scopes();
    for &scope in &scopes {
        watches.objects(Kind::GitLabConnection, scope, &None, |context| &context.connections);
        for kind in [Kind::ProjectWebhook, Kind::GroupWebhook] {
            watches.objects(kind, scope, &options.selector, |context| &context.webhooks);
        }
        watches.objects(Kind::ProjectWebhookSet, scope, &options.selector, |context| &context.sets);
    }
    if installation.serves_cluster_connections {
        watches.objects(Kind::ClusterGitLabConnection, None, &None, |context| &context.connections);
        watches.namespaces();
        if scopes != [None] && !scopes.contains(&Some(&installation.namespace)) {
            scopes.push(Some(&installation.namespace));
        }
    }
    for scope in scopes {
        watches.data(Holder::Secret, scope, &options.secret_selector);
        watches.data(Holder::ConfigMap, scope, &None);
    }
    futures::future::join_all(watches.listed).map(drop)
}

/// All of an object that can give a pass something to do.
fn summary<S, T: Status>(object: &Object<S, T>) -> u64 {
    let metadata = &object.metadata;
    let lacks_status = object.status.conditions().is_empty();
    digest((
        &metadata.uid,
        metadata.generation,
        &metadata.annotations,
        &metadata.finalizers,
        object.is_deleting(),
        lacks_status,
    ))
}

fn notify(context: &Context, key: &Key, metadata: &ObjectMeta, is_news: bool) {
    if is_news {
        context.trigger(Task::Reconcile(key.clone()));
        context.trigger_dependents(&Source::Connection(key.clone()));
    }
    if let Some(owner) = set::owner_of(metadata) {
        let set = Key::new(Kind::ProjectWebhookSet, &key.namespace, &owner.name);
        context.trigger_after(Task::Reconcile(set), RECOUNT_DELAY);
    }
}

struct Watches<'a> {
    context: &'a Arc<Context>,
    tasks: &'a mut FuturesUnordered<BoxFuture<'static, ()>>,
    listed: Vec<oneshot::Receiver<()>>,
}

impl Watches<'_> {
    fn objects<S: 'static, T: Status + 'static>(
        &mut self,
        kind: Kind,
        scope: Option<&str>,
        selector: &Option<String>,
        store: fn(&Context) -> &Store<Object<S, T>>,
    ) where
        Object<S, T>: Clone + Debug + DeserializeOwned + Send + Sync + 'static,
    {
        let (namespace, mut unlisted) = (scope.map(str::to_owned), BTreeSet::new());
        self.watch(&kind.resource(), scope, selector, 1000, move |context, event: Event<Object<S, T>>| {
            let (store, listed) = (store(context), matches!(event, Event::InitApply(_)));
            let remove =
                |key: &Key| store.remove(key).into_iter().for_each(|gone| notify(context, key, &gone.metadata, true));
            match event {
                Event::Init => {
                    let watched = store
                        .select(|key, _| key.kind == kind && namespace.as_deref().is_none_or(|n| n == &*key.namespace));
                    unlisted = watched.into_iter().map(|(key, _)| key).collect();
                }
                Event::InitApply(object) | Event::Apply(object) => {
                    let (key, object) = (Key::of(kind, &object.metadata), Arc::new(object));
                    unlisted.remove(&key);
                    let is_news = store.observe(key.clone(), &object, listed, summary(&object));
                    notify(context, &key, &object.metadata, is_news);
                }
                Event::Delete(object) => remove(&Key::of(kind, &object.metadata)),
                Event::InitDone => std::mem::take(&mut unlisted).iter().for_each(remove),
            }
        });
    }

    /// Nothing from these watches is kept; they only say what to read again.
    fn data(&mut self, holder: Holder, scope: Option<&str>, selector: &Option<String>) {
        let watched = scope.map(str::to_owned);
        // Small pages, since each object's metadata can carry 256 KiB of annotations.
        self.watch(&builtin(&holder.to_string()), scope, selector, 50, move |context, event| match event {
            Event::Apply(Stamp { metadata }) | Event::Delete(Stamp { metadata }) => {
                let (namespace, name) = (metadata.namespace.unwrap_or_default(), metadata.name.unwrap_or_default());
                context.trigger_dependents(&Source::Data { holder, namespace, name });
            }
            // The watch had a gap, so anything may have changed.
            Event::InitDone => {
                let in_scope = |source: &&Source| {
                    matches!(source, Source::Data { holder: of, namespace, .. }
                        if *of == holder && watched.as_ref().is_none_or(|watched| watched == namespace))
                };
                context
                    .references
                    .sources()
                    .iter()
                    .filter(in_scope)
                    .for_each(|source| context.trigger_dependents(source));
            }
            Event::Init | Event::InitApply(_) => {}
        });
    }

    fn namespaces(&mut self) {
        self.watch(&builtin("Namespace"), None, &None, 250, |context, event| match event {
            Event::InitApply(Stamp { metadata }) | Event::Apply(Stamp { metadata }) => {
                let (name, labels) = (metadata.name.unwrap_or_default(), metadata.labels.unwrap_or_default());
                if context.namespace_labels.write().insert(name.clone(), labels.clone()) != Some(labels) {
                    context.trigger_dependents(&Source::NamespaceLabels(name));
                }
            }
            Event::Delete(Stamp { metadata }) => {
                drop(context.namespace_labels.write().remove(&metadata.name.unwrap_or_default()))
            }
            Event::Init | Event::InitDone => {}
        });
    }

    fn watch<K>(
        &mut self,
        resource: &ApiResource,
        scope: Option<&str>,
        selector: &Option<String>,
        page_size: u32,
        mut handle: impl FnMut(&Context, Event<K>) + Send + 'static,
    ) where
        K: Resource<DynamicType = ApiResource, Scope = DynamicResourceScope>
            + Clone
            + Debug
            + DeserializeOwned
            + Send
            + 'static,
    {
        let config =
            watcher::Config { label_selector: selector.clone(), ..watcher::Config::default().page_size(page_size) };
        let events = watcher::watcher(self.context.cluster.api::<K>(resource, scope), config);
        let (context, kind, (listed, first_list)) = (self.context.clone(), resource.kind.clone(), oneshot::channel());
        self.listed.push(first_list);
        self.tasks.push(Box::pin(async move {
            let (mut events, mut listed, mut failures) = (pin!(events), Some(listed), 0);
            while let Some(event) = events.next().await {
                match event {
                    Ok(event) => {
                        let (begins, completes) = (matches!(event, Event::Init), matches!(event, Event::InitDone));
                        handle(&context, event);
                        failures = if begins { failures } else { 0 };
                        listed.take_if(|_| completes).map(|listed| listed.send(()));
                    }
                    Err(error) => {
                        warn!(kind, error = crate::text::root_cause(&error), "the watch broke; starting it again");
                        tokio::time::sleep(backoff(Duration::from_millis(250), failures, Duration::from_secs(5))).await;
                        failures += 1;
                    }
                }
            }
        }));
    }
}
