//! Tells the user of a `plan` without `--prune` which hooks that flag would remove. The notes go to stderr, and change
//! neither the report nor the exit code.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::converge::ConvergeResult;
use super::input_hook::{HookParent, InputHook};
use super::prune::Pruner;
use super::removal_limit::RemovalsBySet;
use super::workers::{WorkOutcome, Workers};
use crate::cli::output;

/// It takes a request to learn whether a project has a hook, and a Set may match one project among thousands. So the
/// search ends once this many projects have been read in vain.
const MAX_READS_IN_VAIN: usize = 500;

/// Prints how many hooks each Set would lose, and then which other hooks a bare `--prune` would delete. Of those, it
/// knows only the ones that were seen while planning.
pub async fn print<'a>(
    pruner: &Pruner<'a>,
    done: &'a [(&InputHook, ConvergeResult)],
    mut removals: RemovalsBySet<'a>,
    workers: &mut Workers,
) {
    let mut others = BTreeMap::new();
    for (item, ConvergeResult { target, sibling_hooks, .. }) in done {
        for (id, identity) in sibling_hooks {
            if let Some(child) = pruner.stale_child(target, identity) {
                removals.add(&identity.object, &child.parent.shown_as);
            } else if pruner.removal_policy(target, *id, identity).is_some() {
                others.insert(*id, format!("hook {id} of {} on {}", identity.object, item.parent.shown_as));
            }
        }
    }
    let unmatched = likeliest_first(pruner.unread_projects(), done);
    let unread = search(pruner, &unmatched, &mut removals, workers).await;

    let at_least = if unread > 0 { "at least " } else { "" };
    for of_set in removals.iter() {
        let set = of_set.set;
        let limit = match of_set.exceeded_limit() {
            Some(allowed) => format!(" That needs approval, since maxRemovals allows {allowed}."),
            None => String::new(),
        };
        output::note(&format!(
            "{} {}/{} no longer matches the projects of {at_least}{}, which the operator or --prune=sets would \
             remove.{limit}",
            set.kind,
            set.namespace,
            set.name,
            of_set.summary()
        ));
    }
    if unread > 0 {
        let projects = output::counted(unread, "project");
        output::note(&format!(
            "Hooks to remove were not looked for on {projects} that a Set leaves out; --prune=sets \
             looks on all."
        ));
    }
    if !others.is_empty() {
        let count = output::counted(others.len(), "hook");
        let named = output::first_few(others.values().map(String::as_str));
        output::note(&format!("With --prune it would also delete {count}: {named}."));
    }
}

/// Reads the hooks of `projects` in their order, and adds those that a Set would lose to `removals`. Returns the number
/// of projects that were left out or could not be read.
async fn search<'a>(
    pruner: &Pruner<'a>,
    projects: &[&'a HookParent],
    removals: &mut RemovalsBySet<'a>,
    workers: &mut Workers,
) -> usize {
    let mut unread = projects.len();
    let mut in_vain = 0;
    let mut rest = projects;
    while !rest.is_empty() && in_vain < MAX_READS_IN_VAIN && !workers.is_stopped() {
        let (batch, later) = rest.split_at(rest.len().min(MAX_READS_IN_VAIN - in_vain));
        rest = later;
        let read = async |project: &&HookParent| pruner.stale_hooks_at(&project.target).await;
        for (project, outcome) in workers.run(batch, "project", read).await {
            let project: &'a HookParent = project;
            let WorkOutcome::Done(Ok(stale_hooks)) = outcome else {
                in_vain += 1;
                continue;
            };
            unread -= 1;
            if stale_hooks.is_empty() {
                in_vain += 1;
            }
            for stale in stale_hooks {
                removals.add(&stale.identity.object, &project.shown_as);
            }
        }
    }
    unread
}

/// Sorts the projects that a Set leaves out by how near they are to one that a Set matches, since a narrowed glob most
/// often drops the neighbours of what it keeps. Projects that are equally near are sorted by the reversed bits of their
/// IDs, so that the first few are an even sample of old and new ones.
fn likeliest_first<'a>(
    mut projects: Vec<&'a HookParent>,
    done: &[(&InputHook, ConvergeResult)],
) -> Vec<&'a HookParent> {
    let children = done.iter().filter(|(item, _)| item.is_child());
    let matched_groups = BTreeSet::from_iter(children.flat_map(|(item, _)| groups_above(&item.parent.shown_as)));
    projects.sort_by_cached_key(|project| {
        let shared_groups = groups_above(&project.shown_as).filter(|group| matched_groups.contains(group)).count();
        (Reverse(shared_groups), project.target.id().map(u64::reverse_bits))
    });
    projects
}

fn groups_above(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('/').map(|(end, _)| &path[..end])
}
