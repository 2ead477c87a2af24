//! Turns a webhook manifest, or a Set and one of its projects, into an [`InputHook`]: the unit that `plan`, `apply` and
//! `delete` work on. Nothing here calls GitLab, so `validate` uses it too.

use super::set_projects::ProjectSearch;
use crate::api::{DeletionSettings, Kind, ProjectWebhookSetSpec, ValueRef, WebhookSpec};
use crate::cli::output;
use crate::discovery;
use crate::engine::{self, DesiredHook, Identity, ImportSource, OwnerId};
use crate::gitlab::{Address, Project, Target, Version};
use crate::manifest::{ManifestError, Manifests, Resource, ValueError};

/// `Mode` says whether a command writes to GitLab, or only shows what it would write, as in a dry run.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Preview,
    Write,
}

/// `PruneScope` says which hooks `--prune` removes.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum PruneScope {
    /// This owner's hooks that are not in the input, on the projects and groups that it names
    All,
    /// Only what the operator would remove: the hooks of the input's Sets on projects that they no longer match
    Sets,
}

/// A `HookParent` is the project, group or instance that a hook is on, with the names that the report shows for it.
#[derive(Clone)]
pub struct HookParent {
    pub target: Target,
    /// The command's report shows the project or group under this name. For a ProjectWebhook that a Set generates it is
    /// the project's path, since `target` then has only the ID.
    pub shown_as: String,
    /// `named_by` is the `namespace/name` of an object in the input that refers to the project or group.
    pub named_by: String,
}

impl HookParent {
    pub fn kind(&self) -> Kind {
        engine::kind_for_target(&self.target)
    }
}

/// An `InputHook` is one hook that the manifests ask for, either directly or as the child of a Set.
pub struct InputHook {
    pub parent: HookParent,
    pub desired: DesiredHook,
    pub deletion_settings: DeletionSettings,
    /// The name of the hook's project in GitLab is known only for the child of a Set.
    pub project_name: Option<String>,
}

impl InputHook {
    pub fn is_child(&self) -> bool {
        self.project_name.is_some()
    }
}

/// `SecretCheck` says how strict a command is about the Secret and ConfigMap values that a manifest refers to.
#[derive(Clone, Copy, PartialEq)]
pub enum SecretCheck {
    /// Values from Secrets and ConfigMaps are neither checked nor used, and any URL will do, as in `delete`.
    Skip,
    /// A Secret or ConfigMap value may be missing from the input, but one that is there must be valid, as in `plan` and
    /// `validate`.
    IfPresent,
    /// Every Secret or ConfigMap value that a manifest refers to must be in the input and valid, as in `apply`.
    Required,
}

/// A `HookBuilder` checks manifests and makes an [`InputHook`] of each.
pub struct HookBuilder<'a> {
    pub manifests: &'a Manifests,
    pub owner: &'a OwnerId,
    pub secret_check: SecretCheck,
    /// This is the address of the GitLab that the command calls. It is `None` for `validate`, which calls none.
    pub gitlab: Option<&'a Address>,
}

