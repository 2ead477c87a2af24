//! An entry in a hook's delivery log: the few facts that are kept of it, and its JSON while it is being looked at.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::GitLabError;
use crate::sanitize_text::clipped;

/// GitLab by default waits this many seconds for a receiver.
const DELIVERY_TIMEOUT_SECONDS: f64 = 10.0;
/// The texts that are kept of an entry are cut to this length, which none of GitLab's reaches.
const MAX_TEXT_BYTES: usize = 128;

/// A `LogEntry` is one attempt at a delivery in a hook's log. It is small whatever was delivered or answered.
#[derive(Clone, Debug)]
pub struct LogEntry {
    pub id: u64,
    /// The trigger is GitLab's name for the kind of event that was delivered, such as `push_hooks`.
    pub trigger: String,
    pub created_at: Option<Timestamp>,
    status: Option<u16>,
    /// The attempt took this many seconds.
    pub execution_duration: Option<f64>,
    idempotency_key: Option<String>,
    /// GitLab has stored `{}` as the payload.
    pub has_empty_payload: bool,
}

/// A `RawEntry` is a [`LogEntry`] together with its JSON, of which the rest is parsed only on demand.
pub struct RawEntry {
    pub entry: LogEntry,
    json: String,
}

/// A `LoggedRequest` is where a delivery went and what it carried.
#[derive(Default, Deserialize)]
pub struct LoggedRequest {
    /// This was the hook's URL at the time, with its variables unfilled and its login masked.
    pub url: Option<String>,
    /// This is the payload as GitLab stored it: after any custom template was applied, and with e-mail addresses
    /// redacted.
    #[serde(default, rename = "request_data")]
    pub payload: Value,
}

#[derive(Deserialize)]
struct Fields<'a> {
    id: u64,
    #[serde(default)]
    trigger: String,
    created_at: Option<Timestamp>,
    response_status: Value,
    execution_duration: Option<f64>,
    request_headers: Option<BTreeMap<String, Value>>,
    #[serde(borrow)]
    request_data: Option<&'a RawValue>,
}

impl RawEntry {
    pub fn parse(json: String) -> Result<Self, GitLabError> {
        let fields: Fields = serde_json::from_str(&json).map_err(|_| GitLabError::unexpected_reply())?;
        let mut headers = fields.request_headers.iter().flatten();
        let key = headers.find(|(name, _)| name.eq_ignore_ascii_case("Idempotency-Key"));
        let members = fields.request_data.and_then(|payload| payload.get().strip_prefix('{'));
        let entry = LogEntry {
            id: fields.id,
            trigger: clipped(&fields.trigger, MAX_TEXT_BYTES),
            created_at: fields.created_at,
            status: status_code(&fields.response_status),
            execution_duration: fields.execution_duration,
            idempotency_key: key.and_then(|(_, key)| key.as_str()).map(|key| clipped(key, MAX_TEXT_BYTES)),
            has_empty_payload: members.is_some_and(|members| members.trim_start() == "}"),
        };
        Ok(Self { entry, json })
    }

    /// Parses the delivery's URL and payload. Both are missing if the payload is nested too deeply to be parsed.
    pub fn request(&self) -> LoggedRequest {
        serde_json::from_str(&self.json).unwrap_or_default()
    }

    /// Parses the whole entry.
    pub fn into_json(self) -> Result<Value, GitLabError> {
        serde_json::from_str(&self.json).map_err(|_| GitLabError::unexpected_reply())
    }
}

impl LogEntry {
    /// [`Self::outcome`] returns this for an attempt that timed out.
    pub const TIMEOUT: &str = "timeout";

    /// Returns the HTTP status with which the receiver answered, or `None` if GitLab did not reach the receiver.
    pub fn status(&self) -> Option<u16> {
        self.status
    }

    pub fn succeeded(&self) -> bool {
        is_success(self.status())
    }

    /// Tells whether GitLab gave up waiting for the receiver. The log does not give the cause of an internal error, so
    /// this goes by how long the attempt took.
    pub fn has_timed_out(&self) -> bool {
        self.status().is_none() && self.execution_duration >= Some(DELIVERY_TIMEOUT_SECONDS)
    }

    /// Returns the receiver's HTTP status as text for display, or else `timeout` or `internal error`.
    pub fn outcome(&self) -> String {
        match self.status() {
            Some(status) => status.to_string(),
            None if self.has_timed_out() => Self::TIMEOUT.into(),
            None => "internal error".into(),
        }
    }

    /// Returns the `Idempotency-Key` header, which is the same for every attempt at one delivery. GitLab has sent it
    /// since 17.4.
    pub fn idempotency_key(&self) -> Option<&str> {
        self.idempotency_key.as_deref()
    }
}

/// Reads an HTTP status that GitLab reports either as a string or as a number.
pub(super) fn status_code(value: &Value) -> Option<u16> {
    match value.as_str() {
        Some(text) => text.parse().ok(),
        None => value.as_u64()?.try_into().ok(),
    }
}

/// Returns whether GitLab counts a delivery with this status as a success. The status is that of the last response,
/// after any redirects that GitLab followed. A redirect that GitLab cannot follow counts as a success.
pub(super) fn is_success(status: Option<u16>) -> bool {
    matches!(status, Some(200..400))
}
