//! Fills in a Set's template for one project, as the ProjectWebhook to create or as the merge patch for an existing
//! one.
//!
//! `docs/stored-formats.md` describes the labels and annotations that a child gets.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::api::{
    API_VERSION, FINALIZER, GITLAB_URL, Kind, PLACEMENTS, PROJECT_NAME, PROJECT_PATH, Placement, ProjectWebhookSetSpec,
    RECONCILE_REQUESTED_AT, SET_HANDLED_REQUEST, SET_LABEL, SET_LABEL_KEYS, WebhookSpec,
};
use crate::controller::cache::{Set, Webhook};
use crate::controller::object_key_and_task::ObjectKey;
use crate::engine::{SyncError, sets};
use crate::gitlab::Project;

type Labels = BTreeMap<String, String>;

/// A `ListedProject` is a project that the Set matches, with the connection and the GitLab that listed it.
#[derive(Clone, Copy)]
pub struct ListedProject<'a> {
    pub project: &'a Project,
    pub source: &'a Placement,
}

/// A `ChildTemplate` is a Set's template, prepared once for all the children that one reconcile looks at.
pub struct ChildTemplate<'a> {
    pub key: &'a ObjectKey,
    pub set: &'a Set,
    pub spec: &'a ProjectWebhookSetSpec,
    labels: Labels,
    uses_project_name: bool,
}

/// A `DesiredChild` holds the parts of a child that the Set wants to set. Whatever it omits is left unchanged.
#[derive(Default)]
pub struct DesiredChild<'a> {
    spec: Option<WebhookSpec>,
    annotations: Vec<(&'static str, &'a str)>,
    /// The Set writes its labels to the child only if this flag is true. Otherwise the child's labels stay as they are.
    applies_labels: bool,
}

impl<'a> ChildTemplate<'a> {
    /// Prepares a Set's template. Children get the template's labels, except that the labels in `shard_keys`, which
    /// decide which operator shard watches an object, are copied from the Set itself. That keeps a Set and its children
    /// in one shard.
    pub fn new(key: &'a ObjectKey, set: &'a Set, spec: &'a ProjectWebhookSetSpec, shard_keys: &[&str]) -> Self {
        let picks_shard = |key: &str| shard_keys.contains(&key);
        let mut labels = spec.template.metadata.as_ref().map(|metadata| metadata.labels.clone()).unwrap_or_default();
        labels.retain(|key, _| !picks_shard(key));
        let shard_labels = set.labels.iter().filter(|(key, _)| picks_shard(key));
        labels.extend(shard_labels.map(|(key, value)| (key.into(), value.into())));
        labels.insert(SET_LABEL.into(), key.name.to_string());
        let uses_project_name = json!(spec.template.spec).to_string().contains("$(project.name)");
        Self { key, set, spec, labels, uses_project_name }
    }

    pub fn child_key(&self, project_id: u64) -> ObjectKey {
        ObjectKey::new(Kind::ProjectWebhook, &self.key.namespace, &sets::child_name(&self.key.name, project_id))
    }

    /// Fails if the template cannot be filled in, so that the error is reported once for the Set and not for each
    /// child.
    pub fn check(&self) -> Result<(), SyncError> {
        sets::child_spec(&self.key.name, self.spec, &Project::default())?;
        Ok(())
    }

    /// Returns the ProjectWebhook to create for a project. Unless it is suspended, the new child already has the
    /// finalizer and the `glhook.dev/placements` annotation, which records the project where it may have a hook. That
    /// saves its first reconcile a write.
    pub fn new_child(&self, listed: ListedProject<'a>) -> Result<Value, SyncError> {
        let ListedProject { project, source } = listed;
        let desired = self.for_listed(listed, None)?;
        let mut annotations = Value::from_iter(desired.annotations);
        annotations[SET_LABEL_KEYS] = self.label_keys().into();
        let mut metadata = json!({
            "name": sets::child_name(&self.key.name, project.id),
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
        ListedProject { project, source }: ListedProject<'a>,
        child: Option<&Webhook>,
    ) -> Result<DesiredChild<'a>, SyncError> {
        let mut annotations =
            vec![(GITLAB_URL, &*source.gitlab_url), (PROJECT_PATH, &project.path), (PROJECT_NAME, &project.name)];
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
        let spec = sets::child_spec(&self.key.name, self.spec, project)?;
        Ok(DesiredChild { spec: Some(spec), annotations, applies_labels: true })
    }

    /// Returns what a Set's child should look like when its project is not among those that were found to match, or
    /// when the projects have not been listed. The template is filled in from the child's annotations. If those are not
    /// enough, the child still gets `deletionPolicy` and `suspend`.
    pub fn for_unlisted(&self, id: u64, child: &Webhook) -> DesiredChild<'a> {
        let project = self.project_from_annotations(id, child);
        let filled_in = project.and_then(|project| sets::child_spec(&self.key.name, self.spec, &project).ok());
        let spec = filled_in.or_else(|| self.deletion_settings_for(child).spec);
        let annotations = if is_from_first_release(child) { Vec::new() } else { self.request_annotations_for(child) };
        DesiredChild { spec, annotations, applies_labels: true }
    }

    /// Returns the GitLab project that the annotations on `child` describe, or `None` if they lack what the Set's
    /// template uses.
    fn project_from_annotations(&self, id: u64, child: &Webhook) -> Option<Project> {
        let path = child.annotation(PROJECT_PATH)?;
        let name = match child.annotation(PROJECT_NAME) {
            Some(name) => name,
            None if self.uses_project_name => return None,
            None => "",
        };
        Some(Project { id, path: path.into(), name: name.into(), ..Project::default() })
    }

    /// Returns `child` with only the template's `deletionPolicy` and `suspend` applied to its spec. The labels are
    /// applied too, so that the child stays with the operator shard that will carry out its deletion.
    pub fn deletion_settings_for(&self, child: &Webhook) -> DesiredChild<'a> {
        let deletion_settings = self.spec.template.spec.deletion_settings();
        let mut spec = child.spec.clone().ok();
        if let Some(WebhookSpec { settings, .. }) = &mut spec {
            settings.deletion_policy = deletion_settings.deletion_policy;
            settings.suspend = deletion_settings.suspend;
        }
        DesiredChild { spec, annotations: Vec::new(), applies_labels: true }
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
        if desired.applies_labels && !self.has_labels(child) {
            // The patch removes only labels that the Set itself gave earlier, whose keys are recorded in an annotation
            // on the child.
            let given_keys = child.annotation(SET_LABEL_KEYS).into_iter().flat_map(|keys| keys.split(','));
            let given_labels = Value::from_iter(given_keys.map(|key| (key, "")));
            patch["metadata"]["labels"] = merge_patch(&given_labels, &json!(self.labels));
            patch["metadata"]["annotations"][SET_LABEL_KEYS] = self.label_keys().into();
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

    /// Returns true if `child` has exactly the labels that the Set gives. Labels that others have added are ignored.
    fn has_labels(&self, child: &Webhook) -> bool {
        child.annotation(SET_LABEL_KEYS) == Some(&self.label_keys())
            && self.labels.iter().all(|(key, value)| child.label(key) == Some(value))
    }

    fn label_keys(&self) -> String {
        Vec::from_iter(self.labels.keys().map(String::as_str)).join(",")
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
