//! Removes all of an object's hooks from one project, group or instance. They are deleted or orphaned when the object
//! is deleted, and retired when it has moved to another project.

use super::SyncError;
use super::drain_replaced_hook::{Drain, retire};
use super::execute::write_description;
use super::journal::Journal;
use super::ownership_mark::{self, Identity, Mark, Ownership, Partition};
use crate::api::{DeletionPolicy, RetiredHook};
use crate::gitlab::{GitLabError, Hook, Hooks};

/// `Removed` says what one attempt has done to an object's hooks on one project, group or instance.
#[derive(Default)]
pub struct Removed {
    /// This is true if the object had a hook there that was not yet retired, and that no other object had left to it.
    pub had_a_hook_of_its_own: bool,
    pub deleted: Vec<u64>,
    pub orphaned: Option<u64>,
    /// These hooks were still working, and this attempt has retired them.
    pub newly_retired: Vec<u64>,
    /// These retired hooks are still in GitLab, so the removal must be repeated when their drain period is over.
    pub retired: Vec<RetiredHook>,
}

impl Removed {
    pub fn found_a_hook(&self) -> bool {
        !self.deleted.is_empty() || self.orphaned.is_some() || !self.retired.is_empty()
    }
}

/// Deletes or orphans the hooks of the object `identity`. `known_id` is the hook ID in the object's status. If there is
/// a `new_owner`, an orphaned hook's description is made to name that object as its owner.
pub async fn remove_hooks(
    hooks: &mut Hooks,
    identity: &Identity,
    known_id: Option<u64>,
    policy: DeletionPolicy,
    new_owner: Option<&Identity>,
) -> Result<Removed, SyncError> {
    let listed = hooks.list().await?;
    let Partition { mut ours, retired, .. } = ownership_mark::partition(&listed, identity, known_id);
    let mut to_orphan = None;
    if policy == DeletionPolicy::Orphan {
        // A hook that the object's status names but that has no ownership mark has been orphaned already.
        ours.retain(|hook| Ownership::of(hook.description()) != Ownership::Unmarked);
        to_orphan = hook_to_orphan(&ours, known_id);
    }
    let mut removed = Removed { had_a_hook_of_its_own: has_one_of_its_own(&ours), ..Removed::default() };
    removed.orphaned = to_orphan.map(|hook| hook.id);
    for hook in ours.iter().chain(&retired) {
        if removed.orphaned != Some(hook.id) {
            hooks.delete(hook.id).await?;
            removed.deleted.push(hook.id);
        }
    }
    if let Some(hook) = to_orphan {
        orphan(hooks, hook, new_owner).await?;
    }
    Ok(removed)
}

/// Retires the hooks of the object `identity` on a project, group or instance that it has moved away from, and deletes
/// those whose drain period is over. `kept` is the object's new hook, which is left alone if the earlier project turns
/// out to be the same one under another name.
pub async fn retire_hooks(
    hooks: &mut Hooks,
    identity: &Identity,
    known_id: Option<u64>,
    kept: &Hook,
    drain: Drain,
    journal: &mut impl Journal,
) -> Result<Removed, SyncError> {
    let listed = hooks.list().await?;
    let Partition { mut ours, retired, .. } = ownership_mark::partition(&listed, identity, known_id);
    ours.retain(|hook| !kept.is_same_hook(hook));
    let mut removed = Removed { had_a_hook_of_its_own: has_one_of_its_own(&ours), ..Removed::default() };
    for hook in ours.into_iter().chain(retired) {
        let Some(draining) = retire(hooks, hook, Some(kept), identity, drain, journal).await? else {
            removed.deleted.push(hook.id);
            continue;
        };
        removed.retired.push(draining);
        if !ownership_mark::is_retired(hook) {
            removed.newly_retired.push(hook.id);
        }
    }
    Ok(removed)
}

fn has_one_of_its_own(ours: &[&Hook]) -> bool {
    ours.iter().any(|hook| !ownership_mark::is_inherited(hook))
}

/// Chooses which of an object's hooks stays in GitLab under `deletionPolicy: Orphan`: the one that the status names, or
/// else the oldest, but never a retired one. `ours` is in order of ID. The others are deleted, because nobody would
/// clean them up later.
pub fn hook_to_orphan<'a>(ours: &[&'a Hook], known_id: Option<u64>) -> Option<&'a Hook> {
    let working = ours.iter().copied().filter(|hook| !ownership_mark::is_retired(hook));
    working.min_by_key(|hook| known_id != Some(hook.id))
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
