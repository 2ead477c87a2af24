//! `--prune`: this owner's hooks that the input no longer has.

use std::collections::{BTreeMap, BTreeSet};

use super::converge::Converged;
use super::input_hook::{InputHook, Mode, Place};
use super::remove::remove;
use super::report::Entry;
use super::stale_children::Departures;
use super::workers::{Ending, Workers};
use crate::api::DeletionPolicy;
use crate::cli::output;
use crate::cli::retry::with_retries;
use crate::engine::{Identity, OwnerId, Ownership};
use crate::gitlab::{Client, HookScope, Target};

const NAMED_IN_A_NOTE: usize = 10;

pub struct Pruner<'a> {
    client: &'a Client,
    owner: &'a OwnerId,
    mode: Mode,
    /// For each object of the input, the hooks that its plan accounts for.
    objects: BTreeMap<(HookScope, &'a str), &'a Option<BTreeSet<u64>>>,
    /// The projects and groups on which some item has its hook.
    named: BTreeSet<&'a Target>,
    departures: &'a Departures,
    places: BTreeMap<&'a Target, &'a Place>,
}

impl<'a> Pruner<'a> {
    pub fn new(
        client: &'a Client,
        owner: &'a OwnerId,
        mode: Mode,
        done: &'a [(&'a InputHook, Converged)],
        departures: &'a Departures,
    ) -> Self {
        let object = |(item, result): &'a (&'a InputHook, Converged)| {
            ((item.place.target.scope, &*item.desired.identity.object), &result.hooks)
        };
        let named = done
            .iter()
            .filter(|(_, result)| result.hooks.is_some())
            .map(|(item, result)| (&result.target, &item.place));
        let left = departures.confirmed.values().map(|departure| (&departure.place.target, &departure.place));
        Self {
            client,
            owner,
            mode,
            objects: done.iter().map(object).collect(),
            named: named.clone().map(|(target, _)| target).collect(),
            departures,
            places: left.chain(named).collect(),
        }
    }

    pub async fn run(&self, workers: &mut Workers) -> Vec<Entry> {
        let places = Vec::from_iter(&self.places);
        let endings = workers.run(&places, "project", async |(target, place)| self.prune_at(target, place).await).await;
        let entries = endings.into_iter().flat_map(|((_, place), ending)| match ending {
            Ending::Done(entries) => entries,
            Ending::CutShort => vec![Entry::of_cut_short(place, self.mode)],
        });
        entries.collect()
    }

    /// From the hooks that the plans have seen, with no request.
    pub fn note_what_would_go(&self, done: &[(&InputHook, Converged)]) {
        let mut stale = BTreeMap::new();
        for (item, Converged { target, neighbours, .. }) in done {
            for (id, identity) in
                neighbours.iter().filter(|(id, identity)| self.verdict(target, *id, identity).is_some())
            {
                stale.insert(*id, format!("hook {id} of {} on {}", identity.object, item.place.shown_as));
            }
        }
        if !stale.is_empty() {
            let named = Vec::from_iter(stale.values().take(NAMED_IN_A_NOTE).map(String::as_str)).join(", ");
            let rest = if stale.len() > NAMED_IN_A_NOTE { ", ..." } else { "" };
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
            self.departures.confirmed.get(&identity.object).filter(|departure| departure.place.target == *target);
        let is_stale = match (self.objects.get(&(target.scope, &*identity.object)), departure) {
            _ if identity.owner != *self.owner => false,
            (None, Some(departure)) => return Some(departure.policy),
            (Some(accounted), _) => accounted.as_ref().is_some_and(|ids| !ids.contains(&hook)),
            (None, None) => !self.departures.is_withheld(identity),
        };
        (is_stale && self.named.contains(target)).then_some(DeletionPolicy::Delete)
    }

    async fn prune_at(&self, target: &Target, place: &Place) -> Vec<Entry> {
        let (mut hooks, mut entries) = (self.client.hooks(target.clone()), Vec::new());
        let listed = match with_retries(async || hooks.list().await).await {
            Ok(listed) => listed,
            // A Set may exclude a project just because the token has no role there.
            Err(error) if !self.named.contains(target) && !error.reason.is_outage() => return entries,
            Err(error) => return vec![Entry::of_failure(place, error.context("cannot prune"))],
        };
        for hook in &listed {
            let Ownership::Marked(mark) = Ownership::of(hook.description()) else { continue };
            let Some(policy) = self.verdict(target, hook.id, &mark.identity) else { continue };
            let why = match policy {
                DeletionPolicy::Delete => "the input has no such hook here",
                DeletionPolicy::Orphan => "its Set no longer matches the project, and orphans it",
            };
            let error = remove(&mut hooks, hook, &mark.identity, policy, self.mode).await.err();
            entries.push(Entry::of_removal(place, &mark.identity.object, hook, policy, Some(why)).unless(error));
        }
        entries
    }
}
