//! From manifests to items, with each Set's projects from GitLab.

use std::collections::BTreeSet;

use anyhow::Result;

use super::input::Refusal;
use super::item::{Item, Maker, Place};
use super::output;
use super::report::Entry;
use super::sets::{Found, require_followed_objects};
use crate::api::{DeletionPolicy, Kind, ProjectWebhookSetSpec, WebhookSpec};
use crate::engine::{Identity, sets};
use crate::gitlab::{Client, Project, Scope, Target};
use crate::manifest::Resource;

/// A project that a Set has been shown and does not match, and the child that it would have there.
pub struct Departure {
    pub place: Place,
    pub child: Identity,
    pub policy: DeletionPolicy,
}

#[derive(Default)]
pub struct Load {
    pub items: Vec<Item>,
    /// For each Set, or repository of one, that has no item to speak for it.
    pub entries: Vec<Entry>,
    /// For each Set that is suspended or could not be listed whole, what its children's `namespace/name` start with.
    pub unlisted: Vec<String>,
    pub departures: Vec<Departure>,
}

pub struct Loader<'a> {
    pub maker: Maker<'a>,
    pub client: &'a Client,
    pub concurrency: usize,
    /// Whether to look for departures in subgroups that a Set leaves out, too.
    pub removes: bool,
}

impl Loader<'_> {
    /// Fails if any document is at fault.
    pub async fn load(&self) -> Result<Load> {
        let (manifests, mut load, mut faults) = (self.maker.manifests, Load::default(), Vec::new());
        for webhook in &manifests.webhooks {
            faults.extend(self.maker.item(webhook, shown_parent(webhook)).map(|item| load.items.push(item)).err());
        }
        let mut searches = Vec::new();
        for set in &manifests.sets {
            let search = require_followed_objects(set, manifests).and_then(|()| self.maker.search(set));
            faults.extend(search.map(|search| searches.push((set, search))).err());
        }
        Refusal::unless_empty(std::mem::take(&mut faults))?;

        let of_projects = load.items.iter().filter(|item| item.place.kind() == Kind::ProjectWebhook);
        let documents = BTreeSet::from_iter(of_projects.map(|item| item.place.named_by.clone()));
        for (set, search) in searches {
            let found = match set.spec.suspend {
                true => Err(None),
                false => search.run(self.client, self.concurrency, self.removes).await.map_err(Some),
            };
            for oddity in found.iter().flat_map(|found| search.oddities(found)) {
                output::warning(&format!("{} {}/{}: {oddity}", set.kind, set.namespace, set.name));
            }
            if !found.as_ref().is_ok_and(|found| found.unresolved.is_empty()) {
                load.unlisted.push(format!("{}/{}-", set.namespace, set.name));
            }
            let Found { matching, others, unresolved } = found.unwrap_or_else(|problem| {
                load.entries.push(Entry::of_unlisted_set(set, problem));
                Found::default()
            });
            for project in &matching {
                match self.maker.child(set, project) {
                    Ok(Item { place, .. }) if documents.contains(&place.named_by) => {
                        faults.push(set.origin.fault(format!(
                            "{} is both a document and the child of a Set; rename one",
                            place.named_by
                        )));
                    }
                    Ok(item) => load.items.push(item),
                    Err(fault) => faults.push(fault),
                }
            }
            load.departures.extend(others.into_iter().filter_map(|project| self.departure(set, project)));
            load.entries.extend(unresolved.into_iter().map(|(path, problem)| Entry::of_unresolved(set, path, problem)));
        }
        Refusal::unless_empty(faults).map(|()| load)
    }

    fn departure(&self, set: &Resource<ProjectWebhookSetSpec>, Project { id, path, .. }: Project) -> Option<Departure> {
        let (child, orders) = (
            Identity::new(self.maker.owner, &set.namespace, &sets::child_name(&set.name, id)),
            set.spec.template.spec.orders(),
        );
        let place = Place { target: Target::new(Scope::Project, id), shown_as: path, named_by: child.object.clone() };
        (!orders.suspend).then_some(Departure { place, child, policy: orders.deletion_policy })
    }
}

fn shown_parent(Resource { kind, spec, .. }: &Resource<WebhookSpec>) -> String {
    if *kind == Kind::SystemWebhook { "the instance".into() } else { spec.parent.to_string() }
}
