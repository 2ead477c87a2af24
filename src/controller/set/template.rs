//! What a Set's child should be, as the object to create or the patch to make.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::api::{API_VERSION, Kind, PROJECT_PATH, ProjectWebhookSetSpec, SET_LABEL, SET_LABEL_KEYS};
use crate::controller::key::Key;
use crate::controller::known::{Set, Webhook};
use crate::engine::{Problem, sets};
use crate::gitlab::Project;

type Labels = BTreeMap<String, String>;

pub struct Template<'a> {
    pub key: &'a Key,
    pub set: &'a Set,
    pub spec: &'a ProjectWebhookSetSpec,
    labels: Labels,
}

impl<'a> Template<'a> {
    /// Children get the template's labels, and those of the Set's own that keep them in its shard.
    pub fn new(key: &'a Key, set: &'a Set, spec: &'a ProjectWebhookSetSpec, shard_keys: &[&str]) -> Self {
        let picks_shard = |key: &String| shard_keys.contains(&&**key);
        let mut labels = spec.template.metadata.as_ref().map(|metadata| metadata.labels.clone()).unwrap_or_default();
        labels.retain(|key, _| !picks_shard(key));
        labels.extend(set.metadata.labels.clone().into_iter().flatten().filter(|(key, _)| picks_shard(key)));
        labels.insert(SET_LABEL.into(), key.name.to_string());
        Self { key, set, spec, labels }
    }

    pub fn child_key(&self, project_id: u64) -> Key {
        Key::new(Kind::ProjectWebhook, &self.key.namespace, &sets::child_name(&self.key.name, project_id))
    }

    pub fn new_child(&self, project: &Project) -> Result<Value, Problem> {
        let metadata = json!({
            "name": sets::child_name(&self.key.name, project.id),
            "labels": self.labels,
            "annotations": {PROJECT_PATH: project.path, SET_LABEL_KEYS: self.label_keys()},
            "ownerReferences": [self.as_owner()],
        });
        let spec = sets::child_spec(&self.key.name, self.spec, project)?;
        Ok(
            json!({"apiVersion": API_VERSION, "kind": Kind::ProjectWebhook.to_string(), "metadata": metadata, "spec": spec}),
        )
    }

    /// The merge patch that makes `child` right for `project`; `None` if it is.
    pub fn patch(&self, child: &Webhook, project: &Project) -> Result<Option<Value>, Problem> {
        let spec = sets::child_spec(&self.key.name, self.spec, project)?;
        if child.spec.as_ref() == Ok(&spec)
            && child.annotation(PROJECT_PATH) == Some(&project.path)
            && self.has_labels(child)
        {
            return Ok(None);
        }
        let mut patch = self.relabel(child);
        patch["metadata"]["annotations"][PROJECT_PATH] = project.path.as_str().into();
        patch["spec"] = merge_patch(&json!(child.spec.as_ref().ok()), &json!(spec));
        Ok(Some(patch))
    }

    /// Gives a child these labels, in place of those that the Set gave it before.
    pub fn relabel(&self, child: &Webhook) -> Value {
        let given = child.annotation(SET_LABEL_KEYS).into_iter().flat_map(|keys| keys.split(','));
        let labels = merge_patch(&given.map(|key| (key, "")).collect(), &json!(self.labels));
        json!({"metadata": {"labels": labels, "annotations": {SET_LABEL_KEYS: self.label_keys()}}})
    }

    /// Labels that others have added do not count.
    fn has_labels(&self, child: &Webhook) -> bool {
        child.annotation(SET_LABEL_KEYS) == Some(&self.label_keys())
            && self.labels.iter().all(|(key, value)| child.label(key) == Some(value))
    }

    fn label_keys(&self) -> String {
        Vec::from_iter(self.labels.keys().map(String::as_str)).join(",")
    }

    fn as_owner(&self) -> Value {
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
