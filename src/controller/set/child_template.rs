//! Fills in a Set's template for one project, as the ProjectWebhook to create or as the merge patch for an existing
//! one.
//!
//! `docs/stored-formats.md` describes the labels and annotations that a child gets.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::{Value, json};

use crate::api::{
    API_VERSION, FINALIZER, GITLAB_URL, HookSettings, KEEP_HOOK, Kind, PLACEMENTS, PROJECT_NAME, PROJECT_PATH,
    PathOrId, Placement, ProjectWebhookSetSpec, RECONCILE_REQUESTED_AT, REPOSITORIES, SET_HANDLED_REQUEST, SET_LABEL,
    SET_LABEL_KEYS, WebhookSpec,
};
use crate::controller::cache::{Set, Webhook};
use crate::controller::object_key_and_task::ObjectKey;
use crate::discovery;
use crate::engine::SyncError;
use crate::gitlab::Project;

/// `Children` maps project IDs to a Set's ProjectWebhooks. The ID is read from the child's name, which cannot change,
/// and not from its spec, which anybody can edit.
pub type Children = BTreeMap<u64, Arc<Webhook>>;

type Labels = BTreeMap<String, String>;

/// A `ListedProject` is a project that the Set matches, with the connection and the GitLab that listed it.
#[derive(Clone, Copy)]
pub struct ListedProject<'a> {
    pub project: &'a Project,
    pub source: &'a Placement,
    /// Only a Set with `deployedBy` has this value for the annotation [`REPOSITORIES`].
    pub repositories: Option<&'a str>,
}

/// A `Revision` says which template a child is to have. Whichever it is, the child gets the Set's present
/// `connectionRef`, `suspend` and `deletionPolicy`.
#[derive(Clone, Copy)]
pub enum Revision<'a> {
    Current,
    /// An edit waits for its canaries, and this spec has the template from before the edit.
    Stable(&'a ProjectWebhookSetSpec),
    /// An edit waits for its canaries, and the child's template is not known, so its settings stay as they are.
    Unchanged,
}

/// A `ChildTemplate` is a Set's template, prepared once for all the children that one reconcile looks at.
pub struct ChildTemplate<'a> {
    pub key: &'a ObjectKey,
    pub set: &'a Set,
    pub spec: &'a ProjectWebhookSetSpec,
    labels: Labels,
    shard_keys: &'a [&'a str],
}

/// A `DesiredChild` holds the parts of a child that the Set wants to set. Whatever it omits is left unchanged.
#[derive(Default)]
pub struct DesiredChild<'a> {
    spec: Option<WebhookSpec>,
    annotations: Vec<(&'static str, &'a str)>,
    /// These are all the labels that the Set gives the child. With `None`, the child's labels stay as they are.
    labels: Option<Cow<'a, Labels>>,
    keeps_hook: Option<bool>,
}

impl DesiredChild<'_> {
    /// Adds whether the child is to have the annotation `glhook.dev/keep-hook`. With `None`, that stays as it is.
    pub fn keeping_hook(self, keeps_hook: Option<bool>) -> Self {
        Self { keeps_hook, ..self }
    }
}

