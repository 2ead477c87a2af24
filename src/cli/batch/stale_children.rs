//! Which children of the input's Sets may go. That a listing lacks a project is never enough, since pages shift.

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

/// A project that a Set is known not to match, and the child that it would have there.
pub struct StaleChild {
    pub parent: HookParent,
    pub child: Identity,
    pub policy: DeletionPolicy,
}

#[derive(Default)]
pub struct StaleChildren {
    /// By the child's `namespace/name`.
    pub confirmed: BTreeMap<String, StaleChild>,
    /// For each Set that keeps all its other children, what their `namespace/name` start with.
    protected_prefixes: Vec<String>,
}

impl StaleChildren {
    pub fn confirm(&mut self, owner: &OwnerId, set: &Set, project_id: u64, shown_as: String) {
        let (child, deletion_settings) = (child_of(owner, set, project_id), set.spec.template.spec.deletion_settings());
        if deletion_settings.suspend {
            return;
        }
        let parent = HookParent {
            target: Target::new(HookScope::Project, project_id),
            shown_as,
            named_by: child.object.clone(),
        };
        self.confirmed
            .insert(child.object.clone(), StaleChild { parent, child, policy: deletion_settings.deletion_policy });
    }

    /// For a Set that is suspended, or could not be listed whole.
    pub fn protect_children(&mut self, set: &Set) {
        self.protected_prefixes.push(format!("{}/{}-", set.namespace, set.name));
    }

    pub fn is_protected(&self, child: &Identity) -> bool {
        self.protected_prefixes.iter().any(|set| child.object.starts_with(set))
    }

    /// Asks about each child whose hook the plans have seen, on a project that its Set's listing lacked. Gives the failures.
    pub async fn look_up_unlisted(
        &mut self,
        builder: &HookBuilder<'_>,
        client: &Client,
        done: &[(&InputHook, ConvergeResult)],
    ) -> Vec<Entry> {
        let planned = BTreeSet::from_iter(done.iter().map(|(item, _)| &item.desired.identity.object));
        let mut failures = Vec::new();
        for (item, ConvergeResult { target, sibling_hooks, .. }) in done {
            let Some(id) = target.id().filter(|_| target.scope == HookScope::Project) else { continue };
            for set in &builder.manifests.sets {
                let child = child_of(builder.owner, set, id);
                let is_judged = planned.contains(&child.object) || self.confirmed.contains_key(&child.object);
                if is_judged || self.is_protected(&child) || sibling_hooks.iter().all(|(_, seen)| *seen != child) {
                    continue;
                }
                let shown_as = &item.parent.shown_as;
                match with_retries(async || ProjectSearch::new(set, builder.manifests)?.has_missed(client, id).await)
                    .await
                {
                    Ok(false) => {
                        self.confirm(builder.owner, set, id, shown_as.clone());
                        continue;
                    }
                    Ok(true) => output::warning(&format!(
                        "{} {}/{}: its listing lacked {shown_as}, whose hook stays as it is; run it again",
                        set.kind, set.namespace, set.name
                    )),
                    Err(error) => failures.push(Entry::of_unlisted_set(set, Some(error.context("cannot prune")))),
                }
                self.protect_children(set);
            }
        }
        failures
    }
}

fn child_of(owner: &OwnerId, set: &Set, project_id: u64) -> Identity {
    Identity::new(owner, &set.namespace, &sets::child_name(&set.name, project_id))
}
