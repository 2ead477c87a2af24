//! The watches on Argo CD's and Flux's objects, which start when an object asks and end when none does.

use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use kube::runtime::watcher::{self, Event};
use tokio::time::sleep;
use tracing::warn;

use super::api_error::ApiServerError;
use super::client::dynamic_api;
use super::enqueue::Enqueuer;
use super::watch_retry::watch_with_retry;
use crate::api::GitOpsKind;
use crate::controller::cache::{GitOpsObject, GitOpsSummaries, GitOpsWatch};
use crate::controller::environment::Environment;
use crate::engine::{Reason, SyncError};

/// An Application's status lists all that it deploys.
const PAGE_SIZE: u32 = 50;
/// How often a watch looks whether it is still needed.
const USAGE_CHECK_INTERVAL: Duration = Duration::from_secs(30);

/// It never ends.
pub async fn run_on_demand(env: &Environment, enqueuer: Enqueuer<'_>) {
    let mut watches = FuturesUnordered::new();
    loop {
        tokio::select! {
            biased;
            requested = enqueuer.cache.gitops.next_requested_watches() => watches.extend(requested.into_iter().map(|gitops_watch| watch(env, enqueuer, gitops_watch))),
            Some(()) = watches.next() => {}
        }
    }
}

async fn watch(env: &Environment, enqueuer: Enqueuer<'_>, gitops_watch: GitOpsWatch) {
    let (gitops, mut listed) = (&enqueuer.cache.gitops, GitOpsSummaries::new());
    let set_object = |name: Option<String>, summary| {
        let name = name.unwrap_or_default();
        if gitops.set_object(&gitops_watch, &name, summary) {
            enqueuer.readers_of_gitops_object(&gitops_watch, &name);
        }
    };
    let handle = |event: Result<Event<GitOpsObject>, ApiServerError>| match event {
        Ok(Event::Init) => listed.clear(),
        Ok(Event::InitApply(object)) => _ = listed.insert(object.metadata.name.unwrap_or_default(), object.summary),
        Ok(Event::InitDone) => {
            gitops.set_listed(&gitops_watch, std::mem::take(&mut listed));
            enqueuer.all(enqueuer.cache.users_of_watch(&gitops_watch));
        }
        Ok(Event::Apply(object)) => set_object(object.metadata.name, Some(object.summary)),
        Ok(Event::Delete(object)) => set_object(object.metadata.name, None),
        Err(error) => {
            if gitops.set_broken(
                &gitops_watch,
                watch_error(gitops_watch.kind, &error),
                error.is_forbidden_or_not_found(),
            ) {
                warn!(kind = %gitops_watch.kind, namespace = gitops_watch.namespace, failure = %error, "cannot watch; trying again");
                enqueuer.all(enqueuer.cache.users_of_watch(&gitops_watch));
            }
        }
    };
    let objects = dynamic_api(&env.api_server, &gitops_watch.kind.resource(), Some(&gitops_watch.namespace));
    let until_unwanted = async {
        while !enqueuer.cache.users_of_watch(&gitops_watch).is_empty() {
            sleep(USAGE_CHECK_INTERVAL).await;
        }
    };
    tokio::select! {
        biased;
        () = until_unwanted => {}
        () = watch_with_retry(objects, watcher::Config::default().page_size(PAGE_SIZE), env.rng, handle) => {}
    }
    gitops.forget(&gitops_watch);
}

fn watch_error(kind: GitOpsKind, error: &ApiServerError) -> SyncError {
    let resource = kind.resource();
    match error.code() {
        Some(404) => Reason::KindNotInstalled.because(format!(
            "the cluster has no kind {kind} in {}; install {}, and glhook goes on by itself",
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
