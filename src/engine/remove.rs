//! Taking a hook away again.

use super::SyncError;
use super::execute::write_description;
use super::mark::{self, Identity, Mark, Ownership};
use crate::api::DeletionPolicy;
use crate::gitlab::{GitLabError, Hook, Hooks};

/// Deletes or orphans every hook of `identity` there except `keep`, and gives their IDs. An orphan goes to the `new_owner`.
pub async fn remove_hooks(
    hooks: &mut Hooks,
    identity: &Identity,
    known_id: Option<u64>,
    keep: Option<&Hook>,
    policy: DeletionPolicy,
    new_owner: Option<&Identity>,
) -> Result<Vec<u64>, SyncError> {
    let listed = hooks.list().await?;
    let (mut ours, _) = mark::partition(&listed, identity, known_id);
    ours.retain(|hook| !keep.is_some_and(|keep| keep.is(hook)));
    // One that only the status names has been orphaned already.
    ours.retain(|hook| policy == DeletionPolicy::Delete || Ownership::of(hook.description()) != Ownership::Unmarked);
    // Only one hook is orphaned; its twins are accidents, and nobody would clear them up later.
    let orphan = ours.iter().min_by_key(|hook| known_id != Some(hook.id)).filter(|_| policy == DeletionPolicy::Orphan);
    for hook in ours.iter().filter(|hook| orphan.is_none_or(|orphan| orphan.id != hook.id)) {
        hooks.delete(hook.id).await?;
    }
    if let Some(hook) = orphan {
        let text = mark::text_of(hook.description());
        let description = new_owner.map_or(text.clone(), |new_owner| Mark::for_new_owner(new_owner).below(&text));
        match write_description(hooks, hook.id, &description).await {
            Ok(_) | Err(GitLabError::RecordNotFound) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(ours.iter().map(|hook| hook.id).collect())
}
