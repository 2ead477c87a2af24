//! What can go wrong with a call, told apart by status and body.

use std::time::Duration;

use reqwest::StatusCode;
use serde::Deserialize;
use serde_json::Value;

use super::transport::TransportError;
use super::{HookScope, Redactor};

/// Text in these is free of known secrets and of control characters.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum GitLabError {
    #[error("GitLab does not accept the token ({0})")]
    Unauthorized(String),
    #[error("GitLab forbids this to the token ({0})")]
    Forbidden(String),
    /// The same, for a system hook.
    #[error("GitLab forbids system hooks to the token ({0})")]
    NotAdministrator(String),
    /// GitLab's text ends with the permission that is missing.
    #[error("GitLab forbids this without a fine-grained permission ({0})")]
    NotGranted(String),
    /// Deleted, or only invisible to this token: GitLab answers both alike.
    #[error("GitLab shows the token no such {0}")]
    ParentNotFound(HookScope),
    #[error("GitLab shows the token no such user")]
    UserNotFound,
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
    /// A refusal in a form that is not GitLab's. The request had no effect.
    #[error("the server answered {0}, and not as GitLab does, so a gateway or proxy is in the way")]
    Intercepted(StatusCode),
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

/// GitLab's errors have no other fields, where a gateway's often have a code or a request ID.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct ErrorBody {
    message: Option<Value>,
    error: Option<Value>,
    error_description: Option<Value>,
    #[serde(rename = "scope")]
    _scope: Option<Value>,
}

impl GitLabError {
    /// Whether the request may have taken effect, or may yet.
    pub fn is_inconclusive(&self) -> bool {
        matches!(self, Self::Inconclusive(_) | Self::Busy { .. })
    }

    pub fn retry_after(&self) -> Option<Duration> {
        match self {
            Self::RateLimited { retry_after } | Self::Busy { retry_after } => Some(*retry_after),
            _ => None,
        }
    }

    /// Reads a reply that is not the expected one, by its form. `scope` is what the request was about.
    ///
    /// Only GitLab's own forms are believed: a gateway's 404 says nothing about a hook, nor its 401 about the token.
    /// The texts that are matched are those that GitLab never translates.
    pub(super) fn from_reply(status: StatusCode, body: &[u8], scope: Option<HookScope>, redactor: &Redactor) -> Self {
        let object = serde_json::from_slice::<Value>(body).ok().filter(Value::is_object);
        let body = object.and_then(|object| ErrorBody::deserialize(object).ok()).unwrap_or_default();
        let explanation =
            [&body.error_description, &body.error, &body.message].into_iter().flatten().next().map(flatten);
        let detail = || redactor.clean(explanation.as_deref().unwrap_or_default());
        let [message, error] = [&body.message, &body.error].map(|field| field.as_ref().and_then(Value::as_str));
        let parent = scope.filter(|scope| *scope != HookScope::Instance);
        let forbidden = if scope == Some(HookScope::Instance) { Self::NotAdministrator } else { Self::Forbidden };
        match (status.as_u16(), message, error) {
            (401, Some(text), None) if text.starts_with("401 Unauthorized") => Self::Unauthorized(detail()),
            (401, None, Some("invalid_token" | "dpop_error")) => Self::Unauthorized(detail()),
            (403, Some(text), None) if text.starts_with("403 Forbidden") => forbidden(detail()),
            (403, None, Some("insufficient_scope")) => forbidden(detail()),
            (403, None, Some("insufficient_granular_scope")) => Self::NotGranted(detail()),
            (404, Some("404 Not found"), None) => Self::RecordNotFound,
            (404, Some("404 Project Not Found"), None) => Self::ParentNotFound(HookScope::Project),
            (404, Some("404 Group Not Found"), None) => Self::ParentNotFound(HookScope::Group),
            (404, Some("404 User Not Found"), None) => Self::UserNotFound,
            // What a fine-grained token gets for either.
            (404, Some("404 Not Found"), None) if let Some(scope) = parent => Self::ParentNotFound(scope),
            (404, Some("404 URL variable Not Found" | "404 Custom header Not Found"), None) => Self::KeyNotFound,
            (404, None, Some("404 Not Found")) => Self::NoRoute,
            (400 | 422, ..) if body.message.is_some() != body.error.is_some() => Self::Rejected(detail()),
            (300..400, ..) => {
                Self::Unreachable(format!("the server answered {status}, and redirects are not followed"))
            }
            (400..500, ..) => Self::Intercepted(status),
            (200..300, ..) => Self::unexpected_reply(),
            _ => Self::Inconclusive(format!("the server answered {status}")),
        }
    }

    pub(super) fn unexpected_reply() -> Self {
        Self::Inconclusive("the reply is not one that GitLab's API gives".into())
    }

    pub(super) fn endless_list(max_pages: usize) -> Self {
        Self::Unreachable(format!("the list does not end within {max_pages} pages"))
    }

    pub(super) fn from_transport(error: TransportError, redactor: &Redactor) -> Self {
        match error {
            TransportError::NotConnected(cause) => {
                Self::Unreachable(format!("cannot connect: {}", redactor.clean(&cause)))
            }
            TransportError::Broken(cause) => {
                Self::Inconclusive(format!("the connection broke: {}", redactor.clean(&cause)))
            }
        }
    }
}

/// `message` is a string, or lists of strings by attribute.
fn flatten(explanation: &Value) -> String {
    match explanation {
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
        let [intercepted_401, intercepted_403, intercepted_404] =
            [401, 403, 404].map(|status| GitLabError::Intercepted(status.try_into().unwrap()));
        for (status, body, expected) in [
            (404, r#"{"message":"404 Not found"}"#, GitLabError::RecordNotFound),
            (404, r#"{"error":"404 Not Found"}"#, GitLabError::NoRoute),
            (404, r#"{"message":"404 Project Not Found"}"#, GitLabError::ParentNotFound(HookScope::Project)),
            (404, r#"{"message":"404 Not Found"}"#, GitLabError::ParentNotFound(HookScope::Group)),
            (404, r#"{"error":"404 Not found"}"#, intercepted_404.clone()),
            (404, r#"{"message":"404 Not found","request_id":"7"}"#, intercepted_404.clone()),
            (404, r#"["404 Not found",null,null,null]"#, intercepted_404.clone()),
            (404, "<html>404 Not found</html>", intercepted_404),
            (401, r#"{"message":"401 Unauthorized"}"#, GitLabError::Unauthorized("401 Unauthorized".into())),
            (
                401,
                r#"{"error":"invalid_token","error_description":"expired"}"#,
                GitLabError::Unauthorized("expired".into()),
            ),
            (401, r#"{"message":"Unauthorized"}"#, intercepted_401.clone()),
            (401, "401 Unauthorized", intercepted_401),
            (
                403,
                r#"{"error":"insufficient_scope","scope":"api"}"#,
                GitLabError::Forbidden("insufficient_scope".into()),
            ),
            (
                403,
                r#"{"error":"insufficient_granular_scope","error_description":"no"}"#,
                GitLabError::NotGranted("no".into()),
            ),
            (403, r#"{"message":"Forbidden"}"#, intercepted_403),
            (422, r#"{"message":{"token":["is invalid"]}}"#, GitLabError::Rejected("token is invalid".into())),
            (200, "<html>Sign in</html>", GitLabError::unexpected_reply()),
        ] {
            let status = StatusCode::from_u16(status).unwrap();
            assert_eq!(
                GitLabError::from_reply(status, body.as_bytes(), Some(HookScope::Group), &Redactor::default()),
                expected
            );
        }
    }
}
