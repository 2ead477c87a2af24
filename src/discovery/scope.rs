//! The group or user that a ProjectWebhookSet takes its projects from.

use crate::gitlab::{Group, Project};

/// A `ResolvedScope` says where a Set takes its projects from: a group that has been looked up in GitLab, a user, or
/// all that the API token can manage. It is made from the spec's [`ProjectScope`](crate::api::ProjectScope).
#[derive(Debug, PartialEq)]
pub enum ResolvedScope {
    Group(Group),
    /// The string is the user's name or numeric ID, as the spec gives it. Listing the user's projects replaces an ID
    /// with the name, because the projects' paths start with the name.
    User(String),
    All,
}

impl ResolvedScope {
    /// Tells whether the project's path is below the Set's group or user, if the Set names one. A project in a subgroup
    /// counts only with `subgroups`.
    pub fn contains(&self, project: &Project, subgroups: bool) -> bool {
        match self {
            Self::Group(group) => project.path_below(&group.path).is_some_and(|rest| subgroups || !rest.contains('/')),
            Self::User(name) => project.path_below(name).is_some(),
            Self::All => true,
        }
    }
}
