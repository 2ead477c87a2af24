//! Deletes or orphans one hook in GitLab, for `apply --prune` and `delete`.

use super::input_hook::Mode;
use crate::api::DeletionPolicy;
use crate::cli::retry::with_retries;
use crate::engine::{self, Identity, SyncError};
use crate::gitlab::{Hook, Hooks};

/// Deletes `hook`, or with the policy `Orphan` takes the ownership mark out of its description and leaves it working. A
/// dry run writes nothing.
pub async fn remove(
    hooks: &mut Hooks,
    hook: &Hook,
    identity: &Identity,
    policy: DeletionPolicy,
    mode: Mode,
) -> Result<(), SyncError> {
    if mode == Mode::Preview {
        return Ok(());
    }
    match policy {
        DeletionPolicy::Delete => with_retries(async || hooks.delete(hook.id).await).await,
        DeletionPolicy::Orphan => {
            with_retries(async || engine::remove_hooks(hooks, identity, Some(hook.id), policy, None).await).await?;
            Ok(())
        }
    }
}
