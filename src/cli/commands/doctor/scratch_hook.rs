//! The hook that a probe tries the rules on. No request about it turns an event on, and its host cannot exist.

use anyhow::{Result, bail, ensure};
use reqwest::Method;
use serde_json::{Value, json};

use crate::api::Kind;
use crate::cli::retry::with_retries;
use crate::engine::SyncError;
use crate::gitlab::{Client, GitLabError, Hook, HookScope, Target};

const ORIGIN: &str = "https://glhook-doctor.invalid/";
/// Each of its hidden values starts with this.
pub const HIDDEN: &str = "hidden-by-gitlab";

pub fn is_scratch_hook(hook: &Hook) -> bool {
    hook.url.starts_with(ORIGIN)
}

pub fn pairs(key: &str, value: &str) -> Value {
    json!([{"key": key, "value": format!("{HIDDEN}-{value}")}])
}

pub struct ScratchHook<'a> {
    client: &'a Client,
    project: Target,
    /// In each URL that it ever has, so that it is found whatever else this GitLab does.
    nonce: String,
    id: Option<u64>,
    /// Its create got no clear answer.
    may_yet_appear: bool,
}

impl<'a> ScratchHook<'a> {
    pub fn on(client: &'a Client, project: Target) -> Self {
        Self { client, project, nonce: format!("{:016x}", fastrand::u64(..)), id: None, may_yet_appear: false }
    }

    pub fn url(&self, rest: &str) -> String {
        format!("{ORIGIN}{}/{rest}", self.nonce)
    }

    /// It is marked, so that no operator prunes or adopts it meanwhile.
    pub fn description(&self, text: &str) -> String {
        format!("{text}\nglhook:v1 owner=glhook-doctor object=doctor/{}", self.nonce)
    }

    /// With a token, the header `X-First`, and the variable `path` in use.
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
        let hook = self.call(Method::POST, "", Some(body)).await;
        self.may_yet_appear = hook.as_ref().is_err_and(GitLabError::is_inconclusive);
        let hook = match hook {
            Err(GitLabError::Rejected(said)) if said.contains("Invalid url given") => {
                bail!(
                    "this GitLab takes hooks for listed hosts only; have an administrator allow {ORIGIN}, or do without --probe"
                )
            }
            hook => hook.map_err(SyncError::from)?,
        };
        self.id = hook["id"].as_u64();
        let is_on = |(name, value): (&String, &Value)| name.ends_with("_events") && *value == true;
        ensure!(
            !hook.as_object().into_iter().flatten().any(is_on),
            "GitLab turned an event on unasked, so no rule is tried"
        );
        ensure!(self.id.is_some(), "GitLab's reply to a create has no ID");
        Ok(())
    }

    /// `rest` follows the project's `/hooks`.
    pub async fn call(&self, method: Method, rest: &str, body: Option<Value>) -> Result<Value, GitLabError> {
        self.client.hooks(self.project.clone()).raw(method, rest, body).await
    }

    /// `rest` follows the hook's ID.
    pub async fn call_on_it(&self, method: Method, rest: &str, body: Option<Value>) -> Result<Value, GitLabError> {
        self.call(method, &format!("/{}{rest}", self.id.unwrap_or_default()), body).await
    }

    pub async fn get(&self) -> Result<Value, GitLabError> {
        self.call_on_it(Method::GET, "", None).await
    }

    /// Gives the hook as it is stored afterwards.
    pub async fn put(&self, body: Value) -> Result<Value, GitLabError> {
        self.call_on_it(Method::PUT, "", Some(body)).await?;
        self.get().await
    }

    pub async fn as_listed(&self) -> Result<Option<Hook>, GitLabError> {
        Ok(self.client.hooks(self.project.clone()).list().await?.into_iter().find(|hook| Some(hook.id) == self.id))
    }

    /// No project has the ID 0.
    pub async fn list_of_no_project(&self) -> Result<Value, GitLabError> {
        self.client.hooks(Target::new(HookScope::Project, 0)).raw(Method::GET, "", None).await
    }

    /// Only the list is believed, since it also shows a hook whose create got no answer.
    pub async fn remove(&self) -> Result<()> {
        let mut hooks = self.client.hooks(self.project.clone());
        let (mut known, mut was_seen, mut trouble) = (Vec::from_iter(self.id), self.id.is_some(), None);
        for _ in 0..2 {
            for id in known {
                trouble = with_retries(async || hooks.delete(id).await).await.err();
            }
            let Ok(listed) = with_retries(async || hooks.list().await).await.map_err(|error| trouble = Some(error))
            else {
                break;
            };
            known = listed.iter().filter(|hook| hook.url.contains(&self.nonce)).map(|hook| hook.id).collect();
            if known.is_empty() && (was_seen || !self.may_yet_appear) {
                return Ok(());
            }
            was_seen |= !known.is_empty();
        }
        let why = trouble.map_or("its create got no answer, and may yet take effect".into(), |error| error.message);
        bail!(
            "a hook named \"glhook doctor\" may be left on {}, with no event on; delete it in GitLab ({why})",
            self.project
        )
    }
}
