//! Implements `--prune`, which removes the hooks that belong to this `--owner-id` and are no longer in the manifests.
//! It is like `kubectl apply --prune`, and looks only at the projects and groups that the manifests refer to.

use std::collections::{BTreeMap, BTreeSet};

use super::converge::ConvergeResult;
use super::delete_or_orphan::remove;
use super::input_hook::{HookParent, InputHook, Mode, PruneScope};
use super::removal_limit::RemovalsBySet;
use super::report::Entry;
use super::retired_hooks::RetiredHooks;
use super::stale_children::{StaleChild, StaleChildren};
use super::workers::{WorkOutcome, Workers};
use crate::api::DeletionPolicy;
use crate::cli::retry::with_retries;
use crate::engine::{self, DesiredHook, Identity, NoJournal, OwnerId, Ownership, SyncError};
use crate::gitlab::{Client, Hook, HookScope, Hooks, Target};

/// A `Pruner` finds and removes the hooks that the manifests no longer ask for, after all that they do ask for have
/// been synced with GitLab.
pub struct Pruner<'a> {
    client: &'a Client,
    owner: &'a OwnerId,
    mode: Mode,
    scope: PruneScope,
    /// `planned_hooks` has every object of the manifests, under its scope (project, group or instance) and its
    /// `namespace/name`. The value is the IDs of the hooks that the object's plan keeps, writes or deletes, or `None`
    /// if its sync with GitLab failed or it is suspended.
    planned_hooks: BTreeMap<(HookScope, &'a str), &'a Option<BTreeSet<u64>>>,
    /// The hooks of the input are listed here under their projects and groups.
    wanted: BTreeMap<&'a Target, WantedHooks<'a>>,
    stale_children: &'a StaleChildren,
    /// Pruning lists the hooks of these projects and groups: those that a Set is known not to match, and for a bare
    /// `--prune` also those on which a hook was synced.
    parents: BTreeMap<&'a Target, &'a HookParent>,
}

/// `WantedHooks` holds the hooks that the input has on one project or group.
#[derive(Default)]
struct WantedHooks<'a> {
    synced: Vec<&'a DesiredHook>,
    /// The sync of these hooks has failed, or they are suspended.
    unsynced: Vec<&'a DesiredHook>,
}

/// A `StaleHook` is a hook in GitLab that belongs to this `--owner-id`, and that the manifests no longer ask for.
pub struct StaleHook {
    hook: Hook,
    pub identity: Identity,
    policy: DeletionPolicy,
}

/// A `Job` is the removal of the stale hooks of one project or group.
struct Job<'a> {
    target: &'a Target,
    parent: &'a HookParent,
    hooks: Vec<StaleHook>,
}

