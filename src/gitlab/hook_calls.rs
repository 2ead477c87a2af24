//! The API calls that list, read, create, update and delete hooks, and that set and delete their custom headers and URL
//! variables.

use std::sync::Arc;

use reqwest::{Method, StatusCode};
use serde_json::{Value, json};
use tokio::sync::OwnedMutexGuard;

use super::hook_target::path_segment;
use super::reply::Reply;
use super::reply_memory::Turn;
use super::{Client, GitLabError, Hook, HookBody, HookScope, KeyKind, Target};

/// `WriteResults` sums up the outcomes of all the writes to GitLab that were made through one [`Hooks`] value, which is
/// the API for the hooks of one project, group or instance.
#[derive(Clone, Copy, Debug, Default)]
pub struct WriteResults {
    /// At least one write to GitLab took effect, or may have taken effect.
    pub any: bool,
    pub created: bool,
    /// A POST got no clear answer, so the hook that it was to create may still appear later.
    pub unconfirmed_create: bool,
    /// A PUT got no clear answer, so it may still take effect later and overwrite newer edits.
    pub unconfirmed_edit: bool,
    /// A DELETE got no clear answer, so it may later remove a hook, header or variable that is wanted again by then.
    pub unconfirmed_delete: bool,
}

/// `Hooks` is the API for the hooks of one project, group or instance, much as kube's `Api` is for the objects of one
/// namespace. Once a reply has shown the ID of the project or group, further calls use that ID instead of its path.
pub struct Hooks {
    pub(super) client: Client,
    pub(super) target: Target,
    pub writes: WriteResults,
    path_state: PathState,
    /// This is held from the first long list of hooks on, because the caller keeps such a list while it works.
    long_list_turn: Option<Arc<Turn>>,
}

/// A `PathState` says what GitLab's replies have shown about the path by which a project or group is known.
#[derive(PartialEq)]
enum PathState {
    Unknown,
    /// A list of hooks asks by this path, and not by the ID.
    Expected(String),
    /// The path has led to a redirect, to another project or group, or nowhere.
    InDoubt,
}

impl Client {
    pub fn hooks(&self, target: Target) -> Hooks {
        Hooks {
            client: self.clone(),
            target,
            writes: WriteResults::default(),
            path_state: PathState::Unknown,
            long_list_turn: None,
        }
    }
}

impl Hooks {
    pub fn client(&self) -> &Client {
        &self.client
    }

    pub fn target(&self) -> &Target {
        &self.target
    }

    /// Makes a list of hooks ask by `path`, which shows whether that still leads to this project or group. The
    /// list is of this project or group either way.
    pub fn expect_path(&mut self, path: &str) {
        self.path_state = PathState::Expected(path.into());
    }

    /// Returns the path that a list of hooks asks by in place of the ID.
    pub fn expected_path(&self) -> Option<&str> {
        if let PathState::Expected(path) = &self.path_state { Some(path) } else { None }
    }

    /// Makes [`Self::is_path_in_doubt`] true, for a caller with reasons of its own.
    pub fn doubt_path(&mut self) {
        self.path_state = PathState::InDoubt;
    }

    /// Returns whether a reply suggests that the project or group has been renamed, transferred or marked for deletion.
    pub fn is_path_in_doubt(&self) -> bool {
        self.path_state == PathState::InDoubt
    }

    /// Returns whether a list of hooks has been read that is too long for many like it to be kept in memory.
    pub fn has_read_long_list(&self) -> bool {
        self.long_list_turn.is_some()
    }

