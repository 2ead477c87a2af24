//! Calls to the API server, each with a deadline.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use kube::api::{Api, ApiResource, Patch, PatchParams};
use kube::core::DynamicResourceScope;
use kube::{Client, Resource};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::object::{Key, Object, Store};
use crate::engine::{Problem, Reason};

const DEADLINE: Duration = Duration::from_secs(15);
pub const FIELD_MANAGER: &str = "glhook";

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    /// The API server's status code, if it answered.
    pub code: Option<u16>,
    message: String,
}

impl Failure {
    /// The object changed or went since it was read.
    pub fn is_outdated(&self) -> bool {
        matches!(self.code, Some(404 | 409))
    }
}

impl From<kube::Error> for Failure {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) => Self { code: Some(status.code), message: status.message },
            // The parser's complaint can quote the reply, which can be a Secret.
            kube::Error::SerdeError(_) => Self { code: None, message: "its reply cannot be read".into() },
            other => Self { code: None, message: crate::text::root_cause(&other) },
        }
    }
}

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Self {
        let cure = "if this lasts, check the operator's RBAC and the API server";
        Reason::KubernetesUnavailable.because(format!("a call to Kubernetes failed: {failure}; {cure}"))
    }
}

pub async fn within_deadline<T>(call: impl Future<Output = kube::Result<T>>) -> Result<T, Failure> {
    match tokio::time::timeout(DEADLINE, call).await {
        Ok(result) => Ok(result?),
        Err(_) => Err(Failure { code: None, message: "no reply in time".into() }),
    }
}

#[derive(Clone)]
pub struct Cluster {
    pub client: Client,
}

impl Cluster {
    pub fn new(client: Client) -> Self {
        Self { client }
    }

    pub fn api<K>(&self, resource: &ApiResource, namespace: Option<&str>) -> Api<K>
    where
        K: Resource<DynamicType = ApiResource, Scope = DynamicResourceScope>,
    {
        match namespace {
            Some(namespace) => Api::namespaced_with(self.client.clone(), namespace, resource),
            None => Api::all_with(self.client.clone(), resource),
        }
    }

    /// A merge patch. Put `resourceVersion` or `uid` into it as the precondition.
    pub async fn patch<S, T>(
        &self,
        store: &Store<Object<S, T>>,
        key: &Key,
        patch: Value,
    ) -> Result<Arc<Object<S, T>>, Failure>
    where
        Object<S, T>: Clone + Debug + DeserializeOwned,
    {
        let api = self.api(&key.kind.resource(), key.scope());
        let object = Arc::new(within_deadline(api.patch(&key.name, &as_glhook(), &Patch::Merge(patch))).await?);
        store.refresh(key, &object);
        Ok(object)
    }

    /// Replaces the whole status, of this very object and not of a successor with its name.
    pub async fn write_status<S, T>(
        &self,
        store: &Store<Object<S, T>>,
        key: &Key,
        uid: &str,
        status: &T,
    ) -> Result<(), Failure>
    where
        Object<S, T>: Clone + Debug + DeserializeOwned,
        T: Serialize,
    {
        let operations = json!([
            {"op": "test", "path": "/metadata/uid", "value": uid},
            {"op": "add", "path": "/status", "value": status},
        ]);
        let patch = Patch::<()>::Json(serde_json::from_value(operations).map_err(kube::Error::SerdeError)?);
        let api = self.api(&key.kind.resource(), key.scope());
        store.refresh(key, &Arc::new(within_deadline(api.patch_status(&key.name, &as_glhook(), &patch)).await?));
        Ok(())
    }
}

fn as_glhook() -> PatchParams {
    PatchParams { field_manager: Some(FIELD_MANAGER.into()), ..PatchParams::default() }
}
