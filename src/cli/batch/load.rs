//! Turns the manifests into the list of hooks to work on. Each Set is expanded into one hook for each project that it
//! matches in GitLab.

use std::collections::BTreeSet;

use anyhow::Result;

use super::input_hook::{HookBuilder, InputHook};
use super::report::Entry;
use super::set_projects::{ProjectSearch, SearchContext, require_followed_objects};
use super::stale_children::StaleChildren;
use crate::api::{Kind, ProjectWebhookSetSpec, WebhookSpec};
use crate::cli::args::input::InvalidInput;
use crate::cli::output;
use crate::discovery::{Children, Outcome, Search};
use crate::gitlab::Client;
use crate::manifest::{ManifestError, Resource};

/// `LoadedInput` is what the manifests ask for, once every Set has been expanded.
#[derive(Default)]
pub struct LoadedInput {
    pub items: Vec<InputHook>,
    /// These entries go straight into the report of `plan`, `apply` or `delete`. There is one for each Set that is
    /// suspended or whose projects could not be listed, and one for each repository that a Set takes from Argo CD or
    /// Flux but that could not be resolved to a project.
    pub entries: Vec<Entry>,
    pub stale_children: StaleChildren,
}

pub struct Loader<'a> {
    pub builder: HookBuilder<'a>,
    pub client: &'a Client,
    pub concurrency: usize,
    /// `removes` is true if the command removes the hooks of projects that a Set no longer matches. The subgroups that
    /// a Set leaves out are then listed too, since such projects may be in them.
    pub removes: bool,
}

impl Loader<'_> {
    /// Builds every hook of the input, and fails with [`InvalidInput`] if any document is invalid. Errors that can be
    /// found without GitLab are reported before the first request.
    pub async fn load(&self) -> Result<LoadedInput> {
        let manifests = self.builder.manifests;
        let mut loaded = LoadedInput::default();
        let mut errors = Vec::new();
        for webhook in &manifests.webhooks {
            match self.builder.item(webhook, shown_parent(webhook)) {
                Ok(item) => loaded.items.push(item),
                Err(error) => errors.push(error),
            }
        }
        let mut searches = Vec::new();
        for set in &manifests.sets {
            match require_followed_objects(set, manifests).and_then(|()| self.builder.search(set)) {
                Ok(search) => searches.push((set, search)),
                Err(error) => errors.push(error),
            }
        }
        InvalidInput::fail_if_any(errors)?;

        let project_webhooks = loaded.items.iter().filter(|item| item.parent.kind() == Kind::ProjectWebhook);
        let taken_names = BTreeSet::from_iter(project_webhooks.map(|item| item.parent.named_by.clone()));
        let context = SearchContext::new(self.client, self.concurrency, self.removes);
        let mut child_errors = Vec::new();
        for (set, search) in searches {
            child_errors.extend(self.expand_set(set, &search, &context, &taken_names, &mut loaded).await);
        }
        InvalidInput::fail_if_any(child_errors)?;
        Ok(loaded)
    }

    /// Lists the projects of `set` and adds its children to `loaded`. Returns the errors of the children that are
    /// invalid, or whose `namespace/name` is among `taken_names` because a ProjectWebhook of the input has it.
    async fn expand_set(
        &self,
        set: &Resource<ProjectWebhookSetSpec>,
        search: &ProjectSearch<'_>,
        context: &SearchContext,
        taken_names: &BTreeSet<String>,
        loaded: &mut LoadedInput,
    ) -> Vec<ManifestError> {
        if set.spec.suspend {
            loaded.stale_children.protect_children(set);
            loaded.entries.push(Entry::of_suspended_set(set));
            return Vec::new();
        }
        let mut progress = Search::default();
        let found = match search.run(context, &mut progress, &Children::new()).await {
            Ok(found) => found,
            Err(error) => {
                loaded.stale_children.protect_children(set);
                loaded.entries.push(Entry::of_failed_set(set, error));
                return Vec::new();
            }
        };
        for warning in search.selector_warnings(&found) {
            output::warning(&format!("{} {}/{}: {warning}", set.kind, set.namespace, set.name));
        }
        let Outcome { matching, not_matching, unresolved, .. } = found;
        if set.spec.template.spec.suspend || !unresolved.is_empty() {
            loaded.stale_children.protect_children(set);
        } else if self.removes {
            loaded.stale_children.keep_search(set, progress);
        }

        let mut errors = Vec::new();
        for project in matching.values() {
            match self.builder.child(set, project) {
                Ok(InputHook { parent, .. }) if taken_names.contains(&parent.named_by) => {
                    let message = format!("{} is both a document and the child of a Set; rename one", parent.named_by);
                    errors.push(set.location.error(message));
                }
                Ok(item) => loaded.items.push(item),
                Err(error) => errors.push(error),
            }
        }
        for project in not_matching {
            loaded.stale_children.confirm(self.builder.owner, set, project.id, project.path);
        }
        for (path, error) in unresolved {
            loaded.entries.push(Entry::of_unresolved(set, path, error));
        }
        errors
    }
}

/// Returns the report's name for the project, group or instance that a webhook manifest names.
fn shown_parent(Resource { kind, spec, .. }: &Resource<WebhookSpec>) -> String {
    if *kind == Kind::SystemWebhook { "the instance".into() } else { spec.parent.to_string() }
}
