//! The version that a GitLab reports for itself, and the cache in which clients keep it.

use tokio::time::Instant;

use super::{GitLabError, Release};

#[derive(Clone, Debug)]
pub struct Version {
    pub release: Release,
    /// `text` is the full version string that GitLab reported, after the client's redactor has blanked out any secrets
    /// and made it safe to print.
    pub text: String,
    /// This is true for the Enterprise Edition, with or without a licence, and `None` if GitLab did not say.
    pub is_enterprise: Option<bool>,
}

/// A `VersionCache` holds the result of the latest request for GitLab's version, and the time at which it arrived.
pub(super) type VersionCache = tokio::sync::Mutex<Option<(Instant, Result<Option<Version>, GitLabError>)>>;
