//! The error of a call to the API server.

use std::time::Duration;

use tokio::time::Instant;

use crate::controller::environment::Jitter;
use crate::controller::queue::{Backoff, Retry};
use crate::engine::{Reason, SyncError};
use crate::text::{root_cause, shown};

/// No header is trusted to stop us for longer.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(600);
pub const BACKOFF: Backoff = Backoff::doubling(Duration::from_secs(1), Duration::from_secs(60));
/// After a conflict the object has been read again, so the next try is likely to work.
const AFTER_CONFLICT: Backoff = Backoff { first: Duration::from_millis(200), ..BACKOFF };

#[derive(Clone, Debug, thiserror::Error)]
pub enum ApiServerError {
    #[error("{message}")]
    Status { code: u16, message: String, retry_after: Option<Duration> },
    #[error("no reply in time")]
    TimedOut,
    #[error("{0}")]
    Other(String),
}

impl ApiServerError {
    /// The API server's status code, if it answered.
    pub fn code(&self) -> Option<u16> {
        if let Self::Status { code, .. } = self { Some(*code) } else { None }
    }

    pub fn retry_after(&self) -> Option<Duration> {
        if let Self::Status { retry_after, .. } = self { *retry_after } else { None }
    }

    /// Counts it in `retry`, and gives the time of the next try.
    pub fn put_off(&self, retry: &mut Retry, now: Instant, jitter: Jitter) -> Instant {
        let backoff = if self.is_outdated() { AFTER_CONFLICT } else { BACKOFF };
        retry.fail(backoff, self.retry_after(), now, jitter)
    }

    /// The object changed or went since it was read.
    pub fn is_outdated(&self) -> bool {
        matches!(self.code(), Some(404 | 409))
    }

    /// A conflict is none: the next pass starts from the object as it is now.
    pub fn into_sync_error(self) -> Option<SyncError> {
        (!self.is_outdated()).then(|| self.into())
    }

    /// For a list: the permission or the CRD is missing, which can last.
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
                // It can quote the spec that was refused.
                Self::Status { code: status.code, message: shown(&status.message), retry_after }
            }
            // The parser's complaint can quote the reply, which can be a Secret.
            kube::Error::SerdeError(_) => Self::Other("its reply cannot be read".into()),
            other => Self::Other(root_cause(&other)),
        }
    }
}

impl From<ApiServerError> for SyncError {
    fn from(error: ApiServerError) -> Self {
        let advice = "if this lasts, check the operator's RBAC and the API server";
        let sync_error =
            Reason::KubernetesUnavailable.because(format!("a call to Kubernetes failed: {error}; {advice}"));
        Self { retry_after: error.retry_after(), ..sync_error }
    }
}
