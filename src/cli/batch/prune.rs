//! `--prune`: this owner's hooks that the input no longer has.

use std::collections::{BTreeMap, BTreeSet};

use super::converge::ConvergeResult;
use super::input_hook::{HookParent, InputHook, Mode};
use super::remove::remove;
use super::report::Entry;
use super::stale_children::StaleChildren;
use super::workers::{WorkOutcome, Workers};
use crate::api::DeletionPolicy;
use crate::cli::output;
use crate::cli::retry::with_retries;
use crate::engine::{Identity, OwnerId, Ownership};
use crate::gitlab::{Client, HookScope, Target};

const MAX_HOOKS_IN_NOTE: usize = 10;

pub struct Pruner<'a> {
    client: &'a Client,
    owner: &'a OwnerId,
    mode: Mode,
    /// For each object of the input, the hooks that its plan accounts for.
    objects: BTreeMap<(HookScope, &'a str), &'a Option<BTreeSet<u64>>>,
    /// The projects and groups on which some item has its hook.
    named: BTreeSet<&'a Target>,
    stale_children: &'a StaleChildren,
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
        let object = |(item, result): &'a (&'a InputHook, ConvergeResult)| {
            ((item.parent.target.scope, &*item.desired.identity.object), &result.hooks)
        };
        let named = done
            .iter()
            .filter(|(_, result)| result.hooks.is_some())
            .map(|(item, result)| (&result.target, &item.parent));
        let left = stale_children.confirmed.values().map(|departure| (&departure.parent.target, &departure.parent));
        Self {
            client,
            owner,
            mode,
            objects: done.iter().map(object).collect(),
            named: named.clone().map(|(target, _)| target).collect(),
            stale_children,
            parents: left.chain(named).collect(),
        }
    }

    pub async fn run(&self, workers: &mut Workers) -> Vec<Entry> {
        let parents = Vec::from_iter(&self.parents);
        let endings =
            workers.run(&parents, "project", async |(target, parent)| self.prune_at(target, parent).await).await;
        let entries = endings.into_iter().flat_map(|((_, parent), ending)| match ending {
            WorkOutcome::Done(entries) => entries,
            WorkOutcome::Interrupted => vec![Entry::of_interrupted(parent, self.mode)],
        });
        entries.collect()
    }

    /// From the hooks that the plans have seen, with no request.
    pub fn note_stale_hooks(&self, done: &[(&InputHook, ConvergeResult)]) {
        let mut stale = BTreeMap::new();
        for (item, ConvergeResult { target, sibling_hooks, .. }) in done {
            for (id, identity) in
                sibling_hooks.iter().filter(|(id, identity)| self.verdict(target, *id, identity).is_some())
            {
                stale.insert(*id, format!("hook {id} of {} on {}", identity.object, item.parent.shown_as));
            }
        }
        if !stale.is_empty() {
            let named = Vec::from_iter(stale.values().take(MAX_HOOKS_IN_NOTE).map(String::as_str)).join(", ");
            let rest = if stale.len() > MAX_HOOKS_IN_NOTE { ", ..." } else { "" };
            output::note(&format!(
                "With --prune it would also delete {}: {named}{rest}.",
                output::counted(stale.len(), "hook")
            ));
        }
    }

    /// A hook goes if its object is not in the input, or is, and has its hook elsewhere. Where no item has a hook, only a
    /// Set's own child goes.
    fn verdict(&self, target: &Target, hook: u64, identity: &Identity) -> Option<DeletionPolicy> {
        let departure =
            self.stale_children.confirmed.get(&identity.object).filter(|departure| departure.parent.target == *target);
        let is_stale = match (self.objects.get(&(target.scope, &*identity.object)), departure) {
            _ if identity.owner != *self.owner => false,
            (None, Some(departure)) => return Some(departure.policy),
            (Some(accounted), _) => accounted.as_ref().is_some_and(|ids| !ids.contains(&hook)),
            (None, None) => !self.stale_children.is_protected(identity),
        };
        (is_stale && self.named.contains(target)).then_some(DeletionPolicy::Delete)
    }

    async fn prune_at(&self, target: &Target, parent: &HookParent) -> Vec<Entry> {
        let (mut hooks, mut entries) = (self.client.hooks(target.clone()), Vec::new());
        let listed = match with_retries(async || hooks.list().await).await {
            Ok(listed) => listed,
            // A Set may exclude a project just because the token has no role there.
            Err(error) if !self.named.contains(target) && !error.reason.is_outage() => return entries,
            Err(error) => return vec![Entry::of_failure(parent, error.context("cannot prune"))],
        };
        for hook in &listed {
            let Ownership::Marked(mark) = Ownership::of(hook.description()) else { continue };
            let Some(policy) = self.verdict(target, hook.id, &mark.identity) else { continue };
            let why = match policy {
                DeletionPolicy::Delete => "the input has no such hook here",
                DeletionPolicy::Orphan => "its Set no longer matches the project, and orphans it",
            };
            let error = remove(&mut hooks, hook, &mark.identity, policy, self.mode).await.err();
            entries.push(Entry::of_removal(parent, &mark.identity.object, hook, policy, Some(why)).with_error(error));
        }
        entries
    }
}
