//! This file lists the kinds of glhook's custom resources as one enum, for code that handles several of them.

use strum::{Display, EnumIter, EnumString, IntoStaticStr};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Display, EnumIter, EnumString, IntoStaticStr)]
pub enum Kind {
    GitLabConnection,
    ClusterGitLabConnection,
    ProjectWebhook,
    GroupWebhook,
    ProjectWebhookSet,
    SystemWebhook,
}

impl Kind {
    pub fn is_connection(self) -> bool {
        matches!(self, Self::GitLabConnection | Self::ClusterGitLabConnection)
    }
}
