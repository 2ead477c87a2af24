//! Defines the error of a sync with GitLab. Each error has a reason, as a Kubernetes condition does, and a message that
//! tells the user how to fix it.

use std::time::Duration;

use strum::{Display, EnumIter, EnumString, IntoStaticStr};

use crate::gitlab::{AccountState, GitLabError, HookScope};

/// A `Reason` classifies an error. Its name appears in conditions, in Events and in the command line's JSON output, so
/// it must not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, EnumIter, EnumString, IntoStaticStr)]
pub enum Reason {
    SecretNotFound,
    ConfigMapNotFound,
    ReceiverNotFound,
    ReceiverNotReady,
    KindNotInstalled,
    ConnectionNotFound,
    ProjectNotFound,
    GroupNotFound,
    UserNotFound,
    Unauthorized,
    RateLimited,
    GitLabUnavailable,
    KubernetesUnavailable,
    TestPending,
    TestFailed,
    ChildrenNotReady,
    CanariesFailing,
    InvalidSpec,
    Conflict,
    NotPermitted,
    Unsupported,
    ChildrenStalled,
    TooManyRemovals,
}

impl Reason {
    /// Tells whether only a person can fix the error, so that the object gets the `Stalled` condition. Errors with
    /// other reasons may go away by themselves.
    pub fn is_stalled(self) -> bool {
        matches!(
            self,
            Self::InvalidSpec
                | Self::Conflict
                | Self::NotPermitted
                | Self::Unsupported
                | Self::ChildrenStalled
                | Self::TooManyRemovals
        )
    }

    /// Tells whether GitLab or the Kubernetes API server is down or is limiting requests, so that only waiting helps.
    pub fn is_outage(self) -> bool {
        matches!(self, Self::RateLimited | Self::GitLabUnavailable | Self::KubernetesUnavailable)
    }

    /// Tells whether the error could mean that the whole connection to GitLab is down, and not only that one object has
    /// failed.
    pub fn may_affect_whole_connection(self) -> bool {
        matches!(self, Self::RateLimited | Self::GitLabUnavailable | Self::Unauthorized)
    }

    /// Tells whether a retry in the near future is likely to fail in the same way.
    pub fn is_persistent(self) -> bool {
        self.is_stalled() || self.is_parent_missing()
    }

    /// Tells whether the project, group or user does not exist, or is hidden from the API token.
    pub fn is_parent_missing(self) -> bool {
        matches!(self, Self::ProjectNotFound | Self::GroupNotFound | Self::UserNotFound)
    }

    /// Returns an error with this reason and `message`.
    pub fn because(self, message: impl Into<String>) -> SyncError {
        SyncError { reason: self, message: message.into(), retry_after: None, kind: None }
    }
}

/// A `SyncErrorKind` picks out an error that is handled differently from the others with its [`Reason`]. It is
/// never shown.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SyncErrorKind {
    /// The group is archived or marked for deletion. Its hooks go on delivering and can be read, but not written.
    GroupReadOnly,
    /// The project or group still answers, but it or a group above it is marked for deletion.
    BeingDeleted,
    /// GitLab as a whole takes no writes, and still answers reads.
    GitLabReadOnly,
    /// GitLab refused the hook's URL. That usually lasts, but GitLab says the same when a name lookup fails.
    UrlRefused,
    /// No request was sent, because the rest of GitLab's rate limit is being spread out. Nothing has failed.
    Rationed,
}

impl SyncErrorKind {
    fn of(error: &GitLabError) -> Option<Self> {
        match error {
            GitLabError::GroupArchived | GitLabError::GroupMarkedForDeletion => Some(Self::GroupReadOnly),
            GitLabError::ReadOnly(_) => Some(Self::GitLabReadOnly),
            GitLabError::Rationed { .. } => Some(Self::Rationed),
            _ if error.is_url_refused() => Some(Self::UrlRefused),
            _ => None,
        }
    }
}

