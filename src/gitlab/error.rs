//! The errors of calls to GitLab, and how the status and body of a reply are turned into one of them.

use std::time::Duration;

use reqwest::StatusCode;
use serde::Deserialize;
use serde_json::Value;

use super::tls::TlsError;
use super::transport::TransportError;
use super::{HookScope, Redactor};

/// GitLab's maintenance mode always asks for this wait, however long it will last.
const MAINTENANCE_RETRY_AFTER: Duration = Duration::from_secs(900);

/// A `GitLabError` is the reason why a call to GitLab failed. Known secrets and control characters have been removed
/// from all text in it, so it is safe to show and to log.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum GitLabError {
    #[error("GitLab does not accept the token ({0})")]
    Unauthorized(String),
    #[error("the token is not allowed to do this in GitLab ({0})")]
    Forbidden(String),
    /// GitLab refuses every request by the token's user, whatever the scope and role.
    #[error("GitLab has shut out the token's user ({said})")]
    AccountUnusable { state: AccountState, said: String },
    /// GitLab refused access to system hooks, which only an administrator may manage.
    #[error("the token is not allowed to manage GitLab's system hooks ({0})")]
    NotAdministrator(String),
    /// The group, or one above it, is archived. Its hooks can be read, but not even an administrator may write them.
    #[error("the group, or one above it, is archived, so GitLab lets nobody change or test its hooks")]
    GroupArchived,
    /// GitLab refused a write to a group that is marked for deletion. Releases after 18.9 refuse that to every role.
    #[error("the group is marked for deletion, and GitLab refuses to change or test its hooks")]
    GroupMarkedForDeletion,
    /// A fine-grained token lacks a permission. GitLab's text ends with the name of that permission.
    #[error("the token lacks a fine-grained permission in GitLab ({0})")]
    NotGranted(String),
    /// The project or group was deleted, or is only invisible to this token. GitLab's reply is the same for both.
    #[error("GitLab shows the token no such {0}")]
    ParentNotFound(HookScope),
    #[error("GitLab shows the token no such user")]
    UserNotFound,
    /// The hook or delivery does not exist. No other error proves that a hook is gone.
    #[error("GitLab has no such hook or delivery")]
    RecordNotFound,
    /// The hook has no custom header or URL variable with the requested name.
    #[error("the hook has no such key")]
    KeyNotFound,
    #[error("this GitLab has no such endpoint")]
    NoRoute,
    #[error("the project has moved")]
    Moved { id: u64 },
    #[error("GitLab refused the request ({0})")]
    Rejected(String),
    /// GitLab refused the request for a reason that is neither the token nor a value in the request, such as a lock or
    /// a project that has just moved.
    #[error("GitLab cannot take the request now ({0})")]
    Declined(String),
    /// GitLab takes no writes, because it is in maintenance mode or is a Geo secondary. The request had no effect.
    #[error("GitLab is read-only ({0})")]
    ReadOnly(String),
    #[error("GitLab's rate limit is reached")]
    RateLimited { retry_after: Duration },
    /// The request was not sent, because few requests are left in GitLab's rate limit and it is not this one's turn.
    #[error("GitLab's rate limit is nearly reached, so the remaining requests are spread out")]
    Rationed { retry_after: Duration },
    /// The request was refused with a body that GitLab never sends, so the refusal came from a gateway or proxy in
    /// front of GitLab. The request had no effect.
    #[error("the server answered {0}, and not as GitLab does, so a gateway or proxy is in the way")]
    Intercepted(StatusCode),
    /// The call failed in a way that cannot have changed anything in GitLab, such as a failure to connect.
    #[error("{0}")]
    Unreachable(String),
    #[error("cannot connect: {0}")]
    Tls(TlsError),
    /// The call got no clear answer, so the request may have taken effect, or may still take effect later.
    #[error("{0}")]
    Inconclusive(String),
    /// The whole reply did not arrive in time. The request may have taken effect, or may still take effect later.
    #[error("no reply in time")]
    TimedOut,
    /// The reply, or the list that it is a page of, is larger than glhook reads. The request may have taken effect.
    #[error("{0}")]
    TooLarge(String),
    /// The server answered 503, and `answer` has that status with any explanation. A `Retry-After` may concern only one
    /// project, so other requests are not paused. As with any 5xx reply, the request may have taken effect.
    #[error("the server answered {answer}")]
    Busy { answer: String, retry_after: Option<Duration> },
}