impl<'a> ChildTemplate<'a> {
    /// Prepares a Set's template. Children get the template's labels, except that the labels in `shard_keys`, which
    /// decide which operator shard watches an object, are copied from the Set itself. That keeps a Set and its children
    /// in one shard.
    pub fn new(key: &'a ObjectKey, set: &'a Set, spec: &'a ProjectWebhookSetSpec, shard_keys: &'a [&'a str]) -> Self {
        let picks_shard = |key: &str| shard_keys.contains(&key);
        let mut labels = spec.template.metadata.as_ref().map(|metadata| metadata.labels.clone()).unwrap_or_default();
        labels.retain(|key, _| !picks_shard(key));
        let shard_labels = set.labels.iter().filter(|(key, _)| picks_shard(key));
        labels.extend(shard_labels.map(|(key, value)| (key.into(), value.into())));
        labels.insert(SET_LABEL.into(), key.name.to_string());
        Self { key, set, spec, labels, shard_keys }
    }

    pub fn child_key(&self, project_id: u64) -> ObjectKey {
        ObjectKey::new(Kind::ProjectWebhook, &self.key.namespace, &discovery::child_name(&self.key.name, project_id))
    }

    /// Fails if the template cannot be filled in, so that the error is reported once for the Set and not for each
    /// child.
    pub fn check(&self) -> Result<(), SyncError> {
        discovery::child_spec(&self.key.name, self.spec, &Project::default())?;
        Ok(())
    }

    /// Returns true if the Set owns `child`, or may become its owner. For that, the child must have the Set's label,
    /// and either no controller or an earlier Set of the same name as its controller. A restore from a backup and
    /// `kubectl delete --cascade=orphan` leave children like that.
    pub fn may_own(&self, child: &Webhook) -> bool {
        let name = &*self.key.name;
        let is_released = || child.controller().is_none_or(|owner| child.is_child() && owner.name == name);
        self.set.owns(child) || (child.label(SET_LABEL) == Some(name) && is_released())
    }

    /// Returns the Set's spec with `settings` as its template, apart from `suspend` and `deletionPolicy`.
    pub fn spec_with(&self, settings: &HookSettings) -> ProjectWebhookSetSpec {
        let mut spec = self.spec.clone();
        spec.template.spec = self.with_deletion_settings(settings.clone());
        spec
    }

    /// Returns true if the settings of `child` are those that the template of `spec` yields, apart from `suspend` and
    /// `deletionPolicy`. The project is taken from the child's annotations, so a rename does not change the answer.
    pub fn is_made_from(&self, spec: &ProjectWebhookSetSpec, id: u64, child: &Webhook) -> bool {
        let (Some(filled_in), Ok(actual)) = (self.fill_from_annotations(spec, id, child), &child.spec) else {
            return false;
        };
        filled_in.settings == self.with_deletion_settings(actual.settings.clone())
    }

    /// Returns the ProjectWebhook to create for a project. Unless it is suspended, the new child already has the
    /// finalizer and the `glhook.dev/placements` annotation, which records the project where it may have a hook. That
    /// saves its first reconcile a write.
    pub fn new_child(&self, listed: ListedProject<'a>, revision: Revision) -> Result<Value, SyncError> {
        let ListedProject { project, source, .. } = listed;
        let desired = self.for_listed(listed, None, revision)?;
        let mut annotations = Value::from_iter(desired.annotations);
        annotations[SET_LABEL_KEYS] = keys_of(&self.labels).into();
        let mut metadata = json!({
            "name": discovery::child_name(&self.key.name, project.id),
            "labels": self.labels,
            "annotations": annotations,
            "ownerReferences": [self.owner_reference()],
        });
        if !self.spec.template.spec.suspend {
            let placement = Placement { reference: project.id.to_string(), id: Some(project.id), ..source.clone() };
            metadata["annotations"][PLACEMENTS] = json!([placement]).to_string().into();
            metadata["finalizers"] = json!([FINALIZER]);
        }
        Ok(json!({
            "apiVersion": API_VERSION,
            "kind": Kind::ProjectWebhook.to_string(),
            "metadata": metadata,
            "spec": desired.spec,
        }))
    }

    /// Returns what the Set's child should look like for a project that was found to match. `child` is `None` if it
    /// does not exist yet.
    pub fn for_listed(
        &self,
        ListedProject { project, source, repositories }: ListedProject<'a>,
        child: Option<&Webhook>,
        revision: Revision,
    ) -> Result<DesiredChild<'_>, SyncError> {
        let mut annotations =
            vec![(GITLAB_URL, &*source.gitlab_url), (PROJECT_PATH, &project.path), (PROJECT_NAME, &project.name)];
        annotations.extend(repositories.map(|paths| (REPOSITORIES, paths)));
        if let Some(child) = child
            && !is_from_first_release(child)
        {
            annotations.extend(self.request_annotations_for(child));
        } else if let Some(request) = self.request() {
            // The Set's `reconcile-requested-at` annotation is not copied to a new child, or to one that release 0.1.0
            // made. The request is only recorded on the child as handled. A child that gets such a request sends its
            // token, headers and URL variables to GitLab again, and an upgrade of glhook should not cause that for
            // every hook.
            annotations.push((SET_HANDLED_REQUEST, request));
        }
        let spec = match revision {
            Revision::Current => Some(discovery::child_spec(&self.key.name, self.spec, project)?),
            Revision::Stable(stable) => Some(discovery::child_spec(&self.key.name, stable, project)?),
            Revision::Unchanged => child.and_then(|child| self.spec_without_edit(project.id, child)),
        };
        Ok(DesiredChild { spec, annotations, labels: Some(Cow::Borrowed(&self.labels)), keeps_hook: None })
    }

