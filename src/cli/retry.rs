//! Retries GitLab calls that are rate limited or find GitLab unavailable, and tells the user about each long wait.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::output;
use crate::engine::{Reason, SyncError, SyncErrorKind};

/// A call fails with GitLab's error, and is not retried, if GitLab asks it to wait for longer than this.
const MAX_WAIT: Duration = Duration::from_secs(300);

/// Runs `call`, and runs it again after each rate limit as long as the waits add up to no more than [`MAX_WAIT`].
/// This is safe for any call, even a write, because GitLab does not act on a request that it rate limits.
pub async fn with_rate_limit_retries<T, E: Into<SyncError>>(
    mut call: impl AsyncFnMut() -> Result<T, E>,
) -> Result<T, SyncError> {
    let mut waited = Duration::ZERO;
    loop {
        match call().await.map_err(Into::into) {
            // The request was held back to keep to the limit of its route, so its turn is sure to come.
            Err(SyncError { kind: Some(SyncErrorKind::Rationed), retry_after: Some(wait), .. }) => {
                wait_for(wait, "GitLab's rate limit").await;
            }
            Err(SyncError { reason: Reason::RateLimited, retry_after: Some(wait), .. })
                if waited + wait <= MAX_WAIT =>
            {
                waited += wait;
                wait_for(wait, "GitLab's rate limit").await;
            }
            result => return result,
        }
    }
}

/// Runs `call` with retries for rate limits, and up to twice more if GitLab is unavailable. A request that failed in
/// that way may still have taken effect, so use this only for work that is safe to repeat.
pub async fn with_retries<T, E: Into<SyncError>>(mut call: impl AsyncFnMut() -> Result<T, E>) -> Result<T, SyncError> {
    for wait in [Duration::from_millis(500), Duration::from_secs(2)] {
        match with_rate_limit_retries(&mut call).await {
            // Maintenance outlasts these retries, and GitLab does not say when it will end.
            Err(error) if error.kind == Some(SyncErrorKind::GitLabReadOnly) => return Err(error),
            Err(SyncError { reason: Reason::GitLabUnavailable, retry_after, .. }) if retry_after <= Some(MAX_WAIT) => {
                wait_for(retry_after.unwrap_or(wait), "GitLab, which is unavailable").await;
            }
            result => return result,
        }
    }
    with_rate_limit_retries(call).await
}

async fn wait_for(wait: Duration, what: &str) {
    announce_wait(wait, what);
    sleep(wait).await;
}

/// Tells the user of a wait of a second or more. Concurrent calls often hit the same limit together, so nothing is
/// printed while a wait that was already announced is still running.
pub fn announce_wait(wait: Duration, what: &str) {
    static ANNOUNCED_UNTIL: Mutex<Option<Instant>> = Mutex::new(None);
    let now = Instant::now();
    if wait >= Duration::from_secs(1) && *ANNOUNCED_UNTIL.lock() <= Some(now) {
        *ANNOUNCED_UNTIL.lock() = Some(now + wait);
        output::note(&format!("Waiting {:.0} s for {what}.", wait.as_secs_f64()));
    }
}
