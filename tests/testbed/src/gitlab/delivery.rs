//! Deliveries: sending and signing them, their log, and auto-disabling.

use std::collections::BTreeMap;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, Mac};
use parking_lot::Mutex;
use regex::{Captures, Regex};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::replies::{no_record, page};
use super::validation::{TEMPLATE_FIELD, is_loopback, signing_key};
use super::{Hook, Parent, Reply, Request, State, error, limits, message};

/// Each trigger that the test endpoint takes, with the name of its event.
const TRIGGERS: &[(&str, Option<&str>)] = &[
    ("push", Some("Push Hook")),
    ("tag_push", Some("Tag Push Hook")),
    ("issues", Some("Issue Hook")),
    ("confidential_issues", Some("Confidential Issue Hook")),
    ("note", Some("Note Hook")),
    ("merge_requests", Some("Merge Request Hook")),
    ("job", Some("Job Hook")),
    ("pipeline", Some("Pipeline Hook")),
    ("wiki_page", Some("Wiki Page Hook")),
    ("releases", Some("Release Hook")),
    ("milestone", Some("Milestone Hook")),
    ("emoji", Some("Emoji Hook")),
    ("resource_access_token", Some("Resource Access Token Hook")),
    ("resource_deploy_token", Some("Resource Deploy Token Hook")),
    ("vulnerability", Some("Vulnerability Hook")),
    ("confidential_note", None),
    ("deployment", None),
    ("feature_flag", None),
];

/// Where deliveries go.
pub enum Receivers {
    OnLoopback(reqwest::Client),
    /// Gives the status that a hook's receiver answers with.
    InProcess(Box<dyn Fn(&Hook) -> u16 + Send + Sync>),
}

#[derive(Clone)]
pub struct Delivery {
    hook: Hook,
    event: &'static str,
    payload: Value,
    idempotency_key: String,
}

pub struct LogEntry {
    id: u64,
    delivery: Delivery,
    /// `None` is an internal error.
    status: Option<u16>,
    rendered: Value,
}

/// The receiver's status and body, or why it was not reached.
pub struct Outcome(Result<(u16, String), String>);

impl Outcome {
    pub fn as_test_reply(&self) -> Reply {
        match &self.0 {
            Ok((200..300, _)) => message(201, "201 Created"),
            Ok((_, text)) | Err(text) => message(422, text.as_str()),
        }
    }

    pub fn as_resend_reply(&self) -> Reply {
        match &self.0 {
            Ok((status, _)) => Reply::json(201, json!({"response_status": status})),
            Err(text) => message(422, text.as_str()),
        }
    }
}

fn uuid() -> String {
    let hex = format!("{:032x}", fastrand::u128(..));
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}

/// The deliveries of a push: to the project's hooks and those of the groups above it.
pub fn of_push(state: &mut State, path: &str, branch: &str, commit: &str) -> Vec<Delivery> {
    let project = state.project(path).clone();
    let payload = json!({
        "object_kind": "push",
        "ref": format!("refs/heads/{branch}"),
        "after": commit,
        "project": state.render_project(&project),
    });
    let groups = project.path.match_indices('/').map(|(end, _)| state.parent_at(&project.path[..end]));
    let fires = |hook: &&Hook| {
        let filter = hook.text("push_events_branch_filter");
        let pattern = match hook.text("branch_filter_strategy") {
            "regex" => filter.to_owned(),
            _ => format!("^{}$", regex::escape(filter).replace(r"\*", ".*")),
        };
        let wanted = filter.is_empty() || Regex::new(&pattern).is_ok_and(|pattern| pattern.is_match(branch));
        wanted && hook.attributes["push_events"] == true && hook.alert_status() == "executable"
    };
    groups
        .chain([Parent::Project(project.id)])
        .flat_map(|parent| state.hooks_of(parent))
        .filter(fires)
        .map(|hook| Delivery::new(hook.clone(), "Push Hook", payload.clone()))
        .collect()
}

