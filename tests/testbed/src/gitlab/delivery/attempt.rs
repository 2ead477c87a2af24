//! One attempt at a delivery: its body, headers and signature, and what it does to the hook's count of failures.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, Mac};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::time::Instant;

use super::log::{Exchange, LogEntry, REDACTED};
use super::template;
use super::wire::{Answer, Failure, Receivers};
use crate::gitlab::hook::Pairs;
use crate::gitlab::replies::{crash, message};
use crate::gitlab::validation::signing_key;
use crate::gitlab::{Hook, Reply, State};

const TOKEN_HEADER: &str = "X-Gitlab-Token";

pub struct Delivery {
    pub(super) hook: Hook,
    pub(super) event: &'static str,
    pub(super) payload: Value,
    pub(super) idempotency_key: String,
}

pub struct Outcome(Result<Answer, Failure>);

impl Outcome {
    pub fn as_test_reply(&self) -> Reply {
        self.as_reply(|answer| match answer.status {
            200..300 => message(201, "201 Created"),
            _ => message(422, answer.body.as_str()),
        })
    }

    pub fn as_resend_reply(&self) -> Reply {
        self.as_reply(|answer| Reply::json(201, json!({"response_status": answer.status})))
    }

    fn as_reply(&self, answered: impl FnOnce(&Answer) -> Reply) -> Reply {
        match &self.0 {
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
    pub(super) fn new(hook: Hook, event: &'static str, payload: Value) -> Self {
        Self { hook, event, payload, idempotency_key: uuid() }
    }

    pub async fn send(self, receivers: &Receivers, state: &Mutex<State>) -> Outcome {
        let rendered = template::render(self.hook.text("custom_webhook_template"), &self.payload);
        let (body, started) = (rendered.clone().unwrap_or(json!({})), Instant::now());
        let own = self.own_headers(&state.lock(), &body.to_string());
        let outcome = match rendered {
            Ok(_) => receivers.post(&self.hook, &self.sent_headers(&own), &body.to_string()).await,
            Err(why) => Err(Failure::Handled(format!("Error while parsing rendered custom webhook template: {why}"))),
        };
        // The log can store only an object.
        if !body.is_object() || matches!(outcome, Err(Failure::Crash)) {
            return Outcome(Err(Failure::Crash));
        }
        let (hook, event, answer) = (&self.hook, self.event, outcome.as_ref().ok());
        let exchange =
            Exchange { hook, event, headers: self.logged_headers(own), body, answer, took: started.elapsed() };
        let mut state = state.lock();
        let entry = LogEntry::new(state.next_id(), self.idempotency_key.clone(), exchange);
        self.record(&mut state, entry);
        Outcome(outcome)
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
            ("User-Agent", Some(format!("GitLab/{}.{}.0", version.0, version.1))),
            ("X-Gitlab-Event", Some(self.event.into())),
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

    fn record(&self, state: &mut State, entry: LogEntry) {
        let auto_disabling = state.settings.auto_disabling;
        let Some(hook) = state.hooks.get_mut(&(self.hook.parent, self.hook.id)) else { return };
        if matches!(entry.status, Some(200..400)) {
            (hook.failures, hook.disabled_until) = (0, None);
        } else if auto_disabling && hook.alert_status() == "executable" {
            hook.failures += 1;
            let minutes = hook.failures.checked_sub(4).map(|doublings| (1 << doublings.min(11)).min(24 * 60));
            hook.disabled_until = minutes.map(|minutes| crate::clock::now() + Duration::from_secs(60 * minutes));
        }
        state.logs.entry(self.hook.id).or_default().push(entry);
    }
}
