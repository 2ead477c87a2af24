//! Removes secrets from text that came from GitLab, which can echo a token or a URL in an error message.

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use secrecy::{ExposeSecret, SecretString};

use crate::credentials::{self, Credential};
use crate::sanitize_text;

/// A part of a URL or of another value is not treated as a secret if it is shorter than this, because hiding it would
/// also blank out harmless text.
const SHORTEST_CREDENTIAL: usize = 4;

/// A `Redactor` holds a list of secrets, and replaces them wherever they appear in a text.
#[derive(Clone, Debug, Default)]
pub struct Redactor {
    secrets: Vec<SecretString>,
    /// These credentials are plain words, as in `?token=develop`. They are hidden in what GitLab or a receiver answers,
    /// which may echo them. They are not looked for in a hook's other fields, where they are just words.
    words: Vec<SecretString>,
}

impl Redactor {
    pub fn add(&mut self, secret: SecretString) {
        self.secrets.push(secret);
    }

    /// Adds a text that may or may not be a secret to the list of those to hide, unless it is so short that hiding it
    /// would blank out harmless text.
    pub fn add_unless_short(&mut self, text: &str) {
        if text.len() >= SHORTEST_CREDENTIAL {
            self.add(text.into());
        }
    }

    /// Adds the credentials that a URL contains to the secrets to hide, so that they are also hidden where they appear
    /// without the URL.
    pub fn add_credentials_in(&mut self, url: &str) {
        self.add_found(url, credentials::find(url));
        if let Ok(url) = url::Url::parse(url)
            && let Some(password) = url.password()
        {
            self.add(format!("{}:{password}", url.username()).into());
        }
    }

    /// Adds the credentials in a hook's name, description or payload template to the secrets to hide.
    pub fn add_credentials_in_field(&mut self, text: &str) {
        self.add_found(text, credentials::find_in_text(text));
    }

    fn add_found(&mut self, text: &str, found: Vec<Credential>) {
        for credential in found.into_iter().filter(|credential| credential.range.len() >= SHORTEST_CREDENTIAL) {
            let list = if credential.is_plain_words(text) { &mut self.words } else { &mut self.secrets };
            let value = &text[credential.range];
            list.push(value.into());
            list.push(percent_encoding::percent_decode_str(value).decode_utf8_lossy().into_owned().into());
        }
    }

    pub(super) fn extend(&mut self, other: &Self) {
        self.secrets.extend_from_slice(&other.secrets);
        self.words.extend_from_slice(&other.words);
    }

    /// Returns `text` with every known secret hidden, and also the credentials in any URL that it contains.
    pub fn hide(&self, text: &str) -> String {
        credentials::masked(&self.hide_known(text))
    }

    /// Returns a field of a hook, such as its description, with the known secrets hidden, and also whatever else in it
    /// counts as a credential.
    pub fn hide_in_field(&self, text: &str) -> String {
        credentials::masked_in_text(&self.hide_unless_words(text))
    }

    /// Returns `text` with every known secret hidden.
    pub fn hide_known(&self, text: &str) -> String {
        Self::hide_each(self.secrets.iter().chain(&self.words), text)
    }

    /// Returns `text` with the known secrets hidden, other than those credentials that are plain words.
    pub fn hide_unless_words(&self, text: &str) -> String {
        Self::hide_each(self.secrets.iter(), text)
    }

    /// Hides each of `secrets` in `text`, whether it appears as it is, JSON-escaped, URL-encoded or in base64.
    fn hide_each<'a>(secrets: impl Iterator<Item = &'a SecretString>, text: &str) -> String {
        let mut hidden = vec![false; text.len()];
        for secret in secrets.map(ExposeSecret::expose_secret).filter(|secret| !secret.is_empty()) {
            let json = serde_json::Value::from(secret).to_string();
            let form: String = url::form_urlencoded::byte_serialize(secret.as_bytes()).collect();
            let base64 = BASE64_STANDARD_NO_PAD.encode(secret);
            let json_escaped = &json[1..json.len() - 1];
            let percent_encoded = form.replace('+', "%20");
            for spelling in [secret, json_escaped, &form, &percent_encoded, &base64] {
                for (start, found) in text.match_indices(spelling) {
                    hidden[start..start + found.len()].fill(true);
                }
            }
        }
        // All matches are found before any is replaced, so that no part of two overlapping secrets stays visible.
        let mut shown = String::new();
        for (index, character) in text.char_indices() {
            let follows_hidden = index > 0 && hidden[index - 1];
            if !hidden[index] {
                shown.push(character);
            } else if !follows_hidden {
                shown.push_str(credentials::REDACTED);
            }
        }
        shown
    }

    /// Makes `text` safe for a status, a log or a terminal: hides secrets, escapes control characters, and shortens it.
    pub(super) fn clean(&self, text: &str) -> String {
        sanitize_text::clipped(&sanitize_text::printable(&self.hide(text)), 300)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plain_word_from_a_url_is_hidden_in_an_answer_and_not_in_a_field() {
        let mut redactor = Redactor::default();
        redactor.add_credentials_in("https://me:sesame@ci.test/?token=develop&key=hunter2");
        assert_eq!(redactor.hide("sesame develop hunter2"), "[redacted] [redacted] [redacted]");
        assert_eq!(redactor.hide_in_field("sesame develop hunter2"), "[redacted] develop [redacted]");
    }

    #[test]
    fn secrets_are_hidden_when_encoded_or_overlapping() {
        let mut redactor = Redactor::default();
        redactor.add("one \"two\"".into());
        redactor.add("abcd".into());
        redactor.add("cdef".into());
        let text = r#"one \"two\", one%20%22two%22, YWJjZA==, abcdef"#;
        assert_eq!(redactor.hide(text), "[redacted], [redacted], [redacted]==, [redacted]");
    }
}
