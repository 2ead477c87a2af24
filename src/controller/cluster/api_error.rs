//! The error of a call to the Kubernetes API server, and the back-off that follows one.
//!
//! A `kube::Error` is converted as soon as it is returned, because its text can quote a Secret or a spec. An
//! [`ApiServerError`] is safe to put in a log line or a status.

use std::time::Duration;

use tokio::time::Instant;

use crate::controller::injected_io::Jitter;
use crate::controller::queue::{Backoff, Retry};
use crate::engine::{Reason, SyncError};
use crate::sanitize_text::{root_cause, sanitized};

/// A `Retry-After` from the API server is capped at this, so that a wrong header cannot stop the operator for long.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(600);
/// This is the usual back-off between failed calls to the API server.
pub const BACKOFF: Backoff = Backoff::doubling(Duration::from_secs(1), Duration::from_secs(60));
/// The back-off after a 409 or 404 from the API server starts shorter than [`BACKOFF`]. The object is read again before
/// the retry, so the retry is likely to work.
const AFTER_CONFLICT: Backoff = Backoff { first: Duration::from_millis(200), ..BACKOFF };

#[derive(Clone, Debug, thiserror::Error)]
pub enum ApiServerError {
    /// The API server answered with an error status.
    #[error("{message}")]
    Status { code: u16, message: String, retry_after: Option<Duration> },
    #[error("no reply in time")]
    TimedOut,
    /// The call failed without a status: the connection broke, the reply was unreadable, or the write was not sent
    /// because this replica has lost its leader-election Lease.
    #[error("{0}")]
    Other(String),
}

impl ApiServerError {
    /// Returns the HTTP status code, if the API server answered with one.
    pub fn code(&self) -> Option<u16> {
        if let Self::Status { code, .. } = self { Some(*code) } else { None }
    }

    pub fn retry_after(&self) -> Option<Duration> {
        if let Self::Status { retry_after, .. } = self { *retry_after } else { None }
    }

    /// Records this error as one more failure in `retry`, and returns the time at which the call may be tried again.
    pub fn schedule_retry(&self, retry: &mut Retry, now: Instant, jitter: Jitter) -> Instant {
        let backoff = if self.is_conflict_or_not_found() { AFTER_CONFLICT } else { BACKOFF };
        retry.record_failure(backoff, self.retry_after(), now, jitter)
    }

    /// Returns true for 404 and 409, which for a write mean that the object was deleted or changed after it was read.
    pub fn is_conflict_or_not_found(&self) -> bool {
        matches!(self.code(), Some(404 | 409))
    }

    /// Converts this into an error for the object's status, or into `None` for 404 and 409. Those two are not reported,
    /// since the next reconcile starts from a fresh read of the object.
    pub fn into_sync_error(self) -> Option<SyncError> {
        if self.is_conflict_or_not_found() { None } else { Some(self.into()) }
    }

    /// Returns true for 403 and 404, which for a list mean that the RBAC permission or the CRD is missing. Such an
    /// error can last until somebody fixes the installation.
    pub fn is_forbidden_or_not_found(&self) -> bool {
        matches!(self.code(), Some(403 | 404))
    }

    pub fn is_forbidden(&self) -> bool {
        self.code() == Some(403)
    }
}

impl From<kube::Error> for ApiServerError {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) => {
                let seconds = status.details.map(|details| details.retry_after_seconds).filter(|seconds| *seconds > 0);
                let retry_after = seconds.map(|seconds| Duration::from_secs(seconds.into()).min(LONGEST_RETRY_AFTER));
                // The API server's message is sanitised, because it can quote the spec that was rejected.
                Self::Status { code: status.code, message: sanitized(&status.message), retry_after }
            }
            // The JSON parser's message is dropped, because it can quote the reply, and the reply can be a Secret.
            kube::Error::SerdeError(_) => Self::Other("its reply cannot be read".into()),
            other => Self::Other(root_cause(&other)),
        }
    }
}

impl From<ApiServerError> for SyncError {
    fn from(error: ApiServerError) -> Self {
        let advice = "if this lasts, check the operator's RBAC and the API server";
        let message = format!("a call to Kubernetes failed: {error}; {advice}");
        Self { retry_after: error.retry_after(), ..Reason::KubernetesUnavailable.because(message) }
    }
}
