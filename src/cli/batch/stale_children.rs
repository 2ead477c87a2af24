//! Tracks which children of the input's Sets are stale, because the Set no longer matches their project. `--prune` and
//! `delete` remove the hooks of those children.
//!
//! A project's absence from GitLab's list of projects is never enough to make a child stale. The pages can shift while
//! they are read, so the list can skip a project that still matches.

use std::collections::{BTreeMap, BTreeSet};

use super::converge::ConvergeResult;
use super::input_hook::{HookBuilder, HookParent, InputHook};
use super::report::Entry;
use super::set_projects::ProjectSearch;
use crate::api::{DeletionPolicy, ProjectWebhookSetSpec};
use crate::cli::output;
use crate::cli::retry::with_retries;
use crate::engine::{Identity, OwnerId, sets};
use crate::gitlab::{Client, HookScope, Target};
use crate::manifest::Resource;

type Set = Resource<ProjectWebhookSetSpec>;

/// A `StaleChild` is the child that a Set would have on a project that it is known not to match. The project may or may
/// not have a hook of that child.
pub struct StaleChild {
    pub parent: HookParent,
    pub child: Identity,
    pub policy: DeletionPolicy,
}

#[derive(Default)]
pub struct StaleChildren {
    /// The children whose Set is known not to match their project are kept here, each under its `namespace/name`.
    pub confirmed: BTreeMap<String, StaleChild>,
    /// Each prefix is the start of the `namespace/name` of one Set's children. The hook of such a child is not pruned
    /// unless the Set is known not to match its project.
    protected_prefixes: Vec<String>,
}

impl StaleChildren {
    /// Records that `set` does not match a project, so that its child's hook there can be removed. Nothing is recorded
    /// if the Set's template is suspended, because a suspended child's hook is left alone.
    pub fn confirm(&mut self, owner: &OwnerId, set: &Set, project_id: u64, shown_as: String) {
        let deletion_settings = set.spec.template.spec.deletion_settings();
        if deletion_settings.suspend {
            return;
        }
        let child = child_of(owner, set, project_id);
        let name = child.object.clone();
        let target = Target::new(HookScope::Project, project_id);
        let parent = HookParent { target, shown_as, named_by: name.clone() };
        self.confirmed.insert(name, StaleChild { parent, child, policy: deletion_settings.deletion_policy });
    }

    /// Keeps `--prune` from removing the hooks of `set`, except on projects that the Set is known not to match. This is
    /// for a Set that is suspended, or whose projects could not all be found.
    pub fn protect_children(&mut self, set: &Set) {
        self.protected_prefixes.push(format!("{}/{}-", set.namespace, set.name));
    }

    pub fn is_protected(&self, child: &Identity) -> bool {
        self.protected_prefixes.iter().any(|prefix| child.object.starts_with(prefix))
    }

    /// Handles the hooks of a Set that turned up while other hooks were being synced, on projects that were not in the
    /// Set's list of projects. Each such project is looked up in GitLab. If the Set does not match it, the hook is
    /// added to `confirmed`, to be pruned. If the Set does match it, or the lookup fails, no more of that Set's hooks
    /// are added. Returns a report entry for each failed lookup.
    pub async fn look_up_unlisted(
        &mut self,
        builder: &HookBuilder<'_>,
        client: &Client,
        done: &[(&InputHook, ConvergeResult)],
    ) -> Vec<Entry> {
        let planned = BTreeSet::from_iter(done.iter().map(|(item, _)| &item.desired.identity.object));
        let mut failures = Vec::new();
        for (item, ConvergeResult { target, sibling_hooks, .. }) in done {
            if target.scope != HookScope::Project {
                continue;
            }
            let Some(project_id) = target.id() else { continue };
            for set in &builder.manifests.sets {
                let child = child_of(builder.owner, set, project_id);
                let is_decided = planned.contains(&child.object) || self.confirmed.contains_key(&child.object);
                let has_hook_here = sibling_hooks.iter().any(|(_, identity)| *identity == child);
                if is_decided || self.is_protected(&child) || !has_hook_here {
                    continue;
                }
                let shown_as = &item.parent.shown_as;
                let has_missed =
                    async || ProjectSearch::new(set, builder.manifests)?.has_missed(client, project_id).await;
                match with_retries(has_missed).await {
                    Ok(false) => self.confirm(builder.owner, set, project_id, shown_as.clone()),
                    Ok(true) => {
                        output::warning(&format!(
                            "{} {}/{}: its listing lacked {shown_as}, which still matches, so the hook there stays as it \
                             is; run the command again",
                            set.kind, set.namespace, set.name
                        ));
                        self.protect_children(set);
                    }
                    Err(error) => {
                        failures.push(Entry::of_failed_set(set, error.context("cannot prune")));
                        self.protect_children(set);
                    }
                }
            }
        }
        failures
    }
}

/// Returns the owner ID and the name of the child that `set` has, or would have, on a project. The ownership mark in
/// the description of the child's hook holds the same two.
fn child_of(owner: &OwnerId, set: &Set, project_id: u64) -> Identity {
    Identity::new(owner, &set.namespace, &sets::child_name(&set.name, project_id))
}
