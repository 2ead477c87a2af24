//! This file defines `spec.connectionRef`, the field with which a webhook or a Set chooses its GitLab connection.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::kind::Kind;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct ConnectionRef {
    /// GitLabConnection or ClusterGitLabConnection. Omitted: the namespace's GitLabConnection with the given name, else
    /// the ClusterGitLabConnection with that name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("enum" = ["GitLabConnection", "ClusterGitLabConnection"]))]
    pub kind: Option<String>,
    /// Name of the connection.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
}

impl ConnectionRef {
    /// Returns the kinds of connection that this reference can mean, in the order in which to look for them. A
    /// reference without a kind means a `GitLabConnection` if there is one, and otherwise a `ClusterGitLabConnection`.
    pub fn kinds(&self) -> impl Iterator<Item = Kind> {
        let is_allowed = |kind: &Kind| self.kind.as_deref().is_none_or(|named| named == <&str>::from(kind));
        [Kind::GitLabConnection, Kind::ClusterGitLabConnection].into_iter().filter(is_allowed)
    }
}

impl Default for ConnectionRef {
    fn default() -> Self {
        Self { kind: None, name: "default".into() }
    }
}
