//! A hook's delivery log, tests and resends.

use std::collections::BTreeMap;

use jiff::Timestamp;
use reqwest::{Method, StatusCode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::address::segment;
use super::transport::Reply;
use super::{Error, Hooks};

/// The most that this endpoint allows.
const PAGE_SIZE: usize = 20;

/// One attempt at a delivery, without its payload or the receiver's answer.
#[derive(Clone, Debug, Deserialize)]
pub struct LogEntry {
    pub id: u64,
    /// Such as `push_hooks`.
    #[serde(default)]
    pub trigger: String,
    pub created_at: Option<Timestamp>,
    response_status: Value,
    request_headers: Option<BTreeMap<String, Value>>,
    request_data: Option<Payload>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(untagged)]
enum Payload {
    Dropped { oversize: bool },
    Stored(serde::de::IgnoredAny),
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

    /// A very large payload is not stored, so a resend would deliver a stand-in.
    pub fn has_payload(&self) -> bool {
        !matches!(self.request_data, Some(Payload::Dropped { oversize: true }))
    }
}

fn status_code(value: &Value) -> Option<u16> {
    value.as_str().map_or_else(|| value.as_u64()?.try_into().ok(), |text| text.parse().ok())
}

/// GitLab counts a redirect as a success.
fn is_success(status: Option<u16>) -> bool {
    matches!(status, Some(200..400))
}

pub enum TestOutcome {
    Delivered,
    /// GitLab has nothing to make a sample of this event from.
    NoSample,
    /// The receiver's own body, or a network error. It may hold anything, so it is for a terminal only.
    Failed(String),
}

pub enum ResendOutcome {
    Delivered(u16),
    Refused(u16),
    /// GitLab sends nothing that was logged under another URL.
    UrlChanged,
    HookDisabled,
    NotReached,
}

impl Hooks {
    /// One page of the log, newest first, and whether there is another. `status` is GitLab's filter.
    pub async fn log_page<T: DeserializeOwned>(
        &mut self,
        id: u64,
        status: Option<&str>,
        page: usize,
    ) -> Result<(Vec<T>, bool), Error> {
        let filter = status.map(|status| format!("&status={}", segment(status))).unwrap_or_default();
        let rest = format!("/hooks/{id}/events?per_page={PAGE_SIZE}&page={page}{filter}");
        let reply = self.client.get_of(&mut self.target, &rest).await?;
        let entries: Vec<T> = reply.json()?;
        let more = reply.has_next_page().unwrap_or(entries.len() >= PAGE_SIZE);
        Ok((entries, more))
    }

    /// Makes a real delivery of a sample, even through a disabled hook. Success enables the hook again.
    pub async fn test(&self, id: u64, event: &str) -> Result<TestOutcome, Error> {
        Ok(match self.deliver(&format!("/{id}/test/{}_events", segment(event))).await? {
            Ok(_) => TestOutcome::Delivered,
            Err(said) if said.starts_with("Ensure the ") || said.starts_with("Testing not available") => {
                TestOutcome::NoSample
            }
            Err(said) => TestOutcome::Failed(self.client.redactor.clean(&said)),
        })
    }

    /// GitLab answers 201 whatever the receiver said, so the verdict is in the body.
    pub async fn resend(&self, id: u64, entry: u64) -> Result<ResendOutcome, Error> {
        Ok(match self.deliver(&format!("/{id}/events/{entry}/resend")).await? {
            Ok(reply) => match status_code(&reply.json::<Value>()?["response_status"]) {
                Some(status) if is_success(Some(status)) => ResendOutcome::Delivered(status),
                Some(status) => ResendOutcome::Refused(status),
                None => ResendOutcome::NotReached,
            },
            Err(said) if said.starts_with("The hook URL has changed") => ResendOutcome::UrlChanged,
            Err(said) if said == "Hook disabled" => ResendOutcome::HookDisabled,
            Err(_) => ResendOutcome::NotReached,
        })
    }

    /// Keeps the message of a 422 apart from [`Error`], since it can be the receiver's body.
    async fn deliver(&self, rest: &str) -> Result<Result<Reply, String>, Error> {
        self.client.endpoint.account.budget.take_delivery_turn(&self.target)?;
        let reply = self.client.send(Method::POST, &self.path(rest), None).await?;
        if reply.status == StatusCode::UNPROCESSABLE_ENTITY {
            return Ok(Err(reply.json::<Value>()?["message"].as_str().unwrap_or_default().to_owned()));
        }
        self.client.expect(reply, StatusCode::CREATED, &self.path(rest)).map(Ok)
    }
}
