//! A reference to a connection.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::kind::Kind;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct ConnectionRef {
    /// GitLabConnection or ClusterGitLabConnection. Omitted: the namespace's connection of this name, else the cluster's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("enum" = ["GitLabConnection", "ClusterGitLabConnection"]))]
    pub kind: Option<String>,
    /// Name of the connection.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
}

impl ConnectionRef {
    /// The kinds that it can mean, in order of preference.
    pub fn kinds(&self) -> impl Iterator<Item = Kind> {
        let named = |kind: &Kind| self.kind.as_deref().is_none_or(|named| named == <&str>::from(kind));
        [Kind::GitLabConnection, Kind::ClusterGitLabConnection].into_iter().filter(named)
    }
}

impl Default for ConnectionRef {
    fn default() -> Self {
        Self { kind: None, name: "default".into() }
    }
}
