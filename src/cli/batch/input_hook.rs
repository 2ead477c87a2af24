//! What a command works on: one hook of the input. Making one takes no GitLab.

use super::set_projects::ProjectSearch;
use crate::api::{DeletionSettings, Kind, ProjectWebhookSetSpec, ValueRef, WebhookSpec};
use crate::engine::{self, DesiredHook, Identity, ImportSource, OwnerId, sets};
use crate::gitlab::{Address, Project, Target};
use crate::manifest::{ManifestError, Manifests, Resource, ValueError};

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Preview,
    Write,
}

/// A project, a group or the instance.
pub struct HookParent {
    pub target: Target,
    /// As people know it; a Set's child has only its ID.
    pub shown_as: String,
    /// An object of the input that names it, as `namespace/name`.
    pub named_by: String,
}

impl HookParent {
    pub fn kind(&self) -> Kind {
        engine::kind_on(&self.target)
    }
}

pub struct InputHook {
    pub parent: HookParent,
    pub desired: DesiredHook,
    pub deletion_settings: DeletionSettings,
}

/// What a command needs of the secret values.
#[derive(Clone, Copy, PartialEq)]
pub enum SecretCheck {
    /// It does not look at them.
    Skip,
    /// Those that the input has must be right.
    IfPresent,
    Required,
}

pub struct HookBuilder<'a> {
    pub manifests: &'a Manifests,
    pub owner: &'a OwnerId,
    pub secret_check: SecretCheck,
    /// That of this run, if it calls one.
    pub gitlab: Option<&'a Address>,
}

impl HookBuilder<'_> {
    pub fn item(&self, webhook: &Resource<WebhookSpec>, shown_as: String) -> Result<InputHook, ManifestError> {
        let Resource { kind, namespace, name, imported_from, spec, location } = webhook;
        self.check_connection(webhook).and_then(|()| self.check_values(webhook)).map_err(|why| location.error(why))?;
        let lookup = |reference: ValueRef| {
            self.manifests.value(namespace, reference).ok().filter(|_| self.secret_check != SecretCheck::Skip)
        };
        let desired = DesiredHook::new(*kind, Identity::new(self.owner, namespace, name), &spec.settings, &lookup)
            .and_then(|desired| Ok(desired.imported_from(ImportSource::of(name, imported_from.as_deref(), spec)?)));
        let target = engine::target(*kind, &spec.parent);
        Ok(InputHook {
            parent: HookParent { target, shown_as, named_by: format!("{namespace}/{name}") },
            desired: desired.map_err(|error| location.error(error))?,
            deletion_settings: spec.settings.deletion_settings(),
        })
    }

    pub fn child(&self, set: &Resource<ProjectWebhookSetSpec>, project: &Project) -> Result<InputHook, ManifestError> {
        let child = Resource {
            kind: Kind::ProjectWebhook,
            namespace: set.namespace.clone(),
            name: sets::child_name(&set.name, project.id),
            imported_from: None,
            spec: sets::child_spec(&set.name, &set.spec, project).map_err(|error| set.location.error(error))?,
            location: set.location.clone(),
        };
        self.item(&child, project.path.clone())
    }

    /// A made-up project stands in for the real ones, so that a fault in the template shows even if nothing matches.
    pub fn search<'s>(&self, set: &'s Resource<ProjectWebhookSetSpec>) -> Result<ProjectSearch<'s>, ManifestError> {
        self.child(
            set,
            &Project { id: 1, name: "project".into(), path: "group/project".into(), ..Project::default() },
        )?;
        ProjectSearch::new(set, self.manifests).map_err(|error| set.location.error(error))
    }

    fn check_connection(&self, Resource { namespace, spec, .. }: &Resource<WebhookSpec>) -> Result<(), String> {
        let reference = spec.connection_ref.clone().unwrap_or_default();
        let connection = reference.kinds().find_map(|kind| {
            let mut named =
                self.manifests.connections.iter().filter(|other| other.kind == kind && other.name == reference.name);
            named.find(|other| kind == Kind::ClusterGitLabConnection || other.namespace == *namespace)
        });
        match connection.zip(self.gitlab) {
            Some((other, here)) if other.spec.connection.url.parse().as_ref() != Ok(here) => Err(format!(
                "its connection ({}) is for {}, and this run is for {here}; leave it out of the input, or change --gitlab-url",
                other.location, other.spec.connection.url
            )),
            _ => Ok(()),
        }
    }

    fn check_values(&self, Resource { namespace, spec, .. }: &Resource<WebhookSpec>) -> Result<(), String> {
        for reference in spec.settings.references().filter(|_| !spec.settings.suspend) {
            match (self.manifests.value(namespace, reference), self.secret_check) {
                (Err(ValueError::Faulty(why)), SecretCheck::IfPresent | SecretCheck::Required)
                | (Err(ValueError::Absent(why)), SecretCheck::Required) => return Err(why),
                _ => {}
            }
        }
        Ok(())
    }
}
