//! The version that a GitLab reports.

use tokio::time::Instant;

use super::{GitLabError, Release};

#[derive(Clone, Debug)]
pub struct Version {
    pub release: Release,
    pub text: String,
}

/// The latest answer, and when it came.
pub(super) type VersionCache = tokio::sync::Mutex<Option<(Instant, Result<Option<Version>, GitLabError>)>>;
