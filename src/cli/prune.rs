//! `--prune`: this owner's hooks that the input no longer has.

use std::collections::{BTreeMap, BTreeSet};

use futures::StreamExt;

use super::connect::persistent;
use super::item::{Converged, Item, Mode, Place};
use super::report::Entry;
use crate::api::DeletionPolicy;
use crate::engine::{self, Identity, OwnerId, Ownership};
use crate::gitlab::{Client, Hook, Scope, Target};

/// A project in a Set's group that it does not match, and the child that may be left there.
pub struct Departure {
    pub place: Place,
    pub child: Identity,
    pub policy: DeletionPolicy,
}

/// What the Sets of the input add to its items.
#[derive(Default)]
pub struct SetNotes {
    /// For each Set that is suspended or could not be listed, what its children's `namespace/name` start with.
    pub unlisted: Vec<String>,
    pub departures: Vec<Departure>,
}

pub struct Pruner<'a> {
    client: &'a Client,
    owner: &'a OwnerId,
    mode: Mode,
    unlisted: &'a [String],
    /// For each object of the input, the hooks that its plan accounts for.
    objects: BTreeMap<(Scope, &'a str), &'a Option<BTreeSet<u64>>>,
    /// The projects and groups on which some item has its hook.
    named: BTreeSet<&'a Target>,
    departures: BTreeMap<&'a str, &'a Departure>,
    places: BTreeMap<&'a Target, &'a Place>,
}

impl<'a> Pruner<'a> {
    pub fn new(
        client: &'a Client,
        owner: &'a OwnerId,
        mode: Mode,
        done: &[(&'a Item, &'a Converged)],
        sets: &'a SetNotes,
    ) -> Self {
        let object = |(item, result): &(&'a Item, &'a Converged)| {
            ((item.place.target.scope, &*item.desired.identity.object), &result.hooks)
        };
        let named = done
            .iter()
            .filter(|(_, result)| result.hooks.is_some())
            .map(|(item, result)| (&result.target, &item.place));
        let left = sets.departures.iter().map(|departure| (&departure.place.target, &departure.place));
        Self {
            client,
            owner,
            mode,
            unlisted: &sets.unlisted,
            objects: done.iter().map(object).collect(),
            named: named.clone().map(|(target, _)| target).collect(),
            departures: sets.departures.iter().map(|departure| (&*departure.child.object, departure)).collect(),
            places: left.chain(named).collect(),
        }
    }

    pub async fn run(&self, concurrency: usize) -> Vec<Entry> {
        let places = futures::stream::iter(&self.places).map(|(target, place)| self.prune_at(target, place));
        places.buffered(concurrency).concat().await
    }

    /// A hook goes if its object is not in the input, or is, and has its hook elsewhere. Where no item has a hook, only a
    /// Set's own child goes.
    fn verdict(&self, target: &Target, hook: &Hook) -> Option<(Identity, DeletionPolicy)> {
        let ownership = Ownership::of(hook.description());
        let identity = ownership.identity().filter(|identity| identity.owner == *self.owner)?;
        let departure = self.departures.get(&*identity.object).filter(|departure| departure.place.target == *target);
        let is_stale = match (self.objects.get(&(target.scope, &*identity.object)), departure) {
            (None, Some(departure)) => return Some((identity.clone(), departure.policy)),
            (Some(accounted), _) => accounted.as_ref().is_some_and(|ids| !ids.contains(&hook.id)),
            (None, None) => !self.unlisted.iter().any(|set| identity.object.starts_with(set)),
        };
        (is_stale && self.named.contains(target)).then(|| (identity.clone(), DeletionPolicy::Delete))
    }

    async fn prune_at(&self, target: &Target, place: &Place) -> Vec<Entry> {
        let (mut hooks, mut entries) = (self.client.hooks(target.clone()), Vec::new());
        let listed = match persistent(async || hooks.list().await).await {
            Ok(listed) => listed,
            // A Set may exclude a project just because the token has no role there.
            Err(problem) if !self.named.contains(target) && !problem.reason.is_outage() => return entries,
            Err(problem) => return vec![Entry::of_unpruned(place, problem)],
        };
        for hook in &listed {
            let Some((identity, policy)) = self.verdict(target, hook) else { continue };
            let done = match (self.mode, policy) {
                (Mode::Preview, _) => Ok(()),
                (Mode::Write, DeletionPolicy::Delete) => persistent(async || hooks.delete(hook.id).await).await,
                (Mode::Write, DeletionPolicy::Orphan) => {
                    persistent(async || engine::withdraw(&mut hooks, &identity, None, None, policy, None).await)
                        .await
                        .map(drop)
                }
            };
            entries.push(Entry::of_pruned(place, &identity.object, hook, policy, done.err()));
        }
        entries
    }
}
