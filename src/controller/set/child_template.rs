//! What a Set's child should be, as the object to create or the patch to make.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::api::{
    API_VERSION, FINALIZER, GITLAB_URL, Kind, PLACEMENTS, PROJECT_NAME, PROJECT_PATH, Placement, ProjectWebhookSetSpec,
    RECONCILE_REQUESTED_AT, SET_LABEL, SET_LABEL_KEYS, SET_REQUEST, WebhookSpec,
};
use crate::controller::cache::{Set, Webhook};
use crate::controller::key::ObjectKey;
use crate::engine::{SyncError, sets};
use crate::gitlab::Project;

type Labels = BTreeMap<String, String>;

/// A project, and where it was listed.
pub type Listed<'a> = (&'a Project, &'a Placement);

pub struct ChildTemplate<'a> {
    pub key: &'a ObjectKey,
    pub set: &'a Set,
    pub spec: &'a ProjectWebhookSetSpec,
    labels: Labels,
    uses_project_name: bool,
}

/// The parts of a child that are the Set's to give. What it leaves out stays as it is.
#[derive(Default)]
pub struct DesiredChild<'a> {
    spec: Option<WebhookSpec>,
    annotations: Vec<(&'static str, &'a str)>,
    applies_labels: bool,
}

impl<'a> ChildTemplate<'a> {
    /// Children get the template's labels, and those of the Set's own that keep them in its shard.
    pub fn new(key: &'a ObjectKey, set: &'a Set, spec: &'a ProjectWebhookSetSpec, shard_keys: &[&str]) -> Self {
        let picks_shard = |key: &str| shard_keys.contains(&key);
        let mut labels = spec.template.metadata.as_ref().map(|metadata| metadata.labels.clone()).unwrap_or_default();
        labels.retain(|key, _| !picks_shard(key));
        let of_shard = set.labels.iter().filter(|(key, _)| picks_shard(key));
        labels.extend(of_shard.map(|(key, value)| (key.into(), value.into())));
        labels.insert(SET_LABEL.into(), key.name.to_string());
        let uses_project_name = json!(spec.template.spec).to_string().contains("$(project.name)");
        Self { key, set, spec, labels, uses_project_name }
    }

    pub fn child_key(&self, project_id: u64) -> ObjectKey {
        ObjectKey::new(Kind::ProjectWebhook, &self.key.namespace, &sets::child_name(&self.key.name, project_id))
    }

    /// A fault in the template is the Set's, and not each child's.
    pub fn check(&self) -> Result<(), SyncError> {
        sets::child_spec(&self.key.name, self.spec, &Project::default()).map(drop)
    }

    /// It has the finalizer and the record that its first pass would otherwise have to write.
    pub fn new_child(&self, listed @ (project, group): Listed<'a>) -> Result<Value, SyncError> {
        let wanted = self.for_listed(listed, None)?;
        let mut annotations = Value::from_iter(wanted.annotations);
        annotations[SET_LABEL_KEYS] = self.label_keys().into();
        let mut metadata = json!({
            "name": sets::child_name(&self.key.name, project.id),
            "labels": self.labels,
            "annotations": annotations,
            "ownerReferences": [self.owner_reference()],
        });
        if !self.spec.template.spec.suspend {
            let place = Placement { reference: project.id.to_string(), id: Some(project.id), ..group.clone() };
            metadata["annotations"][PLACEMENTS] = json!([place]).to_string().into();
            metadata["finalizers"] = json!([FINALIZER]);
        }
        Ok(
            json!({"apiVersion": API_VERSION, "kind": Kind::ProjectWebhook.to_string(), "metadata": metadata, "spec": wanted.spec}),
        )
    }

