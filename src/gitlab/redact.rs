//! Keeping secrets out of text that came from GitLab.

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use secrecy::{ExposeSecret, SecretString};

use crate::{credentials, text};

/// Part of a URL or of another value that is shorter than this would blank out innocent text.
const SHORTEST_CREDENTIAL: usize = 4;

#[derive(Clone, Debug, Default)]
pub struct Redactor {
    secrets: Vec<SecretString>,
}

impl Redactor {
    pub fn add(&mut self, secret: SecretString) {
        self.secrets.push(secret);
    }

    /// For what may or may not be a secret.
    pub fn add_unless_short(&mut self, text: &str) {
        self.secrets.extend((text.len() >= SHORTEST_CREDENTIAL).then(|| text.into()));
    }

    /// So that they are hidden also where they are echoed by themselves.
    pub fn add_credentials_in(&mut self, url: &str) {
        let found = credentials::find(url).into_iter().map(|credential| &url[credential.range]);
        for credential in found.filter(|credential| credential.len() >= SHORTEST_CREDENTIAL) {
            self.add(credential.into());
            self.add(percent_encoding::percent_decode_str(credential).decode_utf8_lossy().into_owned().into());
        }
        if let Some(login) =
            url::Url::parse(url).ok().and_then(|url| Some(format!("{}:{}", url.username(), url.password()?)))
        {
            self.add(login.into());
        }
    }

    pub(super) fn extend(&mut self, other: &Self) {
        self.secrets.extend_from_slice(&other.secrets);
    }

    /// Blanks out each secret, and the credentials in any URL.
    pub fn hide(&self, text: &str) -> String {
        credentials::masked(&self.hide_known(text))
    }

    /// Blanks out each secret, in the encodings that an echo is likely to have.
    pub fn hide_known(&self, text: &str) -> String {
        let mut hidden = vec![false; text.len()];
        for secret in self.secrets.iter().map(ExposeSecret::expose_secret).filter(|secret| !secret.is_empty()) {
            let json = serde_json::Value::from(secret).to_string();
            let form: String = url::form_urlencoded::byte_serialize(secret.as_bytes()).collect();
            let base64 = BASE64_STANDARD_NO_PAD.encode(secret);
            for spelling in [secret, &json[1..json.len() - 1], &form, &form.replace('+', "%20"), &base64] {
                text.match_indices(spelling).for_each(|(start, found)| hidden[start..start + found.len()].fill(true));
            }
        }
        // Marking first and replacing afterwards leaves no part of secrets that overlap.
        let mut shown = String::new();
        for (index, character) in text.char_indices() {
            match (hidden[index], index > 0 && hidden[index - 1]) {
                (false, _) => shown.push(character),
                (true, false) => shown.push_str(credentials::REDACTED),
                (true, true) => {}
            }
        }
        shown
    }

    /// Fit for a status, a log or a terminal.
    pub(super) fn clean(&self, text: &str) -> String {
        text::clipped(&text::printable(&self.hide(text)), 300)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
