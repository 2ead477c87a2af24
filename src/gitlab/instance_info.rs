//! The instance's version, the token's owner and expiry, and whether either works at all.

use std::time::Duration;

use futures::FutureExt;
use futures::future::select_ok;
use serde::Deserialize;
use serde_json::{Map, Value};
use tokio::time::{Instant, sleep};

use super::{Client, GitLabError, Release, Version};

/// Trouble that is over sooner is no outage.
const SECOND_PROBE_DELAY: Duration = Duration::from_secs(1);

impl Client {
    /// Whether GitLab answers this token at all. It asks a second endpoint unless the first has answered, so that no one
    /// endpoint's trouble passes for an outage.
    pub async fn probe(&self) -> Result<(), GitLabError> {
        let second = sleep(SECOND_PROBE_DELAY).then(|()| self.probe_at("user"));
        select_ok([self.probe_at("version").boxed(), second.boxed()]).await.map(drop)
    }

    async fn probe_at(&self, path: &str) -> Result<(), GitLabError> {
        match self.get(path).await {
            Ok(reply) => reply.json::<Map<String, Value>>().map(drop),
            // A fine-grained token may lack both permissions, and have all that it needs.
            Err(GitLabError::NotGranted(_) | GitLabError::Rejected(_) | GitLabError::NoRoute) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// The version as last seen; only the first call asks. `None` if GitLab works and will not tell.
    pub async fn version(&self) -> Result<Option<Version>, GitLabError> {
        self.version_within(Duration::MAX).await
    }

    /// Asks again, unless the last answer is newer than `age`.
    pub async fn version_within(&self, age: Duration) -> Result<Option<Version>, GitLabError> {
        let asked = Instant::now();
        let cache = &self.inner.version;
        let mut latest = cache.lock().await;
        match &*latest {
            Some((at, Ok(version))) if at.elapsed() < age => return Ok(version.clone()),
            // Callers that queued behind a failure share it, and do not each wait out a timeout.
            Some((at, Err(error))) if *at >= asked => return Err(error.clone()),
            Some((_, Ok(_))) => {
                // Others go on with the known version while this one asks.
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
        }
        let Answer { version } = match self.get("version").await {
            Err(GitLabError::NotGranted(_)) => return Ok(None),
            Err(GitLabError::Forbidden(_) | GitLabError::Intercepted(_)) if self.probe_at("user").await.is_ok() => {
                return Ok(None);
            }
            reply => reply?.json()?,
        };
        let mut numbers = version.split(['.', '-']).map_while(|number| number.parse().ok());
        let (major, minor) = numbers.next().zip(numbers.next()).ok_or_else(GitLabError::unexpected_reply)?;
        Ok(Some(Version { release: Release { major, minor }, text: self.redactor.clean(&version) }))
    }

    /// `None` for a token that may not ask.
    pub async fn username(&self) -> Result<Option<String>, GitLabError> {
        Ok(self.clean_text(&self.get_if_allowed("user").await?["username"]))
    }

    /// False too for a token that may not ask.
    pub async fn is_administrator(&self) -> Result<bool, GitLabError> {
        Ok(self.get_if_allowed("user").await?["is_admin"] == true)
    }

    /// The day on which the token expires. `None` if it never does, or is an OAuth token, which cannot ask.
    pub async fn token_expiry(&self) -> Result<Option<String>, GitLabError> {
        Ok(self.clean_text(&self.get_if_allowed("personal_access_tokens/self").await?["expires_at"]))
    }

    fn clean_text(&self, field: &Value) -> Option<String> {
        field.as_str().map(|text| self.redactor.clean(text))
    }

    /// Null if it is not.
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
