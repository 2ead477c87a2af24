//! Reads and writes of our own resources. Each reply goes into the store.

use std::fmt::Debug;
use std::sync::Arc;

use kube::Client;
use kube::api::{Api, DeleteParams, DynamicObject, ListParams, Patch, PatchParams, PostParams, Preconditions};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::api::{Failure, api, within_deadline};
use crate::api::{Kind, SET_LABEL};
use crate::controller::conditions::Status;
use crate::controller::key::Key;
use crate::controller::known::{Known, Object, Stored, Webhook};

const FIELD_MANAGER: &str = "glhook";

pub struct Objects<'a> {
    pub client: &'a Client,
    pub known: &'a Known,
}

impl Objects<'_> {
    /// A merge patch, made only if the object is still as `seen`.
    pub async fn patch<Spec, S: Status>(
        &self,
        key: &Key,
        seen: &Object<Spec, S>,
        mut patch: Value,
    ) -> Result<Arc<Object<Spec, S>>, Failure>
    where
        Object<Spec, S>: Stored + Clone + Debug + DeserializeOwned,
    {
        patch["metadata"]["resourceVersion"] = json!(seen.metadata.resource_version);
        self.write(key, self.api(key).patch(&key.name, &as_glhook(), &Patch::Merge(patch))).await
    }

    /// Replaces the whole status, of this very object and not of a successor with its name.
    pub async fn write_status<Spec, S: Status>(
        &self,
        key: &Key,
        seen: &Object<Spec, S>,
        status: &S,
    ) -> Result<Arc<Object<Spec, S>>, Failure>
    where
        Object<Spec, S>: Stored + Clone + Debug + DeserializeOwned,
    {
        let operations = json!([
            {"op": "test", "path": "/metadata/uid", "value": seen.uid()},
            {"op": "add", "path": "/status", "value": status},
        ]);
        let patch = Patch::<()>::Json(serde_json::from_value(operations).map_err(kube::Error::SerdeError)?);
        self.write(key, self.api(key).patch_status(&key.name, &as_glhook(), &patch)).await
    }

    pub async fn create(&self, key: &Key, object: Value) -> Result<(), Failure> {
        let object: DynamicObject = serde_json::from_value(object).map_err(kube::Error::SerdeError)?;
        let params = PostParams { field_manager: Some(FIELD_MANAGER.into()), ..PostParams::default() };
        let api = api(self.client, &key.kind.resource(), key.scope());
        within_deadline(api.create(&params, &object)).await.map(drop)
    }

    pub async fn delete(&self, key: &Key, seen: &Webhook) -> Result<(), Failure> {
        let this_one = Preconditions { uid: Some(seen.uid().into()), resource_version: None };
        let api: Api<Webhook> = self.api(key);
        within_deadline(api.delete(&key.name, &DeleteParams::default().preconditions(this_one))).await.map(drop)
    }

    /// The ProjectWebhooks with a Set's label, in whatever shard they are.
    pub async fn labelled_for(&self, set: &Key) -> Result<Vec<Webhook>, Failure> {
        let api = api(self.client, &Kind::ProjectWebhook.resource(), set.scope());
        let labelled = ListParams::default().labels(&format!("{SET_LABEL}={}", set.name));
        Ok(within_deadline(api.list(&labelled)).await?.items)
    }

    async fn write<Spec, S: Status>(
        &self,
        key: &Key,
        call: impl Future<Output = kube::Result<Object<Spec, S>>>,
    ) -> Result<Arc<Object<Spec, S>>, Failure>
    where
        Object<Spec, S>: Stored + Clone + Debug + DeserializeOwned,
    {
        let object = Arc::new(within_deadline(call).await?);
        self.known.refresh(key, &object);
        Ok(object)
    }

    fn api<Spec, S>(&self, key: &Key) -> Api<Object<Spec, S>> {
        api(self.client, &key.kind.resource(), key.scope())
    }
}

fn as_glhook() -> PatchParams {
    PatchParams { field_manager: Some(FIELD_MANAGER.into()), ..PatchParams::default() }
}
