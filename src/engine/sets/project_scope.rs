//! Looks up the group or user that a ProjectWebhookSet takes its projects from, and lists those projects in GitLab.

use crate::api::ProjectScope;
use crate::gitlab::{AncestorCache, Client, GitLabError, Group, Project};

/// A `ResolvedScope` says where a Set takes its projects from: a group that has been looked up in GitLab, a user, or
/// all that the API token can manage. It is made from the spec's [`ProjectScope`].
#[derive(Debug, PartialEq)]
pub enum ResolvedScope {
    Group(Group),
    /// The string is the user's name or numeric ID, as the spec gives it. Listing the user's projects replaces an ID
    /// with the name, because the projects' paths start with the name.
    User(String),
    All,
}

impl ResolvedScope {
    /// Resolves the group, user or whole GitLab that a Set takes its projects from. Only a group needs a request to
    /// GitLab.
    pub async fn find(client: &Client, project_scope: ProjectScope<'_>) -> Result<Self, GitLabError> {
        Ok(match project_scope {
            ProjectScope::Group(group) => Self::Group(client.group(group).await?),
            ProjectScope::User(user) => Self::User(user.to_string()),
            ProjectScope::All => Self::All,
        })
    }

    /// Lists the projects of the Set's group or user, or all that the API token can manage, before any of the Set's
    /// filters. `subgroups` includes those of a group's subgroups.
    pub async fn list(&mut self, client: &Client, subgroups: bool) -> Result<Vec<Project>, GitLabError> {
        match self {
            Self::Group(group) => client.projects_of(group, subgroups).await,
            Self::All => client.manageable_projects().await,
            Self::User(user) => {
                let projects = client.projects_of_user(user).await?;
                if let Some((name, _)) = projects.first().and_then(|project| project.path.split_once('/')) {
                    *user = name.into();
                }
                Ok(projects)
            }
        }
    }

    /// Returns a cache of the projects' parent groups that already has the group which the Set takes its projects from,
    /// if there is one. That saves looking the group up again.
    pub fn ancestors(&self) -> AncestorCache {
        if let Self::Group(group) = self { AncestorCache::with_group(group) } else { AncestorCache::default() }
    }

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