    /// Looks up the current full path of the project or group. Later calls use its ID, so they reach the same project
    /// or group even if another one takes over the path.
    pub async fn current_path(&mut self) -> Result<String, GitLabError> {
        let reference = self.target.reference();
        let (id, path) = match self.target.scope {
            HookScope::Project => self.client.project(reference).await.map(|project| (project.id, project.path))?,
            HookScope::Group => self.client.group(reference).await.map(|group| (group.id, group.path))?,
            HookScope::Instance => (0, String::new()),
        };
        if self.target.path().is_some_and(|asked| !asked.eq_ignore_ascii_case(&path)) {
            self.path_state = PathState::InDoubt;
        }
        self.target = Target::new(self.target.scope, id);
        Ok(path)
    }

    /// Takes a lock that excludes other tasks in this process that lock the same project, group or instance with the
    /// same API token. Call this only once the ID of the project or group is known, because a path and an ID have
    /// separate locks.
    pub async fn lock(&self) -> OwnedMutexGuard<()> {
        let lock = self.client.inner.token_state.target_locks.lock().get_or_default(self.target.clone());
        lock.lock_owned().await
    }

    /// Returns all hooks of the project, group or instance in order of ID. A hook that appears on two pages is returned
    /// once.
    pub async fn list(&mut self) -> Result<Vec<Hook>, GitLabError> {
        let hooks = match self.list_by_expected_path().await? {
            Some(hooks) => hooks,
            None => {
                let mut target = self.target.clone();
                let hooks = self.list_at(&mut target).await?;
                self.target = target;
                hooks
            }
        };
        if let Some(hook) = hooks.first() {
            self.pin_target_id(hook);
        }
        Ok(hooks)
    }

    /// Lists the hooks by the expected path. Returns `None` if there is no such path, or if the reply does not show
    /// that the hooks are those of this project or group.
    async fn list_by_expected_path(&mut self) -> Result<Option<Vec<Hook>>, GitLabError> {
        let Some(path) = self.expected_path() else { return Ok(None) };
        let mut by_path = Target::new(self.target.scope, path);
        let hooks = match self.list_at(&mut by_path).await {
            Ok(hooks) => hooks,
            Err(error) if error.is_hidden_from_token() => Vec::new(),
            Err(error) => return Err(error),
        };
        if hooks.is_empty() || hooks.iter().any(|hook| hook.parent_id() != self.target.id()) {
            self.path_state = PathState::InDoubt;
            return Ok(None);
        }
        Ok(Some(hooks))
    }

    /// Lists the hooks of `target`. If GitLab redirects from its path, `target` has the ID afterwards.
    async fn list_at(&mut self, target: &mut Target) -> Result<Vec<Hook>, GitLabError> {
        let asked = target.clone();
        let hooks = self.client.list_hooks(target, &mut self.long_list_turn).await?;
        if *target != asked {
            self.path_state = PathState::InDoubt;
        }
        Ok(hooks)
    }

