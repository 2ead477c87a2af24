//! A hook's template, wherever it comes from. Pure.

use std::sync::LazyLock;

use regex::Regex;
use secrecy::{ExposeSecret, SecretString};

use super::field::Field;
use super::{Reason, SyncError};
use crate::api::{HookSettings, ValueRef};
use crate::gitlab::Redactor;

const MAX_CHARACTERS: usize = 4096;

/// Long enough to be a key, and no part of a name or of a `{{field}}`, which the first two alternatives take.
static WORD_IN_A_VALUE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r#"\{\{.*?\}\}|"[^"]*"\s*:|([\w+/=.-]{12,})"#).expect("a valid regex"));

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TemplateInfo {
    /// GitLab shows it all the same, so it is compared as any text is, and never printed.
    pub is_secret: bool,
    /// False if what holds it is not at hand.
    pub is_known: bool,
}

/// The text, which is empty if there is none or it is not known. `redactor` learns a secret one.
pub fn resolve(
    spec: &HookSettings,
    lookup: impl Fn(ValueRef) -> Option<SecretString>,
    redactor: &mut Redactor,
) -> Result<(String, TemplateInfo), SyncError> {
    let Some(source) = spec.custom_webhook_template_from.as_ref().map(|source| source.reference()) else {
        let inline = spec.custom_webhook_template.clone().unwrap_or_default();
        return Ok((inline, TemplateInfo { is_secret: false, is_known: true }));
    };
    let is_secret = matches!(source, ValueRef::Secret(_));
    let Some(text) = lookup(source) else { return Ok((String::new(), TemplateInfo { is_secret, is_known: false })) };
    let text = text.expose_secret().trim_end_matches(['\r', '\n']);
    if text.trim().is_empty() || text.chars().count() > MAX_CHARACTERS {
        return Err(Reason::InvalidSpec
            .because(format!("{} ({source}) must be 1 to {MAX_CHARACTERS} characters long", Field::Template)));
    }
    if is_secret {
        hide(text, redactor);
    }
    Ok((text.into(), TemplateInfo { is_secret, is_known: true }))
}

/// Also where only a part of it is echoed.
pub fn hide(template: &str, redactor: &mut Redactor) {
    redactor.add_unless_short(template);
    let words = WORD_IN_A_VALUE.captures_iter(template).filter_map(|found| found.get(1));
    words.for_each(|word| redactor.add(word.as_str().into()));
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
