//! Whether a project goes with one of its groups. GitLab shows a group's archiving on its projects, and not its deletion.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::Mutex;

use super::route_limits::RouteLimit;
use super::{Client, GitLabError, Group, Project};

/// By path in lower case, whether each group that was looked up is marked for deletion. Its clones share that.
#[derive(Clone, Default)]
pub struct AncestorCache(Arc<Mutex<BTreeMap<String, bool>>>);

impl AncestorCache {
    pub fn knowing(group: &Group) -> Self {
        Self(Arc::new(BTreeMap::from([(group.path.to_lowercase(), group.is_marked_for_deletion)]).into()))
    }

    /// As [`Client::find_project`], and [complete](Self::complete).
    pub async fn find_project(&self, client: &Client, reference: &str) -> Result<Option<Project>, GitLabError> {
        let Some(mut project) = client.find_project(reference).await? else { return Ok(None) };
        self.complete(client, &mut project).await.map(|()| Some(project))
    }

    /// Marks the project for deletion if any group above it is.
    pub async fn complete(&self, client: &Client, project: &mut Project) -> Result<(), GitLabError> {
        let (mut groups, path) = (self.0.lock().await, project.path.to_lowercase());
        for (end, _) in path.match_indices('/') {
            if project.is_personal || project.is_marked_for_deletion {
                break;
            }
            project.is_marked_for_deletion = match groups.get(&path[..end]) {
                Some(is_marked) => *is_marked,
                None => is_marked_for_deletion(client, &path[..end]).await?,
            };
            groups.insert(path[..end].into(), project.is_marked_for_deletion);
        }
        Ok(())
    }
}

/// One that the token may not see, or that a gateway keeps it from, is taken to stay.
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
