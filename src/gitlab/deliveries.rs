//! A hook's delivery log, tests and resends.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;
use reqwest::{Method, StatusCode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::hook_target::path_segment;
use super::pagination::{Page, page_query};
use super::transport::Reply;
use super::{GitLabError, Hooks};

/// The most that this endpoint allows.
const LOG_PAGE_SIZE: usize = 20;
const LOG_POLL_DELAYS: [Duration; 2] = [Duration::from_millis(200), Duration::from_secs(2)];

/// One attempt at a delivery, without the receiver's answer.
#[derive(Clone, Debug, Deserialize)]
pub struct LogEntry {
    pub id: u64,
    /// Such as `push_hooks`.
    #[serde(default)]
    pub trigger: String,
    pub created_at: Option<Timestamp>,
    response_status: Value,
    request_headers: Option<BTreeMap<String, Value>>,
    /// As stored: after any template, and with e-mail addresses redacted.
    #[serde(default)]
    pub request_data: Value,
}

impl LogEntry {
    /// The receiver's status; `None` if it was not reached.
    pub fn status(&self) -> Option<u16> {
        status_code(&self.response_status)
    }

    pub fn succeeded(&self) -> bool {
        is_success(self.status())
    }

    pub fn outcome(&self) -> String {
        self.status().map_or("internal error".into(), |status| status.to_string())
    }

    /// The same for every attempt at one delivery. Since GitLab 17.4.
    pub fn idempotency_key(&self) -> Option<&str> {
        self.request_headers.as_ref()?.iter().find(|(name, _)| name.eq_ignore_ascii_case("Idempotency-Key"))?.1.as_str()
    }
}

fn status_code(value: &Value) -> Option<u16> {
    value.as_str().map_or_else(|| value.as_u64()?.try_into().ok(), |text| text.parse().ok())
}

/// The last answer, after any redirects that GitLab followed. It counts one that it cannot follow as a success.
fn is_success(status: Option<u16>) -> bool {
    matches!(status, Some(200..400))
}

/// Text in these is GitLab's or the receiver's, in any language. It may hold anything, so it is for a terminal only.
pub enum TestOutcome {
    Delivered,
    /// With the log's entries that can be this test: one, unless a real delivery failed too or the log cannot be read.
    Failed {
        said: String,
        entries: Vec<LogEntry>,
    },
    /// Most often, GitLab has nothing to make a sample of this event from.
    NotSent {
        said: String,
    },
    /// This release or edition has no such test.
    UnknownTrigger,
    /// The template's result is no object. GitLab sends it, then fails to log it, and does not say how it went.
    Unloggable,
}

pub enum ResendOutcome {
    Delivered(u16),
    Refused(u16),
    NotReached,
    /// Most often, the entry was logged under another URL.
    NotSent {
        said: String,
    },
    HookDisabled,
}

impl Hooks {
    /// One page of the log, newest first, and whether there is another. `status` is GitLab's filter.
    pub async fn log_page<T: DeserializeOwned>(
        &mut self,
        id: u64,
        status: Option<&str>,
        page: usize,
    ) -> Result<(Vec<T>, bool), GitLabError> {
        let filter = status.map(|status| format!("&status={}", path_segment(status))).unwrap_or_default();
        let rest = format!("/hooks/{id}/events?{}{filter}", page_query(page, LOG_PAGE_SIZE));
        let reply = self.client.get_for_target(&mut self.target, &rest).await?;
        let Page { items, has_next } = Page::parse(&reply, LOG_PAGE_SIZE)?;
        Ok((items, has_next))
    }

    /// Makes a real delivery of a sample, even through a disabled hook. Success enables the hook again.
    ///
    /// A 422 has GitLab's reason for sending nothing, or else the receiver's own body. Only the log tells which.
    pub async fn test(&mut self, id: u64, template: &str, event: &str) -> Result<TestOutcome, GitLabError> {
        self.client.inner.token_state.budget.try_acquire_delivery(&self.target)?;
        let newest = match self.log_page::<LogEntry>(id, None, 1).await {
            Ok((entries, _)) => Some(entries.first().map_or(0, |entry| entry.id)),
            Err(
                GitLabError::NoRoute
                | GitLabError::Forbidden(_)
                | GitLabError::NotGranted(_)
                | GitLabError::Intercepted(_),
            ) => None,
            Err(error) => return Err(error),
        };
        let path = self.path(&format!("/{id}/test/{}_events", path_segment(event)));
        let reply = self.client.send(Method::POST, &path, None).await?;
        if reply.status == StatusCode::INTERNAL_SERVER_ERROR && !is_object_template(template) {
            return Ok(TestOutcome::Unloggable);
        }
        let said = match self.verdict(reply, &path) {
            Ok(Ok(_)) => return Ok(TestOutcome::Delivered),
            Ok(Err(said)) => said,
            Err(GitLabError::Rejected(_)) => return Ok(TestOutcome::UnknownTrigger),
            Err(error) => return Err(error),
        };
        let Some(mut entries) = self.logged_after(id, newest).await else {
            return Ok(TestOutcome::Failed { said, entries: Vec::new() });
        };
        let trigger = event.trim_end_matches('s');
        entries.retain(|entry| entry.trigger.starts_with(trigger) && !matches!(entry.status(), Some(200..300)));
        Ok(if entries.is_empty() { TestOutcome::NotSent { said } } else { TestOutcome::Failed { said, entries } })
    }

    /// `key` is the delivery's `Idempotency-Key`, and `newest` an entry of the log that none of its attempts is after.
    ///
    /// GitLab answers 201 whatever the receiver said. A 422 is its own refusal, which it does not log, or a network
    /// error, which it logs in a moment.
    pub async fn resend(
        &mut self,
        id: u64,
        entry: u64,
        key: Option<&str>,
        newest: u64,
    ) -> Result<ResendOutcome, GitLabError> {
        self.client.inner.token_state.budget.try_acquire_delivery(&self.target)?;
        let path = self.path(&format!("/{id}/events/{entry}/resend"));
        let said = match self.verdict(self.client.send(Method::POST, &path, None).await?, &path)? {
            Ok(reply) => {
                return Ok(match status_code(&reply.json::<Value>()?["response_status"]) {
                    Some(status) if is_success(Some(status)) => ResendOutcome::Delivered(status),
                    Some(status) => ResendOutcome::Refused(status),
                    None => ResendOutcome::NotReached,
                });
            }
            // This one is never translated.
            Err(said) if said == "Hook disabled" => return Ok(ResendOutcome::HookDisabled),
            Err(said) => said,
        };
        for wait in LOG_POLL_DELAYS {
            tokio::time::sleep(wait).await;
            let (entries, _) = self.log_page::<LogEntry>(id, None, 1).await?;
            if entries.iter().any(|entry| entry.id > newest && entry.idempotency_key() == key) {
                return Ok(ResendOutcome::NotReached);
            }
        }
        Ok(ResendOutcome::NotSent { said })
    }

    /// `None` if that cannot be told from one page.
    async fn logged_after(&mut self, id: u64, newest: Option<u64>) -> Option<Vec<LogEntry>> {
        let newest = newest?;
        let (mut entries, has_more) = self.log_page::<LogEntry>(id, None, 1).await.ok()?;
        let is_complete = !has_more || entries.iter().any(|entry| entry.id <= newest);
        entries.retain(|entry| entry.id > newest);
        is_complete.then_some(entries)
    }

    /// Keeps the message of a 422 apart from [`GitLabError`], since it can be the receiver's body.
    fn verdict(&self, reply: Reply, path: &str) -> Result<Result<Reply, String>, GitLabError> {
        if reply.status == StatusCode::UNPROCESSABLE_ENTITY
            && let Some(message) = reply.json::<Value>().ok().as_ref().and_then(|body| body.get("message"))
        {
            return Ok(Err(self.client.redactor.clean(message.as_str().unwrap_or_default())));
        }
        self.client.expect_status(reply, StatusCode::CREATED, path).map(Ok)
    }
}

/// A blank one stands for GitLab's own payload. One that starts with a field may yield anything.
fn is_object_template(template: &str) -> bool {
    let template = template.trim_start();
    template.is_empty() || template.starts_with('{') && !template.starts_with("{{")
}
