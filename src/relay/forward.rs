//! Delivering to the receiver as GitLab would.

use std::time::Duration;

use anyhow::Context;
use reqwest::StatusCode;
use reqwest::header::HeaderValue;
use secrecy::{ExposeSecret, SecretString};
use url::Url;

use super::translate::GitLabHook;

/// Three tries take under ten seconds, since the sender is waiting.
const TIMEOUT: Duration = Duration::from_secs(3);
const WAITS: [Duration; 2] = [Duration::from_millis(200), Duration::from_millis(600)];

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
            .timeout(TIMEOUT)
            .build()?;
        Ok(Self { http, url, token })
    }

    /// Fails with a cause that holds neither the URL nor the receiver's body.
    pub async fn send(&self, hook: &GitLabHook) -> Result<(), String> {
        let (key, mut waits) = (format!("{:032x}", fastrand::u128(..)), WAITS.into_iter());
        loop {
            let request = self.http.post(self.url.clone()).header("X-Gitlab-Event", hook.event.header());
            let request =
                request.header("X-Gitlab-Token", &self.token).header("Idempotency-Key", &key).json(&hook.payload);
            let (cause, may_pass) = match request.send().await.map(|response| response.status()) {
                Ok(status) if status.is_success() => return Ok(()),
                Ok(status) => (
                    format!("the receiver answered {status}"),
                    status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS,
                ),
                Err(error) => {
                    (format!("the receiver was not reached: {}", crate::text::root_cause(&error.without_url())), true)
                }
            };
            tokio::time::sleep(waits.next().filter(|_| may_pass).ok_or(cause)?).await;
        }
    }
}
