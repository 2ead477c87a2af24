//! The watches on Argo CD's and Flux's objects. The watch on a kind in a namespace starts when a Set or a webhook there
//! first needs it, and ends when none does any more.

use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use kube::api::ListParams;
use kube::runtime::watcher::Event;
use tokio::time::sleep;
use tracing::warn;

use super::api_error::ApiServerError;
use super::client::dynamic_api;
use super::enqueue::Enqueuer;
use super::watch_retry::watch_with_retry;
use crate::api::GitOpsKind;
use crate::controller::cache::{GitOpsObject, GitOpsSummaries, GitOpsWatch};
use crate::controller::injected_io::Environment;
use crate::engine::argocd_flux_objects::GitOpsSummary;
use crate::engine::{Reason, SyncError};

/// Argo CD and Flux objects are listed in small pages, because the status of an Argo CD Application names every
/// resource that it deploys, and so can be large.
const PAGE_SIZE: u32 = 50;
/// A watch on Argo CD or Flux objects checks this often whether any Set or webhook still needs it.
const USAGE_CHECK_INTERVAL: Duration = Duration::from_secs(30);

/// Starts each watch on Argo CD or Flux objects that a reconcile requests, and drives all that are running. This
/// function never returns.
pub async fn run_on_demand(env: &Environment, enqueuer: Enqueuer<'_>) {
    let mut watches = FuturesUnordered::new();
    loop {
        tokio::select! {
            biased;
            requested = enqueuer.cache.gitops.next_requested_watches() => {
                for gitops_watch in requested {
                    watches.push(watch_while_needed(env, enqueuer, gitops_watch));
                }
            }
            Some(()) = watches.next() => {}
        }
    }
}

/// Runs one watch on Argo CD or Flux objects until no Set or webhook needs it, and then drops its objects from the
/// cache.
async fn watch_while_needed(env: &Environment, enqueuer: Enqueuer<'_>, gitops_watch: GitOpsWatch) {
    let mut handler = EventHandler { enqueuer, gitops_watch: &gitops_watch, listed: GitOpsSummaries::new() };
    let api = dynamic_api(&env.api_server, &gitops_watch.kind.resource(), Some(&gitops_watch.namespace));
    let params = ListParams::default().limit(PAGE_SIZE);
    let until_unused = async {
        while !enqueuer.cache.users_of_watch(&gitops_watch).is_empty() {
            sleep(USAGE_CHECK_INTERVAL).await;
        }
    };
    tokio::select! {
        biased;
        () = until_unused => {}
        () = watch_with_retry(api, params, env.rng, |event| handler.handle(event)) => {}
    }
    enqueuer.cache.gitops.forget(&gitops_watch);
}

/// An `EventHandler` applies the events of one watch on Argo CD or Flux objects to the cache, and enqueues the Sets and
/// webhooks that they affect.
struct EventHandler<'a> {
    enqueuer: Enqueuer<'a>,
    gitops_watch: &'a GitOpsWatch,
    /// The objects of a list are gathered here, and reach the cache only when the list is complete.
    listed: GitOpsSummaries,
}

impl EventHandler<'_> {
    fn handle(&mut self, event: Result<Event<GitOpsObject>, ApiServerError>) {
        match event {
            Ok(Event::Init) => self.listed.clear(),
            Ok(Event::InitApply(object)) => {
                self.listed.insert(object.metadata.name.unwrap_or_default(), object.summary);
            }
            Ok(Event::InitDone) => {
                let listed = std::mem::take(&mut self.listed);
                self.enqueuer.cache.gitops.set_listed(self.gitops_watch, listed);
                self.enqueue_all_users();
            }
            Ok(Event::Apply(object)) => self.update_object(object.metadata.name, Some(object.summary)),
            Ok(Event::Delete(object)) => self.update_object(object.metadata.name, None),
            Err(error) => self.record_error(&error),
        }
    }

    fn update_object(&self, name: Option<String>, summary: Option<GitOpsSummary>) {
        let name = name.unwrap_or_default();
        let has_changed = self.enqueuer.cache.gitops.set_object(self.gitops_watch, &name, summary);
        if has_changed {
            self.enqueuer.readers_of_gitops_object(self.gitops_watch, &name);
        }
    }

    fn record_error(&self, error: &ApiServerError) {
        let GitOpsWatch { kind, namespace } = self.gitops_watch;
        let gitops = &self.enqueuer.cache.gitops;
        let is_new = gitops.set_broken(self.gitops_watch, watch_error(*kind, error), error.is_forbidden_or_not_found());
        if is_new {
            warn!(%kind, namespace, failure = %error, "cannot watch; trying again");
            self.enqueue_all_users();
        }
    }

    fn enqueue_all_users(&self) {
        self.enqueuer.all(self.enqueuer.cache.users_of_watch(self.gitops_watch));
    }
}

/// Converts the failure of a watch on Argo CD or Flux objects into the error that the Sets and webhooks which need it
/// show in their status.
fn watch_error(kind: GitOpsKind, error: &ApiServerError) -> SyncError {
    let resource = kind.resource();
    match error.code() {
        Some(404) => Reason::KindNotInstalled.because(format!(
            "the cluster has no kind {kind} in {}; install {}, and glhook will retry automatically",
            resource.api_version,
            kind.product()
        )),
        Some(403) => Reason::NotPermitted.because(format!(
            "the operator may not list and watch {}.{}; add that to its role, as the chart's rbac.gitops does",
            resource.plural, resource.group
        )),
        _ => SyncError { retry_after: None, ..error.clone().into() },
    }
}
