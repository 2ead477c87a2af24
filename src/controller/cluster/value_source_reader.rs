//! Reads the values that specs refer to in Secrets, ConfigMaps and Flux Receivers. A Secret or ConfigMap is fetched
//! from the API server when it is first needed, and its values then come from the cache until it changes.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::{Api, Client};
use secrecy::SecretString;
use tokio::time::Instant;

use super::api_error::{ApiServerError, BACKOFF};
use super::call_limit::CallLimit;
use super::client::{list_by_name, within_deadline};
use crate::api::{KeyRef, ValueRef};
use crate::controller::cache::{Cache, CachedValues, ValueKind, ValueObject};
use crate::controller::injected_io::Rng;
use crate::controller::object_key_and_task::ObjectKey;
use crate::controller::queue::Retry;
use crate::engine::{Reason, SyncError};
use crate::utf_decoding;

/// `Data` is the `data` field of a Secret or ConfigMap.
type Data = BTreeMap<String, Vec<u8>>;

pub struct SecretReader<'a> {
    pub client: &'a Client,
    pub cache: &'a Cache,
    /// The label selector from `--secret-selector` limits which Secrets the operator sees. It does not apply to
    /// ConfigMaps.
    pub selector: Option<&'a str>,
    pub calls: CallLimit,
    pub rng: Rng,
}

