//! Finds out whether a project or group is about to be deleted, by itself or with one of the groups above it.
//!
//! GitLab shows on a project that its group is archived, but not that its group is marked for deletion. So each
//! ancestor group has to be looked up.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::Mutex;

use super::route_limits::RouteLimit;
use super::{Client, GitLabError, Group, HookScope, Project, Target};

/// An `AncestorCache` remembers, for each group that was looked up, whether it is marked for deletion. The key is the
/// group's path in lower case. Clones share the same entries.
#[derive(Clone, Default)]
pub struct AncestorCache(Arc<Mutex<BTreeMap<String, bool>>>);

impl AncestorCache {
    /// Returns a cache that already holds `group`, so that GitLab is not asked again whether this group is marked for
    /// deletion.
    pub fn with_group(group: &Group) -> Self {
        let groups = BTreeMap::from([(group.path.to_lowercase(), group.is_marked_for_deletion)]);
        Self(Arc::new(Mutex::new(groups)))
    }

    /// Looks a project up as [`Client::find_project`] does, and also reports it as marked for deletion if any group
    /// above it is.
    pub async fn find_project(&self, client: &Client, reference: &str) -> Result<Option<Project>, GitLabError> {
        let Some(mut project) = client.find_project(reference).await? else { return Ok(None) };
        self.inherit_deletion_mark(client, &mut project).await?;
        Ok(Some(project))
    }

    /// Sets `project.is_marked_for_deletion` if any group above the project is marked for deletion.
    pub async fn inherit_deletion_mark(&self, client: &Client, project: &mut Project) -> Result<(), GitLabError> {
        if !project.is_personal && !project.is_marked_for_deletion {
            project.is_marked_for_deletion = self.is_below_marked_group(client, &project.path).await?;
        }
        Ok(())
    }

    /// Returns whether any group above `path` is marked for deletion. Groups that are not in the cache are looked up in
    /// GitLab, from the top-level group down.
    async fn is_below_marked_group(&self, client: &Client, path: &str) -> Result<bool, GitLabError> {
        let mut groups = self.0.lock().await;
        let path = path.to_lowercase();
        for (end, _) in path.match_indices('/') {
            let group = &path[..end];
            let is_marked = match groups.get(group) {
                Some(is_marked) => *is_marked,
                None => is_marked_for_deletion(client, group).await?,
            };
            groups.insert(group.into(), is_marked);
            if is_marked {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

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
        let ancestors = AncestorCache::default();
        if target.scope == HookScope::Group {
            let Group { id, path, is_marked_for_deletion, .. } = self.group(target.reference()).await?;
            let is_being_deleted = is_marked_for_deletion || ancestors.is_below_marked_group(self, &path).await?;
            return Ok(Parent { id, path, is_being_deleted });
        }
        let mut project = self.project(target.reference()).await?;
        ancestors.inherit_deletion_mark(self, &mut project).await?;
        Ok(Parent { id: project.id, path: project.path, is_being_deleted: project.is_marked_for_deletion })
    }
}

/// Asks GitLab whether a group is marked for deletion. A group that the token may not see, or whose lookup a gateway
/// blocks, is assumed not to be.
async fn is_marked_for_deletion(client: &Client, group: &str) -> Result<bool, GitLabError> {
    client.wait_for_route_limit(RouteLimit::GROUP).await;
    match client.group(group).await {
        // GitLab takes a path of digits alone for an ID, and may answer with an unrelated group.
        Ok(found) => Ok(found.is_marked_for_deletion && found.path.eq_ignore_ascii_case(group)),
        Err(
            GitLabError::ParentNotFound(_)
            | GitLabError::Forbidden(_)
            | GitLabError::NotGranted(_)
            | GitLabError::NoRoute
            | GitLabError::Intercepted(_),
        ) => Ok(false),
        Err(error) => Err(error),
    }
}
