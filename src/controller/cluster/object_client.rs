//! Reads and writes of glhook's own custom resources. The reply to a patch, a delete or a fresh read of a cached object
//! goes into the cache, so the next reconcile sees it without waiting for the watch.
//!
//! Each write to an existing object names the resource version that the reconcile saw. So neither a watch that lags nor
//! a request that arrives late can undo a later change. After a conflict the object is read again.

use std::collections::BTreeMap;
use std::sync::Arc;

use kube::Client;
use kube::api::{Api, DeleteParams, DynamicObject, ListParams, Patch, PatchParams, PostParams, Preconditions};
use serde_json::{Value, json};

use super::api_error::ApiServerError;
use super::call_limit::CallLimit;
use super::client::{dynamic_api, list_by_name, within_deadline};
use super::enqueue::Enqueuer;
use super::leader_write_fence::Fence;
use super::streamed_list;
use crate::api::{Kind, SET_LABEL, WebhookSpec};
use crate::controller::cache::{Cache, CachedSpec, ChangeKind, Decoded, Object, Webhook};
use crate::controller::object_key_and_task::ObjectKey;
use crate::discovery;

const PAGE_SIZE: u32 = 500;
const FIELD_MANAGER: &str = "glhook";

pub struct ObjectClient<'a> {
    pub client: &'a Client,
    pub cache: &'a Cache,
    pub enqueuer: Enqueuer<'a>,
    pub fence: Fence,
    pub calls: CallLimit,
    /// The label selector from `--selector` picks the webhooks and Sets that this operator handles. It does not apply
    /// to connections.
    pub selector: Option<&'a str>,
}

