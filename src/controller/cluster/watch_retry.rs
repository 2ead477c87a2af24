//! One watch, kept going: kube's watcher, with deadlines and back-off.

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
use crate::controller::environment::Rng;
use crate::controller::queue::Backoff;

/// The server ends each watch after this long, and kube gives up on a silent one 5 s later.
const WATCH_SECONDS: u32 = 40;
/// For a page of up to a thousand objects.
const LIST_DEADLINE: Duration = REQUEST_DEADLINE.saturating_mul(2);
const BACKOFF: Backoff = Backoff::doubling(Duration::from_millis(250), Duration::from_secs(5));
/// After so many failures close together it lists again, since kube does not tell when a watch works once more.
const FAILURES_BEFORE_RELIST: u32 = 3;
/// A page is in memory several times over while it is read, and at a later list so is everything else.
const RELIST_PAGE_SIZE: u32 = 100;

/// Never returns. A failure that `handle` is given is followed by a list, so the next `InitDone` means recovery.
pub async fn watch_with_retry<K>(
    api: Api<K>,
    config: watcher::Config,
    rng: Rng,
    mut handle: impl FnMut(Result<Event<K>, ApiServerError>),
) where
    K: Resource + Clone + Debug + DeserializeOwned + Send + 'static,
{
    let (mut config, mut failures) = (config.timeout(WATCH_SECONDS), 0);
    loop {
        let began = Instant::now();
        let error = watch_until_error(api.clone(), config.clone(), rng, |event| handle(Ok(event))).await;
        failures = if began.elapsed() > 2 * LIST_DEADLINE { 0 } else { failures };
        let wait = BACKOFF.wait(failures, error.retry_after(), rng.jitter());
        if !is_expired(&error) {
            handle(Err(error));
        }
        config.page_size = config.page_size.min(Some(RELIST_PAGE_SIZE));
        sleep(wait).await;
        failures = failures.saturating_add(1);
    }
}

async fn watch_until_error<K>(
    api: Api<K>,
    config: watcher::Config,
    rng: Rng,
    mut handle: impl FnMut(Event<K>),
) -> ApiServerError
where
    K: Resource + Clone + Debug + DeserializeOwned + Send + 'static,
{
    let (mut events, mut is_listing, mut failures) = (pin!(watcher::watcher(api, config)), true, 0);
    loop {
        let (polled_at, deadline) = (Instant::now(), if is_listing { LIST_DEADLINE } else { Duration::MAX });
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
        failures = if polled_at.elapsed().as_secs() > WATCH_SECONDS.into() { 1 } else { failures + 1 };
        if is_listing || error.is_forbidden() || is_expired(&error) || failures >= FAILURES_BEFORE_RELIST {
            return error;
        }
        sleep(BACKOFF.wait(failures - 1, error.retry_after(), rng.jitter())).await;
    }
}

/// The server has forgotten the version to go on from, which is in the order of things.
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
