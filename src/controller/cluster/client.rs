//! What every call to the API server has: a client, a deadline, and a failure that is safe to show.

use std::time::Duration;

use anyhow::{Context, anyhow};
use hyper::header::RETRY_AFTER;
use kube::api::{Api, ApiResource, ListParams};
use kube::client::Body;
use kube::core::DynamicResourceScope;
use kube::{Client, Resource};
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::controller::environment::Jitter;
use crate::controller::queue::{Backoff, Retry};
use crate::engine::{Reason, SyncError};
use crate::text::{root_cause, shown};

/// No header is trusted to stop us for longer.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(600);
pub const DEADLINE: Duration = Duration::from_secs(15);
pub const BACKOFF: Backoff = Backoff::doubling(Duration::from_secs(1), Duration::from_secs(60));
/// After a conflict the object has been read again, so the next try is likely to work.
const AFTER_CONFLICT: Backoff = Backoff { first: Duration::from_millis(200), ..BACKOFF };

/// It repeats no request by itself: each caller has a back-off of its own.
pub async fn connect() -> anyhow::Result<Client> {
    let mut config = kube::Config::infer().await.map_err(|error| {
        anyhow!("found no cluster: run in a pod, or point KUBECONFIG at a kubeconfig ({})", root_cause(&error))
    })?;
    config.default_retry = false;
    config.try_into().context("cannot use the kubeconfig")
}

/// kube's errors hold a reply's body and not its headers. This client moves `Retry-After` to its place in the body.
pub fn keeping_retry_after(client: Client) -> Client {
    let namespace = client.default_namespace().to_owned();
    let send = move |request| {
        let client = client.clone();
        async move {
            let response = client.send(request).await?;
            let seconds =
                response.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse::<u32>().ok());
            if seconds.is_none() || response.status().is_success() {
                return Ok::<_, kube::Error>(response);
            }
            let (head, body) = response.into_parts();
            let said: Value = serde_json::from_slice(&body.collect_bytes().await?).unwrap_or_default();
            let message = said["message"].as_str().map_or(head.status.to_string(), Into::into);
            let status =
                json!({"code": head.status.as_u16(), "message": message, "details": {"retryAfterSeconds": seconds}});
            Ok(hyper::Response::from_parts(head, Body::from(status.to_string().into_bytes())))
        }
    };
    Client::new(tower::service_fn(send), namespace)
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum ApiServerError {
    #[error("{message}")]
    Refused { code: u16, message: String, retry_after: Option<Duration> },
    #[error("no reply in time")]
    TimedOut,
    #[error("{0}")]
    Broken(String),
}

impl ApiServerError {
    /// The API server's status code, if it answered.
    pub fn code(&self) -> Option<u16> {
        if let Self::Refused { code, .. } = self { Some(*code) } else { None }
    }

    pub fn retry_after(&self) -> Option<Duration> {
        if let Self::Refused { retry_after, .. } = self { *retry_after } else { None }
    }

    /// Counts it in `retry`, and gives the time of the next try.
    pub fn put_off(&self, retry: &mut Retry, now: Instant, jitter: Jitter) -> Instant {
        let backoff = if self.is_outdated() { AFTER_CONFLICT } else { BACKOFF };
        retry.fail(backoff, self.retry_after(), now, jitter)
    }

    /// The object changed or went since it was read.
    pub fn is_outdated(&self) -> bool {
        matches!(self.code(), Some(404 | 409))
    }

    /// A conflict is none: the next pass starts from the object as it is now.
    pub fn into_sync_error(self) -> Option<SyncError> {
        (!self.is_outdated()).then(|| self.into())
    }

    /// For a list: the permission or the CRD is missing, which can last.
    pub fn is_refusal(&self) -> bool {
        matches!(self.code(), Some(403 | 404))
    }

    pub fn is_forbidden(&self) -> bool {
        self.code() == Some(403)
    }
}

impl From<kube::Error> for ApiServerError {
    fn from(error: kube::Error) -> Self {
        match error {
            kube::Error::Api(status) => {
                let seconds = status.details.map(|details| details.retry_after_seconds).filter(|seconds| *seconds > 0);
                let retry_after = seconds.map(|seconds| Duration::from_secs(seconds.into()).min(LONGEST_RETRY_AFTER));
                // It can quote the spec that was refused.
                Self::Refused { code: status.code, message: shown(&status.message), retry_after }
            }
            // The parser's complaint can quote the reply, which can be a Secret.
            kube::Error::SerdeError(_) => Self::Broken("its reply cannot be read".into()),
            other => Self::Broken(root_cause(&other)),
        }
    }
}

impl From<ApiServerError> for SyncError {
    fn from(failure: ApiServerError) -> Self {
        let cure = "if this lasts, check the operator's RBAC and the API server";
        let error = Reason::KubernetesUnavailable.because(format!("a call to Kubernetes failed: {failure}; {cure}"));
        Self { retry_after: failure.retry_after(), ..error }
    }
}

pub async fn within_deadline<T>(call: impl Future<Output = kube::Result<T>>) -> Result<T, ApiServerError> {
    match tokio::time::timeout(DEADLINE, call).await {
        Ok(result) => Ok(result?),
        Err(_) => Err(ApiServerError::TimedOut),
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
