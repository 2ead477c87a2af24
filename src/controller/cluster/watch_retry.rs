//! Keeps one watch running for ever, by wrapping kube's `watcher` with deadlines and back-off.
//!
//! kube's own `default_backoff()` is not enough, because it puts no deadline on a list, and does not tell its caller
//! when a failed watch works again.

use std::fmt::Debug;
use std::pin::pin;
use std::time::Duration;

use futures::StreamExt;
use kube::runtime::watcher::{self, Event};
use kube::{Api, Resource};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, timeout};

use super::api_error::ApiServerError;
use super::client::REQUEST_DEADLINE;
use crate::controller::injected_io::Rng;
use crate::controller::queue::Backoff;

/// The API server is asked to end each watch request after this many seconds. kube gives up on a silent connection 5 s
/// after that.
const WATCH_SECONDS: u32 = 40;
/// Each page of a list must arrive within this time. It is longer than the deadline of other requests, because a page
/// holds up to a thousand objects.
const LIST_DEADLINE: Duration = REQUEST_DEADLINE.saturating_mul(2);
/// A watcher that has run for longer than this before it fails starts again from the shortest back-off.
const BACKOFF_RESET_AFTER: Duration = LIST_DEADLINE.saturating_mul(2);
const BACKOFF: Backoff = Backoff::doubling(Duration::from_millis(250), Duration::from_secs(5));
/// After this many watch errors close together, the watch is reported as failed and starts again with a list. kube
/// emits nothing when a watch resumes, so the end of that list is the only sign of recovery.
const FAILURES_BEFORE_RELIST: u32 = 3;
/// Every list after the first uses pages of at most this size. A page is in memory several times over while it is
/// decoded, and during a relist that comes on top of a full cache.
const RELIST_PAGE_SIZE: u32 = 100;

/// Watches a resource for ever, and passes each event and each failure of the watch to `handle`. A new list follows
/// every failure that `handle` gets, so the next `InitDone` means that the watch has recovered.
pub async fn watch_with_retry<K>(
    api: Api<K>,
    config: watcher::Config,
    rng: Rng,
    mut handle: impl FnMut(Result<Event<K>, ApiServerError>),
) where
    K: Resource + Clone + Debug + DeserializeOwned + Send + 'static,
{
    let mut config = config.timeout(WATCH_SECONDS);
    let mut failures = 0;
    loop {
        let started = Instant::now();
        let error = watch_until_error(api.clone(), config.clone(), rng, |event| handle(Ok(event))).await;
        if started.elapsed() > BACKOFF_RESET_AFTER {
            failures = 0;
        }
        let wait = BACKOFF.wait(failures, error.retry_after(), rng.jitter());
        if !is_expired(&error) {
            handle(Err(error));
        }
        config.page_size = config.page_size.min(Some(RELIST_PAGE_SIZE));
        sleep(wait).await;
        failures = failures.saturating_add(1);
    }
}

/// Runs one kube watcher, which lists and then watches, and returns the first error that calls for a new list. After
/// other errors the watch resumes from its last resource version.
async fn watch_until_error<K>(
    api: Api<K>,
    config: watcher::Config,
    rng: Rng,
    mut handle: impl FnMut(Event<K>),
) -> ApiServerError
where
    K: Resource + Clone + Debug + DeserializeOwned + Send + 'static,
{
    let mut events = pin!(watcher::watcher(api, config));
    let mut is_listing = true;
    let mut failures = 0;
    loop {
        let polled_at = Instant::now();
        let deadline = if is_listing { LIST_DEADLINE } else { Duration::MAX };
        let error = match timeout(deadline, events.next()).await {
            Ok(Some(Ok(event))) => {
                is_listing = matches!(event, Event::Init | Event::InitApply(_));
                failures = 0;
                handle(event);
                continue;
            }
            Ok(Some(Err(error))) => ApiServerError::from(error),
            Ok(None) | Err(_) => return ApiServerError::TimedOut,
        };
        // A watch on objects that never change emits no event to reset the count of errors. So the count also starts
        // again if this error came more than one watch request's length after the previous one.
        if polled_at.elapsed().as_secs() > WATCH_SECONDS.into() {
            failures = 0;
        }
        failures += 1;
        if is_listing || error.is_forbidden() || is_expired(&error) || failures >= FAILURES_BEFORE_RELIST {
            return error;
        }
        sleep(BACKOFF.wait(failures - 1, error.retry_after(), rng.jitter())).await;
    }
}

/// Returns true for 410 Gone, which means that the API server no longer has the resource version to resume from. That
/// is routine, so it causes a new list and is not reported as a failure.
fn is_expired(error: &ApiServerError) -> bool {
    error.code() == Some(410)
}

impl From<watcher::Error> for ApiServerError {
    fn from(error: watcher::Error) -> Self {
        use watcher::Error::*;
        match error {
            InitialListFailed(error) | WatchStartFailed(error) | WatchFailed(error) => error.into(),
            WatchError(status) => kube::Error::Api(status).into(),
            NoResourceVersion => Self::Other(error.to_string()),
        }
    }
}
