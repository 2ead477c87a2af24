//! SourceCommit's deliveries, as its guide describes them.
//!
//! Only what forwarding needs is required. The rest is read if it has the
//! documented type, and otherwise passed over, as are new fields and event types.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_json::Value;

const EVENT_TYPES: [&str; 8] =
    ["push", "create", "delete", "pull_request", "repository", "meta", "file_safer", "file_lock"];

pub struct Delivery {
    /// One of the documented types, or `other`.
    pub kind: &'static str,
    pub repository: Repository,
    pub user: String,
    pub event: Event,
}

pub enum Event {
    /// `push`, `create` or `delete`.
    RefChange(RefChange),
    PullRequest(PullRequest),
    Scan {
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
    /// Newest first.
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
    /// Unix seconds, in a string.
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

fn lenient<'de, D: Deserializer<'de>, T: DeserializeOwned + Default>(input: D) -> Result<T, D::Error> {
    Ok(serde_json::from_value(Value::deserialize(input)?).unwrap_or_default())
}

impl Delivery {
    /// Takes JSON, or a form with the JSON in `payload`. The body itself says which.
    pub fn parse(body: &[u8]) -> Result<Self, String> {
        let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body).trim_ascii();
        let envelope: Value = if body.starts_with(b"{") {
            serde_json::from_slice(body).map_err(|error| format!("the body is not valid JSON: {error}"))?
        } else {
            let payload = url::form_urlencoded::parse(body).find(|(name, _)| name == "payload");
            let (_, payload) = payload.ok_or("the body is neither a JSON object nor a form with a payload field")?;
            serde_json::from_str(&payload).map_err(|error| format!("the payload field is not valid JSON: {error}"))?
        };
        let named = envelope["event"]["type"].as_str().ok_or("event.type is missing")?;
        let (kind, payload) =
            (EVENT_TYPES.into_iter().find(|kind| *kind == named).unwrap_or("other"), &envelope["event"]["payload"]);
        let malformed = |error| format!("event.payload of a {kind}: {error}");
        let event = match kind {
            "push" | "create" | "delete" => Event::RefChange(Deserialize::deserialize(payload).map_err(malformed)?),
            "pull_request" => Event::PullRequest(Deserialize::deserialize(payload).map_err(malformed)?),
            "file_safer" => Event::Scan { infected: number(&payload["infected_file_count"]).unwrap_or_default() },
            "meta" => Event::WebhookDeleted,
            _ => Event::Other,
        };
        let repository = Repository::deserialize(&envelope["repository"]).unwrap_or_default();
        // A receiver finds the repository by it, and Argo CD cannot cope with one that has no path.
        let has_path = url::Url::parse(&repository.https_url).is_ok_and(|url| url.has_host() && url.path().len() > 1);
        if matches!(event, Event::RefChange(_) | Event::PullRequest(_)) && !has_path {
            return Err("repository.https_url is missing, or is not the URL of a repository".into());
        }
        let user =
            [payload, &envelope].iter().find_map(|part| part["sender"]["user_id"].as_str()).unwrap_or_default().into();
        Ok(Self { kind, repository, user, event })
    }
}

/// A number, or a string that holds one.
pub fn number(value: &Value) -> Option<u64> {
    value.as_u64().or_else(|| value.as_str()?.parse().ok())
}
