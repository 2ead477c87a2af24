//! Calls that send and return untyped JSON, with which `glhook doctor` finds out how a GitLab behaves. They have none
//! of the safety checks of the typed calls on [`Hooks`].

use reqwest::Method;
use serde_json::Value;

use super::{Client, GitLabError, Hooks};

impl Hooks {
    /// Sends any request to the path `rest` below the `/hooks` of the project, group or instance, and returns the body
    /// of the reply. A successful reply with no body is returned as null.
    pub async fn raw(&self, method: Method, rest: &str, body: Option<Value>) -> Result<Value, GitLabError> {
        let path = self.path(rest);
        let reply = self.client.send(method, &path, body).await?;
        let success = if reply.status.is_success() { reply.status } else { reqwest::StatusCode::OK };
        let reply = self.client.expect_status(reply, success, &path)?;
        if reply.body.is_empty() { Ok(Value::Null) } else { reply.json() }
    }
}

impl Client {
    /// Returns GitLab's description of the token, and then of the token's user. Each is null if the token may not read
    /// it.
    pub async fn raw_identity(&self) -> Result<(Value, Value), GitLabError> {
        let token = self.get_if_allowed("personal_access_tokens/self").await?;
        let user = self.get_if_allowed("user").await?;
        Ok((token, user))
    }
}
