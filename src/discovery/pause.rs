//! How a search stops before it is finished.

use std::time::Duration;

use crate::engine::{SyncError, SyncErrorKind};
use crate::gitlab::GitLabError;

/// A search fails, and does not pause, if GitLab asks it to wait for longer than this. GitLab counts the requests to
/// its lists of projects over periods of up to ten minutes.
pub const LONGEST_WAIT: Duration = Duration::from_mins(11);

/// A `Pause` asks the caller to advance the search again after `wait`. The search keeps what it has learnt.
#[derive(Debug)]
pub struct Pause {
    pub wait: Duration,
    /// This is the error of a request that has just failed or was held back. A caller may find from it that all of
    /// GitLab is down, and give the search up.
    pub cause: Option<SyncError>,
}

/// A `Stop` is the reason why one step of a search did not reach its end.
#[derive(Debug)]
pub enum Stop {
    Paused(Pause),
    Failed(SyncError),
}

impl Stop {
    pub fn pause(wait: Duration, cause: SyncError) -> Self {
        Self::Paused(Pause { wait, cause: Some(cause) })
    }
}

impl From<SyncError> for Stop {
    /// A request that was held back to keep to a rate limit has not failed, so it only pauses the search.
    fn from(error: SyncError) -> Self {
        match (error.kind, error.retry_after) {
            (Some(SyncErrorKind::Rationed), Some(wait)) => Self::pause(wait, error),
            _ => Self::Failed(error),
        }
    }
}

impl From<GitLabError> for Stop {
    fn from(error: GitLabError) -> Self {
        SyncError::from(error).into()
    }
}
