//! Finds out whether a project or group is about to be deleted, by itself or with one of the groups above it.
//!
//! GitLab shows on a project that its group is archived, but not that its group is marked for deletion. So each
//! ancestor group has to be looked up.

use super::projects::groups_above;
use super::{Client, GitLabError, Group, HookScope, Project, Target};

/// A `Parent` is the project or group that a hook is on.
pub struct Parent {
    pub id: u64,
    pub path: String,
    /// This is true if the project or group, or any group above it, is marked for deletion.
    pub is_being_deleted: bool,
}

impl Client {
    /// Looks up a project or group, and the groups above it.
    pub async fn look_up(&self, target: &Target) -> Result<Parent, GitLabError> {
        if target.scope == HookScope::Group {
            let Group { id, path, is_marked_for_deletion, .. } = self.group(target.reference()).await?;
            let is_being_deleted = is_marked_for_deletion || self.is_any_marked(groups_above(&path)).await?;
            return Ok(Parent { id, path, is_being_deleted });
        }
        let project = self.project(target.reference()).await?;
        let is_being_deleted = self.is_being_deleted(&project).await?;
        Ok(Parent { id: project.id, path: project.path, is_being_deleted })
    }

    /// Returns whether the project, or any group above it, is marked for deletion.
    pub async fn is_being_deleted(&self, project: &Project) -> Result<bool, GitLabError> {
        Ok(project.is_marked_for_deletion || self.is_any_marked(project.groups_above()).await?)
    }

    async fn is_any_marked(&self, groups: Vec<String>) -> Result<bool, GitLabError> {
        for group in groups {
            if self.is_group_marked_for_deletion(&group).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Asks GitLab whether the group at `path` is itself marked for deletion. A group that the token may not see, or
    /// whose lookup a gateway blocks, is assumed not to be.
    pub async fn is_group_marked_for_deletion(&self, path: &str) -> Result<bool, GitLabError> {
        match self.group_within_limit(path).await {
            // GitLab takes a path of digits alone for an ID, and may answer with an unrelated group.
            Ok(found) => Ok(found.is_marked_for_deletion && found.path.eq_ignore_ascii_case(path)),
            Err(error) if error.is_hidden_from_token() => Ok(false),
            Err(GitLabError::NoRoute | GitLabError::Intercepted(_)) => Ok(false),
            Err(error) => Err(error),
        }
    }
}
