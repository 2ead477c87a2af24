//! Which release of GitLab brought each feature that glhook uses. No other file holds a release number.

use std::fmt;

/// A release of GitLab, such as 17.4. Patch releases add no feature that matters here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Release {
    pub major: u32,
    pub minor: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Feature {
    /// Hooks have a description, which holds the mark. glhook works with no release that lacks this.
    HookDescription,
    RegexBranchFilter,
    DeliveryLog,
    Resend,
    ProjectEvents,
    VulnerabilityEvents,
    MilestoneEvents,
    DeployTokenEvents,
    SigningToken,
    /// A hook shows whether it has a token.
    TokenPresence,
    SystemHookTemplate,
    /// GitLab refuses a template that is not JSON. Some earlier releases do too, but it is not known which.
    TemplateValidation,
}

impl Feature {
    /// Returns the first release that has this feature.
    pub const fn since(self) -> Release {
        let (major, minor) = match self {
            Self::HookDescription => (17, 1),
            Self::RegexBranchFilter => (17, 2),
            Self::DeliveryLog => (17, 3),
            Self::Resend => (17, 4),
            Self::ProjectEvents => (17, 6),
            Self::VulnerabilityEvents => (17, 7),
            Self::MilestoneEvents => (18, 2),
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
