//! This file sends a webhook delivery that the relay has translated into GitLab's format to the receiver, with the
//! headers that GitLab would send, and retries when that is safe.

use std::time::Duration;

use anyhow::Context;
use hyper::body::Bytes;
use reqwest::StatusCode;
use reqwest::header::{CONTENT_TYPE, HeaderValue};
use secrecy::{ExposeSecret, SecretString};
use url::Url;

use super::translate::{GitLabDelivery, GitLabEvent};
use crate::gitlab::Tls;
use crate::sanitize_text::root_cause;

/// The deadline covers all attempts to forward one delivery together, because the Git service that sent it is waiting
/// for the relay's answer.
const DEADLINE: Duration = Duration::from_secs(9);
const CONNECT_TIMEOUT: Duration = Duration::from_millis(2500);
const RETRY_DELAYS: [Duration; 2] = [Duration::from_millis(200), Duration::from_millis(600)];

/// An `EncodedDelivery` is all that is kept of a delivery while it is forwarded. Parsed JSON is ten times as large.
pub struct EncodedDelivery {
    event: GitLabEvent,
    pub body: Bytes,
}

impl From<GitLabDelivery> for EncodedDelivery {
    fn from(GitLabDelivery { event, payload }: GitLabDelivery) -> Self {
        Self { event, body: Bytes::copy_from_slice(payload.to_string().as_bytes()) }
    }
}

/// A `Forwarder` is the HTTP client for the receiver that `--forward-to` names.
pub struct Forwarder {
    http: reqwest::Client,
    url: Url,
    token: HeaderValue,
}

/// A `ForwardError` says why one attempt to send a delivery to the receiver failed.
struct ForwardError {
    cause: String,
    /// An attempt may be retried only if nothing was sent, or if the receiver answered that it did not handle the
    /// delivery. After any other failure the receiver may have acted on it, and a retry could deliver it twice.
    is_retryable: bool,
}

impl Forwarder {
    pub fn new(url: Url, token: &SecretString) -> anyhow::Result<Self> {
        let mut token = HeaderValue::from_str(token.expose_secret())
            .context("the token has characters that an HTTP header cannot hold")?;
        token.set_sensitive(true);
        let http = reqwest::Client::builder()
            .user_agent(concat!("glhook-relay/", env!("CARGO_PKG_VERSION")))
            // Redirects are not followed, because the token would be sent to the new address too.
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            // reqwest's own TLS settings need root certificates even for a receiver on plain HTTP.
            .tls_backend_preconfigured(Tls::default().config().map_err(anyhow::Error::msg)?)
            .build()?;
        Ok(Self { http, url, token })
    }

    /// Sends a delivery to the receiver. The error message is logged and returned to the Git service that sent the
    /// delivery, so it contains neither the receiver's URL nor the body of its response.
    pub async fn send(&self, delivery: &EncodedDelivery) -> Result<(), String> {
        match tokio::time::timeout(DEADLINE, self.send_with_retries(delivery)).await {
            Ok(result) => result,
            Err(_) => Err(format!("the receiver did not answer within {DEADLINE:?}; the delivery may have arrived")),
        }
    }

    async fn send_with_retries(&self, delivery: &EncodedDelivery) -> Result<(), String> {
        let idempotency_key = format!("{:032x}", fastrand::u128(..));
        let mut delays = RETRY_DELAYS.into_iter();
        loop {
            let Err(error) = self.send_once(delivery, &idempotency_key).await else { return Ok(()) };
            match delays.next() {
                Some(delay) if error.is_retryable => tokio::time::sleep(delay).await,
                _ => return Err(error.cause),
            }
        }
    }

    async fn send_once(&self, delivery: &EncodedDelivery, idempotency_key: &str) -> Result<(), ForwardError> {
        let request = self
            .http
            .post(self.url.clone())
            .header("X-Gitlab-Event", delivery.event.header())
            .header("X-Gitlab-Token", &self.token)
            .header("Idempotency-Key", idempotency_key)
            .header(CONTENT_TYPE, "application/json")
            .body(delivery.body.clone());
        let status = request.send().await.map_err(ForwardError::from_transport)?.status();
        if status.is_success() { Ok(()) } else { Err(ForwardError::from_status(status)) }
    }
}

impl ForwardError {
    fn from_status(status: StatusCode) -> Self {
        // A 504 means that a gateway stopped waiting, and the receiver behind it may still handle the delivery.
        let has_failed = status.is_server_error() && status != StatusCode::GATEWAY_TIMEOUT;
        let is_retryable = has_failed || status == StatusCode::TOO_MANY_REQUESTS;
        Self { cause: format!("the receiver answered {status}"), is_retryable }
    }

    fn from_transport(error: reqwest::Error) -> Self {
        let is_unsent = error.is_connect();
        let what =
            if is_unsent { "was not reached" } else { "did not finish the request, but the delivery may have arrived" };
        Self { cause: format!("the receiver {what}: {}", root_cause(&error.without_url())), is_retryable: is_unsent }
    }
}