/// A `SyncError` says why an object cannot be brought in line with its spec. Its message holds no secret, and nothing
/// that changes while the cause stays the same, so that a retry does not rewrite the status.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
pub struct SyncError {
    pub reason: Reason,
    pub message: String,
    /// The delay is how long the server asked its client to wait before the next attempt, if it did.
    pub retry_after: Option<Duration>,
    pub kind: Option<SyncErrorKind>,
}

impl SyncError {
    /// Tells whether GitLab refused a write because the group, or GitLab as a whole, takes none at present.
    pub fn is_read_only(&self) -> bool {
        matches!(self.kind, Some(SyncErrorKind::GroupReadOnly | SyncErrorKind::GitLabReadOnly))
    }

    /// Returns the same error with `context`, such as the name of what failed, put before its message.
    pub fn context(self, context: impl std::fmt::Display) -> Self {
        Self { message: format!("{context}: {}", self.message), ..self }
    }
}

/// This warning is for a group hook that GitLab accepts but never fires, because the group has no Premium licence.
pub const UNLICENSED_WARNING: &str = "GitLab stores this group hook and never fires it, since the group has no Premium \
                              licence; use a ProjectWebhookSet, which works on every tier";

/// Returns the error for a test delivery that GitLab sent but could not log, because the hook's template does not yield
/// a JSON object. See [`TestOutcome::Unloggable`](crate::gitlab::TestOutcome::Unloggable).
pub fn template_not_object_error() -> SyncError {
    Reason::InvalidSpec.because(
        "customWebhookTemplate does not yield a JSON object, so GitLab sent the test but cannot log it or say how it \
         went; put the template's result inside {}",
    )
}

/// Returns the advice for a test delivery that was not sent, because GitLab had no data to make a sample of `event`
/// from.
pub fn advice_for_no_sample(event: &str) -> &'static str {
    if event == "push" { "a group needs a project with commits" } else { "test with push" }
}

impl From<GitLabError> for SyncError {
    fn from(error: GitLabError) -> Self {
        let retry_after = error.retry_after();
        let kind = SyncErrorKind::of(&error);
        let (reason, advice) = match &error {
            GitLabError::Unauthorized(_) => {
                (Reason::Unauthorized, "supply a token that is neither expired nor revoked")
            }
            // GitLab gives no reason when the scope or the role is too low, so a reason points to something else.
            GitLabError::Forbidden(said) if said.starts_with("403 Forbidden - ") => (
                Reason::Unauthorized,
                "remove the cause that GitLab names; for an IP restriction, have this address allowed",
            ),
            GitLabError::Forbidden(_) => (
                Reason::Unauthorized,
                "the token needs the scope api, and the role Maintainer on a project or Owner on a group",
            ),
            GitLabError::AccountUnusable { state, .. } => (Reason::Unauthorized, advice_for_account(*state)),
            GitLabError::NotAdministrator(_) => (
                Reason::Unauthorized,
                "use an administrator's token with the scope api, and in Admin Mode also admin_mode",
            ),
            GitLabError::GroupArchived => (Reason::Unauthorized, "unarchive the group first"),
            GitLabError::GroupMarkedForDeletion => (Reason::Unauthorized, "restore the group first"),
            GitLabError::NotGranted(_) => (Reason::Unauthorized, "use a fine-grained token that has that permission"),
            GitLabError::ParentNotFound(scope) => {
                let reason = if *scope == HookScope::Project { Reason::ProjectNotFound } else { Reason::GroupNotFound };
                let advice = "check the path or ID, and whether it or a group above it was renamed, transferred, \
                              deleted or marked for deletion; then that the token's user is a member, and that the \
                              group's IP restriction, if any, allows this address";
                (reason, advice)
            }
            GitLabError::UserNotFound => {
                (Reason::UserNotFound, "check the name or ID; for a group, use projects.group")
            }
            GitLabError::NoRoute => (
                Reason::Unsupported,
                "check its URL, version and edition; behind a proxy that decodes %2F, use numeric IDs",
            ),
            GitLabError::Rejected(_) if error.is_url_refused() => (
                Reason::InvalidSpec,
                "GitLab blocks local and private addresses by default, and can be set to take listed hosts only: use \
                 another address, or have an administrator allow the host under Settings > Network > Outbound \
                 requests; it also refuses a host whose name it cannot look up in time, which may pass",
            ),
            GitLabError::Rejected(rejection) => (Reason::InvalidSpec, advice_for_rejection(rejection)),
            GitLabError::Tls(error) => (Reason::GitLabUnavailable, error.advice),
            GitLabError::TooLarge(_) => (
                Reason::GitLabUnavailable,
                "that is more than glhook reads, so check that the URL leads to GitLab's API, and that no cache or \
                 gateway changes its replies",
            ),
            GitLabError::ReadOnly(_) => (
                Reason::GitLabUnavailable,
                "wait for its maintenance to end, or if it is a Geo secondary, use the primary's URL",
            ),
            GitLabError::Rationed { .. } => (
                Reason::RateLimited,
                "this waits for its turn; if that is frequent, lengthen interval, or have the limit raised",
            ),
            GitLabError::RateLimited { .. } => (
                Reason::RateLimited,
                "work resumes when the limit resets; if this is frequent, lower the requests per second",
            ),
            GitLabError::RecordNotFound
            | GitLabError::KeyNotFound
            | GitLabError::Moved { .. }
            | GitLabError::Declined(_) => {
                (Reason::GitLabUnavailable, "somebody may have just changed it, so try again")
            }
            GitLabError::Intercepted(_)
            | GitLabError::Unreachable(_)
            | GitLabError::Inconclusive(_)
            | GitLabError::TimedOut
            | GitLabError::Busy { .. } => {
                let advice = "if this lasts, check GitLab's URL, its CA bundle, and what any gateway or proxy needs";
                let message = format!("GitLab is unavailable: {error}; {advice}");
                return Self { reason: Reason::GitLabUnavailable, message, retry_after, kind };
            }
        };
        Self { reason, message: format!("{error}; {advice}"), retry_after, kind }
    }
}

