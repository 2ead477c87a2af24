//! One attempt at a delivery: its body, headers and signature, and what it does to the hook's count of failures.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use serde_json::{Value, json};
use tokio::time::Instant;

use super::log::{Exchange, LogEntry, REDACTED};
use super::template;
use super::wire::{Answer, Failure};
use crate::gitlab::hook::Pairs;
use crate::gitlab::replies::{crash, message, raw_message};
use crate::gitlab::url_blocker::UrlBlocker;
use crate::gitlab::validation::signing_key;
use crate::gitlab::{Hook, Instance, Parent, Reply, State};

const TOKEN_HEADER: &str = "X-Gitlab-Token";

pub struct Delivery {
    pub(super) hook: Hook,
    pub(super) event: String,
    pub(super) payload: Value,
    pub(super) idempotency_key: String,
}

/// When a delivery's log entry is written, and its failure is counted.
pub enum Logging {
    AtOnce,
    Queued,
}

pub struct Attempt {
    /// The headers that were sent.
    pub(super) headers: Pairs,
    result: Result<Answer, Failure>,
}

impl Attempt {
    pub(super) fn status(&self) -> Option<u16> {
        self.result.as_ref().ok().map(|answer| answer.status)
    }

    pub fn as_test_reply(&self) -> Reply {
        self.as_reply(|answer| match answer.status {
            200..300 => message(201, "201 Created"),
            _ => raw_message(422, &answer.body),
        })
    }

    pub fn as_resend_reply(&self) -> Reply {
        self.as_reply(|answer| Reply::json(201, json!({"response_status": answer.status})))
    }

    fn as_reply(&self, answered: impl FnOnce(&Answer) -> Reply) -> Reply {
        match &self.result {
            Ok(answer) => answered(answer),
            Err(Failure::Handled(text)) => message(422, text.as_str()),
            Err(Failure::Crash) => crash(),
        }
    }
}

fn uuid() -> String {
    let hex = format!("{:032x}", fastrand::u128(..));
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}

impl Delivery {
    pub(super) fn new(hook: Hook, event: String, payload: Value) -> Self {
        Self { hook, event, payload, idempotency_key: uuid() }
    }

    pub(in crate::gitlab) async fn send(self, instance: &Instance, logging: Logging) -> Attempt {
        let settings = instance.state().settings.clone();
        let blocker = UrlBlocker::for_hooks_of(self.hook.parent, &settings);
        let rendered = template::render(self.hook.text("custom_webhook_template"), &self.payload, settings.version);
        let body = rendered.clone().unwrap_or(json!({}));
        let started = Instant::now();
        let own = self.own_headers(&instance.state(), &body.to_string());
        let headers = self.sent_headers(&own);
        let result = match rendered {
            Ok(_) => instance.receivers.post(&self.hook, &headers, &body.to_string(), &blocker).await,
            Err(why) => Err(Failure::Handled(format!("Error while parsing rendered custom webhook template: {why}"))),
        };
        // The log can store only an object.
        if !body.is_object() || matches!(result, Err(Failure::Crash)) {
            return Attempt { headers, result: Err(Failure::Crash) };
        }
        let exchange = Exchange {
            hook: &self.hook,
            event: &self.event,
            headers: self.logged_headers(own),
            body,
            answer: result.as_ref().ok(),
            took: started.elapsed(),
        };
        let entry = LogEntry::new(self.idempotency_key.clone(), exchange, &settings);
        match logging {
            Logging::AtOnce => record(&mut instance.state(), entry),
            Logging::Queued => instance.state().log_jobs.push(entry),
        }
        Attempt { headers, result }
    }

    fn own_headers(&self, state: &State, body: &str) -> Pairs {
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
            ("User-Agent", Some(format!("GitLab/{}", state.settings.version_text()))),
            ("X-Gitlab-Event", Some(self.event.clone())),
            ("X-Gitlab-Instance", Some(state.base_url.clone())),
            ("X-Gitlab-Webhook-UUID", Some(uuid())),
            ("X-Gitlab-Event-UUID", Some(uuid())),
            (TOKEN_HEADER, self.hook.token.as_deref().map(str::trim).filter(|token| !token.is_empty()).map(Into::into)),
            ("Idempotency-Key", (version >= (17, 4)).then(|| key.clone())),
            ("webhook-id", (version >= (19, 0)).then(|| key.clone())),
            ("webhook-timestamp", (version >= (19, 0)).then(|| now.to_string())),
            ("webhook-signature", signature),
        ];
        own.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?))).collect()
    }

    /// GitLab's own come last, and so win.
    fn sent_headers(&self, own: &Pairs) -> Pairs {
        let custom = self.hook.custom_headers.iter().filter(|(name, _)| !own.contains_key(*name));
        custom.chain(own).map(|(name, value)| (name.clone(), value.clone())).collect()
    }

    fn logged_headers(&self, mut own: Pairs) -> Pairs {
        own.entry(TOKEN_HEADER.into()).and_modify(|token| *token = REDACTED.into());
        self.hook.custom_headers.keys().map(|name| (name.clone(), REDACTED.into())).chain(own).collect()
    }
}

/// Runs the log's jobs as if each had run when it came due.
pub fn write_due_log_entries(state: &mut State) {
    while let Some((mut entry, overdue)) = state.log_jobs.pop_due() {
        entry.at = crate::clock::now() - overdue;
        record(state, entry);
    }
}

fn record(state: &mut State, mut entry: LogEntry) {
    let auto_disabling = state.settings.auto_disabling;
    // These two releases store a pause even where it has no effect.
    let counts_failures = auto_disabling || matches!(state.settings.version, (17, 11) | (18, 0));
    let Some(hook) = state.hooks.get_mut(&(entry.parent, entry.hook)) else { return };
    let has_succeeded = matches!(entry.status, Some(200..400));
    let is_paused = auto_disabling && hook.alert_status_at(entry.at) != "executable";
    if has_succeeded && auto_disabling {
        hook.failures = 0;
        hook.disabled_until = None;
    } else if !has_succeeded && counts_failures && !is_paused && entry.parent != Parent::Instance {
        hook.failures += 1;
        let minutes = hook.failures.checked_sub(4).map(|doublings| (1 << doublings.min(11)).min(24 * 60));
        hook.disabled_until = minutes.map(|minutes| entry.at + Duration::from_secs(60 * minutes));
    }
    entry.id = state.next_id();
    state.logs.entry(entry.hook).or_default().push(entry);
}
