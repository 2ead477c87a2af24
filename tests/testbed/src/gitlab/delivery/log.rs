//! A hook's log: what an entry hides or cuts, and the endpoint that lists them.

use std::ops::RangeInclusive;
use std::sync::LazyLock;
use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use regex::{Captures, Regex};
use serde_json::{Value, json};

use super::wire::Answer;
use crate::gitlab::hook::Pairs;
use crate::gitlab::replies::{crash, error, page};
use crate::gitlab::{Hook, Parent, Reply, Request, Settings, State};

pub const REDACTED: &str = "[REDACTED]";
/// The codes that Rack knows.
const REGISTERED: [RangeInclusive<u16>; 10] =
    [100..=103, 200..=208, 226..=226, 300..=308, 400..=417, 421..=426, 428..=429, 431..=431, 451..=451, 500..=511];

static ADDRESS: LazyLock<Regex> = LazyLock::new(|| {
    let label = "[a-zA-Z0-9](?:[a-zA-Z0-9-]{0,61}[a-zA-Z0-9])?";
    Regex::new(&format!(r"^[a-zA-Z0-9.!#$%&'*+/=?^_`{{|}}~-]+@{label}(?:\.{label})*$")).expect("a valid regex")
});
static CREDENTIALS: LazyLock<Regex> = LazyLock::new(|| Regex::new("//[^/?#]*@").expect("a valid regex"));

pub struct LogEntry {
    pub id: u64,
    pub parent: Parent,
    pub hook: u64,
    pub event: String,
    pub idempotency_key: String,
    pub effective_url: Option<String>,
    pub at: Timestamp,
    /// `None` is an internal error.
    pub status: Option<u16>,
    pub rendered: Value,
}

/// One attempt, as it went over the wire.
pub struct Exchange<'a> {
    pub hook: &'a Hook,
    pub event: &'a str,
    /// With secret values redacted.
    pub headers: Pairs,
    pub body: Value,
    pub answer: Option<&'a Answer>,
    pub took: Duration,
}

impl LogEntry {
    /// The entry gets its ID and its time when it is written.
    pub fn new(
        idempotency_key: String,
        Exchange { hook, event, headers, body, answer, took }: Exchange,
        settings: &Settings,
    ) -> Self {
        let (at, status) = (crate::clock::now(), answer.map(|answer| answer.status));
        let is_oversize = settings.log_payload_limit.is_some_and(|limit| body.to_string().len() > limit);
        let rendered = json!({
            "url": CREDENTIALS.replace(&hook.url, "//*****:*****@"),
            "trigger": format!("{}s", event.to_lowercase().replace(' ', "_")),
            "request_headers": headers,
            "request_data": if is_oversize { json!({"oversize": true}) } else { without_addresses(body) },
            "response_headers": answer.map(|answer| response_headers(answer, hook)).unwrap_or_default(),
            "response_body": answer.map(|answer| cut(&String::from_utf8_lossy(&answer.body), 8192)).unwrap_or_default(),
            "execution_duration": took.as_secs_f64(),
            "response_status": status.map_or("internal error".into(), |status| status.to_string()),
        });
        let effective_url = hook.effective_url();
        Self {
            id: 0,
            parent: hook.parent,
            hook: hook.id,
            event: event.into(),
            idempotency_key,
            effective_url,
            at,
            status,
            rendered,
        }
    }

    fn render(&self, settings: &Settings) -> Value {
        let mut entry = self.rendered.clone();
        entry["id"] = self.id.into();
        if settings.log_has_created_at {
            entry["created_at"] = format!("{:.3}", self.at).into();
        }
        entry
    }
}

fn without_addresses(value: Value) -> Value {
    match value {
        Value::String(text) if ADDRESS.is_match(&text) => REDACTED.into(),
        Value::Array(items) => items.into_iter().map(without_addresses).collect(),
        Value::Object(fields) => fields.into_iter().map(|(key, field)| (key, without_addresses(field))).collect(),
        other => other,
    }
}

fn cut(text: &str, limit: usize) -> String {
    if text.len() <= limit {
        text.into()
    } else {
        format!("{}…", &text[..text.floor_char_boundary(limit - '…'.len_utf8())])
    }
}

fn response_headers(Answer { headers, .. }: &Answer, hook: &Hook) -> Pairs {
    let capitalised = |word: &str| word.get(..1).unwrap_or_default().to_uppercase() + word.get(1..).unwrap_or_default();
    let header = |name: &reqwest::header::HeaderName| {
        let values = headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
        let name = Vec::from_iter(name.as_str().split('-').map(capitalised)).join("-");
        (cut(&name, 1024), with_placeholders(&cut(&Vec::from_iter(values).join(", "), 1024), &hook.url_variables))
    };
    headers.keys().take(50).map(header).collect()
}

/// In one pass, so that a placeholder is not searched in turn.
fn with_placeholders(text: &str, variables: &Pairs) -> String {
    let any_value = Vec::from_iter(variables.values().map(|value| regex::escape(value))).join("|");
    let Some(pattern) = Regex::new(&any_value).ok().filter(|_| !variables.is_empty()) else { return text.into() };
    let placeholder = |found: &Captures| {
        let name = variables.iter().rfind(|(_, value)| **value == found[0]).map(|(name, _)| name);
        format!("{{{}}}", name.map_or("", String::as_str))
    };
    pattern.replace_all(text, placeholder).into_owned()
}

/// The parameters are checked before the hook is looked up.
pub fn list(state: &State, hook: Result<&Hook, Reply>, request: &Request) -> Result<Reply, Reply> {
    match request.query("per_page").map(|size| size.parse::<i64>()) {
        None | Some(Ok(1..=20)) => {}
        Some(Ok(_)) => return Err(error(400, "per_page does not have a valid value")),
        Some(Err(_)) => return Err(error(400, "per_page is invalid")),
    }
    let filters = [request.queries("status"), request.queries("status[]")].concat();
    let classes = filters.iter().flat_map(|filter| filter.split_terminator(',')).map(|class| statuses(class.trim()));
    let (wanted, hook) = (classes.collect::<Result<Vec<_>, _>>()?, hook?);
    if wanted.is_empty() && !filters.is_empty() {
        return Err(crash());
    }
    let since = TimeZone::UTC.to_datetime(crate::clock::now() - Duration::from_hours(7 * 24)).date();
    let matches = |entry: &&LogEntry| {
        let is_wanted = wanted.iter().any(|class| class.contains(&entry.status.unwrap_or(u16::MAX)));
        (wanted.is_empty() || is_wanted) && TimeZone::UTC.to_datetime(entry.at).date() >= since
    };
    let entries = state.logs.get(&hook.id).into_iter().flatten().rev().filter(matches).collect();
    Ok(page(&state.base_url, request, entries, |entry| entry.render(&state.settings)))
}

fn statuses(class: &str) -> Result<RangeInclusive<u16>, Reply> {
    match (class, class.parse()) {
        ("successful", _) => Ok(200..=299),
        ("client_failure", _) => Ok(400..=499),
        ("server_failure", _) => Ok(500..=u16::MAX),
        (_, Ok(code)) if class.len() == 3 && REGISTERED.iter().any(|codes| codes.contains(&code)) => Ok(code..=code),
        _ => Err(error(400, "status does not have a valid value")),
    }
}
