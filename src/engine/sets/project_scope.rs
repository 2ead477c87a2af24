//! What a Set lists its projects from.

use crate::api::ProjectScope;
use crate::gitlab::{AncestorCache, Client, GitLabError, Group, Project};

/// An [`ProjectScope`], as GitLab has it.
#[derive(Debug, PartialEq)]
pub enum ResolvedScope {
    Group(Group),
    /// By name, or by ID until a project has shown the name.
    User(String),
    All,
}

impl ResolvedScope {
    pub async fn find(client: &Client, project_scope: ProjectScope<'_>) -> Result<Self, GitLabError> {
        Ok(match project_scope {
            ProjectScope::Group(group) => Self::Group(client.group(group).await?),
            ProjectScope::User(user) => Self::User(user.to_string()),
            ProjectScope::All => Self::All,
        })
    }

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

    pub fn ancestors(&self) -> AncestorCache {
        if let Self::Group(group) = self { AncestorCache::knowing(group) } else { AncestorCache::default() }
    }

    /// By its path alone.
    pub fn holds(&self, project: &Project, subgroups: bool) -> bool {
        match self {
            Self::Group(group) => project.path_below(&group.path).is_some_and(|rest| subgroups || !rest.contains('/')),
            Self::User(name) => project.path_below(name).is_some(),
            Self::All => true,
        }
    }
}