/// Simulated projects have commits and nothing else, so other samples are missing.
pub fn of_test(state: &mut State, hook: Hook, trigger: &str) -> Result<Delivery, Reply> {
    let (name, event) = TRIGGERS
        .iter()
        .find(|(name, _)| trigger.strip_suffix("_events") == Some(name))
        .ok_or_else(|| error(400, "trigger does not have a valid value"))?;
    limits::per_minute(state, "web_hook_test", hook.parent, 5)?;
    let event = event.ok_or_else(|| message(422, "Testing not available for this hook"))?;
    if !name.ends_with("push") && !name.starts_with("resource_") {
        return Err(message(422, format!("Ensure the project has {}.", name.replace('_', " "))));
    }
    Ok(Delivery::new(hook, event, json!({"object_kind": name, "ref": "refs/heads/main", "after": "sample"})))
}

pub fn of_resend(state: &mut State, hook: Hook, event: &str) -> Result<Delivery, Reply> {
    limits::per_minute(state, "web_hook_event_resend", hook.parent, 5)?;
    let mut log = state.logs.get(&hook.id).into_iter().flatten();
    let first = &log.find(|entry| entry.id.to_string() == event).ok_or_else(no_record)?.delivery;
    if first.hook.effective_url() != hook.effective_url() {
        return Err(message(422, "The hook URL has changed. This log entry cannot be retried."));
    }
    if hook.alert_status() != "executable" {
        return Err(message(422, "Hook disabled"));
    }
    Ok(Delivery { hook, ..first.clone() })
}

pub fn list(state: &State, hook: &Hook, request: &Request) -> Result<Reply, Reply> {
    if request.query("per_page").and_then(|size| size.parse::<u32>().ok()) > Some(20) {
        return Err(error(400, "per_page does not have a valid value"));
    }
    let filter = request.query("status").unwrap_or_default();
    let wanted = filter.split_terminator(',').map(|class| match (class, class.parse()) {
        ("successful", _) => Ok(200..=299),
        ("client_failure", _) => Ok(400..=499),
        ("server_failure", _) => Ok(500..=u16::MAX),
        (_, Ok(code @ 100..600)) => Ok(code..=code),
        _ => Err(error(400, "status does not have a valid value")),
    });
    let wanted = wanted.collect::<Result<Vec<_>, _>>()?;
    let matches = |entry: &&LogEntry| {
        wanted.is_empty() || wanted.iter().any(|class| class.contains(&entry.status.unwrap_or(u16::MAX)))
    };
    let entries = state.logs.get(&hook.id).into_iter().flatten().rev().filter(matches).collect();
    Ok(page(&state.base_url, request, entries, |entry| entry.rendered.clone()))
}

impl Delivery {
    fn new(hook: Hook, event: &'static str, payload: Value) -> Self {
        Self { hook, event, payload, idempotency_key: uuid() }
    }

    pub async fn send(self, receivers: &Receivers, state: &Mutex<State>) -> Outcome {
        let body = self.body();
        let headers = self.headers(&state.lock(), &body);
        let started = Instant::now();
        let outcome = self.post(receivers, &headers, &body).await;
        self.record(&mut state.lock(), headers, &body, &outcome, started.elapsed());
        Outcome(outcome)
    }

    fn body(&self) -> String {
        match self.hook.text("custom_webhook_template") {
            "" => self.payload.to_string(),
            template => TEMPLATE_FIELD
                .replace_all(template, |field: &Captures| {
                    let value = field[1].split('.').fold(&self.payload, |value, key| &value[key]);
                    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
                })
                .into_owned(),
        }
    }

