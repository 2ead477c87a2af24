//! Creating, changing and deleting a Set's ProjectWebhooks.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ObjectMeta, OwnerReference};
use kube::api::{DeleteParams, DynamicObject, ListParams, PostParams, Preconditions};
use serde_json::{Value, json};

use super::{Listing, Pass};
use crate::api::{API_VERSION, Kind, PROJECT_PATH, SET_LABEL, SET_LABEL_KEYS};
use crate::controller::cluster::{FIELD_MANAGER, Failure, within_deadline};
use crate::controller::object::{Key, Stamp, Webhook};
use crate::engine::{Problem, Reason, sets};
use crate::gitlab::Project;

const WRITERS: usize = 8;

type Child = (Key, Arc<Webhook>);
type Labels = BTreeMap<String, String>;

pub fn owner_of(child: &ObjectMeta) -> Option<&OwnerReference> {
    let mut owners = child.owner_references.iter().flatten();
    owners.find(|owner| owner.kind == <&str>::from(Kind::ProjectWebhookSet) && owner.controller == Some(true))
}

impl Pass<'_> {
    fn owns(&self, child: &ObjectMeta) -> bool {
        owner_of(child).is_some_and(|owner| owner.uid == self.set.uid())
    }

    /// By project ID, which is read from the name since anybody can edit the spec.
    pub(super) fn children(&self) -> BTreeMap<u64, Child> {
        let owned = self
            .context
            .webhooks
            .select(|key, child| key.namespace == self.key.namespace && self.owns(&child.metadata));
        owned
            .into_iter()
            .filter_map(|(key, child)| Some((key.name.rsplit('-').next()?.parse().ok()?, (key, child))))
            .collect()
    }

    /// Brings along the children that stayed behind when the Set moved to this shard.
    pub(super) async fn gather_children(&self) -> Result<(), Failure> {
        if self.context.options().selector.is_none() {
            return Ok(());
        }
        let api = self.context.cluster.api::<Stamp>(&Kind::ProjectWebhook.resource(), self.key.scope());
        let children =
            within_deadline(api.list(&ListParams::default().labels(&format!("{SET_LABEL}={}", self.key.name)))).await?;
        for Stamp { metadata } in children.items {
            let key = Key::of(Kind::ProjectWebhook, &metadata);
            if self.owns(&metadata) && self.context.webhooks.get(&key).is_none() {
                let patch = json!({"metadata": metadata_patch(&metadata, &self.child_labels())});
                self.context.cluster.patch(&self.context.webhooks, &key, patch).await?;
            }
        }
        Ok(())
    }

    /// Gives, by project, why its child could not be written.
    pub(super) async fn write_children(&self, listing: &Listing) -> BTreeMap<u64, Problem> {
        let (children, labels) = (self.children(), self.child_labels());
        let (mut running, mut results) = (FuturesUnordered::new(), Vec::new());
        let wanted = listing.projects.iter().map(|project| (project.id, Some(project)));
        for (id, project) in Vec::from_iter(wanted.chain(listing.departed.iter().map(|id| (*id, None)))) {
            let write = match (project, children.get(&id)) {
                // If it is still wanted, it is made again once it is gone.
                (_, Some((_, child))) if child.is_deleting() => continue,
                (Some(project), Some((_, child))) if self.is_current(child, project, &labels) => continue,
                (Some(project), child) => self.write_child(project, &labels, child).boxed(),
                (None, Some(child)) => self.delete_child(child).boxed(),
                (None, None) => continue,
            };
            running.push(write.map(move |result| (id, result)));
            if running.len() >= WRITERS {
                results.extend(running.next().await);
            }
        }
        results.extend(running.collect::<Vec<_>>().await);
        results.into_iter().filter_map(|(id, result)| Some((id, result.err()?))).collect()
    }

    /// The template's, and those of the Set's own that keep a child in its shard.
    fn child_labels(&self) -> Labels {
        let selector = self.context.options().selector.as_deref().unwrap_or_default();
        let in_selector = |key: &str| selector.split([',', '=', '!', ' ', '(', ')']).any(|word| word == key);
        let mut labels =
            self.spec.template.metadata.as_ref().map(|metadata| metadata.labels.clone()).unwrap_or_default();
        labels.retain(|key, _| !in_selector(key));
        labels.extend(self.set.metadata.labels.clone().into_iter().flatten().filter(|(key, _)| in_selector(key)));
        labels.insert(SET_LABEL.into(), self.key.name.to_string());
        labels
    }

    /// Labels that others have added do not count.
    fn is_current(&self, child: &Webhook, project: &Project, labels: &Labels) -> bool {
        child.spec == sets::child_spec(&self.key.name, self.spec, project)
            && child.annotation(PROJECT_PATH) == Some(&project.path)
            && child.annotation(SET_LABEL_KEYS) == Some(&keys_of(labels))
            && child
                .metadata
                .labels
                .as_ref()
                .is_some_and(|has| labels.iter().all(|(key, value)| has.get(key) == Some(value)))
    }

    async fn write_child(&self, project: &Project, labels: &Labels, existing: Option<&Child>) -> Result<(), Problem> {
        let (context, name) = (self.context, sets::child_name(&self.key.name, project.id));
        let key = Key::new(Kind::ProjectWebhook, &self.key.namespace, &name);
        let spec = json!(sets::child_spec(&self.key.name, self.spec, project)?);
        let mut metadata = metadata_patch(existing.map_or(&ObjectMeta::default(), |(_, old)| &old.metadata), labels);
        metadata["annotations"][PROJECT_PATH] = project.path.as_str().into();

        let written = if let Some((_, old)) = existing {
            let patch = json!({"metadata": metadata, "spec": merge_patch(&json!(old.spec.as_ref().ok()), &spec)});
            context.cluster.patch(&context.webhooks, &key, patch).await.map(drop)
        } else if context.webhooks.get(&key).is_some_and(|other| !self.owns(&other.metadata)) {
            let message =
                format!("a ProjectWebhook named {name} exists and is not this Set's; delete it, or rename the Set");
            return Err(Reason::Conflict.because(message));
        } else {
            self.create_child(&key, metadata, spec).await
        };
        match written {
            Err(failure) if failure.code == Some(422) => {
                Err(Reason::InvalidSpec.because(format!("{failure}; correct the template")))
            }
            // The watch has yet to show a child that came or went, and will trigger a pass when it does.
            Err(failure) if failure.is_outdated() => Ok(()),
            written => Ok(written?),
        }
    }

    async fn create_child(&self, key: &Key, mut metadata: Value, spec: Value) -> Result<(), Failure> {
        metadata["name"] = (*key.name).into();
        metadata["ownerReferences"] = json!([{
            "apiVersion": API_VERSION,
            "kind": self.key.kind.to_string(),
            "name": *self.key.name,
            "uid": self.set.uid(),
            "controller": true,
            "blockOwnerDeletion": true,
        }]);
        let child =
            json!({"apiVersion": API_VERSION, "kind": key.kind.to_string(), "metadata": metadata, "spec": spec});
        let child: DynamicObject = serde_json::from_value(child).map_err(kube::Error::SerdeError)?;
        let params = PostParams { field_manager: Some(FIELD_MANAGER.into()), ..PostParams::default() };
        within_deadline(self.context.cluster.api(&key.kind.resource(), key.scope()).create(&params, &child))
            .await
            .map(drop)
    }

    async fn delete_child(&self, (key, child): &Child) -> Result<(), Problem> {
        let this_one = Preconditions { uid: Some(child.uid().into()), resource_version: None };
        let api = self.context.cluster.api::<Webhook>(&key.kind.resource(), key.scope());
        match within_deadline(api.delete(&key.name, &DeleteParams::default().preconditions(this_one))).await {
            Err(failure) if failure.is_outdated() => Ok(()),
            Err(failure) => Err(failure.into()),
            Ok(_) => {
                let note = format!("deleted {}, whose project no longer matches", key.name);
                self.context.events.normal(self.key, self.set.uid(), "ProjectDeparted", &note);
                Ok(())
            }
        }
    }
}

fn keys_of(labels: &Labels) -> String {
    Vec::from_iter(labels.keys().map(String::as_str)).join(",")
}

/// Gives that very child these labels, in place of those that the Set gave it before.
fn metadata_patch(child: &ObjectMeta, labels: &Labels) -> Value {
    let given = child.annotations.as_ref().and_then(|annotations| annotations.get(SET_LABEL_KEYS));
    let given: Value = given.into_iter().flat_map(|keys| keys.split(',')).map(|key| (key, "")).collect();
    json!({"uid": child.uid, "labels": merge_patch(&given, &json!(labels)), "annotations": {SET_LABEL_KEYS: keys_of(labels)}})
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