impl ObjectClient<'_> {
    /// Applies a JSON merge patch to an object, provided that it still has the resource version of `seen`. Returns the
    /// patched object.
    pub async fn patch<Spec: CachedSpec>(
        &self,
        key: &ObjectKey,
        seen: &Object<Spec>,
        mut patch: Value,
    ) -> Result<Arc<Object<Spec>>, ApiServerError> {
        patch["metadata"]["resourceVersion"] = json!(seen.resource_version);
        self.write(key, self.api(key).patch(&key.name, &patch_params(), &Patch::Merge(patch))).await
    }

    /// Replaces an object's whole status, provided that the object still has the resource version of `seen`.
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

    /// Creates a Set's child, and records its UID so that its first reconcile knows that nothing has been sent to
    /// GitLab for it. The object itself reaches the cache only through the watch.
    pub async fn create(&self, key: &ObjectKey, object: Value) -> Result<(), ApiServerError> {
        let object: DynamicObject = serde_json::from_value(object).map_err(kube::Error::SerdeError)?;
        let params = PostParams { field_manager: Some(FIELD_MANAGER.into()), ..PostParams::default() };
        let api = dynamic_api(self.client, &key.kind.resource(), key.namespace_if_any());
        let mut expected_uid = self.cache.expectations.expect(key).await;
        match self.fenced(key, api.create(&params, &object)).await {
            Ok(created) => {
                *expected_uid = created.metadata.uid;
                Ok(())
            }
            Err(error) => {
                self.cache.expectations.forget(key);
                Err(error)
            }
        }
    }

    /// Deletes a webhook, provided that it still has the UID and the resource version of `seen`.
    pub async fn delete(&self, key: &ObjectKey, seen: &Webhook) -> Result<(), ApiServerError> {
        let as_seen =
            Preconditions { uid: Some(seen.uid().into()), resource_version: Some(seen.resource_version.to_string()) };
        let params = DeleteParams::default().preconditions(as_seen);
        let api = self.api::<WebhookSpec>(key);
        let delete = async {
            let reply = api.delete(&key.name, &params).await?;
            // If no finalizer holds the object, the reply to a delete can be a Status in place of the object. The
            // cached object then stays as it was, until the watch shows the deletion.
            Ok(reply.left().unwrap_or_else(|| Decoded { metadata: Default::default(), object: seen.clone() }))
        };
        self.write(key, delete).await?;
        Ok(())
    }

    /// Reads an object from the API server, so that no lag of the watch matters, and updates the cache with the result.
    /// Returns `None` if the object is gone, or no longer matches the operator's `--selector`.
    pub async fn read_again<Spec: CachedSpec>(
        &self,
        key: &ObjectKey,
    ) -> Result<Option<Arc<Object<Spec>>>, ApiServerError> {
        let cached = Spec::store(self.cache).get(key);
        let selector = if key.kind.is_connection() { None } else { self.selector };
        let found = self.read(key, selector).await?.map(Arc::new);
        if let Some(object) = &found {
            self.cache.refresh(key, object);
        } else if let Some(cached) = cached {
            self.cache.remove::<Spec>(key, cached.version());
            // The objects that this deletion affects are enqueued here, because the watch may never report it. If the
            // watch misses the deletion, its next list is compared with a cache that no longer has the object.
            self.enqueuer.on_change(key, ChangeKind::Edit);
        }
        Ok(found)
    }

    /// Reads an object from the API server, whether or not it matches the operator's `--selector`. The cache is not
    /// updated.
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
        let params = list_by_name(&key.name, selector);
        let _permit = self.calls.acquire(&key.namespace).await;
        let mut list = within_deadline(self.api(key).list(&params)).await?;
        Ok(list.items.pop().map(|decoded| decoded.object))
    }

    /// Lists a Set's children, whether or not they match the operator's `--selector`, and returns those that the cache
    /// lacks or has an older version of, by project ID. A child here is any ProjectWebhook whose `glhook.dev/set` label
    /// names the Set, and that is named like one of its children.
    pub async fn list_uncached_children(&self, set: &ObjectKey) -> Result<BTreeMap<u64, Arc<Webhook>>, ApiServerError> {
        let api: Api<Decoded<WebhookSpec>> =
            dynamic_api(self.client, &Kind::ProjectWebhook.resource(), set.namespace_if_any());
        let params = ListParams::default().labels(&format!("{SET_LABEL}={}", set.name)).limit(PAGE_SIZE);
        let mut uncached = BTreeMap::new();
        let keep_if_uncached = |Decoded { metadata, object: child }: Decoded<WebhookSpec>| {
            let key = ObjectKey::of(Kind::ProjectWebhook, &metadata);
            let Some((set_name, project_id)) = discovery::parse_child_name(&key.name) else { return };
            let is_cached = self.cache.webhooks.get(&key).is_some_and(|cached| cached.version() >= child.version());
            if *set_name == *set.name && !is_cached {
                uncached.insert(project_id, child.into());
            }
        };
        let _permit = self.calls.acquire(&set.namespace).await;
        streamed_list::for_each(&api, params, keep_if_uncached).await?;
        Ok(uncached)
    }

    /// Sends a write to an existing object, and puts the reply into the cache. After a 404 or 409 the object is read
    /// again before the error is returned, so that the next reconcile starts from its current state.
    async fn write<Spec: CachedSpec>(
        &self,
        key: &ObjectKey,
        call: impl Future<Output = kube::Result<Decoded<Spec>>>,
    ) -> Result<Arc<Object<Spec>>, ApiServerError> {
        let written = self.fenced(key, call).await.map(|decoded| Arc::new(decoded.object));
        match &written {
            Ok(object) => self.cache.refresh(key, object),
            Err(error) if error.is_conflict_or_not_found() => {
                self.read_again::<Spec>(key).await?;
            }
            Err(_) => {}
        }
        written
    }

    /// Waits for a write's turn, and sends it with the usual deadline. Nothing is sent if this replica's Lease may have
    /// expired by then.
    async fn fenced<T>(
        &self,
        key: &ObjectKey,
        write: impl Future<Output = kube::Result<T>>,
    ) -> Result<T, ApiServerError> {
        let _permit = self.calls.acquire(&key.namespace).await;
        self.fence.check().map_err(|why| ApiServerError::Other(why.into()))?;
        within_deadline(write).await
    }

    fn api<Spec: CachedSpec>(&self, key: &ObjectKey) -> Api<Decoded<Spec>> {
        dynamic_api(self.client, &key.kind.resource(), key.namespace_if_any())
    }
}

fn patch_params() -> PatchParams {
    PatchParams { field_manager: Some(FIELD_MANAGER.into()), ..PatchParams::default() }
}
