//! Checks a connection's grants just before a delivery worker sends a test or resends a delivery.
//!
//! A worker can run long after the sync that gave it its job. By then the grants may be narrower, the project may have
//! moved, and a maintainer may have pointed the hook elsewhere, so all three are read again.

use crate::controller::cache::Cache;
use crate::controller::object_key_and_task::ObjectKey;
use crate::engine::{Origin, SyncError};
use crate::gitlab::Hooks;

/// A `SendGuard` holds what the last sync knew about a webhook and its hook.
pub struct SendGuard {
    pub webhook: ObjectKey,
    pub connection: ObjectKey,
    pub prunes: bool,
    pub hook_id: u64,
    /// This is the hook's URL as GitLab shows it, with its placeholders.
    pub url: Box<str>,
    /// This is where `url` leads with the variables that the operator has sent.
    pub origin: Option<Origin>,
}

impl SendGuard {
    /// Fails with `NotPermitted` unless one grant allows both the current path of the hook's project or group and the
    /// hook's present destination. GitLab is asked only for what the grants limit.
    pub async fn check(&self, cache: &Cache, hooks: &mut Hooks) -> Result<(), SyncError> {
        let mut permit = cache.permit(&self.connection, &self.webhook, self.prunes)?;
        if permit.limits_destinations() {
            let origin = match hooks.get(self.hook_id).await? {
                // The variables of a URL that somebody else has set cannot be read, so they stay placeholders.
                Some(hook) if hook.url != *self.url => Origin::of(&hook.url),
                _ => self.origin.clone(),
            };
            permit = permit.for_destination(origin.as_ref())?;
        }
        permit.check_current_path(hooks).await
    }
}
