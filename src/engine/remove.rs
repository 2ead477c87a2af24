//! Deletes or orphans an object's hooks in GitLab. This is the cleanup that a finalizer waits for, and it also runs
//! when an object has moved to another project.

use super::SyncError;
use super::execute::write_description;
use super::ownership_mark::{self, Identity, Mark, Ownership};
use crate::api::DeletionPolicy;
use crate::gitlab::{GitLabError, Hook, Hooks};

/// Deletes or orphans all hooks of the object `identity` on one project, group or instance, except `keep`, and returns
/// their IDs. `known_id` is the hook ID in the object's status. If there is a `new_owner`, an orphaned hook's
/// description is made to name that object as its owner.
pub async fn remove_hooks(
    hooks: &mut Hooks,
    identity: &Identity,
    known_id: Option<u64>,
    keep: Option<&Hook>,
    policy: DeletionPolicy,
    new_owner: Option<&Identity>,
) -> Result<Vec<u64>, SyncError> {
    let listed = hooks.list().await?;
    let mut ours = ownership_mark::partition(&listed, identity, known_id).ours;
    if let Some(keep) = keep {
        ours.retain(|hook| !keep.is_same_hook(hook));
    }
    let mut to_orphan = None;
    if policy == DeletionPolicy::Orphan {
        // A hook that the object's status names but that has no ownership mark has been orphaned already.
        ours.retain(|hook| Ownership::of(hook.description()) != Ownership::Unmarked);
        to_orphan = hook_to_orphan(&ours, known_id);
    }
    for hook in &ours {
        if to_orphan.is_none_or(|orphan| orphan.id != hook.id) {
            hooks.delete(hook.id).await?;
        }
    }
    if let Some(hook) = to_orphan {
        orphan(hooks, hook, new_owner).await?;
    }
    Ok(ours.iter().map(|hook| hook.id).collect())
}

/// Chooses which of an object's hooks stays in GitLab under `deletionPolicy: Orphan`: the one that the status names, or
/// else the oldest. `ours` is in order of ID. The others are deleted, because they are duplicates that were made by
/// accident and nobody would clean them up later.
pub fn hook_to_orphan<'a>(ours: &[&'a Hook], known_id: Option<u64>) -> Option<&'a Hook> {
    ours.iter().find(|hook| known_id == Some(hook.id)).or(ours.first()).copied()
}

/// Takes the ownership mark out of a hook's description, or replaces it with one for `new_owner`. It is no error if the
/// hook has been deleted in the meantime.
async fn orphan(hooks: &mut Hooks, hook: &Hook, new_owner: Option<&Identity>) -> Result<(), GitLabError> {
    let text = ownership_mark::text_of(hook.description());
    let description = match new_owner {
        Some(new_owner) => Mark::for_new_owner(new_owner).below(&text),
        None => text,
    };
    match write_description(hooks, hook.id, &description).await {
        Ok(_) | Err(GitLabError::RecordNotFound) => Ok(()),
        Err(error) => Err(error),
    }
}
