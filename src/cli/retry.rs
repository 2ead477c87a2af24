//! Waiting out rate limits and hiccups, and saying so.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::output;
use crate::engine::{Reason, SyncError};

/// A longer rate limit is reported, not waited out.
const MAX_WAIT: Duration = Duration::from_secs(300);

/// Waits out rate limits. GitLab does nothing for a request that it limits, so this is safe for any call.
pub async fn with_rate_limit_retries<T, E: Into<SyncError>>(
    mut call: impl AsyncFnMut() -> Result<T, E>,
) -> Result<T, SyncError> {
    let mut waited = Duration::ZERO;
    loop {
        match call().await.map_err(Into::into) {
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

/// Also tries twice more when GitLab is unavailable. Only for work that is safe to repeat.
pub async fn with_retries<T, E: Into<SyncError>>(mut call: impl AsyncFnMut() -> Result<T, E>) -> Result<T, SyncError> {
    for wait in [Duration::from_millis(500), Duration::from_secs(2)] {
        match with_rate_limit_retries(&mut call).await {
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

/// Many calls meet one limit at once, and it is told once.
pub fn announce_wait(wait: Duration, what: &str) {
    static TOLD_UNTIL: Mutex<Option<Instant>> = Mutex::new(None);
    let now = Instant::now();
    if wait >= Duration::from_secs(1) && *TOLD_UNTIL.lock() <= Some(now) {
        *TOLD_UNTIL.lock() = Some(now + wait);
        output::note(&format!("Waiting {:.0} s for {what}.", wait.as_secs_f64()));
    }
}