/// An `AccountState` is a state of a user's account in which GitLab refuses all of that user's requests.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AccountState {
    Blocked,
    PendingApproval,
    Deactivated,
    TermsNotAccepted,
    EmailNotConfirmed,
    PasswordExpired,
}

impl AccountState {
    /// Returns the state that the message of a 403 names, if it names one. GitLab never translates these messages.
    fn named_in(message: &str) -> Option<Self> {
        let reason = message.strip_prefix("403 Forbidden - ")?;
        let phrases = [
            ("account has been blocked", Self::Blocked),
            ("account is pending approval", Self::PendingApproval),
            ("account has been deactivated", Self::Deactivated),
            ("must accept the Terms of Service", Self::TermsNotAccepted),
            ("email address is not confirmed", Self::EmailNotConfirmed),
            ("password expired", Self::PasswordExpired),
        ];
        phrases.into_iter().find(|(phrase, _)| reason.contains(phrase)).map(|(_, state)| state)
    }
}

/// An `ErrorBody` is the JSON body of an error from GitLab. Unknown fields are refused because GitLab's errors have no
/// others, whereas a gateway's errors often have a code or a request ID.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct ErrorBody {
    message: Option<Value>,
    error: Option<Value>,
    error_description: Option<Value>,
    #[serde(rename = "scope")]
    _scope: Option<Value>,
}

impl ErrorBody {
    /// Parses the body of an error reply. A body that is not in GitLab's form is read as having no fields.
    fn parse(body: &[u8]) -> Self {
        match serde_json::from_slice::<Value>(body) {
            Ok(object) if object.is_object() => Self::deserialize(object).unwrap_or_default(),
            _ => Self::default(),
        }
    }

    /// Returns the most detailed text about the error in the body of GitLab's reply.
    fn explanation(&self) -> Option<String> {
        let field = self.error_description.as_ref().or(self.error.as_ref()).or(self.message.as_ref())?;
        Some(flatten(field))
    }
}

impl GitLabError {
    /// Returns whether the failed request may have taken effect all the same, or may still take effect later.
    pub fn is_inconclusive(&self) -> bool {
        matches!(self, Self::Inconclusive(_) | Self::TimedOut | Self::TooLarge(_) | Self::Busy { .. })
    }

    /// Returns whether GitLab does not show the project or group to this token, which is also so if it does not exist.
    pub fn is_hidden_from_token(&self) -> bool {
        matches!(self, Self::ParentNotFound(_) | Self::Forbidden(_) | Self::NotGranted(_))
    }

    /// Returns whether GitLab refused the hook's URL. It words that in one way for a hook without URL variables, and in
    /// another for a hook with them. Neither text is translated.
    pub fn is_url_refused(&self) -> bool {
        let Self::Rejected(said) = self else { return false };
        said.contains("Invalid url given") || said.to_lowercase().replace('_', " ").contains("interpolated url")
    }

    pub fn retry_after(&self) -> Option<Duration> {
        match self {
            Self::RateLimited { retry_after } | Self::Rationed { retry_after } => Some(*retry_after),
            Self::Busy { retry_after, .. } => *retry_after,
            _ => None,
        }
    }