impl SecretReader<'_> {
    /// Returns a value that the object `reader` refers to, from the cache if possible. The caller need not poll,
    /// because a watch enqueues `reader` whenever the value may have changed.
    pub async fn read(&self, reader: &ObjectKey, reference: ValueRef<'_>) -> Result<SecretString, SyncError> {
        match reference {
            ValueRef::Secret(key) => self.read_key(reader, ValueKind::Secret, key).await,
            ValueRef::ConfigMap(key) => self.read_key(reader, ValueKind::ConfigMap, key).await,
            ValueRef::Receiver(name) => self.cache.gitops.receiver_path(&reader.namespace, name),
        }
    }

    async fn read_key(
        &self,
        reader: &ObjectKey,
        kind: ValueKind,
        KeyRef { name, key }: &KeyRef,
    ) -> Result<SecretString, SyncError> {
        let source = ValueObject { kind, namespace: self.cache.secrets_namespace(reader).into(), name: name.clone() };
        let mut cached = self.cache.values.entry(&source).lock_owned().await;
        if let Some(value) = cached.value(key, Instant::now()) {
            return value;
        }
        let value = match Box::pin(self.fetch(&source)).await {
            Ok(data) => {
                *cached = self.referenced_values(data.as_ref(), &source);
                self.value_in(data.as_ref(), &source, key)
            }
            Err(error) => Err(self.cache_error(&mut cached, error.into())),
        };
        // The object that needs this Secret or ConfigMap may have been edited or deleted since its reconcile began. If
        // nothing refers to this data key any more, the values that were just cached must not stay in memory.
        self.cache.evict_unless_referenced(&source, key);
        value
    }

    /// Picks from a fetched Secret or ConfigMap the values that some spec refers to, which are the only ones to cache.
    fn referenced_values(&self, data: Option<&Data>, source: &ValueObject) -> CachedValues {
        let mut values = BTreeMap::new();
        for key in self.cache.referenced_keys(source) {
            let value = self.value_in(data, source, &key);
            values.insert(key, value);
        }
        CachedValues::Read(values)
    }

    /// Caches the error of a failed fetch of a Secret or ConfigMap, and lengthens its back-off. Returns the error, with
    /// the time until the next fetch as its `retry_after`.
    fn cache_error(&self, cached: &mut CachedValues, error: SyncError) -> SyncError {
        let mut retry = match cached {
            CachedValues::Unreadable(_, retry) => *retry,
            CachedValues::Unread | CachedValues::Read(_) => Retry::default(),
        };
        let now = Instant::now();
        let retry_at = retry.record_failure(BACKOFF, error.retry_after, now, self.rng.jitter());
        *cached = CachedValues::Unreadable(error.clone(), retry);
        SyncError { retry_after: Some(retry_at - now), ..error }
    }

    /// Fetches the data of a Secret or ConfigMap, or `None` if there is no such object. The API server applies
    /// `--secret-selector` here just as it does to the watch, so a Secret whose changes would go unseen is never read.
    async fn fetch(&self, ValueObject { kind, namespace, name }: &ValueObject) -> Result<Option<Data>, ApiServerError> {
        let _permit = self.calls.acquire(namespace).await;
        match kind {
            ValueKind::Secret => {
                let api = Api::<Secret>::namespaced(self.client.clone(), namespace);
                let mut list = within_deadline(api.list(&list_by_name(name, self.selector))).await?;
                let Some(secret) = list.items.pop() else { return Ok(None) };
                let entries = secret.data.unwrap_or_default().into_iter();
                Ok(Some(entries.map(|(key, bytes)| (key, bytes.0)).collect()))
            }
            ValueKind::ConfigMap => {
                let api = Api::<ConfigMap>::namespaced(self.client.clone(), namespace);
                let mut list = within_deadline(api.list(&list_by_name(name, None))).await?;
                let Some(config_map) = list.items.pop() else { return Ok(None) };
                let entries = config_map.data.unwrap_or_default().into_iter();
                Ok(Some(entries.map(|(key, text)| (key, text.into())).collect()))
            }
        }
    }

    /// Returns the text under one data key of a fetched Secret or ConfigMap, or an error that tells the user what is
    /// missing or invalid. `data` is `None` if the object was not found.
    fn value_in(&self, data: Option<&Data>, source: &ValueObject, key: &str) -> Result<SecretString, SyncError> {
        let what = format!("{} {}/{}", source.kind, source.namespace, source.name);
        let not_found = match source.kind {
            ValueKind::Secret => Reason::SecretNotFound,
            ValueKind::ConfigMap => Reason::ConfigMapNotFound,
        };
        let Some(data) = data else {
            let message = match (source.kind, self.selector) {
                (ValueKind::Secret, Some(selector)) => {
                    format!("no {what} matches the operator's selector {selector}; create or label it")
                }
                _ => format!("{what} does not exist; create it"),
            };
            return Err(not_found.because(message));
        };
        let bytes = data.get(key).ok_or_else(|| not_found.because(format!("{what} has no key {key}; add it")))?;
        let text = utf_decoding::text(bytes)
            .map_err(|why| Reason::InvalidSpec.because(format!("key {key} of {what} {why}")))?;
        Ok(text.into())
    }
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use secrecy::ExposeSecret;
    use serde_json::json;

    use super::*;
    use crate::api::Kind;
    use crate::controller::cache::{SeenIn, Webhook, from_json};

    #[tokio::test]
    async fn only_the_keys_that_are_referenced_now_stay_in_memory() {
        let list = json!({"metadata": {}, "items": [{"data": {"small": "YQ==", "large": "Yg=="}}]}).to_string();
        let serve = move |_| std::future::ready(Ok::<_, Infallible>(hyper::Response::new(list.clone())));
        let client = Client::new(tower::service_fn(serve), "shop");
        let cache = Cache::new("home");
        let secrets =
            SecretReader { client: &client, cache: &cache, selector: None, calls: CallLimit::new(1), rng: Rng(|| 0) };
        let key = ObjectKey::new(Kind::ProjectWebhook, "shop", "ci");
        for name in ["first", "second"] {
            let reference = KeyRef { name: name.into(), key: "small".into() };
            let spec = json!({"project": 1, "url": "", "token": {"secretKeyRef": reference}});
            let webhook: Webhook = from_json(json!({"metadata": {}, "spec": spec}));
            cache.observe(&key, webhook, SeenIn::List);
            assert_eq!(secrets.read(&key, ValueRef::Secret(&reference)).await.unwrap().expose_secret(), "a");

            let [source] = cache.values.sources().try_into().unwrap();
            let contents = cache.values.entry(&source).lock_owned().await;
            assert_eq!(source.name, name);
            assert!(contents.value("small", Instant::now()).is_some());
            assert!(contents.value("large", Instant::now()).is_none());
        }
    }
}