    /// Returns what a Set's child should look like when its project is not among those that were found to match, or
    /// when the projects have not been listed. The template is filled in from the child's annotations. If those are not
    /// enough, the child still gets `deletionPolicy` and `suspend`.
    pub fn for_unlisted(&self, id: u64, child: &Webhook, revision: Revision) -> DesiredChild<'_> {
        let filled_in = match revision {
            Revision::Current => self.fill_from_annotations(self.spec, id, child),
            Revision::Stable(_) | Revision::Unchanged => self.spec_without_edit(id, child),
        };
        let spec = filled_in.or_else(|| self.deletion_settings_for(child).spec);
        let annotations = if is_from_first_release(child) { Vec::new() } else { self.request_annotations_for(child) };
        DesiredChild { spec, annotations, labels: Some(Cow::Borrowed(&self.labels)), keeps_hook: None }
    }

    /// Returns what a child should look like just before the Set deletes it. Beside the deletion settings it gets the
    /// Set's connection, which can remove its hook if the connection that made the hook is gone.
    pub fn for_deletion(&self, id: u64, child: &Webhook) -> DesiredChild<'_> {
        let spec = self.spec_without_edit(id, child).or_else(|| self.fill_from_annotations(self.spec, id, child));
        DesiredChild { spec, ..self.deletion_settings_for(child) }
    }

    /// Fills in the template of `spec` for the project that the annotations on `child` describe. Returns `None` if they
    /// lack what the template uses, or if the template is invalid.
    fn fill_from_annotations(&self, spec: &ProjectWebhookSetSpec, id: u64, child: &Webhook) -> Option<WebhookSpec> {
        let path = child.annotation(PROJECT_PATH)?;
        let name = match child.annotation(PROJECT_NAME) {
            Some(name) => name,
            None if json!(spec.template.spec).to_string().contains("$(project.name)") => return None,
            None => "",
        };
        let project = Project { id, path: path.into(), name: name.into(), ..Project::default() };
        discovery::child_spec(&self.key.name, spec, &project).ok()
    }

    /// Returns the spec of `child` with only what never waits for canaries applied to it.
    fn spec_without_edit(&self, id: u64, child: &Webhook) -> Option<WebhookSpec> {
        let settings = self.with_deletion_settings(child.spec.as_ref().ok()?.settings.clone());
        Some(WebhookSpec { connection_ref: self.spec.connection_ref.clone(), parent: PathOrId::Id(id), settings })
    }

    fn with_deletion_settings(&self, settings: HookSettings) -> HookSettings {
        let template = &self.spec.template.spec;
        HookSettings { deletion_policy: template.deletion_policy, suspend: template.suspend, ..settings }
    }

    /// Returns `child` with only the template's `deletionPolicy` and `suspend` applied to its spec. It gets the Set's
    /// own label and shard labels too, so that it stays with the operator shard that will carry out its deletion. It
    /// gets nothing else of the template, which the API server might refuse.
    pub fn deletion_settings_for(&self, child: &Webhook) -> DesiredChild<'_> {
        let spec = child.spec.clone().ok();
        let spec = spec.map(|spec| WebhookSpec { settings: self.with_deletion_settings(spec.settings), ..spec });

        let is_essential = |key: &str| key == SET_LABEL || self.shard_keys.contains(&key);
        let mut labels = self.labels.clone();
        labels.retain(|key, _| is_essential(key));
        let other_keys = given_label_keys(child).filter(|key| !is_essential(key));
        labels.extend(other_keys.filter_map(|key| Some((key.to_owned(), child.label(key)?.to_owned()))));
        DesiredChild { spec, labels: Some(Cow::Owned(labels)), ..DesiredChild::default() }
    }

    /// Returns `child` with `suspend` turned on if the Set's template has it on, and with nothing else changed.
    pub fn suspension_for(&self, child: &Webhook) -> DesiredChild<'a> {
        let mut spec = child.spec.clone().ok();
        if let Some(WebhookSpec { settings, .. }) = &mut spec {
            settings.suspend |= self.spec.template.spec.suspend;
        }
        DesiredChild { spec, ..DesiredChild::default() }
    }

    /// Returns the merge patch that makes `child` match `desired` and makes the Set its controller, or `None` if
    /// nothing needs to change.
    pub fn patch(&self, child: &Webhook, desired: DesiredChild) -> Option<Value> {
        let mut patch = json!({});
        for (name, value) in desired.annotations {
            if child.annotation(name) != Some(value) {
                patch["metadata"]["annotations"][name] = value.into();
            }
        }
        if let Some(keeps_hook) = desired.keeps_hook
            && keeps_hook != child.annotation(KEEP_HOOK).is_some()
        {
            patch["metadata"]["annotations"][KEEP_HOOK] = json!(keeps_hook.then_some("true"));
        }
        if let Some(labels) = desired.labels
            && !has_labels(child, &labels)
        {
            // The patch removes only labels that the Set itself gave earlier.
            let given_labels = Value::from_iter(given_label_keys(child).map(|key| (key, "")));
            patch["metadata"]["labels"] = merge_patch(&given_labels, &json!(labels));
            patch["metadata"]["annotations"][SET_LABEL_KEYS] = keys_of(&labels).into();
        }
        if !self.set.owns(child) {
            let other_owners = child.owners.iter().filter(|owner| owner.controller != Some(true));
            let owners = other_owners.map(|owner| json!(owner)).chain([self.owner_reference()]);
            patch["metadata"]["ownerReferences"] = owners.collect();
        }
        if let Some(spec) = desired.spec
            && child.spec.as_ref() != Ok(&spec)
        {
            patch["spec"] = merge_patch(&json!(child.spec.as_ref().ok()), &json!(spec));
        }
        (patch != json!({})).then_some(patch)
    }

    /// Returns the Set's reconcile request, which is the value of its `glhook.dev/reconcile-requested-at` annotation.
    fn request(&self) -> Option<&'a str> {
        self.set.annotation(RECONCILE_REQUESTED_AT)
    }

    /// Returns the annotations that pass a request to reconcile, made with the Set's `reconcile-requested-at`
    /// annotation, on to `child`. Each request is passed on only once, so that it does not overwrite a later request
    /// that somebody makes on the child itself.
    fn request_annotations_for(&self, child: &Webhook) -> Vec<(&'static str, &'a str)> {
        match self.request() {
            Some(request) if child.annotation(SET_HANDLED_REQUEST) != Some(request) => {
                vec![(SET_HANDLED_REQUEST, request), (RECONCILE_REQUESTED_AT, request)]
            }
            _ => Vec::new(),
        }
    }

    fn owner_reference(&self) -> Value {
        json!({
            "apiVersion": API_VERSION,
            "kind": self.key.kind.to_string(),
            "name": self.key.name,
            "uid": self.set.uid(),
            "controller": true,
            "blockOwnerDeletion": true,
        })
    }
}

