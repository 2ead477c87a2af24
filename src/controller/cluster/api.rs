//! What every call to the API server has: a client, a deadline, and a failure that is safe to show.

use std::time::Duration;

use anyhow::{Context, anyhow};
use kube::api::{Api, ApiResource, ListParams};
use kube::core::DynamicResourceScope;
use kube::{Client, Resource};

use crate::controller::schedule::Backoff;
use crate::engine::{Problem, Reason};
use crate::text::root_cause;

const DEADLINE: Duration = Duration::from_secs(15);
pub const BACKOFF: Backoff = Backoff::doubling(Duration::from_secs(1), Duration::from_secs(60));

/// It repeats no request by itself: each caller has a back-off of its own.
pub async fn connect() -> anyhow::Result<Client> {
    let mut config = kube::Config::infer().await.map_err(|error| {
        anyhow!("found no cluster: run in a pod, or point KUBECONFIG at a kubeconfig ({})", root_cause(&error))
    })?;
    config.default_retry = false;
    config.try_into().context("cannot use the kubeconfig")
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    /// The API server's status code, if it answered.
    pub code: Option<u16>,
    message: String,
}

impl Failure {
    pub(super) fn unanswered(why: impl Into<String>) -> Self {
        Self { code: None, message: why.into() }
    }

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
            kube::Error::SerdeError(_) => Self::unanswered("its reply cannot be read"),
            other => Self::unanswered(root_cause(&other)),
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
        Err(_) => Err(Failure::unanswered("no reply in time")),
    }
}

/// In one namespace, or in all.
pub fn api<K>(client: &Client, resource: &ApiResource, namespace: Option<&str>) -> Api<K>
where
    K: Resource<DynamicType = ApiResource, Scope = DynamicResourceScope>,
{
    match namespace {
        Some(namespace) => Api::namespaced_with(client.clone(), namespace, resource),
        None => Api::all_with(client.clone(), resource),
    }
}

/// A list of one name. Unlike a get it takes a label selector, and needs no more permission than a watch.
pub fn only(name: &str, label_selector: Option<&str>) -> ListParams {
    let by_name = ListParams::default().fields(&format!("metadata.name={name}"));
    ListParams { label_selector: label_selector.map(Into::into), ..by_name }
}