    /// Reads one hook. Returns `None` only if GitLab says that this hook does not exist.
    pub async fn get(&mut self, id: u64) -> Result<Option<Hook>, GitLabError> {
        match self.client.get_for_target(&mut self.target, &format!("/hooks/{id}")).await {
            Ok(reply) => self.parse_single_hook(&reply).map(Some),
            Err(GitLabError::RecordNotFound) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Creates a hook. The call is not idempotent, so after a failure list the hooks before calling it again.
    pub async fn create(&mut self, body: &HookBody<'_>) -> Result<Hook, GitLabError> {
        let reply = self.write(Method::POST, "", Some(body.to_json()), StatusCode::CREATED).await;
        let hook = reply.and_then(|reply| self.parse_single_hook(&reply));
        self.writes.created |= hook.is_ok();
        self.writes.unconfirmed_create |= hook.as_ref().is_err_and(GitLabError::is_inconclusive);
        hook
    }

    pub async fn update(&mut self, id: u64, body: &HookBody<'_>) -> Result<Hook, GitLabError> {
        let reply = self.write(Method::PUT, &format!("/{id}"), Some(body.to_json()), StatusCode::OK).await?;
        self.parse_single_hook(&reply)
    }

    /// Unsubscribes a hook from all of its events, and writes its description. The hook's URL and secrets stay.
    pub async fn switch_events_off(&mut self, hook: &Hook, description: &str) -> Result<(), GitLabError> {
        let mut body = json!({"description": description});
        for event in hook.events_on() {
            body[format!("{event}_events")] = false.into();
        }
        let reply = self.write(Method::PUT, &format!("/{}", hook.id), Some(body), StatusCode::OK).await?;
        self.parse_single_hook(&reply).map(drop)
    }

    /// Deletes a hook. A hook that is already gone counts as deleted.
    pub async fn delete(&mut self, id: u64) -> Result<(), GitLabError> {
        match self.write(Method::DELETE, &format!("/{id}"), None, StatusCode::NO_CONTENT).await {
            Ok(_) | Err(GitLabError::RecordNotFound) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Returns whether a custom header or URL variable with this name can be set or deleted through its own endpoint. A
    /// name with a dot cannot: GitLab reads the dot in the path as the start of a format suffix, and would act on
    /// another key.
    pub fn key_has_endpoint(key: &str) -> bool {
        !key.contains('.')
    }

    /// Sets the value of one custom header or URL variable.
    pub async fn set_key(&mut self, id: u64, kind: KeyKind, key: &str, value: &str) -> Result<(), GitLabError> {
        let body = Some(json!({"value": value}));
        self.write(Method::PUT, &key_path(id, kind, key)?, body, StatusCode::NO_CONTENT).await.map(drop)
    }

    /// Deletes one custom header or URL variable. One that is already gone counts as deleted.
    pub async fn delete_key(&mut self, id: u64, kind: KeyKind, key: &str) -> Result<(), GitLabError> {
        match self.write(Method::DELETE, &key_path(id, kind, key)?, None, StatusCode::NO_CONTENT).await {
            Ok(_) | Err(GitLabError::KeyNotFound) => Ok(()),
            Err(error) => Err(error),
        }
    }

    pub(super) fn path(&self, rest: &str) -> String {
        self.target.api_path(&format!("/hooks{rest}"))
    }

    /// Sends a write to GitLab's hook API, expects the status `success`, and records the outcome in `self.writes`.
    async fn write(
        &mut self,
        method: Method,
        rest: &str,
        body: Option<Value>,
        success: StatusCode,
    ) -> Result<Reply, GitLabError> {
        let is_edit = method == Method::PUT;
        let is_delete = method == Method::DELETE;
        let path = self.path(rest);
        let reply = self.client.send(method, &path, body).await;
        let reply = reply.and_then(|reply| self.client.expect_status(reply, success, &path));
        let is_unconfirmed = reply.as_ref().is_err_and(GitLabError::is_inconclusive);
        self.writes.any |= reply.is_ok() || is_unconfirmed;
        self.writes.unconfirmed_edit |= is_edit && is_unconfirmed;
        self.writes.unconfirmed_delete |= is_delete && is_unconfirmed;
        reply
    }

    /// Parses a reply that holds a single hook, and uses the ID of the hook's project or group for later calls.
    fn parse_single_hook(&mut self, reply: &Reply) -> Result<Hook, GitLabError> {
        let mut hook: Hook = reply.json()?;
        hook.mark_keys_as_shown();
        self.pin_target_id(&hook);
        Ok(hook)
    }

    /// Makes later calls name the project or group by the ID that `hook` shows for it, instead of by its path.
    fn pin_target_id(&mut self, hook: &Hook) {
        if self.target.id().is_none()
            && let Some(id) = hook.parent_id()
        {
            self.target = Target::new(self.target.scope, id);
        }
    }
}

fn key_path(id: u64, kind: KeyKind, key: &str) -> Result<String, GitLabError> {
    if !Hooks::key_has_endpoint(key) {
        return Err(GitLabError::Rejected("a key with a dot has no endpoint of its own".into()));
    }
    Ok(format!("/{id}/{kind}/{}", path_segment(key)))
}
