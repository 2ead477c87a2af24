//! Finds out whether a group has the GitLab licence that group hooks need. Without that licence GitLab still stores the
//! hooks, and even passes their tests, but never fires them.

use serde_json::{Value, json};

use super::hook_target::path_segment;
use super::reply::Reply;
use super::{Client, GitLabError, Target};

impl Client {
    /// Returns whether the group's licence lets its hooks fire, or `None` if GitLab does not say or cannot be asked.
    pub async fn fires_group_hooks(&self, group: &Target) -> Option<bool> {
        self.is_licensed_for_hooks(group).await.ok()?
    }

    /// Returns whether the group's licence lets its hooks fire, or `None` if GitLab does not say. An answer needs
    /// GitLab 18.11 or later, a subscription plan on GitLab.com that the token may see, or an administrator's token.
    pub async fn is_licensed_for_hooks(&self, group: &Target) -> Result<Option<bool>, GitLabError> {
        let path = match group.path() {
            Some(path) => path.to_owned(),
            None => self.group(group.reference()).await?.path,
        };
        let feature = "licensedFeatureAvailability(feature: GROUP_WEBHOOKS) { available }";
        let query = format!("{{ namespace(fullPath: {}) {{ {feature} }} }}", json!(path));
        let answer = unless_refused(self.graphql_query(&query).await);
        if let Ok(Some(answer)) = &answer
            && let Some(is_available) =
                answer["data"]["namespace"]["licensedFeatureAvailability"]["available"].as_bool()
        {
            return Ok(Some(is_available));
        }
        match self.is_licensed_by_plan(&path).await? {
            Some(is_licensed) => Ok(Some(is_licensed)),
            // If the query failed, it is too early to conclude that GitLab does not say.
            None => answer.map(|_| None),
        }
    }

    /// Judges by the group's subscription plan, or on a self-managed GitLab by the licence of the instance.
    async fn is_licensed_by_plan(&self, path: &str) -> Result<Option<bool>, GitLabError> {
        // A subgroup has the subscription plan of its top-level group, so that group's plan is looked up.
        let top = path.split('/').next().unwrap_or_default();
        let namespace = self.get_unless_refused(&format!("namespaces/{}", path_segment(top))).await?;
        match namespace.unwrap_or_default()["plan"].as_str() {
            // A self-managed GitLab reports the plan `default`, which says nothing about its licence.
            Some("default") | None => self.is_instance_licensed().await,
            Some("free") => Ok(Some(false)),
            Some(_) => Ok(Some(true)),
        }
    }

    /// Judges by the licence of a self-managed GitLab, which only an administrator may read. Every paid tier has group
    /// hooks.
    async fn is_instance_licensed(&self) -> Result<Option<bool>, GitLabError> {
        let Some(licence) = self.get_unless_refused("license").await? else { return Ok(None) };
        if !licence.is_null() {
            // A licence that has expired may keep its features or lose them, and the reply does not say which.
            return Ok((licence["expired"] == false).then_some(true));
        }
        // GitLab's Registration Features unlock group hooks without a licence, as long as Service Ping is sent.
        let settings = self.get_unless_refused("application/settings").await?.unwrap_or_default();
        let may_be_unlocked =
            settings["usage_ping_features_enabled"] == true && settings["usage_ping_enabled"] != false;
        Ok(if may_be_unlocked { None } else { Some(false) })
    }

    async fn get_unless_refused(&self, path: &str) -> Result<Option<Value>, GitLabError> {
        unless_refused(self.get(path).await)?.as_ref().map(Reply::json).transpose()
    }
}

/// Turns a refusal into `None`, and keeps an error that may pass by itself.
fn unless_refused<T>(result: Result<T, GitLabError>) -> Result<Option<T>, GitLabError> {
    let may_pass = |error: &GitLabError| {
        error.is_inconclusive() || error.retry_after().is_some() || matches!(error, GitLabError::Unreachable(_))
    };
    match result {
        Ok(answer) => Ok(Some(answer)),
        Err(error) if may_pass(&error) => Err(error),
        Err(_) => Ok(None),
    }
}
