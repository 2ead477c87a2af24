//! The calls that read and write hooks, with their custom headers and URL variables.

use reqwest::{Method, StatusCode};
use serde_json::{Value, json};
use tokio::sync::OwnedMutexGuard;

use super::hook_target::path_segment;
use super::transport::Reply;
use super::{Client, GitLabError, Hook, HookBody, HookScope, KeyKind, Target};

/// What the writes made through one [`Hooks`] came to.
#[derive(Clone, Copy, Debug, Default)]
pub struct WriteResults {
    /// Some write took effect, or may have.
    pub any: bool,
    pub created: bool,
    /// A POST got no clear answer, so a hook may appear later.
    pub lost_create: bool,
    /// An edit got no clear answer, so it may land on top of later ones.
    pub lost_edit: bool,
    /// A DELETE got no clear answer, so it may take a hook or key that is wanted again by then.
    pub lost_delete: bool,
}

/// The hooks of one project, group or instance. Once GitLab shows its ID, calls use that.
pub struct Hooks {
    pub(super) client: Client,
    pub(super) target: Target,
    pub writes: WriteResults,
}

impl Client {
    pub fn hooks(&self, target: Target) -> Hooks {
        Hooks { client: self.clone(), target, writes: WriteResults::default() }
    }
}

impl Hooks {
    pub fn client(&self) -> &Client {
        &self.client
    }

    pub fn target(&self) -> &Target {
        &self.target
    }

    /// Looks up the current full path, and from then on calls that very project or group.
    pub async fn current_path(&mut self) -> Result<String, GitLabError> {
        let reference = self.target.reference();
        let (id, path) = match self.target.scope {
            HookScope::Project => self.client.project(reference).await.map(|project| (project.id, project.path))?,
            HookScope::Group => self.client.group(reference).await.map(|group| (group.id, group.path))?,
            HookScope::Instance => (0, String::new()),
        };
        self.target = Target::new(self.target.scope, id);
        Ok(path)
    }

    /// Excludes others in this process who ask for the same. Call it once the ID is known.
    pub async fn lock(&self) -> OwnedMutexGuard<()> {
        let lock = self.client.inner.token_state.target_locks.lock().get_or_default(self.target.clone());
        lock.lock_owned().await
    }

    pub async fn list(&mut self) -> Result<Vec<Hook>, GitLabError> {
        let mut hooks: Vec<Hook> = self.client.get_all(&mut self.target, "/hooks?", 100).await?;
        hooks.sort_by_key(|hook| hook.id);
        hooks.dedup_by_key(|hook| hook.id);
        hooks.first().into_iter().for_each(|hook| self.pin_target_id(hook));
        Ok(hooks)
    }

    /// `None` only when GitLab says that the hook is gone.
    pub async fn get(&mut self, id: u64) -> Result<Option<Hook>, GitLabError> {
        match self.client.get_for_target(&mut self.target, &format!("/hooks/{id}")).await {
            Ok(reply) => self.parse_single_hook(&reply).map(Some),
            Err(GitLabError::RecordNotFound) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Not idempotent: list before calling it again.
    pub async fn create(&mut self, body: &HookBody<'_>) -> Result<Hook, GitLabError> {
        let reply = self.write(Method::POST, "", Some(body.to_json()), StatusCode::CREATED).await;
        let hook = reply.and_then(|reply| self.parse_single_hook(&reply));
        self.writes.created |= hook.is_ok();
        self.writes.lost_create |= hook.as_ref().is_err_and(GitLabError::is_inconclusive);
        hook
    }

    pub async fn update(&mut self, id: u64, body: &HookBody<'_>) -> Result<Hook, GitLabError> {
        let reply = self.write(Method::PUT, &format!("/{id}"), Some(body.to_json()), StatusCode::OK).await?;
        self.parse_single_hook(&reply)
    }

    pub async fn delete(&mut self, id: u64) -> Result<(), GitLabError> {
        match self.write(Method::DELETE, &format!("/{id}"), None, StatusCode::NO_CONTENT).await {
            Ok(_) | Err(GitLabError::RecordNotFound) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// GitLab reads a dot in a path as a format suffix, and would act on another key.
    pub fn can_address(key: &str) -> bool {
        !key.contains('.')
    }

    pub async fn set_key(&mut self, id: u64, kind: KeyKind, key: &str, value: &str) -> Result<(), GitLabError> {
        let body = Some(json!({"value": value}));
        self.write(Method::PUT, &key_path(id, kind, key)?, body, StatusCode::NO_CONTENT).await.map(drop)
    }

    pub async fn delete_key(&mut self, id: u64, kind: KeyKind, key: &str) -> Result<(), GitLabError> {
        match self.write(Method::DELETE, &key_path(id, kind, key)?, None, StatusCode::NO_CONTENT).await {
            Ok(_) | Err(GitLabError::KeyNotFound) => Ok(()),
            Err(error) => Err(error),
        }
    }

    pub(super) fn path(&self, rest: &str) -> String {
        self.target.api_path(&format!("/hooks{rest}"))
    }

    async fn write(
        &mut self,
        method: Method,
        rest: &str,
        body: Option<Value>,
        success: StatusCode,
    ) -> Result<Reply, GitLabError> {
        let (edits, deletes) = (method == Method::PUT, method == Method::DELETE);
        let path = self.path(rest);
        let reply = self.client.send(method, &path, body).await;
        let reply = reply.and_then(|reply| self.client.expect_status(reply, success, &path));
        let is_unconfirmed = reply.as_ref().is_err_and(GitLabError::is_inconclusive);
        self.writes.any |= reply.is_ok() || is_unconfirmed;
        self.writes.lost_edit |= edits && is_unconfirmed;
        self.writes.lost_delete |= deletes && is_unconfirmed;
        reply
    }

    fn parse_single_hook(&mut self, reply: &Reply) -> Result<Hook, GitLabError> {
        let mut hook: Hook = reply.json()?;
        hook.mark_keys_as_shown();
        self.pin_target_id(&hook);
        Ok(hook)
    }

    fn pin_target_id(&mut self, hook: &Hook) {
        if let (Some(id), None) = (hook.parent_id(), self.target.id()) {
            self.target = Target::new(self.target.scope, id);
        }
    }
}

fn key_path(id: u64, kind: KeyKind, key: &str) -> Result<String, GitLabError> {
    if !Hooks::can_address(key) {
        return Err(GitLabError::Rejected("a key with a dot has no endpoint of its own".into()));
    }
    Ok(format!("/{id}/{kind}/{}", path_segment(key)))
}
