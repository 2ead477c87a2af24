//! Counts the hooks that each Set of the input would lose, and compares that with the Set's `maxRemovals`. The
//! functions here do no I/O.

use std::collections::{BTreeMap, BTreeSet};

use super::converge::ConvergeResult;
use super::input_hook::InputHook;
use crate::api::ProjectWebhookSetSpec;
use crate::cli::output;
use crate::discovery;
use crate::engine::{Reason, SyncError};
use crate::manifest::Resource;

type Set = Resource<ProjectWebhookSetSpec>;

/// `SetRemovals` holds the hooks that one Set would lose, because it no longer matches their projects.
pub struct SetRemovals<'a> {
    pub set: &'a Set,
    /// The Set has a hook on this many of the projects that it still matches.
    kept: usize,
    /// Each removal is the path of a project, so several hooks of one child count once.
    projects: BTreeSet<&'a str>,
}

/// `RemovalsBySet` has an entry for each Set of the input, under its `namespace/name`.
pub struct RemovalsBySet<'a>(BTreeMap<String, SetRemovals<'a>>);

impl<'a> RemovalsBySet<'a> {
    /// Starts with no removals. `done` has the results of syncing the input's hooks.
    pub fn new(sets: &'a [Set], done: &[(&InputHook, ConvergeResult)]) -> Self {
        let mut by_name = BTreeMap::new();
        for set in sets {
            let removals = SetRemovals { set, kept: 0, projects: BTreeSet::new() };
            by_name.insert(format!("{}/{}", set.namespace, set.name), removals);
        }
        let mut removals = Self(by_name);
        for (item, result) in done {
            if item.is_child()
                && result.planned_hooks.is_some()
                && !result.is_first_hook
                && let Some(of_set) = removals.of_child_mut(&item.parent.named_by)
            {
                of_set.kept += 1;
            }
        }
        removals
    }

    fn of_child_mut(&mut self, child: &str) -> Option<&mut SetRemovals<'a>> {
        let (set, _) = discovery::parse_child_name(child)?;
        self.0.get_mut(set)
    }

    /// Records that the child `namespace/name` would lose its hook on the project at `path`.
    pub fn add(&mut self, child: &str, path: &'a str) {
        if let Some(of_set) = self.of_child_mut(child) {
            of_set.projects.insert(path);
        }
    }

    /// Tells whether the Set of the child `namespace/name` would lose more hooks than it allows.
    pub fn holds_back(&self, child: &str) -> bool {
        let of_set = discovery::parse_child_name(child).and_then(|(set, _)| self.0.get(set));
        of_set.is_some_and(|of_set| of_set.exceeded_limit().is_some())
    }

    /// Returns the Sets that would lose any hook.
    pub fn iter(&self) -> impl Iterator<Item = &SetRemovals<'a>> {
        self.0.values().filter(|of_set| !of_set.projects.is_empty())
    }
}

impl SetRemovals<'_> {
    /// Returns the number of removals that the Set's `maxRemovals` allows, if there are more than that.
    pub fn exceeded_limit(&self) -> Option<usize> {
        let allowed = self.set.spec.max_removals.as_ref()?.allowed(self.kept + self.projects.len());
        (self.projects.len() > allowed).then_some(allowed)
    }

    /// Returns the number of hooks and the first of their projects, as in "2 hooks (on acme/cart, acme/shop)".
    pub fn summary(&self) -> String {
        let count = output::counted(self.projects.len(), "hook");
        format!("{count} (on {})", output::first_few(self.projects.iter().copied()))
    }

    /// Returns the error that the report shows for the Set, if its removals are held back.
    pub fn error(&self) -> Option<SyncError> {
        let allowed = self.exceeded_limit()?;
        Some(Reason::TooManyRemovals.because(format!(
            "it would lose {}, and maxRemovals allows {allowed}, so all of them stay; correct spec.projects, or add \
             --approve-removals",
            self.summary()
        )))
    }
}
