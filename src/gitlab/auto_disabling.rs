//! Finds out whether GitLab pauses and disables hooks whose deliveries keep failing.

use super::Client;

impl Client {
    /// Returns the state of the feature flag for auto-disabling, or `None` if GitLab does not say. Any user may read a
    /// feature flag since GitLab 17.4.
    pub async fn has_auto_disabling(&self) -> Option<bool> {
        let query = r#"{ metadata { featureFlags(names: ["auto_disabling_web_hooks"]) { name enabled } } }"#;
        let answer = self.graphql_query(query).await.ok()?;
        answer["data"]["metadata"]["featureFlags"][0]["enabled"].as_bool()
    }
}
