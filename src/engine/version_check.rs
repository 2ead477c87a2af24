//! Refusing a GitLab that is too old.

use super::{Reason, SyncError};
use crate::gitlab::{Client, Feature, Hook, Version};

/// Refuses a GitLab whose hooks have no description, where ownership cannot be written. One that does not tell its
/// version is judged by its hooks, with [`require_marks`].
pub fn require_supported(version: Option<&Version>) -> Result<(), SyncError> {
    require(version, Feature::HookDescription, "glhook")
}

pub fn require_marks(hook: &Hook) -> Result<(), SyncError> {
    if hook.can_be_marked() {
        return Ok(());
    }
    Err(Reason::Unsupported.because(format!(
        "glhook needs GitLab {}, and the hooks of this one have no description to hold its mark; upgrade it",
        Feature::HookDescription.since()
    )))
}

/// Fails if GitLab is known to be too old for `feature`. The message says that `needed_by` needs a later release.
pub async fn require_feature(client: &Client, feature: Feature, needed_by: &str) -> Result<(), SyncError> {
    require(client.version().await?.as_ref(), feature, needed_by)
}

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
