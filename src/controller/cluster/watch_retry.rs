//! Keeps one watch running for ever: it lists, follows the changes, and starts again with back-off after a failure.
//!
//! It emits the events of kube's `watcher`. That is not used itself, because it holds each page of a list in memory
//! whole, puts no deadline on a list, and does not tell its caller when a failed watch works again.

use std::fmt::Debug;
use std::pin::pin;
use std::time::Duration;

use futures::StreamExt;
use kube::api::{ListParams, WatchEvent, WatchParams};
use kube::runtime::watcher::Event;
use kube::{Api, Resource};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::api_error::ApiServerError;
use super::streamed_list::{self, PAGE_DEADLINE};
use crate::controller::injected_io::Rng;
use crate::controller::queue::Backoff;

/// The API server is asked to end each watch request after this many seconds.
const WATCH_SECONDS: u32 = 40;
/// A watch request that has been silent for this long is taken for dead, and another is sent.
const LONGEST_SILENCE: Duration = Duration::from_secs(WATCH_SECONDS as u64 + 5);
/// A watch that has run for longer than this before it fails starts again from the shortest back-off.
const BACKOFF_RESET_AFTER: Duration = PAGE_DEADLINE.saturating_mul(2);
const BACKOFF: Backoff = Backoff::doubling(Duration::from_millis(250), Duration::from_secs(5));
/// After this many watch errors close together, the watch is reported as failed and starts again with a list. A quiet
/// watch emits nothing when it resumes, so the end of that list is the only sign of recovery.
const FAILURES_BEFORE_RELIST: u32 = 3;
/// Every list after the first uses pages of at most this size, in case a larger page could not arrive in time.
const RELIST_PAGE_SIZE: u32 = 100;

/// Watches the objects that match the label selector of `params` for ever, and passes each event and each failure of
/// the watch to `handle`. A new list follows every failure that `handle` gets, so the next `InitDone` means that the
/// watch has recovered.
pub async fn watch_with_retry<K>(
    api: Api<K>,
    mut params: ListParams,
    rng: Rng,
    mut handle: impl FnMut(Result<Event<K>, ApiServerError>),
) where
    K: Resource + Clone + Debug + DeserializeOwned + Send + 'static,
{
    let mut failures = 0;
    loop {
        let started = Instant::now();
        let error = watch_until_error(&api, &params, rng, |event| handle(Ok(event))).await;
        if started.elapsed() > BACKOFF_RESET_AFTER {
            failures = 0;
        }
        let wait = BACKOFF.wait(failures, error.retry_after(), rng.jitter());
        if !is_expired(&error) {
            handle(Err(error));
        }
        params.limit = params.limit.min(Some(RELIST_PAGE_SIZE));
        sleep(wait).await;
        failures = failures.saturating_add(1);
    }
}

/// Lists and then watches, and returns the first error that calls for a new list. After other errors the watch resumes
/// from its last resource version.
async fn watch_until_error<K>(
    api: &Api<K>,
    params: &ListParams,
    rng: Rng,
    mut handle: impl FnMut(Event<K>),
) -> ApiServerError
where
    K: Resource + Clone + Debug + DeserializeOwned + Send + 'static,
{
    handle(Event::Init);
    let listed = streamed_list::for_each(api, params.clone(), |object| handle(Event::InitApply(object))).await;
    let mut version = match listed {
        Ok(version) => version,
        Err(error) => return error,
    };
    handle(Event::InitDone);

    let params = WatchParams { label_selector: params.label_selector.clone(), ..WatchParams::default() };
    let params = params.timeout(WATCH_SECONDS);
    let mut failures = 0;
    let mut resumed_at = Instant::now();
    loop {
        let handle_change = |event| {
            failures = 0;
            handle(event);
        };
        let Err(error) = follow_changes(api, &params, &mut version, handle_change).await else { continue };
        // A watch on objects that never change emits no event to reset the count of errors. So the count also starts
        // again if this error came more than one watch request's length after the previous one.
        if resumed_at.elapsed().as_secs() > WATCH_SECONDS.into() {
            failures = 0;
        }
        failures += 1;
        if error.is_forbidden() || is_expired(&error) || failures >= FAILURES_BEFORE_RELIST {
            return error;
        }
        sleep(BACKOFF.wait(failures - 1, error.retry_after(), rng.jitter())).await;
        resumed_at = Instant::now();
    }
}

/// Sends one watch request for the changes after `version`, and passes them to `handle` until the request ends or
/// falls silent. `version` is moved forward with each event.
async fn follow_changes<K>(
    api: &Api<K>,
    params: &WatchParams,
    version: &mut String,
    mut handle: impl FnMut(Event<K>),
) -> Result<(), ApiServerError>
where
    K: Resource + Clone + Debug + DeserializeOwned + Send + 'static,
{
    let began = Instant::now();
    let events = timeout(LONGEST_SILENCE, api.watch(params, version)).await.map_err(|_| ApiServerError::TimedOut)?;
    let mut events = pin!(events?);
    let version_of = |object: &K| {
        let version = object.meta().resource_version.clone().filter(|version| !version.is_empty());
        version.ok_or_else(|| ApiServerError::Other("it sent an object with no resource version".into()))
    };
    while let Ok(Some(event)) = timeout(LONGEST_SILENCE, events.next()).await {
        match event? {
            WatchEvent::Added(object) | WatchEvent::Modified(object) => {
                *version = version_of(&object)?;
                handle(Event::Apply(object));
            }
            WatchEvent::Deleted(object) => {
                *version = version_of(&object)?;
                handle(Event::Delete(object));
            }
            WatchEvent::Bookmark(bookmark) => *version = bookmark.metadata.resource_version,
            WatchEvent::Error(status) => return Err(kube::Error::Api(status.boxed()).into()),
        }
    }
    // A proxy that ends every watch at once must not cause a busy loop.
    sleep_until(began + BACKOFF.first).await;
    Ok(())
}

/// Returns true for 410 Gone, which means that the API server no longer has the resource version to resume from. That
/// is routine, so it causes a new list and is not reported as a failure.
fn is_expired(error: &ApiServerError) -> bool {
    error.code() == Some(410)
}
