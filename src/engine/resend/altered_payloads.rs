//! Predicts whether resending a delivery would send the same payload as its first attempt did. The functions here do no
//! I/O.
//!
//! GitLab resends the payload that its log stores, after passing it through the hook's present template. For a hook
//! with a template, the log stores that template's output, so a resend applies the template twice.

use std::sync::LazyLock;

use regex::Regex;
use serde_json::{Value, json};

use crate::gitlab::LogEntry;

/// GitLab's delivery log stores this text in place of an e-mail address.
const REDACTED: &str = "[REDACTED]";
/// No payload of GitLab's has a field that is nested more deeply than this.
const MAX_SAMPLE_DEPTH: usize = 16;
/// No abridged payload is as long as this, so a template that makes a longer one has changed it.
const MAX_RENDERED_BYTES: usize = 256 << 10;
static FIELD: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"\{\{(.+?)\}\}").expect("a valid regex"));

/// A `PayloadMismatch` is a reason why resending a delivery would not send its original payload.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum PayloadMismatch {
    #[error("its payload was too large for GitLab to store")]
    Oversize,
    #[error("the hook's template failed on it, and GitLab stored an empty payload")]
    TemplateError,
    #[error("GitLab would apply the hook's template to the stored payload, and so send something else")]
    TemplateAppliedAgain,
    #[error("GitLab has redacted an e-mail address that the template put in its payload")]
    AddressRedacted,
}

impl PayloadMismatch {
    /// Returns why a resend of `entry` would deliver another payload, or `None` if it would not. Redacted e-mail
    /// addresses in GitLab's own payloads do not count, because nearly every push has some and receivers do not route
    /// by them.
    ///
    /// `stored` is the entry's payload. It may be abridged, and a template that reaches into a part that was left out
    /// then counts as changing it.
    pub fn of(entry: &LogEntry, stored: &Value, template: &str) -> Option<Self> {
        if *stored == json!({"oversize": true}) {
            return Some(Self::Oversize);
        }
        if is_template_error(entry, template) {
            return Some(Self::TemplateError);
        }
        if template.trim().is_empty() {
            let is_gitlabs_own = ["object_kind", "event_name"].iter().any(|field| stored.get(field).is_some());
            return (!is_gitlabs_own && has_redaction(stored)).then_some(Self::AddressRedacted);
        }
        match render(template, stored) {
            Some(resent) if is_stored_as(&resent, stored) => has_redaction(&resent).then_some(Self::AddressRedacted),
            _ => Some(Self::TemplateAppliedAgain),
        }
    }
}

/// Tells whether the hook's template failed on this delivery. GitLab then logs an empty payload and no status from the
/// receiver.
pub fn is_template_error(entry: &LogEntry, template: &str) -> bool {
    let is_meant_to_be_empty = serde_json::from_str(template).is_ok_and(|template: Value| template == json!({}));
    entry.status().is_none() && entry.has_empty_payload && !is_meant_to_be_empty
}

/// Tells whether `template` changes its own output when it is applied again, as one does that renames or combines
/// fields. This is tried on a sample payload that has another number in each field that the template names.
pub fn alters_every_resend(template: &str) -> bool {
    let mut sample = Value::Null;
    for (number, field) in FIELD.captures_iter(template).enumerate() {
        if field[1].split('.').count() <= MAX_SAMPLE_DEPTH && value_at(&sample, &field[1]) == Some(&Value::Null) {
            *field[1].split('.').fold(&mut sample, |value, key| &mut value[key]) = number.into();
        }
    }
    render(template, &sample).is_some_and(|sent| render(template, &sent).as_ref() != Some(&sent))
}

