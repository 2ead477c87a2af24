//! Reading the values that objects name in Secrets and ConfigMaps.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::{Api, Client};
use secrecy::SecretString;
use tokio::time::Instant;

use super::api_error::{ApiServerError, BACKOFF};
use super::client::{list_by_name, within_deadline};
use crate::api::{KeyRef, ValueRef};
use crate::controller::cache::{Cache, CachedValues, ValueKind, ValueObject};
use crate::controller::environment::Rng;
use crate::controller::key::ObjectKey;
use crate::controller::queue::Retry;
use crate::decode;
use crate::engine::{Reason, SyncError};

type Data = BTreeMap<String, Vec<u8>>;

pub struct SecretReader<'a> {
    pub client: &'a Client,
    pub cache: &'a Cache,
    /// `--secret-selector`
    pub selector: Option<&'a str>,
    pub rng: Rng,
}

impl SecretReader<'_> {
    /// From memory if it can. The watch triggers `reader` when the value may have changed.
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
        let mut contents = self.cache.values.entry(&source).lock_owned().await;
        if let Some(value) = contents.value(key, Instant::now()) {
            return value;
        }
        let value = match Box::pin(self.fetch(&source)).await {
            Ok(data) => {
                let value_of = |key: &str| self.value_in(data.as_ref(), &source, key);
                let named = self.cache.referenced_keys(&source).into_iter();
                *contents = CachedValues::Read(named.map(|key| (key.clone(), value_of(&key))).collect());
                value_of(key)
            }
            Err(error) => {
                let mut retry =
                    if let CachedValues::Unreadable(_, retry) = *contents { retry } else { Retry::default() };
                let error = SyncError::from(error);
                let now = Instant::now();
                let retry_after = Some(retry.fail(BACKOFF, error.retry_after, now, self.rng.jitter()) - now);
                *contents = CachedValues::Unreadable(error.clone(), retry);
                Err(SyncError { retry_after, ..error })
            }
        };
        // The reader may have been edited since its pass began.
        self.cache.evict_unless_referenced(&source, key);
        value
    }

    /// The API server applies the selector, just as it does to the watch.
    async fn fetch(&self, ValueObject { kind, namespace, name }: &ValueObject) -> Result<Option<Data>, ApiServerError> {
        Ok(match kind {
            ValueKind::Secret => {
                let api = Api::<Secret>::namespaced(self.client.clone(), namespace);
                let secret = within_deadline(api.list(&list_by_name(name, self.selector))).await?.items.pop();
                secret.map(|secret| secret.data.into_iter().flatten().map(|(key, bytes)| (key, bytes.0)).collect())
            }
            ValueKind::ConfigMap => {
                let api = Api::<ConfigMap>::namespaced(self.client.clone(), namespace);
                let map = within_deadline(api.list(&list_by_name(name, None))).await?.items.pop();
                map.map(|map| map.data.into_iter().flatten().map(|(key, text)| (key, text.into())).collect())
            }
        })
    }

    fn value_in(&self, data: Option<&Data>, source: &ValueObject, key: &str) -> Result<SecretString, SyncError> {
        let what = format!("{} {}/{}", source.kind, source.namespace, source.name);
        let (missing, selector) = match source.kind {
            ValueKind::Secret => (Reason::SecretNotFound, self.selector),
            ValueKind::ConfigMap => (Reason::ConfigMapNotFound, None),
        };
        let data = data.ok_or_else(|| match selector {
            Some(selector) => {
                missing.because(format!("no {what} matches the operator's selector {selector}; create or label it"))
            }
            None => missing.because(format!("{what} does not exist; create it")),
        })?;
        let bytes = data.get(key).ok_or_else(|| missing.because(format!("{what} has no key {key}; add it")))?;
        decode::text(bytes)
            .map(Into::into)
            .map_err(|why| Reason::InvalidSpec.because(format!("key {key} of {what} {why}")))
    }
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use secrecy::ExposeSecret;
    use serde_json::json;

    use super::*;
    use crate::api::Kind;
    use crate::controller::cache::{Webhook, from_json};

    #[tokio::test]
    async fn only_the_keys_that_are_referenced_now_stay_in_memory() {
        let list = json!({"metadata": {}, "items": [{"data": {"small": "YQ==", "large": "Yg=="}}]}).to_string();
        let serve = move |_| std::future::ready(Ok::<_, Infallible>(hyper::Response::new(list.clone())));
        let (client, cache) = (Client::new(tower::service_fn(serve), "shop"), Cache::new("home"));
        let secrets = SecretReader { client: &client, cache: &cache, selector: None, rng: Rng(|| 0) };
        let key = ObjectKey::new(Kind::ProjectWebhook, "shop", "ci");
        for name in ["first", "second"] {
            let reference = KeyRef { name: name.into(), key: "small".into() };
            let spec = json!({"project": 1, "url": "", "token": {"secretKeyRef": reference}});
            let webhook: Webhook = from_json(json!({"metadata": {}, "spec": spec}));
            cache.observe(&key, webhook, true);
            assert_eq!(secrets.read(&key, ValueRef::Secret(&reference)).await.unwrap().expose_secret(), "a");

            let [source] = cache.values.sources().try_into().unwrap();
            let contents = cache.values.entry(&source).lock_owned().await;
            let is_kept = ["small", "large"].map(|key| contents.value(key, Instant::now()).is_some());
            assert_eq!((&*source.name, is_kept), (name, [true, false]));
        }
    }
}