    pub fn for_listed(
        &self,
        (project, group): Listed<'a>,
        child: Option<&Webhook>,
    ) -> Result<DesiredChild<'a>, SyncError> {
        let mut annotations =
            vec![(GITLAB_URL, &*group.gitlab_url), (PROJECT_PATH, &project.path), (PROJECT_NAME, &project.name)];
        match child.filter(|child| child.annotation(GITLAB_URL).is_some()) {
            Some(child) => annotations.extend(self.request_annotations_for(child)),
            // A request from before its time is none to it, or an upgrade would send every hidden value again.
            None => annotations.extend(self.request().map(|request| (SET_REQUEST, request))),
        }
        Ok(DesiredChild {
            spec: Some(sets::child_spec(&self.key.name, self.spec, project)?),
            annotations,
            applies_labels: true,
        })
    }

    /// With no word from GitLab, from what the child's annotations say of its project. If the template cannot be
    /// filled in from them, the child still gets its orders.
    pub fn for_unlisted(&self, id: u64, child: &Webhook) -> DesiredChild<'a> {
        let name = child.annotation(PROJECT_NAME).or((!self.uses_project_name).then_some(""));
        let project = child.annotation(PROJECT_PATH).zip(name);
        let project =
            project.map(|(path, name)| Project { id, path: path.into(), name: name.into(), ..Project::default() });
        let spec = project.and_then(|project| sets::child_spec(&self.key.name, self.spec, &project).ok());
        let annotations =
            if child.annotation(GITLAB_URL).is_some() { self.request_annotations_for(child) } else { Vec::new() };
        DesiredChild {
            spec: spec.or_else(|| self.deletion_settings_for(child).spec),
            annotations,
            applies_labels: true,
        }
    }

    /// Only `deletionPolicy` and `suspend`, and the labels that keep it in the shard that will carry them out.
    pub fn deletion_settings_for(&self, child: &Webhook) -> DesiredChild<'a> {
        let (mut spec, deletion_settings) = (child.spec.clone().ok(), self.spec.template.spec.deletion_settings());
        if let Some(WebhookSpec { settings, .. }) = &mut spec {
            (settings.deletion_policy, settings.suspend) =
                (deletion_settings.deletion_policy, deletion_settings.suspend);
        }
        DesiredChild { spec, annotations: Vec::new(), applies_labels: true }
    }

    /// Only the order to stop, if the template gives it.
    pub fn suspension_for(&self, child: &Webhook) -> DesiredChild<'a> {
        let mut spec = child.spec.clone().ok();
        if let Some(WebhookSpec { settings, .. }) = &mut spec {
            settings.suspend |= self.spec.template.spec.suspend;
        }
        DesiredChild { spec, ..DesiredChild::default() }
    }

    /// The merge patch that makes `child` as `wanted`, and this Set's; `None` if it is.
    pub fn patch(&self, child: &Webhook, wanted: DesiredChild) -> Option<Value> {
        let mut patch = json!({});
        for (name, value) in
            wanted.annotations.into_iter().filter(|(name, value)| child.annotation(name) != Some(value))
        {
            patch["metadata"]["annotations"][name] = value.into();
        }
        if wanted.applies_labels && !self.has_labels(child) {
            let given = child.annotation(SET_LABEL_KEYS).into_iter().flat_map(|keys| keys.split(','));
            patch["metadata"]["labels"] = merge_patch(&given.map(|key| (key, "")).collect(), &json!(self.labels));
            patch["metadata"]["annotations"][SET_LABEL_KEYS] = self.label_keys().into();
        }
        if !self.set.owns(child) {
            let others = child.owners.iter().filter(|owner| owner.controller != Some(true));
            patch["metadata"]["ownerReferences"] =
                others.map(|owner| json!(owner)).chain([self.owner_reference()]).collect();
        }
        if let Some(spec) = wanted.spec.filter(|spec| child.spec.as_ref() != Ok(spec)) {
            patch["spec"] = merge_patch(&json!(child.spec.as_ref().ok()), &json!(spec));
        }
        (patch != json!({})).then_some(patch)
    }

    fn request(&self) -> Option<&'a str> {
        self.set.annotation(RECONCILE_REQUESTED_AT)
    }

    /// Passes the Set's request on once, so that one made of the child itself is not undone.
    fn request_annotations_for(&self, child: &Webhook) -> Vec<(&'static str, &'a str)> {
        match self.request() {
            Some(request) if child.annotation(SET_REQUEST) != Some(request) => {
                vec![(SET_REQUEST, request), (RECONCILE_REQUESTED_AT, request)]
            }
            _ => Vec::new(),
        }
    }

    /// Labels that others have added do not count.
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

/// The merge patch that turns `old` into `new`.
fn merge_patch(old: &Value, new: &Value) -> Value {
    let (Some(old), Some(new)) = (old.as_object(), new.as_object()) else {
        return new.clone();
    };
    let removed = old.keys().filter(|key| !new.contains_key(*key)).map(|key| (key.clone(), Value::Null));
    let written =
        new.iter().map(|(key, value)| (key.clone(), merge_patch(old.get(key).unwrap_or(&Value::Null), value)));
    Value::Object(removed.chain(written).collect())
}
