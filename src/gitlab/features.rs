//! The table of which GitLab release introduced each feature that glhook uses. No other file compares against a release
//! number of its own.

use std::fmt;

/// A `Release` is a major and minor version of GitLab, such as 17.4. Patch releases add no feature that glhook uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Release {
    pub major: u32,
    pub minor: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Feature {
    /// Hooks have a description, in which glhook writes which Kubernetes object owns the hook. glhook does not work
    /// with a release that lacks this feature.
    HookDescription,
    RegexBranchFilter,
    DeliveryLog,
    Resend,
    /// The API takes the event `feature_flag`.
    FlagEvents,
    /// The API for group hooks takes the event `project`, which GitLab's own pages have offered since 17.6.
    ProjectEvents,
    /// The API for project hooks takes the event `vulnerability`.
    ProjectVulnerabilityEvents,
    /// The API for group hooks takes the event `vulnerability`.
    GroupVulnerabilityEvents,
    /// GitLab sends the event `vulnerability` without a feature flag. The Community Edition never sends it.
    VulnerabilityDeliveries,
    MilestoneEvents,
    /// The lists of all projects and of a user's can leave out those that are archived or marked for deletion.
    ActiveFilter,
    /// The list of a group's projects can do so too.
    ActiveFilterOnGroups,
    DeployTokenEvents,
    SigningToken,
    /// GitLab's API shows whether a hook has a secret token.
    TokenPresence,
    SystemHookTemplate,
    /// GitLab refuses a custom template that is not JSON. Some earlier releases do too, but it is not known which.
    TemplateValidation,
}

impl Feature {
    /// Returns the first GitLab release that has this feature.
    pub const fn since(self) -> Release {
        let (major, minor) = match self {
            Self::HookDescription => (17, 1),
            Self::RegexBranchFilter => (17, 2),
            Self::DeliveryLog => (17, 3),
            Self::Resend => (17, 4),
            Self::FlagEvents => (17, 5),
            Self::ProjectVulnerabilityEvents => (17, 7),
            Self::VulnerabilityDeliveries => (17, 11),
            Self::GroupVulnerabilityEvents | Self::ActiveFilter => (18, 0),
            Self::ProjectEvents | Self::MilestoneEvents => (18, 2),
            Self::ActiveFilterOnGroups => (18, 8),
            Self::DeployTokenEvents => (18, 10),
            Self::SigningToken | Self::TokenPresence | Self::SystemHookTemplate => (19, 0),
            Self::TemplateValidation => (19, 4),
        };
        Release { major, minor }
    }
}

impl Release {
    pub fn has(self, feature: Feature) -> bool {
        self >= feature.since()
    }
}

impl fmt::Display for Release {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.major, self.minor)
    }
}
