//! Creates, edits and deletes the temporary hook on which `doctor --probe` checks GitLab's behaviour.
//!
//! The hook can never deliver anything: no request enables an event on it, and its host is under `.invalid`.

use anyhow::{Result, bail, ensure};
use reqwest::Method;
use serde_json::{Value, json};

use crate::api::Kind;
use crate::cli::retry::with_retries;
use crate::engine::SyncError;
use crate::gitlab::{Client, GitLabError, Hook, HookScope, Target};

const HOST: &str = "glhook-doctor.invalid";
/// Every token, header value and URL variable of the temporary hook of `doctor --probe` starts with this text, so that
/// a reply from GitLab which reveals one can be recognised.
pub const HIDDEN: &str = "hidden-by-gitlab";

pub fn is_scratch_hook(hook: &Hook) -> bool {
    hook.url.starts_with(&format!("https://{HOST}/"))
}

/// Returns a list of one header or URL variable, in the JSON form that GitLab takes.
pub fn pairs(key: &str, value: &str) -> Value {
    json!([{"key": key, "value": format!("{HIDDEN}-{value}")}])
}

pub struct ScratchHook<'a> {
    client: &'a Client,
    project: Target,
    /// The nonce is random text in every URL that `doctor --probe` gives its temporary hook. The cleanup finds the hook
    /// by this text, which works even on a GitLab that changes the hook's other fields.
    nonce: String,
    id: Option<u64>,
    /// The hook may yet appear if the request to create it got no clear answer, since GitLab may still act on it.
    may_yet_appear: bool,
}

impl<'a> ScratchHook<'a> {
    /// Prepares the temporary hook on which `doctor --probe` tests GitLab's behaviour in `project`. Nothing is sent to
    /// GitLab until [`Self::create`].
    pub fn on(client: &'a Client, project: Target) -> Self {
        Self { client, project, nonce: format!("{:016x}", fastrand::u64(..)), id: None, may_yet_appear: false }
    }

    pub fn url(&self, rest: &str) -> String {
        format!("https://{HOST}/{}/{rest}", self.nonce)
    }

    /// Returns a description for the temporary hook: `text`, with glhook's ownership mark as its last line. The mark
    /// names an owner of its own, so that no operator prunes or adopts the hook while `doctor --probe` runs.
    pub fn description(&self, text: &str) -> String {
        format!("{text}\nglhook:v1 owner=glhook-doctor object=doctor/{}", self.nonce)
    }

    /// Creates the hook with every event off, a token, the header `X-First`, and a URL that uses the variable `path`.
    pub async fn create(&mut self) -> Result<()> {
        let mut body = json!({
            "url": self.url("{path}"),
            "name": "glhook doctor",
            "description": self.description("A scratch hook of glhook doctor. It is safe to delete."),
            "token": HIDDEN,
            "custom_headers": pairs("X-First", "1"),
            "url_variables": pairs("path", "1"),
        });
        for event in Kind::ProjectWebhook.events() {
            body[format!("{}_events", event.name())] = false.into();
        }
        let reply = self.call(Method::POST, "", Some(body)).await;
        self.may_yet_appear = reply.as_ref().is_err_and(GitLabError::is_inconclusive);
        let hook = match reply {
            Ok(hook) => hook,
            Err(error) if error.is_url_refused() => bail!(
                "{error}, as it does when it takes listed hosts only; have an administrator allow {HOST} under \
                 Settings > Network > Outbound requests, or do without --probe"
            ),
            Err(error) => return Err(SyncError::from(error).into()),
        };
        self.id = hook["id"].as_u64();
        let mut fields = hook.as_object().into_iter().flatten();
        let has_event_on = fields.any(|(name, value)| name.ends_with("_events") && *value == true);
        ensure!(!has_event_on, "GitLab turned an event on unasked, so no rule is tried");
        ensure!(self.id.is_some(), "GitLab's reply to a create has no ID");
        Ok(())
    }

    /// Sends a request to the path `/projects/:id/hooks`, with `rest` appended.
    pub async fn call(&self, method: Method, rest: &str, body: Option<Value>) -> Result<Value, GitLabError> {
        self.client.hooks(self.project.clone()).raw(method, rest, body).await
    }

    /// Sends a request to `/projects/:id/hooks/:hook_id`, with `rest` appended, for the hook that [`Self::create`]
    /// made.
    pub async fn call_on_hook(&self, method: Method, rest: &str, body: Option<Value>) -> Result<Value, GitLabError> {
        self.call(method, &format!("/{}{rest}", self.id.unwrap_or_default()), body).await
    }

    pub async fn get(&self) -> Result<Value, GitLabError> {
        self.call_on_hook(Method::GET, "", None).await
    }

    /// Updates the hook and then reads it again, to return what GitLab has really stored.
    pub async fn put(&self, body: Value) -> Result<Value, GitLabError> {
        self.call_on_hook(Method::PUT, "", Some(body)).await?;
        self.get().await
    }

    /// Returns the temporary hook of `doctor --probe` as it appears in the project's list of hooks.
    pub async fn as_listed(&self) -> Result<Option<Hook>, GitLabError> {
        let listed = self.client.hooks(self.project.clone()).list().await?;
        Ok(listed.into_iter().find(|hook| Some(hook.id) == self.id))
    }

    /// Asks for the hooks of a project that does not exist. It uses the ID 0, which GitLab never assigns.
    pub async fn list_on_missing_project(&self) -> Result<Value, GitLabError> {
        self.client.hooks(Target::new(HookScope::Project, 0)).raw(Method::GET, "", None).await
    }

    /// Deletes the temporary hook of `doctor --probe`, and fails unless the project's list of hooks then shows that it
    /// is gone. Only the list can prove that, because it also shows a hook whose ID is unknown, as its create request
    /// got no answer. If the list shows such a hook, that hook is deleted and the list is read again.
    pub async fn remove(&self) -> Result<()> {
        let mut hooks = self.client.hooks(self.project.clone());
        let mut remaining_ids = Vec::from_iter(self.id);
        let mut was_seen = self.id.is_some();
        let mut last_error = None;
        for _ in 0..2 {
            for id in remaining_ids {
                last_error = with_retries(async || hooks.delete(id).await).await.err();
            }
            let listed = match with_retries(async || hooks.list().await).await {
                Ok(listed) => listed,
                Err(error) => {
                    last_error = Some(error);
                    break;
                }
            };
            remaining_ids = listed.iter().filter(|hook| hook.url.contains(&self.nonce)).map(|hook| hook.id).collect();
            if !remaining_ids.is_empty() {
                was_seen = true;
            } else if was_seen || !self.may_yet_appear {
                return Ok(());
            }
        }
        let why = match last_error {
            Some(error) => error.message,
            None => "the request to create it got no answer, and may yet take effect".into(),
        };
        bail!(
            "a hook named \"glhook doctor\" may be left on {}, with no event on; delete it in GitLab ({why})",
            self.project
        )
    }
}
