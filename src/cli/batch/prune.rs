//! Implements `--prune`, which removes the hooks that belong to this `--owner-id` and are no longer in the manifests.
//! It is like `kubectl apply --prune`, and looks only at the projects and groups that the manifests refer to.

use std::collections::{BTreeMap, BTreeSet};

use super::converge::ConvergeResult;
use super::delete_or_orphan::remove;
use super::input_hook::{HookParent, InputHook, Mode};
use super::report::Entry;
use super::retired_hooks::RetiredHooks;
use super::stale_children::{StaleChild, StaleChildren};
use super::workers::{WorkOutcome, Workers};
use crate::api::DeletionPolicy;
use crate::cli::output;
use crate::cli::retry::with_retries;
use crate::engine::{self, DesiredHook, Identity, NoJournal, OwnerId, Ownership, SyncError};
use crate::gitlab::{Client, Hook, HookScope, Hooks, Target};

const MAX_HOOKS_IN_NOTE: usize = 10;

/// A `Pruner` finds and removes the hooks that the manifests no longer ask for, after all that they do ask for have
/// been synced with GitLab.
pub struct Pruner<'a> {
    client: &'a Client,
    owner: &'a OwnerId,
    mode: Mode,
    /// `planned_hooks` has every object of the manifests, under its scope (project, group or instance) and its
    /// `namespace/name`. The value is the IDs of the hooks that the object's plan keeps, writes or deletes, or `None`
    /// if its sync with GitLab failed or it is suspended.
    planned_hooks: BTreeMap<(HookScope, &'a str), &'a Option<BTreeSet<u64>>>,
    /// The synced targets are the projects and groups on which some hook of the input was synced successfully. Each is
    /// listed with those hooks.
    synced_targets: BTreeMap<&'a Target, Vec<&'a DesiredHook>>,
    /// The sync of these hooks of the input has failed. Each is listed under its project or group.
    unsynced: BTreeMap<&'a Target, Vec<&'a DesiredHook>>,
    stale_children: &'a StaleChildren,
    /// Pruning lists the hooks of these projects and groups: those on which a hook was synced, and those that a Set is
    /// known not to match.
    parents: BTreeMap<&'a Target, &'a HookParent>,
}

