//! Taking one hook away, for `--prune` and `delete`.

use super::input_hook::Mode;
use crate::api::DeletionPolicy;
use crate::cli::retry::with_retries;
use crate::engine::{self, Identity, SyncError};
use crate::gitlab::{Hook, Hooks};

pub async fn remove(
    hooks: &mut Hooks,
    hook: &Hook,
    identity: &Identity,
    policy: DeletionPolicy,
    mode: Mode,
) -> Result<(), SyncError> {
    match (mode, policy) {
        (Mode::Preview, _) => Ok(()),
        (Mode::Write, DeletionPolicy::Delete) => with_retries(async || hooks.delete(hook.id).await).await,
        (Mode::Write, DeletionPolicy::Orphan) => {
            with_retries(async || engine::remove_hooks(hooks, identity, Some(hook.id), None, policy, None).await)
                .await
                .map(drop)
        }
    }
}
