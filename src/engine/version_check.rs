//! Checks that a GitLab is new enough for glhook, or for one of its features, and says what to do if it is not.

use super::{Reason, SyncError};
use crate::gitlab::{Client, Feature, Hook, Version};

/// Fails if this release of GitLab has no hook descriptions, which is where glhook records ownership. A GitLab that
/// does not tell its version passes here, and [`require_marks`] checks its hooks instead.
pub fn require_supported(version: Option<&Version>) -> Result<(), SyncError> {
    require(version, Feature::HookDescription, "glhook")
}

/// Fails if GitLab returned `hook` without a description field, which shows that it is too old to store glhook's
/// ownership mark.
pub fn require_marks(hook: &Hook) -> Result<(), SyncError> {
    if hook.can_be_marked() {
        return Ok(());
    }
    Err(Reason::Unsupported.because(format!(
        "glhook needs GitLab {}, and this GitLab is older: its hooks have no description to hold glhook's mark; \
         upgrade it",
        Feature::HookDescription.since()
    )))
}

/// Fails if GitLab is known to be too old for `feature`. The message says that `needed_by` needs a later release.
pub async fn require_feature(client: &Client, feature: Feature, needed_by: &str) -> Result<(), SyncError> {
    let version = client.version().await?;
    require(version.as_ref(), feature, needed_by)
}

/// Fails if `version` is known and too old for `feature`. The message says that `needed_by` needs a later release.
pub(super) fn require(version: Option<&Version>, feature: Feature, needed_by: &str) -> Result<(), SyncError> {
    match version {
        Some(version) if !version.release.has(feature) => {
            let message =
                format!("{needed_by} needs GitLab {}, and this is {}; upgrade it", feature.since(), version.text);
            Err(Reason::Unsupported.because(message))
        }
        _ => Ok(()),
    }
}
