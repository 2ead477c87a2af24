//! GitLab's projects and groups, and the calls that look up a single one.

use serde::de::{Error, IgnoredAny};
use serde::{Deserialize, Deserializer};

use super::route_limits::RouteLimit;
use super::{Client, GitLabError, HookScope, Target};

#[derive(Clone, Debug, Default, Deserialize)]
pub struct Project {
    pub id: u64,
    #[serde(deserialize_with = "short_text")]
    pub name: String,
    #[serde(rename = "path_with_namespace", deserialize_with = "short_text")]
    pub path: String,
    #[serde(default)]
    pub archived: bool,
    #[serde(default)]
    pub topics: Vec<String>,
    /// This flag says only whether the project itself is marked for deletion, and not whether a group above it is.
    #[serde(default, rename = "marked_for_deletion_on", deserialize_with = "is_not_null")]
    pub is_marked_for_deletion: bool,
    #[serde(default, deserialize_with = "namespace")]
    pub namespace: ProjectNamespace,
}

/// A `ProjectNamespace` is the group, or the user's namespace, that a project is directly in.
#[derive(Clone, Copy, Debug, Default)]
pub struct ProjectNamespace {
    pub id: Option<u64>,
    pub is_personal: bool,
}

/// Refuses a name or path that is longer than any in GitLab, because a Set keeps these for each of its projects.
fn short_text<'de, D: Deserializer<'de>>(input: D) -> Result<String, D::Error> {
    // A path has at most 22 segments of 255 characters.
    const MAX_BYTES: usize = 22 * 256;
    let text = String::deserialize(input)?;
    if text.len() > MAX_BYTES { Err(D::Error::custom("too long")) } else { Ok(text) }
}

fn is_not_null<'de, D: Deserializer<'de>>(input: D) -> Result<bool, D::Error> {
    Ok(Option::<IgnoredAny>::deserialize(input)?.is_some())
}

fn namespace<'de, D: Deserializer<'de>>(input: D) -> Result<ProjectNamespace, D::Error> {
    #[derive(Default, Deserialize)]
    struct Shown {
        id: Option<u64>,
        kind: Option<String>,
    }
    let Shown { id, kind } = Option::deserialize(input)?.unwrap_or_default();
    Ok(ProjectNamespace { id, is_personal: kind.as_deref() == Some("user") })
}

/// Returns the path of each group above the project or group at `path`, from the top down and in lower case. GitLab
/// nests groups at most 20 deep below the top, and no more than that are returned.
pub(super) fn groups_above(path: &str) -> Vec<String> {
    path.match_indices('/').take(21).map(|(end, _)| path[..end].to_lowercase()).collect()
}

impl Project {
    /// Returns the path of each group above the project, in lower case. A personal project has none.
    pub fn groups_above(&self) -> Vec<String> {
        if self.namespace.is_personal { Vec::new() } else { groups_above(&self.path) }
    }

    pub fn size_in_memory(&self) -> usize {
        let topics: usize = self.topics.iter().map(|topic| size_of::<String>() + topic.len()).sum();
        size_of::<Self>() + self.name.len() + self.path.len() + topics
    }

    /// Returns the project's path relative to `namespace`, in lower case. Returns `None` unless the project is in that
    /// namespace or in one below it.
    pub fn path_below(&self, namespace: &str) -> Option<String> {
        let prefix = format!("{}/", namespace.to_lowercase());
        self.path.to_lowercase().strip_prefix(&prefix).map(Into::into)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
pub struct Group {
    pub id: u64,
    #[serde(rename = "full_path")]
    pub path: String,
    /// GitLab also sets this flag if a group above this one is archived.
    #[serde(default)]
    pub archived: bool,
    #[serde(default, rename = "marked_for_deletion_on", deserialize_with = "is_not_null")]
    pub is_marked_for_deletion: bool,
}

impl Client {
    /// Counts one request against `limit`. If that has no room, this fails with [`GitLabError::Rationed`] and does not
    /// wait, so that the caller can give up its worker meanwhile.
    pub(super) fn take_turn_on(&self, limit: RouteLimit) -> Result<(), GitLabError> {
        let acquired = self.inner.token_state.route_limiter.try_acquire(limit, self.read_priority);
        acquired.map_err(|retry_after| GitLabError::Rationed { retry_after })
    }

    /// Looks up one of many projects as [`Self::find_project`] does, and keeps to GitLab's limit for that route.
    pub async fn find_project_within_limit(&self, reference: &str) -> Result<Option<Project>, GitLabError> {
        self.take_turn_on(RouteLimit::PROJECT)?;
        self.find_project(reference).await
    }

    /// Looks up one of many groups, and keeps to GitLab's limit for that route.
    pub async fn group_within_limit(&self, reference: impl ToString) -> Result<Group, GitLabError> {
        self.take_turn_on(RouteLimit::GROUP)?;
        self.group(reference).await
    }

    /// Looks up a project by path or ID. Returns `None` if it does not exist, or is hidden from the token.
    pub async fn find_project(&self, reference: impl ToString) -> Result<Option<Project>, GitLabError> {
        if_visible(self.project(reference).await)
    }

    /// Looks up a group by path or ID. Returns `None` if it does not exist, or is hidden from the token.
    pub async fn find_group(&self, reference: impl ToString) -> Result<Option<Group>, GitLabError> {
        if_visible(self.group(reference).await)
    }

    pub async fn project(&self, reference: impl ToString) -> Result<Project, GitLabError> {
        self.get_for_target(&mut Target::new(HookScope::Project, reference), "").await?.json()
    }

    pub async fn group(&self, reference: impl ToString) -> Result<Group, GitLabError> {
        self.get_for_target(&mut Target::new(HookScope::Group, reference), "?with_projects=false").await?.json()
    }

    /// Looks up a group on which GitLab has refused a write with a bare 403, and returns the error for a state of the
    /// group that explains the refusal. Returns `None` if there is no such state, or if the token may not read the
    /// group. Any other error of the lookup is returned, so that the token is not blamed while the cause is unknown.
    pub(super) async fn group_state_error(&self, group: &Target) -> Option<GitLabError> {
        let group = match self.group(group.reference()).await {
            Ok(group) => group,
            Err(error) if error.is_hidden_from_token() => return None,
            Err(error) => return Some(error),
        };
        if group.archived {
            Some(GitLabError::GroupArchived)
        } else if group.is_marked_for_deletion {
            Some(GitLabError::GroupMarkedForDeletion)
        } else {
            None
        }
    }
}

fn if_visible<T>(found: Result<T, GitLabError>) -> Result<Option<T>, GitLabError> {
    match found {
        Err(GitLabError::ParentNotFound(_)) => Ok(None),
        found => found.map(Some),
    }
}
