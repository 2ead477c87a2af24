//! A client for GitLab's REST API. It shares no code with glhook's, so a mistake in one shows against the other.

use std::fmt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use reqwest::header::{HeaderValue, RETRY_AFTER};
use reqwest::{Method, Response, StatusCode};
use serde_json::Value;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(500);
const PAGE_SIZE: usize = 100;

pub struct GitLab {
    pub url: String,
    pub token: String,
    /// A run waits this long for each thing that GitLab or glhook should do.
    pub timeout: Duration,
    /// GitLab locks a top-level group while it adds to it, so groups and projects are made one at a time.
    creating: tokio::sync::Mutex<()>,
    client: reqwest::Client,
}

/// A `Refusal` is a reply that is no success.
#[derive(Debug)]
pub struct Refusal {
    status: StatusCode,
    body: String,
}

impl Refusal {
    /// Returns the status of the reply that caused `error`, if there was one.
    pub fn status_of(error: &anyhow::Error) -> Option<u16> {
        error.downcast_ref::<Self>().map(|refusal| refusal.status.as_u16())
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "GitLab answered {}: {}", self.status.as_u16(), self.body)
    }
}

impl std::error::Error for Refusal {}

impl GitLab {
    /// The client follows no redirect and uses no proxy, so the token goes only to `url`.
    pub fn new(url: String, token: String, timeout: Duration) -> Result<Self> {
        #[expect(deprecated, reason = "ring is the provider that glhook uses")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let mut header = HeaderValue::from_str(&format!("Bearer {token}")).context("GITLAB_TOKEN is not a token")?;
        header.set_sensitive(true);
        let mut client = reqwest::Client::builder()
            .default_headers([(reqwest::header::AUTHORIZATION, header)].into_iter().collect())
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .timeout(REQUEST_TIMEOUT);
        if url.starts_with("http:") {
            // A machine may have no root certificates, and plain HTTP needs none.
            client = client.tls_certs_only([]);
        }
        let url = url.strip_suffix("/api/v4").unwrap_or(&url).to_owned();
        Ok(Self { url, token, timeout, creating: Default::default(), client: client.build()? })
    }

    pub async fn get(&self, path: &str) -> Result<Value> {
        self.call(Method::GET, path, None).await
    }

    pub async fn post(&self, path: &str, body: Value) -> Result<Value> {
        self.call(Method::POST, path, Some(body)).await
    }

    pub async fn put(&self, path: &str, body: Value) -> Result<Value> {
        self.call(Method::PUT, path, Some(body)).await
    }

    pub async fn delete(&self, path: &str) -> Result<()> {
        self.call(Method::DELETE, path, None).await.map(drop)
    }

    /// Makes a group or a project.
    pub async fn create(&self, collection: &str, body: Value) -> Result<Value> {
        let _turn = self.creating.lock().await;
        self.post(collection, body).await
    }

    /// Reads every page of a list.
    pub async fn list(&self, path: &str) -> Result<Vec<Value>> {
        let mut items = Vec::new();
        for number in 1.. {
            let page = self.get(&format!("{path}?per_page={PAGE_SIZE}&page={number}")).await?;
            let page = page.as_array().with_context(|| format!("GET {path} gives no list"))?;
            items.extend_from_slice(page);
            if page.len() < PAGE_SIZE {
                break;
            }
        }
        Ok(items)
    }

    /// Polls as `testbed::wait_for` does, but at a pace that a real GitLab can bear.
    pub async fn wait_for<T>(&self, probe: impl AsyncFnMut() -> Result<T>) -> Result<T> {
        self.wait_longer_for(Duration::ZERO, probe).await
    }

    pub async fn wait_longer_for<T>(&self, extra: Duration, mut probe: impl AsyncFnMut() -> Result<T>) -> Result<T> {
        let limit = self.timeout + extra;
        let began = Instant::now();
        loop {
            match probe().await {
                Ok(value) => return Ok(value),
                Err(error) if began.elapsed() > limit => return Err(error.context(format!("still so after {limit:?}"))),
                Err(_) => tokio::time::sleep(POLL_INTERVAL).await,
            }
        }
    }

    async fn call(&self, method: Method, path: &str, body: Option<Value>) -> Result<Value> {
        let reply = async { read(self.send(&method, path, body.as_ref()).await?).await };
        reply.await.with_context(|| format!("{method} /{path}"))
    }

    /// Sends a request, and sends it again when a rate limit has passed.
    async fn send(&self, method: &Method, path: &str, body: Option<&Value>) -> Result<Response> {
        let began = Instant::now();
        loop {
            let mut request = self.client.request(method.clone(), format!("{}/api/v4/{path}", self.url));
            if let Some(body) = body {
                request = request.json(body);
            }
            let response = request.send().await?;
            if response.status() != StatusCode::TOO_MANY_REQUESTS {
                return Ok(response);
            }
            let seconds = response.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
            let wait = Duration::from_secs(seconds.unwrap_or(60).max(1));
            if wait > self.timeout.saturating_sub(began.elapsed()) {
                return Ok(response);
            }
            tokio::time::sleep(wait).await;
        }
    }
}

async fn read(response: Response) -> Result<Value> {
    let status = response.status();
    let body = response.text().await?;
    if !status.is_success() {
        bail!(Refusal { status, body });
    }
    if body.is_empty() {
        return Ok(Value::Null);
    }
    serde_json::from_str(&body).context("the reply is not JSON, so it is not from GitLab's API")
}

pub fn id_of(entity: &Value) -> Result<u64> {
    entity["id"].as_u64().context("GitLab's reply has no ID")
}

pub fn text_of(entity: &Value, field: &str) -> Result<String> {
    entity[field].as_str().map(String::from).with_context(|| format!("GitLab's reply has no {field}"))
}
