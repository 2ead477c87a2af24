//! What every call to the API server has: a client, a deadline, and a failure that is safe to show.

use std::time::Duration;

use anyhow::{Context, anyhow};
use hyper::header::RETRY_AFTER;
use kube::api::{Api, ApiResource, ListParams};
use kube::client::Body;
use kube::core::DynamicResourceScope;
use kube::{Client, Resource};
use serde_json::{Value, json};

use super::api_error::ApiServerError;
use crate::text::root_cause;

pub const REQUEST_DEADLINE: Duration = Duration::from_secs(15);

/// It repeats no request by itself: each caller has a back-off of its own.
pub async fn connect() -> anyhow::Result<Client> {
    let mut config = kube::Config::infer().await.map_err(|error| {
        anyhow!("found no cluster: run in a pod, or point KUBECONFIG at a kubeconfig ({})", root_cause(&error))
    })?;
    config.default_retry = false;
    config.try_into().context("cannot use the kubeconfig")
}

/// kube's errors hold a reply's body and not its headers. This client moves `Retry-After` to its place in the body.
pub fn preserve_retry_after(client: Client) -> Client {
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

pub async fn within_deadline<T>(call: impl Future<Output = kube::Result<T>>) -> Result<T, ApiServerError> {
    match tokio::time::timeout(REQUEST_DEADLINE, call).await {
        Ok(result) => Ok(result?),
        Err(_) => Err(ApiServerError::TimedOut),
    }
}

/// In one namespace, or in all.
pub fn dynamic_api<K>(client: &Client, resource: &ApiResource, namespace: Option<&str>) -> Api<K>
where
    K: Resource<DynamicType = ApiResource, Scope = DynamicResourceScope>,
{
    match namespace {
        Some(namespace) => Api::namespaced_with(client.clone(), namespace, resource),
        None => Api::all_with(client.clone(), resource),
    }
}

/// A list of one name. Unlike a get it takes a label selector, and needs no more permission than a watch.
pub fn list_by_name(name: &str, label_selector: Option<&str>) -> ListParams {
    let by_name = ListParams::default().fields(&format!("metadata.name={name}"));
    ListParams { label_selector: label_selector.map(Into::into), ..by_name }
}
