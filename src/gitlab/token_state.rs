//! One token at one GitLab, whichever connections name it.

use parking_lot::Mutex;
use tokio::time::Instant;

use super::request_budget::Budget;
use super::route_limits::Quotas;
use super::weak_map::Registry;
use super::{GitLabError, Release, Target};

#[derive(Clone, Debug)]
pub struct Version {
    pub release: Release,
    pub text: String,
}

/// The latest answer, and when it came.
pub(super) type VersionCache = tokio::sync::Mutex<Option<(Instant, Result<Option<Version>, GitLabError>)>>;

/// What all users of one token at one GitLab share.
#[derive(Default)]
pub(super) struct Account {
    pub budget: Budget,
    pub quotas: Quotas,
    pub locks: Mutex<Registry<Target, tokio::sync::Mutex<()>>>,
}