/// Returns true if `labels` are exactly those that the Set has given `child`. Labels that others have added are ignored.
fn has_labels(child: &Webhook, labels: &Labels) -> bool {
    child.annotation(SET_LABEL_KEYS) == Some(&keys_of(labels))
        && labels.iter().all(|(key, value)| child.label(key) == Some(value))
}

/// Returns the keys of the labels that the Set has given `child`, which an annotation on the child records.
fn given_label_keys(child: &Webhook) -> impl Iterator<Item = &str> {
    child.annotation(SET_LABEL_KEYS).into_iter().flat_map(|keys| keys.split(','))
}

fn keys_of(labels: &Labels) -> String {
    Vec::from_iter(labels.keys().map(String::as_str)).join(",")
}

/// Returns true if the child lacks the `glhook.dev/gitlab-url` annotation, as those that release 0.1.0 made do.
fn is_from_first_release(child: &Webhook) -> bool {
    child.annotation(GITLAB_URL).is_none()
}

/// Returns a JSON merge patch that turns `old` into `new`.
fn merge_patch(old: &Value, new: &Value) -> Value {
    let (Some(old), Some(new)) = (old.as_object(), new.as_object()) else {
        return new.clone();
    };
    let removed = old.keys().filter(|key| !new.contains_key(*key)).map(|key| (key.clone(), Value::Null));
    let written =
        new.iter().map(|(key, value)| (key.clone(), merge_patch(old.get(key).unwrap_or(&Value::Null), value)));
    Value::Object(removed.chain(written).collect())
}
