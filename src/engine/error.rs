//! Why something is not as it should be, and what cures it.

use std::time::Duration;

use strum::{Display, EnumIter, EnumString, IntoStaticStr};

use crate::gitlab::{GitLabError, HookScope};

/// The reason of a condition, an Event, and an error in JSON output.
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
    InvalidSpec,
    Conflict,
    NotPermitted,
    Unsupported,
    ChildrenStalled,
}

impl Reason {
    /// Needs a person. The others may heal by themselves.
    pub fn is_stalled(self) -> bool {
        matches!(
            self,
            Self::InvalidSpec | Self::Conflict | Self::NotPermitted | Self::Unsupported | Self::ChildrenStalled
        )
    }

    /// Somebody's server is at fault, and waiting is all there is to do.
    pub fn is_outage(self) -> bool {
        matches!(self, Self::RateLimited | Self::GitLabUnavailable | Self::KubernetesUnavailable)
    }

    /// One call fails like this when all of its connection's do.
    pub fn may_affect_whole_connection(self) -> bool {
        matches!(self, Self::RateLimited | Self::GitLabUnavailable | Self::Unauthorized)
    }

    /// Trying again soon is unlikely to change it.
    pub fn is_persistent(self) -> bool {
        self.is_stalled() || self.is_parent_missing()
    }

    /// The project, group or user is gone, or hidden from the token.
    pub fn is_parent_missing(self) -> bool {
        matches!(self, Self::ProjectNotFound | Self::GroupNotFound | Self::UserNotFound)
    }

    pub fn because(self, message: impl Into<String>) -> SyncError {
        SyncError { reason: self, message: message.into(), retry_after: None }
    }
}

/// The message holds no secret, and nothing that changes while the cause stays the same.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
pub struct SyncError {
    pub reason: Reason,
    pub message: String,
    pub retry_after: Option<Duration>,
}

impl SyncError {
    /// The same, with what it happened to before its message.
    pub fn context(self, context: impl std::fmt::Display) -> Self {
        Self { message: format!("{context}: {}", self.message), ..self }
    }
}

pub const UNLICENSED: &str = "GitLab stores this group hook and never fires it, since the group has no Premium licence; \
                              use a ProjectWebhookSet, which works on every tier";

/// For [`TestOutcome::Unloggable`](crate::gitlab::TestOutcome::Unloggable).
pub fn template_is_no_object() -> SyncError {
    Reason::InvalidSpec.because(
        "customWebhookTemplate does not yield a JSON object, so GitLab sent the test but cannot log it or say how it went; \
         put the template's result inside {}",
    )
}

/// What to do when GitLab has nothing to make a sample of this event from.
pub fn cure_for_no_sample(event: &str) -> &'static str {
    if event == "push" { "a group needs a project with commits" } else { "test with push" }
}

impl From<GitLabError> for SyncError {
    fn from(error: GitLabError) -> Self {
        let (reason, advice) = match &error {
            GitLabError::Unauthorized(_) => {
                (Reason::Unauthorized, "supply a token that is neither expired nor revoked")
            }
            GitLabError::Forbidden(_) => (
                Reason::Unauthorized,
                "it needs the scope api, and the role Maintainer on a project or Owner on a group",
            ),
            GitLabError::NotAdministrator(_) => {
                (Reason::Unauthorized, "use an administrator's with the scope api, and in Admin Mode also admin_mode")
            }
            GitLabError::NotGranted(_) => (Reason::Unauthorized, "use a fine-grained token that has it"),
            GitLabError::ParentNotFound(scope) => (
                if *scope == HookScope::Project { Reason::ProjectNotFound } else { Reason::GroupNotFound },
                "check the path or ID, and that the token's user is a member",
            ),
            GitLabError::UserNotFound => {
                (Reason::UserNotFound, "check the name or ID; for a group, use projects.group")
            }
            GitLabError::NoRoute => (
                Reason::Unsupported,
                "check its URL, version and edition; behind a proxy that decodes %2F, use numeric IDs",
            ),
            GitLabError::Rejected(rejection) => (Reason::InvalidSpec, advice_for_rejection(rejection)),
            GitLabError::RateLimited { .. } => {
                (Reason::RateLimited, "work goes on when it ends; if this is frequent, lower the requests per second")
            }
            GitLabError::RecordNotFound | GitLabError::KeyNotFound | GitLabError::Moved { .. } => {
                (Reason::GitLabUnavailable, "somebody may have just changed it, so try again")
            }
            GitLabError::Intercepted(_)
            | GitLabError::Unreachable(_)
            | GitLabError::Inconclusive(_)
            | GitLabError::Busy { .. } => {
                let advice = "if this lasts, check GitLab's URL, its CA bundle, and what any gateway or proxy needs";
                let message = format!("GitLab is unavailable: {error}; {advice}");
                return Self { reason: Reason::GitLabUnavailable, message, retry_after: error.retry_after() };
            }
        };
        Self { reason, message: format!("{error}; {advice}"), retry_after: error.retry_after() }
    }
}

/// It only picks the advice. The names of fields, and all of these texts but the limit's, are never translated.
fn advice_for_rejection(rejection: &str) -> &'static str {
    if rejection.contains("Invalid url given")
        || rejection.to_lowercase().replace('_', " ").contains("interpolated url")
    {
        "it blocks local and private addresses by default: use a public one, or have an administrator allow the host \
         under Settings > Network > Outbound requests"
    } else if rejection.contains("Maximum number of") {
        "delete a hook there; replacing a hook needs one free place"
    } else if rejection.contains("branch filter") {
        "branchFilter.pattern must be a branch name with *, or with the strategy regex an RE2 expression"
    } else if rejection.contains("Illegal key or value") {
        "check the names and values of customHeaders and urlVariables, and that GitLab still allows the URL"
    } else {
        "correct what it names in the spec or its Secrets; if that is the limit on hooks, delete one there"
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