/// Applies a payload template as GitLab does: each `{{field}}` becomes that field's JSON, and a string loses its
/// quotes. Returns `None` if a field's path leads through something that is no object, or if the result is not JSON or
/// is too long.
fn render(template: &str, payload: &Value) -> Option<Value> {
    let mut text = String::new();
    let mut copied = 0;
    for field in FIELD.captures_iter(template) {
        let value = value_at(payload, &field[1])?;
        let json = value.to_string();
        text.push_str(&template[copied..field.get_match().start()]);
        text.push_str(if value.is_string() { &json[1..json.len() - 1] } else { &json });
        copied = field.get_match().end();
        if text.len() > MAX_RENDERED_BYTES {
            return None;
        }
    }
    text.push_str(&template[copied..]);
    serde_json::from_str(&text).ok()
}

/// Returns the value at a dotted path such as `project.name`. A missing field is null, as is everything below it.
/// Returns `None` if the path leads through any other value that is no object.
fn value_at<'a>(payload: &'a Value, path: &str) -> Option<&'a Value> {
    let mut value = payload;
    for key in path.split('.') {
        if !value.is_object() && !value.is_null() {
            return None;
        }
        value = &value[key];
    }
    Some(value)
}

/// Tells whether GitLab's log would store the payload `sent` as `stored`, given that it may redact e-mail addresses.
fn is_stored_as(sent: &Value, stored: &Value) -> bool {
    match (sent, stored) {
        (Value::String(sent), Value::String(stored)) => sent == stored || (stored == REDACTED && sent.contains('@')),
        (Value::Array(sent), Value::Array(stored)) => {
            sent.len() == stored.len() && sent.iter().zip(stored).all(|(sent, stored)| is_stored_as(sent, stored))
        }
        (Value::Object(sent), Value::Object(stored)) => {
            let is_kept = |(key, sent)| stored.get(key).is_some_and(|stored| is_stored_as(sent, stored));
            sent.len() == stored.len() && sent.iter().all(is_kept)
        }
        _ => sent == stored,
    }
}

fn has_redaction(value: &Value) -> bool {
    match value {
        Value::Array(items) => items.iter().any(has_redaction),
        Value::Object(fields) => fields.values().any(has_redaction),
        _ => value == REDACTED,
    }
}

#[cfg(test)]
mod tests {
    use super::PayloadMismatch::*;
    use super::*;

    #[test]
    fn a_payload_mismatches_unless_it_would_arrive_as_first_sent() {
        let push = json!({"object_kind": "push", "ref": "main", "user_email": REDACTED});
        for (template, stored, status, expected) in [
            ("", push.clone(), "500", None),
            (" ", json!({"text": "a pushed main"}), "500", None),
            ("", json!({"to": REDACTED}), "500", Some(AddressRedacted)),
            ("", json!({"oversize": true}), "500", Some(Oversize)),
            ("", json!({}), "internal error", Some(TemplateError)),
            ("{}", json!({}), "internal error", None),
            (r#"{"text": "{{user_name}} pushed"}"#, json!({"text": "a pushed"}), "500", Some(TemplateAppliedAgain)),
            (r#"{"ref": "{{ref}}"}"#, push, "500", Some(TemplateAppliedAgain)),
            (r#"{"ref": "at {{ref}}"}"#, json!({"ref": "at main"}), "500", Some(TemplateAppliedAgain)),
            (r#"{"a": "{{a.b}}"}"#, json!({"a": "null"}), "500", Some(TemplateAppliedAgain)),
            (r#"{"ref": "{{ref}}", "a": {"id": {{a.id}}}}"#, json!({"ref": "\"x\"", "a": {"id": 7}}), "500", None),
            (r#"{"to": ["ops@example.com"]}"#, json!({"to": [REDACTED]}), "500", None),
            (r#"{"user_email": "{{user_email}}"}"#, json!({"user_email": REDACTED}), "500", Some(AddressRedacted)),
        ] {
            let json = json!({"id": 1, "response_status": status, "request_data": stored});
            let entry = crate::gitlab::RawEntry::parse(json.to_string()).unwrap().entry;
            assert_eq!(PayloadMismatch::of(&entry, &stored, template), expected, "{template} {stored}");
        }
    }
}
