//! Finds out whether a project is about to be deleted together with one of the groups above it.
//!
//! GitLab shows on a project that its group is archived, but not that its group is marked for deletion. So each
//! ancestor group has to be looked up.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::Mutex;

use super::route_limits::RouteLimit;
use super::{Client, GitLabError, Group, Project};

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

    /// Sets `project.is_marked_for_deletion` if any group above the project is marked for deletion. Groups that are not
    /// in the cache are looked up in GitLab, from the top-level group down.
    pub async fn inherit_deletion_mark(&self, client: &Client, project: &mut Project) -> Result<(), GitLabError> {
        let mut groups = self.0.lock().await;
        let path = project.path.to_lowercase();
        for (end, _) in path.match_indices('/') {
            if project.is_personal || project.is_marked_for_deletion {
                break;
            }
            let group = &path[..end];
            project.is_marked_for_deletion = match groups.get(group) {
                Some(is_marked) => *is_marked,
                None => is_marked_for_deletion(client, group).await?,
            };
            groups.insert(group.into(), project.is_marked_for_deletion);
        }
        Ok(())
    }
}

/// Asks GitLab whether a group is marked for deletion. A group that the token may not see, or whose lookup a gateway
/// blocks, is assumed not to be.
async fn is_marked_for_deletion(client: &Client, group: &str) -> Result<bool, GitLabError> {
    client.wait_for_route_limit(RouteLimit::GROUP).await;
    match client.group(group).await {
        Ok(group) => Ok(group.is_marked_for_deletion),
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
