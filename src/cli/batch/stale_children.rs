//! Tracks which children of the input's Sets are stale, because the Set no longer matches their project. `--prune` and
//! `delete` remove the hooks of those children.
//!
//! A project's absence from GitLab's list of projects is never enough to make a child stale. The pages can shift while
//! they are read, so the list can skip a project that still matches.

use std::collections::{BTreeMap, BTreeSet};

use super::converge::ConvergeResult;
use super::input_hook::{HookBuilder, HookParent, InputHook};
use super::report::Entry;
use super::set_projects::{ProjectSearch, SearchContext};
use crate::api::{DeletionPolicy, ProjectWebhookSetSpec};
use crate::cli::output;
use crate::discovery::{self, Child, Children, Membership, Search};
use crate::engine::{Identity, OwnerId};
use crate::gitlab::{Client, HookScope, Target};
use crate::manifest::Resource;

const CONCURRENT_LOOKUPS: usize = 8;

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
    /// The hooks of these Sets are not pruned, except on projects that the Set is known not to match. Each is given as
    /// its `namespace/name`, as in the next two fields.
    protected_sets: BTreeSet<String>,
    /// Nothing shows that these children have left their Sets, so their hooks are not pruned.
    protected_children: BTreeSet<String>,
    /// The search of each Set that is not protected is kept, so that it can be asked about further projects.
    searches: BTreeMap<String, Search>,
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
        self.protected_sets.insert(name_of(set));
    }

    pub fn keep_search(&mut self, set: &Set, search: Search) {
        self.searches.insert(name_of(set), search);
    }

    pub fn is_protected(&self, child: &Identity) -> bool {
        let mut possible_sets = child.object.match_indices('-').map(|(end, _)| &child.object[..end]);
        self.protected_children.contains(&child.object) || possible_sets.any(|set| self.protected_sets.contains(set))
    }

    /// Handles the hooks of a Set that turned up while other hooks were being synced, on projects that were not in the
    /// Set's list of projects. Each such project is looked up in GitLab. If it has left the Set, the hook is added to
    /// `confirmed`, to be pruned, and otherwise it is protected. Returns a report entry for each failed lookup.
    pub async fn look_up_unlisted(
        &mut self,
        builder: &HookBuilder<'_>,
        client: &Client,
        done: &[(&InputHook, ConvergeResult)],
    ) -> Vec<Entry> {
        let context = SearchContext::new(client, CONCURRENT_LOOKUPS, true);
        let mut unlisted = self.unlisted_children(builder.owner, done);
        let mut failures = Vec::new();
        for set in &builder.manifests.sets {
            let name = name_of(set);
            let (Some(paths), Some(mut search)) = (unlisted.remove(&*name), self.searches.remove(&name)) else {
                continue;
            };
            let children = Children::from_iter(paths.keys().map(|id| (*id, Child::default())));
            let found =
                async { ProjectSearch::new(set, builder.manifests)?.run(&context, &mut search, &children).await };
            match found.await {
                Ok(outcome) => {
                    for (id, membership) in outcome.children {
                        failures.extend(self.settle(builder.owner, set, id, paths[&id], membership));
                    }
                }
                Err(error) => {
                    failures.push(Entry::of_failed_set(set, error.context("cannot prune")));
                    self.protect_children(set);
                }
            }
        }
        failures
    }

    /// Returns the projects on which a hook was seen that is marked like a Set's child, and about which nothing is
    /// decided. They are under the Set's `namespace/name`, each with its ID and its name in the report.
    fn unlisted_children<'a>(
        &self,
        owner: &OwnerId,
        done: &'a [(&InputHook, ConvergeResult)],
    ) -> BTreeMap<&'a str, BTreeMap<u64, &'a str>> {
        let planned = BTreeSet::from_iter(done.iter().map(|(item, _)| &item.desired.identity.object));
        let mut unlisted = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (item, ConvergeResult { target, sibling_hooks, .. }) in done {
            for (_, identity) in sibling_hooks {
                let Some((set, id)) = discovery::parse_child_name(&identity.object) else { continue };
                let is_child_here = identity.owner == *owner && *target == Target::new(HookScope::Project, id);
                let is_decided = planned.contains(&identity.object) || self.confirmed.contains_key(&identity.object);
                if is_child_here && !is_decided {
                    unlisted.entry(set).or_default().insert(id, &*item.parent.shown_as);
                }
            }
        }
        unlisted
    }

    /// Records whether the hook of a child that its Set's list lacked is pruned. Returns a report entry if a lookup has
    /// failed.
    fn settle(&mut self, owner: &OwnerId, set: &Set, id: u64, shown_as: &str, membership: Membership) -> Option<Entry> {
        let mut failure = None;
        match membership {
            Membership::Left => {
                self.confirm(owner, set, id, shown_as.into());
                return None;
            }
            Membership::Matches => output::warning(&format!(
                "{} {}: its listing lacked {shown_as}, which still matches, so the hook there stays as it is; run the \
                 command again",
                set.kind,
                name_of(set)
            )),
            Membership::Doubtful(error) => {
                failure = Some(Entry::of_failed_set(set, error.context(format!("cannot prune {shown_as}"))));
            }
            Membership::Unseen | Membership::Kept | Membership::Pending => {}
        }
        self.protected_children.insert(child_of(owner, set, id).object);
        failure
    }
}

fn name_of(set: &Set) -> String {
    format!("{}/{}", set.namespace, set.name)
}

/// Returns the owner ID and the name of the child that `set` has, or would have, on a project. The ownership mark in
/// the description of the child's hook holds the same two.
fn child_of(owner: &OwnerId, set: &Set, project_id: u64) -> Identity {
    Identity::new(owner, &set.namespace, &discovery::child_name(&set.name, project_id))
}
