//! Calls on plain JSON, for finding out what a GitLab does. They have none of the guards of [`Hooks`].

use reqwest::Method;
use serde_json::Value;

use super::{Client, GitLabError, Hooks};

impl Hooks {
    /// `rest` follows `/hooks`. An empty success is null.
    pub async fn raw(&self, method: Method, rest: &str, body: Option<Value>) -> Result<Value, GitLabError> {
        let path = self.path(rest);
        let reply = self.client.send(method, &path, body).await?;
        let success = if reply.status.is_success() { reply.status } else { reqwest::StatusCode::OK };
        let reply = self.client.expect_status(reply, success, &path)?;
        if reply.body.is_empty() { Ok(Value::Null) } else { reply.json() }
    }
}

impl Client {
    /// What GitLab says of the token and of its user. Each is null if the token may not ask.
    pub async fn raw_identity(&self) -> Result<(Value, Value), GitLabError> {
        Ok((self.get_if_allowed("personal_access_tokens/self").await?, self.get_if_allowed("user").await?))
    }
}