impl<'a> Pruner<'a> {
    pub fn new(
        client: &'a Client,
        owner: &'a OwnerId,
        mode: Mode,
        done: &'a [(&'a InputHook, ConvergeResult)],
        stale_children: &'a StaleChildren,
    ) -> Self {
        let mut planned_hooks = BTreeMap::new();
        let mut synced_targets = BTreeMap::<_, Vec<_>>::new();
        let mut unsynced = BTreeMap::<_, Vec<_>>::new();
        let mut parents = BTreeMap::new();
        for StaleChild { parent, .. } in stale_children.confirmed.values() {
            parents.insert(&parent.target, parent);
        }
        for (item, result) in done {
            planned_hooks.insert((item.parent.target.scope, &*item.desired.identity.object), &result.planned_hooks);
            if result.planned_hooks.is_some() {
                synced_targets.entry(&result.target).or_default().push(&item.desired);
                parents.insert(&result.target, &item.parent);
            } else {
                unsynced.entry(&result.target).or_default().push(&item.desired);
            }
        }
        Self { client, owner, mode, planned_hooks, synced_targets, unsynced, stale_children, parents }
    }

    /// Removes the hooks that the manifests no longer ask for from every project and group that they refer to, and
    /// returns a report entry for each removal and each failure.
    pub async fn run(&self, workers: &mut Workers, retired: &RetiredHooks) -> Vec<Entry> {
        let parents = Vec::from_iter(&self.parents);
        let outcomes = workers
            .run(&parents, "project", async |(target, parent)| self.prune_at(target, parent, retired).await)
            .await;
        let mut entries = Vec::new();
        for ((_, parent), outcome) in outcomes {
            match outcome {
                WorkOutcome::Done(removals) => entries.extend(removals),
                WorkOutcome::Interrupted => entries.push(Entry::of_interrupted(parent, self.mode)),
            }
        }
        entries
    }

    /// Tells the user of a plan without `--prune` which hooks that flag would delete. It sends no request, so it knows
    /// only the hooks that were seen while planning.
    pub fn note_stale_hooks(&self, done: &[(&InputHook, ConvergeResult)]) {
        let mut stale = BTreeMap::new();
        for (item, ConvergeResult { target, sibling_hooks, .. }) in done {
            for (id, identity) in sibling_hooks {
                if self.removal_policy(target, *id, identity).is_some() {
                    stale.insert(*id, format!("hook {id} of {} on {}", identity.object, item.parent.shown_as));
                }
            }
        }
        if stale.is_empty() {
            return;
        }
        let count = output::counted(stale.len(), "hook");
        let named = Vec::from_iter(stale.values().take(MAX_HOOKS_IN_NOTE).map(String::as_str)).join(", ");
        let rest = if stale.len() > MAX_HOOKS_IN_NOTE { ", ..." } else { "" };
        output::note(&format!("With --prune it would also delete {count}: {named}{rest}."));
    }

    /// Returns what `--prune` does with a hook whose description names `identity` as its owner: delete it, orphan it
    /// (leave it in GitLab, no longer managed), or nothing (`None`).
    ///
    /// A hook of this `--owner-id` is stale if its object is not in the manifests, or is in them but now has another
    /// hook. Stale hooks are removed only from projects and groups where this run has synced some hook successfully. On
    /// any other project, a hook is removed only if it belongs to a Set that is known not to match that project.
    fn removal_policy(&self, target: &Target, hook_id: u64, identity: &Identity) -> Option<DeletionPolicy> {
        if identity.owner != *self.owner {
            return None;
        }
        let is_stale = match self.planned_hooks.get(&(target.scope, &*identity.object)) {
            Some(Some(planned)) => !planned.contains(&hook_id),
            // The object is suspended or its sync failed, so there is no telling which of its hooks is the current one.
            Some(None) => false,
            None => match self.stale_children.confirmed.get(&identity.object) {
                Some(child) if child.parent.target == *target => return Some(child.policy),
                _ => !self.stale_children.is_protected(identity),
            },
        };
        (is_stale && self.synced_targets.contains_key(target)).then_some(DeletionPolicy::Delete)
    }

    /// Lists the hooks of one project or group, and removes those of this `--owner-id` that the manifests no longer ask
    /// for.
    async fn prune_at(&self, target: &Target, parent: &HookParent, retired: &RetiredHooks) -> Vec<Entry> {
        let mut hooks = self.client.hooks(target.clone());
        let listed = match with_retries(async || hooks.list().await).await {
            Ok(listed) => listed,
            // If the hooks cannot be listed on a project that a Set does not match, only an outage counts as a failure.
            // The Set may exclude the project precisely because the token has no role there.
            Err(error) if !self.synced_targets.contains_key(target) && !error.reason.is_outage() => return Vec::new(),
            Err(error) => return vec![Entry::of_failure(parent, error.context("cannot prune"))],
        };
        let mut entries = Vec::new();
        for hook in &listed {
            let Ownership::Marked(mark) = Ownership::of(hook.description()) else { continue };
            let Some(policy) = self.removal_policy(target, hook.id, &mark.identity) else { continue };
            // The hook of a renamed object stays until the hook that is to take its place exists.
            let mut unsynced_here = self.unsynced.get(target).into_iter().flatten();
            if unsynced_here.any(|desired| engine::has_destination(desired, hook)) {
                continue;
            }
            let policy = if mark.retired_at.is_some() { DeletionPolicy::Delete } else { policy };
            let why = match policy {
                DeletionPolicy::Delete => "the input has no such hook here",
                DeletionPolicy::Orphan => "its Set no longer matches the project, and orphans it",
            };
            let result = if self.mode == Mode::Write && self.is_replaced(target, hook, &mark.identity, policy) {
                retire(&mut hooks, hook, &mark.identity, parent, retired).await
            } else {
                remove(&mut hooks, hook, &mark.identity, policy, self.mode).await
            };
            let error = result.err();
            entries.push(Entry::of_removal(parent, &mark.identity.object, hook, policy, Some(why)).with_error(error));
        }
        entries
    }

    /// Tells whether a hook of the input takes the place of a stale hook that is to be deleted. That is so if the stale
    /// hook's object has moved to another project, or if another object delivers to the same URL, as after a rename.
    fn is_replaced(&self, target: &Target, hook: &Hook, identity: &Identity, policy: DeletionPolicy) -> bool {
        let has_moved = self.planned_hooks.contains_key(&(target.scope, &*identity.object));
        let mut synced_here = self.synced_targets.get(target).into_iter().flatten();
        let is_renamed = synced_here.any(|desired| engine::has_destination(desired, hook));
        policy == DeletionPolicy::Delete && (has_moved || is_renamed)
    }
}

/// Retires a stale hook, and adds it to the hooks that `apply` waits for.
async fn retire(
    hooks: &mut Hooks,
    hook: &Hook,
    identity: &Identity,
    parent: &HookParent,
    retired: &RetiredHooks,
) -> Result<(), SyncError> {
    let attempt = async || engine::retire(hooks, hook, None, identity, retired.drain, &mut NoJournal).await;
    if let Some(draining) = with_retries(attempt).await? {
        retired.add(parent, hooks.target(), draining);
    }
    Ok(())
}