impl<'a> Pruner<'a> {
    pub fn new(
        client: &'a Client,
        owner: &'a OwnerId,
        mode: Mode,
        scope: PruneScope,
        done: &'a [(&'a InputHook, ConvergeResult)],
        stale_children: &'a StaleChildren,
    ) -> Self {
        let mut planned_hooks = BTreeMap::new();
        let mut wanted = BTreeMap::<_, WantedHooks>::new();
        let mut parents = BTreeMap::new();
        for StaleChild { parent, .. } in stale_children.confirmed.values() {
            parents.insert(&parent.target, parent);
        }
        for (item, result) in done {
            planned_hooks.insert((item.parent.target.scope, &*item.desired.identity.object), &result.planned_hooks);
            let here = wanted.entry(&result.target).or_default();
            if result.planned_hooks.is_none() {
                here.unsynced.push(&item.desired);
                continue;
            }
            here.synced.push(&item.desired);
            if scope == PruneScope::All {
                parents.insert(&result.target, &item.parent);
            }
        }
        Self { client, owner, mode, scope, planned_hooks, wanted, stale_children, parents }
    }

    /// Removes the hooks that the manifests no longer ask for, and returns a report entry for each removal and each
    /// failure. With `limits`, a Set that would lose more hooks than its `maxRemovals` allows loses none, and gets an
    /// entry that says so. That is why every project is read before any hook is removed.
    pub async fn run(
        &self,
        workers: &mut Workers,
        retired: &RetiredHooks,
        limits: Option<RemovalsBySet<'a>>,
    ) -> Vec<Entry> {
        let mut entries = Vec::new();
        let mut jobs = Vec::new();
        let parents = Vec::from_iter(&self.parents);
        let outcomes = workers.run(&parents, "project", async |(target, _)| self.stale_hooks_at(target).await).await;
        for (&(&target, &parent), outcome) in outcomes {
            match outcome {
                WorkOutcome::Done(Ok(hooks)) => jobs.push(Job { target, parent, hooks }),
                WorkOutcome::Done(Err(error)) => entries.push(Entry::of_failure(parent, error.context("cannot prune"))),
                WorkOutcome::Interrupted => entries.push(Entry::of_interrupted(parent, Mode::Preview)),
            }
        }
        if let Some(limits) = limits {
            entries.extend(self.hold_back(&mut jobs, limits));
        }
        jobs.retain(|job| !job.hooks.is_empty());
        for (job, outcome) in workers.run(&jobs, "project", async |job| self.carry_out(job, retired).await).await {
            match outcome {
                WorkOutcome::Done(removals) => entries.extend(removals),
                WorkOutcome::Interrupted => entries.push(Entry::of_interrupted(job.parent, self.mode)),
            }
        }
        entries
    }

    /// Takes the hooks of each Set that would lose too many out of `jobs`, and returns a report entry for that Set.
    fn hold_back(&self, jobs: &mut [Job<'a>], mut removals: RemovalsBySet<'a>) -> Vec<Entry> {
        for job in jobs.iter() {
            for stale in &job.hooks {
                if let Some(child) = self.stale_child(job.target, &stale.identity) {
                    removals.add(&stale.identity.object, &child.parent.shown_as);
                }
            }
        }
        for Job { target, hooks, .. } in jobs {
            hooks.retain(|StaleHook { identity, .. }| {
                self.stale_child(target, identity).is_none() || !removals.holds_back(&identity.object)
            });
        }
        removals.iter().filter_map(|of_set| Some(Entry::of_failed_set(of_set.set, of_set.error()?))).collect()
    }

    /// Returns the projects that a Set is known not to match, and whose hooks this run has not read.
    pub fn unread_projects(&self) -> Vec<&'a HookParent> {
        let unread = self.parents.iter().filter(|(target, _)| self.synced_at(target).is_empty());
        unread.map(|(_, parent)| *parent).collect()
    }

    fn synced_at(&self, target: &Target) -> &[&'a DesiredHook] {
        self.wanted.get(target).map_or(&[], |here| &here.synced)
    }

    fn unsynced_at(&self, target: &Target) -> &[&'a DesiredHook] {
        self.wanted.get(target).map_or(&[], |here| &here.unsynced)
    }

    /// Returns the child that a hook on `target` with this owner belongs to, if its Set is known not to match `target`.
    pub fn stale_child(&self, target: &Target, identity: &Identity) -> Option<&'a StaleChild> {
        let child = self.stale_children.confirmed.get(&identity.object)?;
        let is_in_input = self.planned_hooks.contains_key(&(target.scope, &*identity.object));
        (child.child == *identity && child.parent.target == *target && !is_in_input).then_some(child)
    }

    /// Returns what pruning does with a hook whose description names `identity` as its owner: delete it, orphan it
    /// (leave it in GitLab, no longer managed), or nothing (`None`).
    ///
    /// A Set's hook is removed from a project that the Set is known not to match. A bare `--prune` also removes any
    /// other hook of this `--owner-id` whose object is not in the manifests, or is in them but now has another hook. It
    /// does so only on projects and groups where this run has synced some hook successfully.
    pub fn removal_policy(&self, target: &Target, hook_id: u64, identity: &Identity) -> Option<DeletionPolicy> {
        if let Some(child) = self.stale_child(target, identity) {
            return Some(child.policy);
        }
        if self.scope == PruneScope::Sets || identity.owner != *self.owner || self.synced_at(target).is_empty() {
            return None;
        }
        let is_stale = match self.planned_hooks.get(&(target.scope, &*identity.object)) {
            Some(Some(planned)) => !planned.contains(&hook_id),
            // The object is suspended or its sync failed, so there is no telling which of its hooks is the current one.
            Some(None) => false,
            None => !self.stale_children.is_protected(identity),
        };
        is_stale.then_some(DeletionPolicy::Delete)
    }

    /// Lists the hooks of one project or group, and returns those that pruning removes.
    pub async fn stale_hooks_at(&self, target: &Target) -> Result<Vec<StaleHook>, SyncError> {
        let mut hooks = self.client.hooks(target.clone());
        let listed = match with_retries(async || hooks.list().await).await {
            Ok(listed) => listed,
            // If the hooks cannot be listed on a project that a Set does not match, only an outage counts as a failure.
            // The Set may exclude the project precisely because the token has no role there.
            Err(error) if self.synced_at(target).is_empty() && !error.reason.is_outage() => Vec::new(),
            Err(error) => return Err(error),
        };
        let mut stale = Vec::new();
        for hook in listed {
            let Ownership::Marked(mark) = Ownership::of(hook.description()) else { continue };
            let Some(policy) = self.removal_policy(target, hook.id, &mark.identity) else { continue };
            // The hook of a renamed object stays until the hook that is to take its place exists.
            if self.unsynced_at(target).iter().any(|desired| engine::has_destination(desired, &hook)) {
                continue;
            }
            let policy = if mark.retired_at.is_some() { DeletionPolicy::Delete } else { policy };
            stale.push(StaleHook { hook, identity: mark.identity, policy });
        }
        Ok(stale)
    }

    async fn carry_out(&self, job: &Job<'_>, retired: &RetiredHooks) -> Vec<Entry> {
        let mut hooks = self.client.hooks(job.target.clone());
        let mut entries = Vec::new();
        for stale @ StaleHook { hook, identity, policy } in &job.hooks {
            let why = match policy {
                DeletionPolicy::Delete => "the input has no such hook here",
                DeletionPolicy::Orphan => "its Set no longer matches the project, and orphans it",
            };
            let result = if self.mode == Mode::Write && self.is_replaced(job.target, stale) {
                retire(&mut hooks, hook, identity, job.parent, retired).await
            } else {
                remove(&mut hooks, hook, identity, *policy, self.mode).await
            };
            let entry = Entry::of_removal(job.parent, &identity.object, hook, *policy, Some(why));
            entries.push(entry.with_error(result.err()));
        }
        entries
    }

    /// Tells whether a hook of the input takes the place of a stale hook that is to be deleted. That is so if the stale
    /// hook's object has moved to another project, or if another object delivers to the same URL, as after a rename.
    fn is_replaced(&self, target: &Target, stale: &StaleHook) -> bool {
        let has_moved = self.planned_hooks.contains_key(&(target.scope, &*stale.identity.object));
        let is_renamed = self.synced_at(target).iter().any(|desired| engine::has_destination(desired, &stale.hook));
        stale.policy == DeletionPolicy::Delete && (has_moved || is_renamed)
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
