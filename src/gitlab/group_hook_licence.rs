//! Whether a group's hooks fire. Without the licence GitLab stores them, and even passes their tests.

use serde_json::{Value, json};

use super::hook_target::path_segment;
use super::{Client, Target};

impl Client {
    /// `None` if GitLab will not tell: that takes 18.11, or a plan on GitLab.com that the token may see.
    pub async fn fires_group_hooks(&self, group: &Target) -> Option<bool> {
        let path = match group.path() {
            Some(path) => path.to_owned(),
            None => self.group(group.reference()).await.ok()?.path,
        };
        let feature = "licensedFeatureAvailability(feature: GROUP_WEBHOOKS) { available }";
        let answer = self
            .graphql_query(&format!("{{ namespace(fullPath: {}) {{ {feature} }} }}", json!(path)))
            .await
            .unwrap_or_default();
        if let Some(is_available) = answer["data"]["namespace"]["licensedFeatureAvailability"]["available"].as_bool() {
            return Some(is_available);
        }
        // A subgroup has the plan of the group at the top.
        let top = path.split('/').next().unwrap_or_default();
        let namespace: Value = self.get(&format!("namespaces/{}", path_segment(top))).await.ok()?.json().ok()?;
        // That of a self-managed GitLab says nothing.
        namespace["plan"].as_str().filter(|plan| *plan != "default").map(|plan| plan != "free")
    }
}
