//! From manifests to items, with each Set's projects from GitLab.

use std::collections::BTreeSet;

use anyhow::Result;

use super::input_hook::{HookBuilder, InputHook};
use super::report::Entry;
use super::set_projects::{SearchResult, require_followed_objects};
use super::stale_children::StaleChildren;
use crate::api::{Kind, WebhookSpec};
use crate::cli::args::input::InvalidInput;
use crate::cli::output;
use crate::gitlab::Client;
use crate::manifest::Resource;

#[derive(Default)]
pub struct LoadedInput {
    pub items: Vec<InputHook>,
    /// For each Set, or repository of one, that has no item to speak for it.
    pub entries: Vec<Entry>,
    pub stale_children: StaleChildren,
}

pub struct Loader<'a> {
    pub builder: HookBuilder<'a>,
    pub client: &'a Client,
    pub concurrency: usize,
    /// Whether to look for departures in subgroups that a Set leaves out, too.
    pub removes: bool,
}

impl Loader<'_> {
    /// Fails if any document is at fault.
    pub async fn load(&self) -> Result<LoadedInput> {
        let (manifests, mut load, mut errors) = (self.builder.manifests, LoadedInput::default(), Vec::new());
        for webhook in &manifests.webhooks {
            errors.extend(self.builder.item(webhook, shown_parent(webhook)).map(|item| load.items.push(item)).err());
        }
        let mut searches = Vec::new();
        for set in &manifests.sets {
            let search = require_followed_objects(set, manifests).and_then(|()| self.builder.search(set));
            errors.extend(search.map(|search| searches.push((set, search))).err());
        }
        InvalidInput::fail_if_any(std::mem::take(&mut errors))?;

        let of_projects = load.items.iter().filter(|item| item.parent.kind() == Kind::ProjectWebhook);
        let documents = BTreeSet::from_iter(of_projects.map(|item| item.parent.named_by.clone()));
        for (set, search) in searches {
            let found = match set.spec.suspend {
                true => Err(None),
                false => search.run(self.client, self.concurrency, self.removes).await.map_err(Some),
            };
            for oddity in found.iter().flat_map(|found| search.selector_warnings(found)) {
                output::warning(&format!("{} {}/{}: {oddity}", set.kind, set.namespace, set.name));
            }
            if set.spec.template.spec.suspend || !found.as_ref().is_ok_and(|found| found.unresolved.is_empty()) {
                load.stale_children.protect_children(set);
            }
            let SearchResult { matching, others, unresolved } = found.unwrap_or_else(|error| {
                load.entries.push(Entry::of_unlisted_set(set, error));
                SearchResult::default()
            });
            for project in &matching {
                match self.builder.child(set, project) {
                    Ok(InputHook { parent, .. }) if documents.contains(&parent.named_by) => {
                        errors.push(set.location.error(format!(
                            "{} is both a document and the child of a Set; rename one",
                            parent.named_by
                        )));
                    }
                    Ok(item) => load.items.push(item),
                    Err(fault) => errors.push(fault),
                }
            }
            for project in others {
                load.stale_children.confirm(self.builder.owner, set, project.id, project.path);
            }
            load.entries.extend(unresolved.into_iter().map(|(path, error)| Entry::of_unresolved(set, path, error)));
        }
        InvalidInput::fail_if_any(errors).map(|()| load)
    }
}

fn shown_parent(Resource { kind, spec, .. }: &Resource<WebhookSpec>) -> String {
    if *kind == Kind::SystemWebhook { "the instance".into() } else { spec.parent.to_string() }
}
