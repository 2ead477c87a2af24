//! How the kube `Client` is built, and the helpers that calls to the API server share: a deadline, a dynamically typed
//! `Api`, and a list by name.

use std::time::Duration;

use anyhow::{Context, anyhow};
use hyper::header::RETRY_AFTER;
use kube::api::{Api, ApiResource, ListParams};
use kube::client::Body;
use kube::core::DynamicResourceScope;
use kube::{Client, Resource};
use serde_json::{Value, json};

use super::api_error::ApiServerError;
use crate::sanitize_text::root_cause;

/// A single request to the API server is given up after this long.
pub const REQUEST_DEADLINE: Duration = Duration::from_secs(15);

/// Builds a client from the kubeconfig or the pod's service account. kube's automatic retries are turned off, because
/// each caller has a back-off of its own.
pub async fn connect() -> anyhow::Result<Client> {
    let mut config = kube::Config::infer().await.map_err(|error| {
        anyhow!("found no cluster: run in a pod, or point KUBECONFIG at a kubeconfig ({})", root_cause(&error))
    })?;
    config.default_retry = false;
    config.try_into().context("cannot use the kubeconfig")
}

/// Wraps a client so that callers can see the `Retry-After` header of a failed request. kube's errors keep a reply's
/// body and drop its headers, so the wrapper copies the header into the body, as `details.retryAfterSeconds`.
pub fn preserve_retry_after(client: Client) -> Client {
    let namespace = client.default_namespace().to_owned();
    let send = move |request| {
        let client = client.clone();
        async move { copy_retry_after_into_body(client.send(request).await?).await }
    };
    Client::new(tower::service_fn(send), namespace)
}

async fn copy_retry_after_into_body(response: hyper::Response<Body>) -> kube::Result<hyper::Response<Body>> {
    let seconds = response.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse::<u32>().ok());
    if seconds.is_none() || response.status().is_success() {
        return Ok(response);
    }
    let (head, body) = response.into_parts();
    let original: Value = serde_json::from_slice(&body.collect_bytes().await?).unwrap_or_default();
    let message = original["message"].as_str().map_or(head.status.to_string(), Into::into);
    let status = json!({"code": head.status.as_u16(), "message": message, "details": {"retryAfterSeconds": seconds}});
    Ok(hyper::Response::from_parts(head, Body::from(status.to_string().into_bytes())))
}

/// Runs one call to the API server, and fails it with `TimedOut` after [`REQUEST_DEADLINE`].
pub async fn within_deadline<T>(call: impl Future<Output = kube::Result<T>>) -> Result<T, ApiServerError> {
    match tokio::time::timeout(REQUEST_DEADLINE, call).await {
        Ok(result) => Ok(result?),
        Err(_) => Err(ApiServerError::TimedOut),
    }
}

/// Returns the `Api` for a resource in one namespace. With `None` it covers all namespaces, or a cluster-scoped kind.
pub fn dynamic_api<K>(client: &Client, resource: &ApiResource, namespace: Option<&str>) -> Api<K>
where
    K: Resource<DynamicType = ApiResource, Scope = DynamicResourceScope>,
{
    match namespace {
        Some(namespace) => Api::namespaced_with(client.clone(), namespace, resource),
        None => Api::all_with(client.clone(), resource),
    }
}

/// Returns the parameters of a list that selects a single object by name. Such a list is used in place of a `get`,
/// because it can also take a label selector, and it needs no RBAC verb that the watches do not need already.
pub fn list_by_name(name: &str, label_selector: Option<&str>) -> ListParams {
    let by_name = ListParams::default().fields(&format!("metadata.name={name}"));
    ListParams { label_selector: label_selector.map(Into::into), ..by_name }
}
