//! Finds out whether a group has the GitLab licence that group hooks need. Without that licence GitLab still stores the
//! hooks, and even passes their tests, but never fires them.

use serde_json::{Value, json};

use super::hook_target::path_segment;
use super::{Client, Target};

impl Client {
    /// Returns whether the group's licence lets its hooks fire, or `None` if GitLab does not say. An answer needs
    /// GitLab 18.11 or later, or a subscription plan on GitLab.com that the token may see.
    pub async fn fires_group_hooks(&self, group: &Target) -> Option<bool> {
        let path = match group.path() {
            Some(path) => path.to_owned(),
            None => self.group(group.reference()).await.ok()?.path,
        };
        let feature = "licensedFeatureAvailability(feature: GROUP_WEBHOOKS) { available }";
        let query = format!("{{ namespace(fullPath: {}) {{ {feature} }} }}", json!(path));
        let answer = self.graphql_query(&query).await.unwrap_or_default();
        if let Some(is_available) = answer["data"]["namespace"]["licensedFeatureAvailability"]["available"].as_bool() {
            return Some(is_available);
        }
        // A subgroup has the subscription plan of its top-level group, so that group's plan is looked up.
        let top = path.split('/').next().unwrap_or_default();
        let reply = self.get(&format!("namespaces/{}", path_segment(top))).await.ok()?;
        let namespace: Value = reply.json().ok()?;
        match namespace["plan"].as_str()? {
            // A self-managed GitLab reports the plan `default`, which says nothing about its licence.
            "default" => None,
            "free" => Some(false),
            _ => Some(true),
        }
    }
}
