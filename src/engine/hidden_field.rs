//! Names the fields of a hook whose values GitLab never shows again, and validates the values that go in them.

use std::fmt;

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::gitlab::KeyKind;

/// A `HiddenField` is a field of a hook that can be written to GitLab but never read back.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum HiddenField {
    Token,
    SigningToken,
    /// A keyed field is one custom header or one URL variable, with its name.
    Keyed(KeyKind, String),
}

impl HiddenField {
    /// Returns the field of the URL variable `name`.
    pub fn variable(name: &str) -> Self {
        Self::Keyed(KeyKind::UrlVariables, name.into())
    }

    /// Returns the letter for this kind of field: token, signing token, header or URL variable. In a hook's
    /// description, the letter goes before the digest of the field's value.
    pub fn letter(&self) -> &'static str {
        match self {
            Self::Token => "t",
            Self::SigningToken => "s",
            Self::Keyed(KeyKind::CustomHeaders, _) => "h",
            Self::Keyed(KeyKind::UrlVariables, _) => "v",
        }
    }

    /// Returns the name of the header or URL variable, or `None` for a token.
    pub fn key(&self) -> Option<&str> {
        if let Self::Keyed(_, key) = self { Some(key) } else { None }
    }

    /// Returns why GitLab would refuse `value` in this field, or `None` if it would accept it. Values are checked
    /// before they are sent, because GitLab's own error would not say which value it means.
    pub fn validation_error(&self, value: &str) -> Option<&'static str> {
        let length = value.chars().count();
        let escaped_line_breaks = ["%0A", "%0D", "%0a", "%0d", "%5Cn", "%5Cr", "%5cn", "%5cr", r"\n", r"\r"];
        match self {
            _ if value.trim().is_empty() => Some("is empty"),
            _ if value.contains(['\n', '\r']) => Some("has a line break inside it"),
            Self::Token if length > 8192 => Some("is over 8192 characters"),
            Self::Keyed(..) if length > 2048 => Some("is over 2048 characters"),
            Self::Keyed(KeyKind::CustomHeaders, _) if value.trim_ascii() != value => {
                Some("starts or ends with whitespace")
            }
            Self::Keyed(KeyKind::CustomHeaders, _) if escaped_line_breaks.iter().any(|text| value.contains(text)) => {
                Some(r"holds %0A, %0D, %5Cn, %5Cr, \n or \r, which GitLab refuses in a header")
            }
            Self::SigningToken => {
                let key = value.strip_prefix("whsec_").and_then(|key| BASE64_STANDARD.decode(key).ok());
                key.is_none_or(|key| key.len() != 32)
                    .then_some("is not whsec_ and 32 bytes in base64, as from: echo whsec_$(openssl rand -base64 32)")
            }
            _ => None,
        }
    }
}

/// A token, header or URL variable is displayed as its path in the spec, such as `customHeaders[X-Team]`.
impl fmt::Display for HiddenField {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Token => f.write_str("token"),
            Self::SigningToken => f.write_str("signingToken"),
            Self::Keyed(KeyKind::CustomHeaders, key) => write!(f, "customHeaders[{key}]"),
            Self::Keyed(KeyKind::UrlVariables, key) => write!(f, "urlVariables[{key}]"),
        }
    }
}
