//! Delivering to the receiver as GitLab would.

use std::time::Duration;

use anyhow::Context;
use reqwest::StatusCode;
use reqwest::header::HeaderValue;
use secrecy::{ExposeSecret, SecretString};
use url::Url;

use super::translate::GitLabDelivery;

/// For all tries together, since the sender is waiting.
const DEADLINE: Duration = Duration::from_secs(9);
const CONNECT_TIMEOUT: Duration = Duration::from_millis(2500);
const RETRY_DELAYS: [Duration; 2] = [Duration::from_millis(200), Duration::from_millis(600)];

pub struct Forwarder {
    http: reqwest::Client,
    url: Url,
    token: HeaderValue,
}

impl Forwarder {
    pub fn new(url: Url, token: &SecretString) -> anyhow::Result<Self> {
        let mut token =
            HeaderValue::from_str(token.expose_secret()).context("the token has characters that a header cannot")?;
        token.set_sensitive(true);
        let http = reqwest::Client::builder()
            .user_agent(concat!("glhook-relay/", env!("CARGO_PKG_VERSION")))
            // A redirect would take the token along.
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .build()?;
        Ok(Self { http, url, token })
    }

    /// Fails with a cause that holds neither the URL nor the receiver's body.
    pub async fn send(&self, translated: &GitLabDelivery) -> Result<(), String> {
        let late = |_| format!("the receiver did not answer within {DEADLINE:?}; the delivery may have arrived");
        tokio::time::timeout(DEADLINE, self.send_with_retries(translated)).await.map_err(late)?
    }

    /// It tries again only if nothing was sent, or the receiver says that it failed. Anything else may have been acted on.
    async fn send_with_retries(&self, translated: &GitLabDelivery) -> Result<(), String> {
        let (key, mut waits) = (format!("{:032x}", fastrand::u128(..)), RETRY_DELAYS.into_iter());
        loop {
            let request = self.http.post(self.url.clone()).header("X-Gitlab-Event", translated.event.header());
            let request =
                request.header("X-Gitlab-Token", &self.token).header("Idempotency-Key", &key).json(&translated.payload);
            let (cause, is_retryable) = match request.send().await.map(|response| response.status()) {
                Ok(status) if status.is_success() => return Ok(()),
                Ok(status) => (
                    format!("the receiver answered {status}"),
                    status.is_server_error() && status != StatusCode::GATEWAY_TIMEOUT
                        || status == StatusCode::TOO_MANY_REQUESTS,
                ),
                Err(error) => {
                    let is_unsent = error.is_connect();
                    let what =
                        if is_unsent { "was not reached" } else { "broke off, and the delivery may have arrived" };
                    (format!("the receiver {what}: {}", crate::text::root_cause(&error.without_url())), is_unsent)
                }
            };
            tokio::time::sleep(waits.next().filter(|_| is_retryable).ok_or(cause)?).await;
        }
    }
}
