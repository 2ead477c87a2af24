//! Recognises why GitLab got no answer from a receiver, from the message of a failed test or resend.

/// A `DeliveryError` is a cause of what GitLab's delivery log calls an internal error.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DeliveryError {
    /// GitLab saves a URL with a more lenient parser than it delivers with. Its message quotes the URL with the
    /// variables filled in, and so must never be shown.
    UnparsableUrl,
    NotConnected,
    Timeout,
}

impl DeliveryError {
    /// Recognises one of Ruby's messages, which GitLab passes on untranslated.
    pub fn of(message: &str) -> Option<Self> {
        let starts_with = |prefixes: &[&str]| prefixes.iter().any(|prefix| message.starts_with(prefix));
        if starts_with(&["bad URI", "URI must be ascii only", "bad component"]) {
            Some(Self::UnparsableUrl)
        } else if starts_with(&["Failed to open TCP connection"]) {
            Some(Self::NotConnected)
        } else if starts_with(&["Net::ReadTimeout", "Net::WriteTimeout", "Request timed out", "execution expired"]) {
            Some(Self::Timeout)
        } else {
            None
        }
    }
}
