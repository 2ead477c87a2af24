//! The watches on Argo CD's and Flux's objects, which start when an object asks and end when none does.

use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use kube::runtime::watcher::{self, Event};
use tokio::time::sleep;
use tracing::warn;

use super::api::{Failure, api};
use super::follow::follow;
use super::wake::Wake;
use crate::api::GitOpsKind;
use crate::controller::known::{Feed, GitOpsObject, GitOpsSummaries};
use crate::controller::seams::Environment;
use crate::engine::{Reason, SyncError};

/// An Application's status lists all that it deploys.
const PAGE_SIZE: u32 = 50;
/// How often a watch looks whether it is still needed.
const ROLL_CALL: Duration = Duration::from_secs(30);

/// It never ends.
pub async fn serve(env: &Environment, wake: Wake<'_>) {
    let mut watches = FuturesUnordered::new();
    loop {
        tokio::select! {
            biased;
            asked = wake.known.feeds.unwatched() => watches.extend(asked.into_iter().map(|feed| watch(env, wake, feed))),
            Some(()) = watches.next() => {}
        }
    }
}

async fn watch(env: &Environment, wake: Wake<'_>, feed: Feed) {
    let (feeds, mut listed) = (&wake.known.feeds, GitOpsSummaries::new());
    let set_object = |name: Option<String>, summary| {
        let name = name.unwrap_or_default();
        if feeds.set_object(&feed, &name, summary) {
            wake.readers_in(&feed, &name);
        }
    };
    let handle = |event: Result<Event<GitOpsObject>, Failure>| match event {
        Ok(Event::Init) => listed.clear(),
        Ok(Event::InitApply(object)) => _ = listed.insert(object.metadata.name.unwrap_or_default(), object.summary),
        Ok(Event::InitDone) => {
            feeds.set_listed(&feed, std::mem::take(&mut listed));
            wake.all(wake.known.followers_of(&feed));
        }
        Ok(Event::Apply(object)) => set_object(object.metadata.name, Some(object.summary)),
        Ok(Event::Delete(object)) => set_object(object.metadata.name, None),
        Err(failure) => {
            if feeds.set_broken(&feed, watch_error(feed.kind, &failure), failure.is_refusal()) {
                warn!(kind = %feed.kind, namespace = feed.namespace, %failure, "cannot watch; trying again");
                wake.all(wake.known.followers_of(&feed));
            }
        }
    };
    let objects = api(&env.api_server, &feed.kind.resource(), Some(&feed.namespace));
    let until_unwanted = async {
        while !wake.known.followers_of(&feed).is_empty() {
            sleep(ROLL_CALL).await;
        }
    };
    tokio::select! {
        biased;
        () = until_unwanted => {}
        () = follow(objects, watcher::Config::default().page_size(PAGE_SIZE), env.rng, handle) => {}
    }
    feeds.forget(&feed);
}

fn watch_error(kind: GitOpsKind, failure: &Failure) -> SyncError {
    let resource = kind.resource();
    match failure.code() {
        Some(404) => Reason::KindNotInstalled.because(format!(
            "the cluster has no kind {kind} in {}; install {}, and glhook goes on by itself",
            resource.api_version,
            kind.product()
        )),
        Some(403) => Reason::NotPermitted.because(format!(
            "the operator may not list and watch {}.{}; add that to its role, as the chart's rbac.gitops does",
            resource.plural, resource.group
        )),
        _ => SyncError { retry_after: None, ..failure.clone().into() },
    }
}
