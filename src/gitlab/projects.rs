//! GitLab's projects and groups, and the calls that look up a single one.

use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use super::{Client, GitLabError, HookScope, Target};

#[derive(Clone, Debug, Default, Deserialize)]
pub struct Project {
    pub id: u64,
    pub name: String,
    #[serde(rename = "path_with_namespace")]
    pub path: String,
    #[serde(default)]
    pub archived: bool,
    #[serde(default)]
    pub topics: Vec<String>,
    /// In GitLab's reply this flag says only whether the project itself is marked for deletion. An
    /// [`AncestorCache`](super::AncestorCache) also sets it if a group above the project is.
    #[serde(default, rename = "marked_for_deletion_on", deserialize_with = "is_not_null")]
    pub is_marked_for_deletion: bool,
    /// A personal project is in a user's namespace, and so has no groups above it.
    #[serde(default, rename = "namespace", deserialize_with = "is_user_namespace")]
    pub is_personal: bool,
}

fn is_not_null<'de, D: Deserializer<'de>>(input: D) -> Result<bool, D::Error> {
    Ok(Option::<IgnoredAny>::deserialize(input)?.is_some())
}

fn is_user_namespace<'de, D: Deserializer<'de>>(input: D) -> Result<bool, D::Error> {
    Ok(Value::deserialize(input)?["kind"] == "user")
}

impl Project {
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
            Err(GitLabError::ParentNotFound(_) | GitLabError::Forbidden(_) | GitLabError::NotGranted(_)) => {
                return None;
            }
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
