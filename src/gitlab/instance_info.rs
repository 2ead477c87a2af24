//! The calls that ask about the GitLab instance and the token: whether GitLab answers the token at all, which version
//! it runs, who owns the token, and when the token expires.

use std::time::Duration;

use futures::FutureExt;
use futures::future::select_ok;
use reqwest::{Method, StatusCode};
use serde::Deserialize;
use serde_json::{Map, Value};
use tokio::time::{Instant, sleep};

use super::{Client, GitLabError, Release, Version};

/// The check of whether GitLab is up asks `/version` first, and tries `/user` after this delay, so that a shorter
/// failure is not taken for an outage.
const SECOND_PROBE_DELAY: Duration = Duration::from_secs(1);

impl Client {
    /// Checks that GitLab is reachable and accepts the token. Unless `/version` has answered within a second, `/user`
    /// is tried too, so that a failure of one endpoint is not taken for an outage.
    pub async fn probe(&self) -> Result<(), GitLabError> {
        let second = sleep(SECOND_PROBE_DELAY).then(|()| self.probe_at("user"));
        select_ok([self.probe_at("version").boxed(), second.boxed()]).await.map(drop)
    }

    /// Checks that GitLab is up, as [`Self::probe`] does, and also that it is not read-only.
    ///
    /// A read-only GitLab refuses a write before it looks at the route. So the write goes to `/version`, which takes
    /// none: it can change nothing, and any other refusal shows that writes get through.
    pub async fn probe_writes(&self) -> Result<(), GitLabError> {
        let reply = self.send(Method::POST, "version", None).await?;
        match self.expect_status(reply, StatusCode::OK, "version") {
            Err(error @ GitLabError::ReadOnly(_)) => Err(error),
            _ => self.probe().await,
        }
    }

    /// Fails if GitLab's settings say that it is in maintenance mode. Only an administrator may read them.
    pub async fn require_no_maintenance(&self) -> Result<(), GitLabError> {
        let settings = self.get_if_allowed("application/settings").await?;
        if settings["maintenance_mode"] != true {
            return Ok(());
        }
        let message = self.clean_text(&settings["maintenance_mode_message"]).unwrap_or_default();
        Err(GitLabError::ReadOnly(if message.is_empty() { "maintenance mode is on".into() } else { message }))
    }

    async fn probe_at(&self, path: &str) -> Result<(), GitLabError> {
        match self.get(path).await {
            Ok(reply) => reply.json::<Map<String, Value>>().map(drop),
            // These errors are refusals from GitLab itself, so GitLab is up. A fine-grained token may be allowed to
            // read neither the version nor the user, and still have every permission that it needs.
            Err(GitLabError::NotGranted(_) | GitLabError::Rejected(_) | GitLabError::NoRoute) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Returns GitLab's version, from the cache if it has been fetched before. Returns `None` if GitLab works but does
    /// not show its version to this token.
    pub async fn version(&self) -> Result<Option<Version>, GitLabError> {
        self.version_within(Duration::MAX).await
    }

    /// Returns GitLab's version, and fetches it again unless the cached one is newer than `age`.
    pub async fn version_within(&self, age: Duration) -> Result<Option<Version>, GitLabError> {
        let called_at = Instant::now();
        let cache = &self.inner.version;
        let mut latest = cache.lock().await;
        match &*latest {
            Some((at, Ok(version))) if at.elapsed() < age => return Ok(version.clone()),
            // Another caller's request for GitLab's version failed while this caller waited for the cache's lock. The
            // error is shared, so that the waiting callers do not each run into a timeout, one after another.
            Some((at, Err(error))) if *at >= called_at => return Err(error.clone()),
            Some((_, Ok(_))) => {
                // The cache's lock is released while GitLab's version is fetched again, so that other callers can go on
                // using the cached one.
                drop(latest);
                let version = self.fetch_version().await?;
                *cache.lock().await = Some((Instant::now(), Ok(version.clone())));
                return Ok(version);
            }
            _ => {}
        }
        let answer = self.fetch_version().await;
        *latest = Some((Instant::now(), answer.clone()));
        answer
    }

    async fn fetch_version(&self) -> Result<Option<Version>, GitLabError> {
        #[derive(Deserialize)]
        struct Answer {
            version: String,
            enterprise: Option<bool>,
        }
        let Answer { version, enterprise } = match self.get("version").await {
            Err(GitLabError::NotGranted(_)) => return Ok(None),
            Err(GitLabError::Forbidden(_) | GitLabError::Intercepted(_)) if self.probe_at("user").await.is_ok() => {
                return Ok(None);
            }
            reply => reply?.json()?,
        };
        let mut numbers = version.split(['.', '-']).map_while(|number| number.parse().ok());
        let major = numbers.next().ok_or_else(GitLabError::unexpected_reply)?;
        let minor = numbers.next().ok_or_else(GitLabError::unexpected_reply)?;
        let text = self.redactor.clean(&version);
        Ok(Some(Version { release: Release { major, minor }, text, is_enterprise: enterprise }))
    }

    /// Returns the name of the token's user, or `None` if the token may not read it.
    pub async fn username(&self) -> Result<Option<String>, GitLabError> {
        let user = self.get_if_allowed("user").await?;
        Ok(self.clean_text(&user["username"]))
    }

    /// Returns whether the token has an administrator's rights. The result is false if it may not read its user.
    ///
    /// With Admin Mode on, an administrator's token has an ordinary user's rights unless it has the scope `admin_mode`.
    /// `/user` does not show that, but the list of system hooks is refused.
    pub async fn acts_as_administrator(&self) -> Result<bool, GitLabError> {
        if self.get_if_allowed("user").await?["is_admin"] != true {
            return Ok(false);
        }
        match self.get("hooks?per_page=1").await {
            Err(GitLabError::NotAdministrator(_)) => Ok(false),
            Ok(_) | Err(GitLabError::NotGranted(_) | GitLabError::Intercepted(_) | GitLabError::NoRoute) => Ok(true),
            Err(error) => Err(error),
        }
    }

    /// Returns the date on which the token expires. Returns `None` if it never expires, or if it may not read its own
    /// details, as is the case for an OAuth token.
    pub async fn token_expiry(&self) -> Result<Option<String>, GitLabError> {
        let token = self.get_if_allowed("personal_access_tokens/self").await?;
        Ok(self.clean_text(&token["expires_at"]))
    }

    fn clean_text(&self, field: &Value) -> Option<String> {
        field.as_str().map(|text| self.redactor.clean(text))
    }

    /// Reads `path` as JSON. Returns null if GitLab refuses the request to this token, or has no such endpoint.
    pub(super) async fn get_if_allowed(&self, path: &str) -> Result<Value, GitLabError> {
        match self.get(path).await {
            Ok(reply) => reply.json(),
            Err(
                GitLabError::Rejected(_)
                | GitLabError::Forbidden(_)
                | GitLabError::NotGranted(_)
                | GitLabError::NoRoute,
            ) => Ok(Value::Null),
            Err(error) => Err(error),
        }
    }
}
