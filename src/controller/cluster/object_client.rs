//! Reads and writes of our own resources. Each reply goes into the store.
//!
//! A write is made only if the object is still as the pass saw it, so neither a watch that lags nor a request that
//! lands late can undo a later change. When that fails, the object is read again.

use std::collections::BTreeMap;
use std::sync::Arc;

use kube::Client;
use kube::api::{Api, DeleteParams, DynamicObject, ListParams, Patch, PatchParams, PostParams, Preconditions};
use serde_json::{Value, json};

use super::api_error::ApiServerError;
use super::client::{dynamic_api, list_by_name, within_deadline};
use super::enqueue::Enqueuer;
use super::fence::Fence;
use crate::api::{Kind, SET_LABEL, WebhookSpec};
use crate::controller::cache::{Cache, CachedSpec, ChangeKind, Decoded, Object, Webhook};
use crate::controller::key::ObjectKey;
use crate::engine::sets;

const PAGE_SIZE: u32 = 500;
const FIELD_MANAGER: &str = "glhook";

pub struct ObjectClient<'a> {
    pub client: &'a Client,
    pub cache: &'a Cache,
    pub enqueuer: Enqueuer<'a>,
    pub fence: Fence,
    /// `--selector`, which does not apply to connections.
    pub selector: Option<&'a str>,
}

impl ObjectClient<'_> {
    /// A merge patch.
    pub async fn patch<Spec: CachedSpec>(
        &self,
        key: &ObjectKey,
        seen: &Object<Spec>,
        mut patch: Value,
    ) -> Result<Arc<Object<Spec>>, ApiServerError> {
        patch["metadata"]["resourceVersion"] = json!(seen.resource_version);
        self.write(key, self.api(key).patch(&key.name, &patch_params(), &Patch::Merge(patch))).await
    }

    /// Replaces the whole status.
    pub(super) async fn write_status<Spec: CachedSpec>(
        &self,
        key: &ObjectKey,
        seen: &Object<Spec>,
        status: &Spec::Status,
    ) -> Result<Arc<Object<Spec>>, ApiServerError> {
        let operations = json!([
            {"op": "replace", "path": "/metadata/resourceVersion", "value": seen.resource_version},
            {"op": "add", "path": "/status", "value": status},
        ]);
        let patch = Patch::<()>::Json(serde_json::from_value(operations).map_err(kube::Error::SerdeError)?);
        self.write(key, self.api(key).patch_status(&key.name, &patch_params(), &patch)).await
    }

    pub async fn create(&self, key: &ObjectKey, object: Value) -> Result<(), ApiServerError> {
        let object: DynamicObject = serde_json::from_value(object).map_err(kube::Error::SerdeError)?;
        let params = PostParams { field_manager: Some(FIELD_MANAGER.into()), ..PostParams::default() };
        let api = dynamic_api(self.client, &key.kind.resource(), key.namespace_if_any());
        let mut expected_uid = self.cache.expectations.expect(key).await;
        *expected_uid = self
            .fenced(api.create(&params, &object))
            .await
            .inspect_err(|_| self.cache.expectations.forget(key))?
            .metadata
            .uid;
        Ok(())
    }

    pub async fn delete(&self, key: &ObjectKey, seen: &Webhook) -> Result<(), ApiServerError> {
        let as_seen =
            Preconditions { uid: Some(seen.uid().into()), resource_version: Some(seen.resource_version.to_string()) };
        let (api, params) = (self.api(key), DeleteParams::default().preconditions(as_seen));
        // With no finalizer to hold it, the reply can be a Status.
        let as_it_was = || Decoded { metadata: Default::default(), object: seen.clone() };
        let deleted = async { Ok(api.delete(&key.name, &params).await?.left().unwrap_or_else(as_it_was)) };
        self.write::<WebhookSpec>(key, deleted).await.map(drop)
    }

    /// The object as it is this moment, past any lag of the watch. `None` if it is gone, or no longer in this shard.
    pub async fn read_again<Spec: CachedSpec>(
        &self,
        key: &ObjectKey,
    ) -> Result<Option<Arc<Object<Spec>>>, ApiServerError> {
        let stored = Spec::store(self.cache).get(key);
        let found = self.read(key, self.selector.filter(|_| !key.kind.is_connection())).await?.map(Arc::new);
        match (&found, stored) {
            (Some(object), _) => self.cache.refresh(key, object),
            (None, Some(stored)) => {
                self.cache.remove::<Spec>(key, stored.version());
                // A watch that skips the deletion would find nothing missing in its next list.
                self.enqueuer.on_change(key, ChangeKind::Edit);
            }
            (None, None) => {}
        }
        Ok(found)
    }

    pub async fn read_in_any_shard<Spec: CachedSpec>(
        &self,
        key: &ObjectKey,
    ) -> Result<Option<Object<Spec>>, ApiServerError> {
        self.read(key, None).await
    }

    async fn read<Spec: CachedSpec>(
        &self,
        key: &ObjectKey,
        selector: Option<&str>,
    ) -> Result<Option<Object<Spec>>, ApiServerError> {
        Ok(within_deadline(self.api(key).list(&list_by_name(&key.name, selector)))
            .await?
            .items
            .pop()
            .map(|decoded| decoded.object))
    }

    /// By project ID, the objects with a Set's label and a child's name that the store lacks, or has an older version of.
    pub async fn unwatched_children(&self, set: &ObjectKey) -> Result<BTreeMap<u64, Arc<Webhook>>, ApiServerError> {
        let api =
            dynamic_api::<Decoded<WebhookSpec>>(self.client, &Kind::ProjectWebhook.resource(), set.namespace_if_any());
        let mut params = ListParams::default().labels(&format!("{SET_LABEL}={}", set.name)).limit(PAGE_SIZE);
        let mut unwatched = BTreeMap::new();
        loop {
            let page = within_deadline(api.list(&params)).await?;
            for Decoded { metadata, object: child } in page.items {
                let key = ObjectKey::of(Kind::ProjectWebhook, &metadata);
                let is_watched =
                    self.cache.webhooks.get(&key).is_some_and(|stored| stored.version() >= child.version());
                match sets::parse_child_name(&key.name) {
                    Some((name, id)) if *name == *set.name && !is_watched => _ = unwatched.insert(id, child.into()),
                    _ => {}
                }
            }
            params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
            if params.continue_token.is_none() {
                return Ok(unwatched);
            }
        }
    }

    async fn write<Spec: CachedSpec>(
        &self,
        key: &ObjectKey,
        call: impl Future<Output = kube::Result<Decoded<Spec>>>,
    ) -> Result<Arc<Object<Spec>>, ApiServerError> {
        match self.fenced(call).await.map(|decoded| Arc::new(decoded.object)) {
            Ok(object) => {
                self.cache.refresh(key, &object);
                Ok(object)
            }
            Err(error) if error.is_outdated() => Err(self.read_again::<Spec>(key).await.err().unwrap_or(error)),
            Err(error) => Err(error),
        }
    }

    async fn fenced<T>(&self, write: impl Future<Output = kube::Result<T>>) -> Result<T, ApiServerError> {
        if !self.fence.is_open() {
            return Err(ApiServerError::Other("this replica no longer holds the lease".into()));
        }
        within_deadline(write).await
    }

    fn api<Spec: CachedSpec>(&self, key: &ObjectKey) -> Api<Decoded<Spec>> {
        dynamic_api(self.client, &key.kind.resource(), key.namespace_if_any())
    }
}

fn patch_params() -> PatchParams {
    PatchParams { field_manager: Some(FIELD_MANAGER.into()), ..PatchParams::default() }
}
