//! Loads a hook's custom payload template, which is inline in the spec or comes from a Secret or a ConfigMap, and keeps
//! a secret template out of messages. The functions here do no I/O.

use std::sync::LazyLock;

use regex::Regex;
use secrecy::{ExposeSecret, SecretString};

use super::field::Field;
use super::{Reason, SyncError};
use crate::api::{HookSettings, ValueRef};
use crate::gitlab::Redactor;

const MAX_CHARACTERS: usize = 4096;

/// This pattern captures each word of a JSON template that is long enough to be a credential. Its first two
/// alternatives consume `{{field}}` placeholders and the names of JSON fields, so that those are not captured.
static POSSIBLE_CREDENTIAL: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r#"\{\{.*?\}\}|"[^"]*"\s*:|([\w+/=.-]{12,})"#).expect("a valid regex"));

/// `TemplateInfo` says whether a hook's payload template is a secret, and whether it could be loaded.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TemplateInfo {
    /// A payload template from a Secret is never printed. GitLab does show it, so it is compared like any other text.
    pub is_secret: bool,
    /// A template is unknown if the Secret or ConfigMap that holds it is not available.
    pub is_known: bool,
}

pub struct ResolvedTemplate {
    /// The text is empty if the spec has no payload template, or if the template could not be loaded.
    pub text: String,
    pub info: TemplateInfo,
}

/// Loads the spec's payload template, and adds its credentials to `redactor`, or all of it if it comes from a Secret.
/// Fails if a template from a Secret or a ConfigMap is blank or too long.
pub fn resolve(
    spec: &HookSettings,
    lookup: impl Fn(ValueRef) -> Option<SecretString>,
    redactor: &mut Redactor,
) -> Result<ResolvedTemplate, SyncError> {
    let Some(source) = spec.custom_webhook_template_from.as_ref().map(|source| source.reference()) else {
        let text = spec.custom_webhook_template.clone().unwrap_or_default();
        redactor.add_credentials_in_field(&text);
        return Ok(ResolvedTemplate { text, info: TemplateInfo { is_secret: false, is_known: true } });
    };
    let is_secret = matches!(source, ValueRef::Secret(_));
    let Some(text) = lookup(source) else {
        return Ok(ResolvedTemplate { text: String::new(), info: TemplateInfo { is_secret, is_known: false } });
    };
    let text = text.expose_secret().trim_end_matches(['\r', '\n']);
    if text.trim().is_empty() || text.chars().count() > MAX_CHARACTERS {
        let message = format!("{} ({source}) must be 1 to {MAX_CHARACTERS} characters long", Field::Template);
        return Err(Reason::InvalidSpec.because(message));
    }
    redactor.add_credentials_in_field(text);
    if is_secret {
        hide(text, redactor);
    }
    Ok(ResolvedTemplate { text: text.into(), info: TemplateInfo { is_secret, is_known: true } })
}

/// Adds a secret template to `redactor`. Each word of it that could be a credential is added too, because a message
/// from GitLab or the receiver may echo only a part of the template.
pub fn hide(template: &str, redactor: &mut Redactor) {
    redactor.add_unless_short(template);
    for word in POSSIBLE_CREDENTIAL.captures_iter(template).filter_map(|found| found.get(1)) {
        redactor.add(word.as_str().into());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_in_a_template_is_redacted_and_field_names_are_not() {
        let mut redactor = Redactor::default();
        hide(r#"{"routing_key_name": "key is not-for-others", "text": "{{project.namespace}}"}"#, &mut redactor);
        let shown = redactor.hide_known("routing_key_name not-for-others project.namespace");
        assert_eq!(shown, "routing_key_name [redacted] project.namespace");
    }
}
