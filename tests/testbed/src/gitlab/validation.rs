//! What makes a hook invalid.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use base64::prelude::{BASE64_STANDARD, Engine};
use regex::Regex;
use serde_json::Value;

use super::hook::{KEY, Pairs, SaveError};
use super::url_blocker::UrlBlocker;
use super::{Hook, Settings};

/// Messages by attribute, as ActiveRecord keeps them.
pub type Errors = BTreeMap<&'static str, Vec<String>>;

fn regex(pattern: &str) -> Regex {
    Regex::new(pattern).expect("a valid regex")
}

static WHOLE_KEY: LazyLock<Regex> = LazyLock::new(|| regex(&format!("^{KEY}$")));
static BAD_HEADER_VALUE: LazyLock<Regex> = LazyLock::new(|| regex(r"^\s|\s$|(?i:%0[ad]|%5c[nr])|\\[nr]"));
static BAD_REF: LazyLock<Regex> =
    LazyLock::new(|| regex(r"[\x00-\x20\x7f~^:?\[\\]|\.\.|@\{|//|^[-/.]|[/.]$|/\.|\.lock(/|$)"));
static HUGE_EXPONENT: LazyLock<Regex> = LazyLock::new(|| regex(r"[0-9][eE][+-]?[0-9]{4}"));
pub static TEMPLATE_FIELD: LazyLock<Regex> = LazyLock::new(|| regex(r"\{\{(.+?)\}\}"));

pub fn validate(hook: &Hook, settings: &Settings) -> Result<(), SaveError> {
    let mut errors = errors_of_attributes(hook, settings);
    if let Some(url) = hook.effective_url() {
        let refusal = if hook.url_variables.is_empty() {
            UrlBlocker::for_hooks_of(hook.parent, settings).check(&url).err().map(|reason| ("url", reason))
        } else if !errors.is_empty() {
            None
        } else if url.trim_ascii() != url {
            // The validator writes the trimmed value back, and a filled-in URL cannot be written to.
            return Err(SaveError::Crash);
        } else {
            // The filled-in URL of a system hook is held to the setting for project hooks.
            UrlBlocker::new(settings).check(&url).err().map(|reason| ("interpolated_url", reason))
        };
        if let Some((attribute, reason)) = refusal {
            errors.entry(attribute).or_default().push(format!("is blocked: {reason}"));
        }
    }
    if errors.is_empty() { Ok(()) } else { Err(SaveError::Invalid(errors)) }
}

fn errors_of_attributes(hook: &Hook, settings: &Settings) -> Errors {
    // 18.9 lacks some checks of headers and templates. Which later release brought them is not known.
    let is_strict = settings.version >= (19, 0);
    let mut errors = Errors::new();
    let mut refuse = |wrong: bool, attribute, text: &str| {
        if wrong {
            errors.entry(attribute).or_default().push(text.to_owned());
        }
    };
    let token = hook.token.as_deref().unwrap_or_default();
    let template = hook.text("custom_webhook_template");
    for (attribute, value, limit) in [
        ("url", hook.url.as_str(), 8192),
        ("token", token, 8192),
        ("name", hook.text("name"), 255),
        ("description", hook.text("description"), 2048),
        ("custom_webhook_template", template, 4096),
    ] {
        refuse(value.chars().count() > limit, attribute, &format!("is too long (maximum is {limit} characters)"));
    }
    refuse(token.contains('\n'), "token", "is invalid");
    refuse(
        hook.signing_token.as_deref().is_some_and(|token| signing_key(token).is_none()),
        "signing_token",
        "is invalid",
    );
    refuse(!fits(&hook.url_variables), "url_variables", "must be a valid json schema");
    let bad_header = |(key, value): (&String, &String)| {
        BAD_HEADER_VALUE.is_match(value) || is_strict && (key.len() > 255 || value.contains(['\r', '\n']))
    };
    let bad_headers = !fits(&hook.custom_headers) || hook.custom_headers.iter().any(bad_header);
    refuse(bad_headers, "custom_headers", "must be a valid json schema");
    if is_strict {
        refuse(
            HUGE_EXPONENT.is_match(template),
            "custom_webhook_template",
            "contains a numeric value that is too large",
        );
        refuse(!template_parses(template), "custom_webhook_template", "exceeds allowed JSON complexity limits");
    }
    let filter = hook.text("push_events_branch_filter");
    let bad_filter = match hook.text("branch_filter_strategy") {
        "regex" => Regex::new(filter).is_err(),
        _ => filter.len() > 4000 || BAD_REF.is_match(filter),
    };
    refuse(bad_filter, "push_events_branch_filter", "is not a valid branch name");
    refuse(hook.effective_url().is_none(), "url", "Invalid URL template. Missing keys");
    errors
}

pub fn signing_key(token: &str) -> Option<Vec<u8>> {
    BASE64_STANDARD.decode(token.strip_prefix("whsec_")?).ok().filter(|key| key.len() == 32)
}

fn fits(pairs: &Pairs) -> bool {
    pairs.len() <= 20
        && pairs.iter().all(|(key, value)| WHOLE_KEY.is_match(key) && (1..=2048).contains(&value.chars().count()))
}

fn template_parses(template: &str) -> bool {
    let parsed = serde_json::from_str(&TEMPLATE_FIELD.replace_all(template, "0"));
    template.trim().is_empty() || parsed.is_ok_and(|value| within_json_limits(&value))
}

pub fn within_json_limits(value: &Value) -> bool {
    /// The number of elements, unless a limit on depth or width is passed.
    fn elements(value: &Value, depth: usize) -> Option<usize> {
        let children: Vec<_> = match value {
            Value::Array(items) => items.iter().collect(),
            Value::Object(fields) => fields.values().collect(),
            _ => return Some(1),
        };
        let below: Option<usize> = children.iter().map(|child| elements(child, depth + 1)).sum();
        below.filter(|_| depth < 32 && children.len() <= 100).map(|below| below + 1)
    }
    elements(value, 0).is_some_and(|count| count <= 500)
}