    /// Classifies a reply that does not have the expected status. `scope` says whether the request was about a project,
    /// a group or system hooks.
    ///
    /// A status is trusted only if the body has one of GitLab's own forms, because a gateway's 404 says nothing about a
    /// hook, and a gateway's 401 says nothing about the token. Only texts that GitLab never translates are matched.
    pub(super) fn from_reply(status: StatusCode, body: &[u8], scope: Option<HookScope>, redactor: &Redactor) -> Self {
        let body = ErrorBody::parse(body);
        let explanation = body.explanation();
        let detail = || redactor.clean(explanation.as_deref().unwrap_or_default());
        let message = body.message.as_ref().and_then(Value::as_str);
        let error = body.error.as_ref().and_then(Value::as_str);
        let parent = scope.filter(|scope| *scope != HookScope::Instance);
        let forbidden = if scope == Some(HookScope::Instance) { Self::NotAdministrator } else { Self::Forbidden };
        match (status.as_u16(), message, error) {
            (401, Some(text), None) if text.starts_with("401 Unauthorized") => Self::Unauthorized(detail()),
            (401, None, Some("invalid_token" | "dpop_error")) => Self::Unauthorized(detail()),
            (403, Some(text), None) if is_about_read_only(text) => Self::ReadOnly(detail()),
            (403, Some(text), None) if let Some(state) = AccountState::named_in(text) => {
                Self::AccountUnusable { state, said: detail() }
            }
            (403, Some(text), None) if text.starts_with("403 Forbidden") => forbidden(detail()),
            (403, None, Some("insufficient_scope")) => forbidden(detail()),
            (403, None, Some("insufficient_granular_scope")) => Self::NotGranted(detail()),
            (404, Some("404 Not found"), None) => Self::RecordNotFound,
            (404, Some("404 Project Not Found"), None) => Self::ParentNotFound(HookScope::Project),
            (404, Some("404 Group Not Found"), None) => Self::ParentNotFound(HookScope::Group),
            (404, Some("404 User Not Found"), None) => Self::UserNotFound,
            // With a fine-grained token, GitLab's 404 does not say whether it is a project or a group that is missing.
            (404, Some("404 Not Found"), None) if let Some(scope) = parent => Self::ParentNotFound(scope),
            (404, Some("404 URL variable Not Found" | "404 Custom header Not Found"), None) => Self::KeyNotFound,
            (404, None, Some("404 Not Found")) => Self::NoRoute,
            (400 | 422, ..) if body.message.is_some() != body.error.is_some() => Self::Rejected(detail()),
            (405, Some("Non GET methods are not allowed for moved projects"), None) => Self::Declined(detail()),
            // GitLab starts its other refusals with their status, and a gateway that answers in JSON does not.
            (405..500, Some(text), None) if text.starts_with(status.as_str()) => Self::Declined(detail()),
            (300..400, ..) => {
                Self::Unreachable(format!("the server answered {status}, and redirects are not followed"))
            }
            (400..500, ..) => Self::Intercepted(status),
            (200..300, ..) => Self::unexpected_reply(),
            _ => Self::Inconclusive(format!("the server answered {status}")),
        }
    }

    /// Returns the error for a 503 with this body. `retry_after` is the wait that the reply asks for.
    pub(super) fn from_503(body: &[u8], retry_after: Option<Duration>, redactor: &Redactor) -> Self {
        let status = StatusCode::SERVICE_UNAVAILABLE.to_string();
        let answer = match ErrorBody::parse(body).explanation() {
            // An administrator words the message of maintenance mode, so the wait may be all that identifies it.
            Some(text) if text.starts_with("GitLab Maintenance") || retry_after == Some(MAINTENANCE_RETRY_AFTER) => {
                return Self::ReadOnly(redactor.clean(&text));
            }
            Some(text) if text != status => format!("{status} ({})", redactor.clean(&text)),
            _ => status,
        };
        Self::Busy { answer, retry_after }
    }

    pub(super) fn unexpected_reply() -> Self {
        Self::Inconclusive("the reply is not one that GitLab's API gives".into())
    }

    pub(super) fn endless_list(max_pages: usize) -> Self {
        Self::Unreachable(format!("the list does not end within {max_pages} pages"))
    }

    /// Returns the error for a list with a page that has nothing new, and that says that another follows.
    pub fn repeating_list() -> Self {
        Self::Unreachable("the list repeats itself, as when a cache ignores the query".into())
    }

    pub(super) fn from_transport(error: TransportError, redactor: &Redactor) -> Self {
        match error {
            TransportError::NotConnected(cause) => {
                Self::Unreachable(format!("cannot connect: {}", redactor.clean(&cause)))
            }
            TransportError::Tls(error) => Self::Tls(TlsError { problem: redactor.clean(&error.problem), ..error }),
            TransportError::Broken(cause) => {
                Self::Inconclusive(format!("the connection broke: {}", redactor.clean(&cause)))
            }
        }
    }
}

/// Returns whether the message of a 403 says that the instance, or an organization on it, takes no writes.
fn is_about_read_only(message: &str) -> bool {
    let reason = message.strip_prefix("403 Forbidden - ").unwrap_or_default().to_lowercase();
    message.contains("on a read-only instance") || reason.contains("maintenance") || reason.contains("read-only")
}

/// Turns a field of an error body into one line of text. GitLab sends either a string, or a list of strings for each
/// invalid attribute.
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