impl HookBuilder<'_> {
    /// Builds the hook of a webhook manifest. `shown_as` is the report's name for its project or group.
    pub fn item(&self, webhook: &Resource<WebhookSpec>, shown_as: String) -> Result<InputHook, ManifestError> {
        let Resource { kind, namespace, name, imported_from, spec, location } = webhook;
        self.check_connection(webhook).map_err(|why| location.error(why))?;
        self.check_values(webhook).map_err(|why| location.error(why))?;
        let lookup = |reference: ValueRef| match self.secret_check {
            SecretCheck::Skip => None,
            SecretCheck::IfPresent | SecretCheck::Required => self.manifests.value(namespace, reference).ok(),
        };
        let identity = Identity::new(self.owner, namespace, name);
        let build = match self.secret_check {
            SecretCheck::Skip => DesiredHook::with_any_url,
            SecretCheck::IfPresent | SecretCheck::Required => DesiredHook::new,
        };
        let desired = build(*kind, identity, &spec.settings, &lookup).map_err(|error| location.error(error))?;
        let import_source =
            ImportSource::of(name, imported_from.as_deref(), spec).map_err(|error| location.error(error))?;
        let target = engine::target_for_kind(*kind, &spec.parent);
        Ok(InputHook {
            parent: HookParent { target, shown_as, named_by: format!("{namespace}/{name}") },
            desired: desired.imported_from(import_source),
            deletion_settings: spec.settings.deletion_settings(),
            project_name: None,
        })
    }

    /// Builds the hook that `set` has on `project`, from the same ProjectWebhook that the operator would create.
    pub fn child(&self, set: &Resource<ProjectWebhookSetSpec>, project: &Project) -> Result<InputHook, ManifestError> {
        let child = Resource {
            kind: Kind::ProjectWebhook,
            namespace: set.namespace.clone(),
            name: discovery::child_name(&set.name, project.id),
            imported_from: None,
            spec: discovery::child_spec(&set.name, &set.spec, project).map_err(|error| set.location.error(error))?,
            location: set.location.clone(),
        };
        let item = self.item(&child, project.path.clone())?;
        Ok(InputHook { project_name: Some(project.name.clone()), ..item })
    }

    /// Checks a Set's template and selector, and returns a search that can find its projects in GitLab. The template is
    /// filled in for a made-up project, so that an error in it is reported even if no real project matches.
    pub fn search<'s>(&self, set: &'s Resource<ProjectWebhookSetSpec>) -> Result<ProjectSearch<'s>, ManifestError> {
        self.example_child(set)?;
        ProjectSearch::new(set, self.manifests).map_err(|error| set.location.error(error))
    }

    fn example_child(&self, set: &Resource<ProjectWebhookSetSpec>) -> Result<InputHook, ManifestError> {
        let example = Project { id: 1, name: "project".into(), path: "group/project".into(), ..Project::default() };
        self.child(set, &example)
    }

    /// Prints the [warnings](DesiredHook::warnings) of each valid webhook and Set in the input. Those of a Set are
    /// printed once, and not for each of its projects.
    pub fn print_warnings(&self, version: Option<&Version>) {
        for webhook in &self.manifests.webhooks {
            if let Ok(item) = self.item(webhook, String::new()) {
                print_warnings_of(webhook, &item.desired, version);
            }
        }
        for set in &self.manifests.sets {
            if let Ok(child) = self.example_child(set) {
                print_warnings_of(set, &child.desired, version);
            }
        }
    }

    /// Fails if the webhook's connection is in the input and is for another GitLab than the one that the command calls.
    fn check_connection(&self, Resource { namespace, spec, .. }: &Resource<WebhookSpec>) -> Result<(), String> {
        let Some(gitlab) = self.gitlab else { return Ok(()) };
        let reference = spec.connection_ref.clone().unwrap_or_default();
        let connection = reference.kinds().find_map(|kind| self.manifests.connection(kind, namespace, &reference.name));
        let Some(connection) = connection else { return Ok(()) };
        let url = &connection.spec.connection.url;
        if url.parse().as_ref() == Ok(gitlab) {
            return Ok(());
        }
        Err(format!(
            "its connection ({}) is for {url}, and this run is for {gitlab}; leave it out of the input, or change \
             --gitlab-url",
            connection.location
        ))
    }

    /// Fails if a Secret or ConfigMap value that the webhook refers to is invalid or missing, as far as the command's
    /// [`SecretCheck`] forbids that. A suspended webhook is not synced, so it needs no values.
    fn check_values(&self, Resource { namespace, spec, .. }: &Resource<WebhookSpec>) -> Result<(), String> {
        if spec.settings.suspend {
            return Ok(());
        }
        for reference in spec.settings.references() {
            match self.manifests.value(namespace, reference) {
                Err(ValueError::Invalid(why)) if self.secret_check != SecretCheck::Skip => return Err(why),
                Err(ValueError::Absent(why)) if self.secret_check == SecretCheck::Required => return Err(why),
                _ => {}
            }
        }
        Ok(())
    }
}

fn print_warnings_of<Spec>(resource: &Resource<Spec>, desired: &DesiredHook, version: Option<&Version>) {
    let Resource { location, namespace, name, .. } = resource;
    for warning in desired.warnings(version) {
        output::warning(&format!("{location}: {namespace}/{name}: {warning}"));
    }
}
