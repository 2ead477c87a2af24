//! What can go wrong with a call, told apart by status and body.

use std::time::Duration;

use reqwest::StatusCode;
use serde_json::Value;

use super::transport::NoReply;
use super::{Redactor, Scope};

/// Text in these is free of known secrets and of control characters.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("GitLab does not accept the token ({0})")]
    Unauthorized(String),
    #[error("GitLab forbids this to the token ({0})")]
    Forbidden(String),
    /// Deleted, or only invisible to this token: GitLab answers both alike.
    #[error("GitLab shows the token no such {0}")]
    ParentNotFound(Scope),
    /// The only answer that proves a hook gone.
    #[error("GitLab has no such hook or delivery")]
    RecordNotFound,
    #[error("the hook has no such key")]
    KeyNotFound,
    #[error("this GitLab has no such endpoint")]
    NoRoute,
    #[error("the project has moved")]
    Moved { id: u64 },
    #[error("GitLab refused the request ({0})")]
    Rejected(String),
    #[error("GitLab's rate limit is reached")]
    RateLimited { retry_after: Duration },
    /// The request had no effect.
    #[error("{0}")]
    Unreachable(String),
    /// The request may have taken effect, or may yet.
    #[error("{0}")]
    Inconclusive(String),
    /// A 503 with `Retry-After`. It may concern one project, so it pauses no other request. As inconclusive as any 5xx.
    #[error("the server answered 503 Service Unavailable")]
    Busy { retry_after: Duration },
}

impl Error {
    /// Whether the request may have taken effect, or may yet.
    pub(super) fn is_inconclusive(&self) -> bool {
        matches!(self, Self::Inconclusive(_) | Self::Busy { .. })
    }

    pub fn retry_after(&self) -> Option<Duration> {
        match self {
            Self::RateLimited { retry_after } | Self::Busy { retry_after } => Some(*retry_after),
            _ => None,
        }
    }

    /// Reads a reply that is not the expected one. Only GitLab's own JSON is
    /// believed: a proxy's 404 says nothing about a hook.
    pub(super) fn from_reply(status: StatusCode, body: &[u8], redactor: &Redactor) -> Self {
        let body: Value = serde_json::from_slice(body).unwrap_or_default();
        let said = ["error_description", "error", "message"].iter().find_map(|field| body.get(field)).map(flatten);
        let detail = || redactor.clean(said.as_deref().unwrap_or(status.as_str()));
        match (status.as_u16(), said.as_deref()) {
            (401, _) => Self::Unauthorized(detail()),
            (403, Some(_)) => Self::Forbidden(detail()),
            (404, Some("404 Not found")) => Self::RecordNotFound,
            (404, Some("404 Project Not Found")) => Self::ParentNotFound(Scope::Project),
            (404, Some("404 Group Not Found")) => Self::ParentNotFound(Scope::Group),
            (404, Some("404 URL variable Not Found" | "404 Custom header Not Found")) => Self::KeyNotFound,
            (404, Some("404 Not Found")) if body.get("error").is_some() => Self::NoRoute,
            (400 | 422, Some(_)) => Self::Rejected(detail()),
            (300..400, _) => Self::Unreachable(format!("the server answered {status}, and redirects are not followed")),
            (400..500, _) => Self::Unreachable(format!("the server answered {status}")),
            (200..300, _) => Self::not_the_api(),
            _ => Self::Inconclusive(format!("the server answered {status}")),
        }
    }

    pub(super) fn not_the_api() -> Self {
        Self::Inconclusive("the reply is not one that GitLab's API gives".into())
    }

    pub(super) fn from_transport(why: NoReply, redactor: &Redactor) -> Self {
        match why {
            NoReply::NotConnected(cause) => Self::Unreachable(format!("cannot connect: {}", redactor.clean(&cause))),
            NoReply::Broken(cause) => Self::Inconclusive(format!("the connection broke: {}", redactor.clean(&cause))),
        }
    }
}

/// `message` is a string, or lists of strings by attribute.
fn flatten(said: &Value) -> String {
    match said {
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(flatten).collect::<Vec<_>>().join(", "),
        Value::Object(fields) => {
            fields.iter().map(|(name, value)| format!("{name} {}", flatten(value))).collect::<Vec<_>>().join("; ")
        }
        other => other.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_are_told_apart_by_their_bodies() {
        let unreachable = Error::Unreachable("the server answered 404 Not Found".into());
        for (status, body, expected) in [
            (404, r#"{"message":"404 Not found"}"#, Error::RecordNotFound),
            (404, r#"{"error":"404 Not Found"}"#, Error::NoRoute),
            (404, r#"{"message":"404 Project Not Found"}"#, Error::ParentNotFound(Scope::Project)),
            (404, r#"{"message":"404 Not Found"}"#, unreachable.clone()),
            (404, "<html>404 Not found</html>", unreachable),
            (422, r#"{"message":{"token":["is invalid"]}}"#, Error::Rejected("token is invalid".into())),
            (200, "<html>Sign in</html>", Error::not_the_api()),
        ] {
            let status = StatusCode::from_u16(status).unwrap();
            assert_eq!(Error::from_reply(status, body.as_bytes(), &Redactor::default()), expected);
        }
    }
}