fn advice_for_account(state: AccountState) -> &'static str {
    match state {
        AccountState::Blocked => "have an administrator unblock the user, or use another user's token",
        AccountState::PendingApproval => "have an administrator approve the user",
        AccountState::Deactivated => "have an administrator activate the token's user, or sign in as that user",
        AccountState::TermsNotAccepted => "sign in as that user, and accept the terms",
        AccountState::EmailNotConfirmed => "confirm the user's email address",
        AccountState::PasswordExpired => "sign in as that user, and set a new password",
    }
}

/// Returns advice for a write that GitLab rejected with the message `rejection`. Matching on GitLab's text is safe
/// here, because it picks only the advice. Of the texts that are matched, GitLab translates only the one about the
/// limit on hooks, and it never translates the names of fields.
fn advice_for_rejection(rejection: &str) -> &'static str {
    if rejection.contains("Maximum number of") {
        "delete another hook; even replacing a hook needs one free place, since the new one is created first"
    } else if rejection.contains("branch filter") {
        "branchFilter.pattern must be a branch name with *, or with the strategy regex an RE2 expression"
    } else if rejection.contains("Illegal key or value") {
        "check the names and values of customHeaders and urlVariables, and that GitLab still allows the URL"
    } else {
        "correct that in the spec or its Secrets; if it is about the limit on hooks, delete another hook"
    }
}

#[cfg(test)]
mod tests {
    use strum::IntoEnumIterator;

    use super::*;

    #[test]
    fn the_manual_has_every_reason_in_its_class() {
        let manual = std::fs::read_to_string(testbed::in_repo("docs/operations.md")).unwrap();
        let (reconciling, stalled) = manual.split_once("**Stalled**").unwrap();
        for reason in Reason::iter() {
            let class = if reason.is_stalled() { stalled } else { reconciling };
            assert!(class.contains(&format!("`{reason}`")), "{reason}");
        }
    }
}