    /// GitLab's own headers overwrite custom ones of the same name.
    fn headers(&self, state: &State, body: &str) -> BTreeMap<String, String> {
        let version = state.settings.version;
        let (key, now) = (&self.idempotency_key, crate::clock::now().as_second());
        let signature = self.hook.signing_token.as_deref().and_then(signing_key).map(|secret| {
            let mac = Hmac::<sha2::Sha256>::new_from_slice(&secret).expect("any key length");
            format!(
                "v1,{}",
                BASE64_STANDARD.encode(mac.chain_update(format!("{key}.{now}.{body}")).finalize().into_bytes())
            )
        });
        let own = [
            ("Content-Type", Some("application/json".into())),
            ("User-Agent", Some(format!("GitLab/{}.{}.0", version.0, version.1))),
            ("X-Gitlab-Event", Some(self.event.into())),
            ("X-Gitlab-Instance", Some(state.base_url.clone())),
            ("X-Gitlab-Webhook-UUID", Some(uuid())),
            ("X-Gitlab-Event-UUID", Some(uuid())),
            ("X-Gitlab-Token", self.hook.token.clone().filter(|token| !token.trim().is_empty())),
            ("Idempotency-Key", (version >= (17, 4)).then(|| key.clone())),
            ("webhook-id", (version >= (19, 0)).then(|| key.clone())),
            ("webhook-timestamp", (version >= (19, 0)).then(|| now.to_string())),
            ("webhook-signature", signature),
        ];
        let mut headers = self.hook.custom_headers.clone();
        headers.extend(own.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))));
        headers
    }

    async fn post(
        &self,
        receivers: &Receivers,
        headers: &BTreeMap<String, String>,
        body: &str,
    ) -> Result<(u16, String), String> {
        let http = match receivers {
            Receivers::OnLoopback(http) => http,
            Receivers::InProcess(answer) => return Ok((answer(&self.hook), String::new())),
        };
        let url = self.hook.effective_url().and_then(|url| url.parse().ok()).filter(is_loopback);
        let url: url::Url = url.ok_or("URL is blocked: the simulator delivers to loopback only")?;
        let request = headers.iter().fold(http.post(url), |request, (name, value)| request.header(name, value));
        let response = request.body(body.to_owned()).send().await.map_err(|_| "Failed to open TCP connection")?;
        Ok((response.status().as_u16(), response.text().await.unwrap_or_default()))
    }

    fn record(
        self,
        state: &mut State,
        mut headers: BTreeMap<String, String>,
        body: &str,
        outcome: &Result<(u16, String), String>,
        took: Duration,
    ) {
        let (id, auto_disabling) = (state.next_id(), state.settings.auto_disabling);
        let Some(hook) = state.hooks.get_mut(&(self.hook.parent, self.hook.id)) else { return };
        let status = outcome.as_ref().ok().map(|(status, _)| *status);
        if matches!(status, Some(200..400)) {
            (hook.failures, hook.disabled_until) = (0, None);
        } else if auto_disabling && hook.alert_status() == "executable" {
            hook.failures += 1;
            let minutes = hook.failures.checked_sub(4).map(|doublings| (1 << doublings.min(11)).min(24 * 60));
            hook.disabled_until = minutes.map(|minutes| crate::clock::now() + Duration::from_secs(60 * minutes));
        }
        for (name, value) in &mut headers {
            if name == "X-Gitlab-Token" || self.hook.custom_headers.contains_key(name) {
                *value = "[REDACTED]".into();
            }
        }
        let answer = outcome.as_ref().map_or("", |(_, body)| &body[..body.floor_char_boundary(8192)]);
        let rendered = json!({
            "id": id,
            "url": self.hook.url,
            "trigger": format!("{}s", self.event.to_lowercase().replace(' ', "_")),
            "request_headers": headers,
            "request_data": serde_json::from_str::<Value>(body).unwrap_or_default(),
            "response_headers": {},
            "response_body": answer,
            "execution_duration": took.as_secs_f64(),
            "response_status": status.map_or("internal error".into(), |status| status.to_string()),
            "created_at": format!("{:.3}", crate::clock::now()),
        });
        state.logs.entry(self.hook.id).or_default().push(LogEntry { id, delivery: self, status, rendered });
    }
}
