//! Reads the values that specs refer to in Secrets, ConfigMaps and Flux Receivers. A Secret or ConfigMap is fetched
//! from the API server when it is first needed, and its values then come from the cache until it changes.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::{Api, Client};
use secrecy::{ExposeSecret, SecretString};
use tokio::time::{Instant, sleep_until};

use super::api_error::{ApiServerError, BACKOFF};
use super::call_limit::CallLimit;
use super::client::{list_by_name, within_deadline};
use crate::api::{KeyRef, ValueRef};
use crate::controller::cache::{Cache, CachedValues, SourceVersion, ValueKind, ValueObject, ValueResult};
use crate::controller::injected_io::Rng;
use crate::controller::object_key_and_task::ObjectKey;
use crate::controller::queue::Retry;
use crate::engine::{Reason, SyncError};
use crate::utf_decoding;

/// `Data` is the `data` field of a Secret or ConfigMap.
type Data = BTreeMap<String, Vec<u8>>;

struct Fetched {
    version: SourceVersion,
    data: Data,
}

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
        Ok(self.read_shared(reader, reference).await?.text.clone())
    }

    /// Does the same as [`Self::read`], but makes no copy of the value.
    pub async fn read_shared(&self, reader: &ObjectKey, reference: ValueRef<'_>) -> ValueResult {
        match reference {
            ValueRef::Secret(key) => self.read_key(reader, ValueKind::Secret, key).await,
            ValueRef::ConfigMap(key) => self.read_key(reader, ValueKind::ConfigMap, key).await,
            ValueRef::Receiver(name) => {
                let path = self.cache.gitops.receiver_path(&reader.namespace, name)?;
                Ok(self.cache.values.share(path.expose_secret().into()))
            }
        }
    }

    async fn read_key(&self, reader: &ObjectKey, kind: ValueKind, KeyRef { name, key }: &KeyRef) -> ValueResult {
        let source = ValueObject { kind, namespace: self.cache.secrets_namespace(reader).into(), name: name.clone() };
        let cached = self.cache.values.entry(&source);
        match cached.value(key, Instant::now()) {
            Some(value) => value,
            None => Box::pin(self.read_uncached(&cached, &source, key)).await,
        }
    }

    /// Fetches a Secret or ConfigMap for a data key that is not cached, unless another reader's fetch brings that key.
    async fn read_uncached(&self, cached: &CachedValues, source: &ValueObject, key: &str) -> ValueResult {
        let _fetching = cached.fetch_lock.lock().await;
        if let Some(value) = cached.value(key, Instant::now()) {
            return value;
        }
        if let Some(until) = cached.fetch_blocked_until(Instant::now()) {
            sleep_until(until).await;
        }
        let value = match self.fetch(source).await {
            Ok(fetched) => {
                let version = fetched.as_ref().map_or(SourceVersion::Absent, |fetched| fetched.version);
                let data = fetched.as_ref().map(|fetched| &fetched.data);
                cached.store(version, self.referenced_values(data, source), Instant::now());
                self.value_in(data, source, key)
            }
            Err(error) => Err(self.cache_error(cached, error.into())),
        };
        // The object that needs this Secret or ConfigMap may have been edited or deleted since its reconcile began. If
        // nothing refers to it any more, its cache entry must not stay in memory.
        self.cache.evict_unless_referenced(source, key);
        value
    }

    /// Picks from a fetched Secret or ConfigMap the values that some spec refers to, which are the only ones to cache.
    fn referenced_values(&self, data: Option<&Data>, source: &ValueObject) -> BTreeMap<String, ValueResult> {
        let mut values = BTreeMap::new();
        for key in self.cache.referenced_keys(source) {
            let value = self.value_in(data, source, &key);
            values.insert(key, value);
        }
        values
    }

    /// Caches the error of a failed fetch of a Secret or ConfigMap, and lengthens its back-off. Returns the error, with
    /// the time until the next fetch as its `retry_after`.
    fn cache_error(&self, cached: &CachedValues, error: SyncError) -> SyncError {
        let now = Instant::now();
        let record_failure =
            |retry: &mut Retry| retry.record_failure(BACKOFF, error.retry_after, now, self.rng.jitter());
        let retry_at = cached.store_error(error.clone(), record_failure);
        SyncError { retry_after: Some(retry_at - now), ..error }
    }

    /// Fetches the data of a Secret or ConfigMap, or `None` if there is no such object. The API server applies
    /// `--secret-selector` here just as it does to the watch, so a Secret whose changes would go unseen is never read.
    async fn fetch(
        &self,
        ValueObject { kind, namespace, name }: &ValueObject,
    ) -> Result<Option<Fetched>, ApiServerError> {
        let _permit = self.calls.acquire(namespace).await;
        match kind {
            ValueKind::Secret => {
                let api = Api::<Secret>::namespaced(self.client.clone(), namespace);
                let mut list = within_deadline(api.list(&list_by_name(name, self.selector))).await?;
                let Some(secret) = list.items.pop() else { return Ok(None) };
                let entries = secret.data.unwrap_or_default().into_iter();
                let data = entries.map(|(key, bytes)| (key, bytes.0)).collect();
                Ok(Some(Fetched { version: SourceVersion::of(&secret.metadata), data }))
            }
            ValueKind::ConfigMap => {
                let api = Api::<ConfigMap>::namespaced(self.client.clone(), namespace);
                let mut list = within_deadline(api.list(&list_by_name(name, None))).await?;
                let Some(config_map) = list.items.pop() else { return Ok(None) };
                let entries = config_map.data.unwrap_or_default().into_iter();
                let data = entries.map(|(key, text)| (key, text.into())).collect();
                Ok(Some(Fetched { version: SourceVersion::of(&config_map.metadata), data }))
            }
        }
    }

    /// Returns the text under one data key of a fetched Secret or ConfigMap, or an error that tells the user what is
    /// missing or invalid. `data` is `None` if the object was not found.
    fn value_in(&self, data: Option<&Data>, source: &ValueObject, key: &str) -> ValueResult {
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
        Ok(self.cache.values.share(text))
    }
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use serde_json::json;

    use super::*;
    use crate::api::Kind;
    use crate::controller::cache::{SeenIn, Webhook, from_json};

    fn reader<'a>(client: &'a Client, cache: &'a Cache) -> SecretReader<'a> {
        SecretReader { client, cache, selector: None, calls: CallLimit::new(1), rng: Rng(|| 0) }
    }

    /// Returns a client for which every Secret has the keys `small` and `large`.
    fn client() -> Client {
        let list = json!({"metadata": {}, "items": [{"data": {"small": "YQ==", "large": "Yg=="}}]}).to_string();
        let serve = move |_| std::future::ready(Ok::<_, Infallible>(hyper::Response::new(list.clone())));
        Client::new(tower::service_fn(serve), "shop")
    }

    /// Caches a webhook that refers to one data key of a Secret, and reads that value.
    async fn read(secrets: &SecretReader<'_>, webhook: &str, secret: &str, data_key: &str) -> ValueResult {
        let key = ObjectKey::new(Kind::ProjectWebhook, "shop", webhook);
        let reference = KeyRef { name: secret.into(), key: data_key.into() };
        let spec = json!({"project": 1, "url": "", "token": {"secretKeyRef": reference}});
        let webhook: Webhook = from_json(json!({"metadata": {}, "spec": spec}));
        secrets.cache.observe(&key, webhook, SeenIn::List);
        secrets.read_shared(&key, ValueRef::Secret(&reference)).await
    }

    /// Returns each cached value as `Secret/key`.
    fn cached_keys(cache: &Cache) -> Vec<String> {
        let mut keys = Vec::new();
        for (source, cached) in cache.values.entries(ValueKind::Secret, None) {
            let cached_keys = ["small", "large"].into_iter().filter(|key| cached.value(key, Instant::now()).is_some());
            keys.extend(cached_keys.map(|key| format!("{}/{key}", source.name)));
        }
        keys
    }

    #[tokio::test(start_paused = true)]
    async fn only_the_keys_that_are_referenced_now_stay_in_memory() {
        let client = client();
        let cache = Cache::new("home");
        let secrets = reader(&client, &cache);
        assert_eq!(read(&secrets, "ci", "first", "small").await.unwrap().text.expose_secret(), "a");
        assert_eq!(cached_keys(&cache), ["first/small"]);
        read(&secrets, "chat", "first", "large").await.unwrap();
        assert_eq!(cached_keys(&cache), ["first/small", "first/large"]);
        read(&secrets, "ci", "second", "small").await.unwrap();
        assert_eq!(cached_keys(&cache), ["first/large", "second/small"]);
        read(&secrets, "chat", "second", "small").await.unwrap();
        assert_eq!(cache.values.entries(ValueKind::Secret, None).len(), 1);
    }

    #[tokio::test]
    async fn equal_values_of_different_secrets_are_held_once() {
        let client = client();
        let cache = Cache::new("home");
        let secrets = reader(&client, &cache);
        let first = read(&secrets, "ci", "first", "large").await.unwrap();
        let second = read(&secrets, "chat", "second", "large").await.unwrap();
        assert!(std::sync::Arc::ptr_eq(&first, &second));
    }
}
