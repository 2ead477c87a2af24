//! This file parses the webhook deliveries of Naver Cloud's Git service SourceCommit, in the format that its guide
//! documents.
//!
//! Only the fields that forwarding needs are required. Any other field is ignored if it does not have its documented
//! type, and so are unknown fields and unknown event types.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use crate::gitlab::is_parsed_size_over;

/// A body is refused if it would take more memory than this once it is parsed. The largest push takes under 1 MiB.
const MAX_PARSED_BYTES: usize = 4 << 20;
const EVENT_TYPES: [&str; 8] =
    ["push", "create", "delete", "pull_request", "repository", "meta", "file_safer", "file_lock"];

/// A `Delivery` is one webhook request from Naver Cloud's Git service SourceCommit, after parsing.
pub struct Delivery {
    /// The event type is one of those that the sending Git service documents, or else `other`. It becomes a metric
    /// label, so it must not be arbitrary text from the request.
    pub event_type: &'static str,
    pub repository: Repository,
    pub user: String,
    pub event: Event,
}

pub enum Event {
    /// A branch or tag has changed. The Git service reports that with the event type `push`, `create` or `delete`.
    RefChange(RefChange),
    PullRequest(PullRequest),
    /// File Safer, Naver Cloud's malware scanner, has checked the repository and found this many infected files.
    MalwareScan {
        infected: u64,
    },
    WebhookDeleted,
    Other,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Repository {
    #[serde(deserialize_with = "lenient")]
    pub id: u64,
    #[serde(deserialize_with = "lenient")]
    pub name: String,
    #[serde(deserialize_with = "lenient")]
    pub description: String,
    #[serde(deserialize_with = "lenient")]
    pub ssh_url: String,
    #[serde(deserialize_with = "lenient")]
    pub https_url: String,
}

#[derive(Deserialize)]
pub struct RefChange {
    pub r#ref: String,
    pub before: String,
    pub after: String,
    /// The Git service SourceCommit lists the commits of a push from the newest to the oldest.
    #[serde(default, deserialize_with = "lenient")]
    pub commits: Vec<Commit>,
    #[serde(default, deserialize_with = "lenient")]
    pub head_commit: Vec<Commit>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Commit {
    #[serde(deserialize_with = "lenient")]
    pub hash_id: String,
    #[serde(deserialize_with = "lenient")]
    pub commit_message: String,
    /// The Git service SourceCommit sends the time of a commit as a string that holds Unix seconds.
    pub timestamp: Value,
    pub author: Value,
}

#[derive(Deserialize)]
pub struct PullRequest {
    pub action: String,
    pub pull_request_number: u64,
    #[serde(default, deserialize_with = "lenient")]
    pub pull_request_title: String,
    #[serde(default, deserialize_with = "lenient")]
    pub pull_request_description: String,
    #[serde(default, deserialize_with = "lenient")]
    pub auto_merge_enable: Option<bool>,
    pub from: Branch,
    pub to: Branch,
}

#[derive(Deserialize)]
pub struct Branch {
    pub branch: String,
    #[serde(default, deserialize_with = "lenient")]
    pub sha: String,
}

/// Deserializes an optional field, and returns the type's default instead of failing if the value has another type.
fn lenient<'de, D: Deserializer<'de>, T: DeserializeOwned + Default>(input: D) -> Result<T, D::Error> {
    let value = Value::deserialize(input)?;
    Ok(serde_json::from_value(value).unwrap_or_default())
}

impl Delivery {
    /// Parses the body of a webhook request from the Git service SourceCommit. The error is a message for the sender.
    pub fn parse(body: &[u8]) -> Result<Self, String> {
        let envelope = parse_envelope(body)?;
        let sent_type = envelope["event"]["type"].as_str().ok_or("event.type is missing")?;
        let event_type = EVENT_TYPES.into_iter().find(|known| *known == sent_type).unwrap_or("other");
        let payload = &envelope["event"]["payload"];
        let event =
            parse_event(event_type, payload).map_err(|error| format!("event.payload of a {event_type}: {error}"))?;

        // An event that is forwarded must have the repository's URL, because the receiver finds the repository by it.
        // The URL must also have a path, because Argo CD cannot handle one without.
        let repository = Repository::deserialize(&envelope["repository"]).unwrap_or_default();
        let has_path = url::Url::parse(&repository.https_url).is_ok_and(|url| url.has_host() && url.path().len() > 1);
        if matches!(event, Event::RefChange(_) | Event::PullRequest(_)) && !has_path {
            return Err("repository.https_url is missing, or is not the URL of a repository".into());
        }

        let user = payload["sender"]["user_id"].as_str().or(envelope["sender"]["user_id"].as_str());
        Ok(Self { event_type, repository, user: user.unwrap_or_default().into(), event })
    }
}

/// Returns the JSON in a webhook request's body, which is either plain JSON, or a form with the JSON in the field
/// `payload`. The two are told apart by the body's first character, and the `Content-Type` header is not consulted.
fn parse_envelope(body: &[u8]) -> Result<Value, String> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body).trim_ascii();
    if body.starts_with(b"{") {
        return parse_json(body, "the body");
    }
    let payload = url::form_urlencoded::parse(body).find(|(name, _)| name == "payload");
    let (_, payload) = payload.ok_or("the body is neither a JSON object nor a form with a payload field")?;
    parse_json(payload.as_bytes(), "the payload field")
}

fn parse_json(json: &[u8], what: &str) -> Result<Value, String> {
    if is_parsed_size_over(json, MAX_PARSED_BYTES) {
        return Err(format!("{what} has too many values"));
    }
    serde_json::from_slice(json).map_err(|error| format!("{what} is not valid JSON: {error}"))
}

fn parse_event(event_type: &str, payload: &Value) -> serde_json::Result<Event> {
    Ok(match event_type {
        "push" | "create" | "delete" => Event::RefChange(RefChange::deserialize(payload)?),
        "pull_request" => Event::PullRequest(PullRequest::deserialize(payload)?),
        "file_safer" => Event::MalwareScan { infected: number(&payload["infected_file_count"]).unwrap_or_default() },
        "meta" => Event::WebhookDeleted,
        _ => Event::Other,
    })
}

/// Returns a whole number that a webhook payload gives either as a JSON number or as a string of digits.
pub fn number(value: &Value) -> Option<u64> {
    value.as_u64().or_else(|| value.as_str()?.parse().ok())
}
