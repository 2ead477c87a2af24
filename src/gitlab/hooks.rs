//! Hooks, with their custom headers and URL variables.

use std::collections::{BTreeMap, BTreeSet};

use reqwest::{Method, StatusCode};
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};
use strum::Display;
use tokio::sync::OwnedMutexGuard;

use super::address::segment;
use super::transport::Reply;
use super::{Client, GitLabError, HookScope, Target};

/// A hook as GitLab shows it. Null text reads as empty; `None` is a field that the reply lacks.
#[derive(Clone, Debug, Default, Deserialize)]
pub struct Hook {
    pub id: u64,
    #[serde(deserialize_with = "or_default")]
    pub url: String,
    #[serde(flatten)]
    pub settings: ObservedSettings,
    #[serde(default, deserialize_with = "present")]
    description: Option<String>,
    pub token_present: Option<bool>,
    pub signing_token_present: Option<bool>,
    #[serde(default, deserialize_with = "or_default")]
    pub alert_status: AlertStatus,
    pub disabled_until: Option<jiff::Timestamp>,
    pub created_at: Option<String>,
    project_id: Option<u64>,
    group_id: Option<u64>,
    #[serde(default, deserialize_with = "keys")]
    url_variables: Option<BTreeSet<String>>,
    #[serde(default, deserialize_with = "keys")]
    custom_headers: Option<BTreeSet<String>>,
    #[serde(flatten)]
    other: BTreeMap<String, Value>,
}

/// The attributes of [`Settings`] as GitLab shows them. The diff and `glhook import` take this apart without `..`, so
/// that neither can overlook a new attribute.
#[derive(Clone, Debug, Default, Deserialize)]
pub struct ObservedSettings {
    #[serde(default, deserialize_with = "or_default")]
    pub name: String,
    #[serde(default, deserialize_with = "or_default")]
    pub enable_ssl_verification: bool,
    /// This is `None` on a release that has only wildcard filters.
    pub branch_filter_strategy: Option<String>,
    #[serde(default, deserialize_with = "or_default")]
    pub push_events_branch_filter: String,
    #[serde(default, deserialize_with = "or_default")]
    pub custom_webhook_template: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Display)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum AlertStatus {
    TemporarilyDisabled,
    Disabled,
    #[default]
    #[serde(other)]
    Executable,
}

fn or_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(input: D) -> Result<T, D::Error> {
    Ok(Option::deserialize(input)?.unwrap_or_default())
}

fn present<'de, D: Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
    or_default(input).map(Some)
}

fn keys<'de, D: Deserializer<'de>>(input: D) -> Result<Option<BTreeSet<String>>, D::Error> {
    #[derive(Deserialize)]
    struct Entry {
        key: String,
    }
    Ok(Some(or_default::<_, Vec<Entry>>(input)?.into_iter().map(|entry| entry.key).collect()))
}

/// The two sub-resources.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Display)]
#[strum(serialize_all = "snake_case")]
pub enum KeyKind {
    CustomHeaders,
    UrlVariables,
}

impl Hook {
    pub fn description(&self) -> &str {
        self.description.as_deref().unwrap_or_default()
    }

    /// False before GitLab 17.1.
    pub fn can_be_marked(&self) -> bool {
        self.description.is_some()
    }

    pub fn parent_id(&self) -> Option<u64> {
        self.project_id.or(self.group_id)
    }

    /// Whether an event is on; `None` if this GitLab does not have it.
    pub fn event(&self, name: &str) -> Option<bool> {
        self.other.get(&format!("{name}_events")).map(|flag| *flag == true)
    }

    /// `None` for a hook from a project's list, which hides them.
    pub fn keys(&self, map: KeyKind) -> Option<&BTreeSet<String>> {
        match map {
            KeyKind::CustomHeaders => self.custom_headers.as_ref(),
            KeyKind::UrlVariables => self.url_variables.as_ref(),
        }
    }

    pub fn keys_mut(&mut self, map: KeyKind) -> &mut BTreeSet<String> {
        match map {
            KeyKind::CustomHeaders => self.custom_headers.get_or_insert_default(),
            KeyKind::UrlVariables => self.url_variables.get_or_insert_default(),
        }
    }

    pub fn shows_keys(&self) -> bool {
        self.custom_headers.is_some() && self.url_variables.is_some()
    }

    /// Whether these are one hook, perhaps reached by two host names or two references.
    pub fn is(&self, other: &Self) -> bool {
        (self.id, self.parent_id(), &self.created_at) == (other.id, other.parent_id(), &other.created_at)
    }
}

/// What can be written without touching a secret.
#[derive(Clone, Debug, Hash, serde::Serialize)]
pub struct Settings {
    pub name: String,
    pub enable_ssl_verification: bool,
    pub branch_filter_strategy: &'static str,
    pub push_events_branch_filter: String,
    pub custom_webhook_template: String,
    /// Each event, without `_events`, and whether it is on.
    #[serde(skip)]
    pub events: Vec<(&'static str, bool)>,
}

/// The URL and the hidden values, which can only be sent together: a URL sent
/// alone wipes the token, and a secret sent alone goes wherever the hook points.
pub struct Destination<'a> {
    pub url: &'a str,
    pub token: Option<&'a str>,
    pub signing_token: Option<&'a str>,
    pub custom_headers: Vec<(&'a str, &'a str)>,
    pub url_variables: Vec<(&'a str, &'a str)>,
}

pub struct HookBody<'a> {
    pub description: &'a str,
    pub settings: Option<&'a Settings>,
    pub destination: Option<Destination<'a>>,
    /// The hook that it replaces, whose other attributes it keeps. GitLab drops those that cannot be written.
    pub predecessor: Option<&'a Hook>,
}

impl HookBody<'_> {
    fn to_json(&self) -> Value {
        let mut body = self.settings.map_or_else(|| json!({}), |settings| json!(settings));
        body["description"] = self.description.into();
        for (event, on) in self.settings.iter().flat_map(|settings| &settings.events) {
            body[format!("{event}_events")] = (*on).into();
        }
        for (name, value) in self.predecessor.iter().flat_map(|hook| &hook.other) {
            if body.get(name).is_none() && !value.is_null() {
                body[name] = value.clone();
            }
        }
        if let Some(destination) = &self.destination {
            let pairs =
                |pairs: &[(&str, &str)]| pairs.iter().map(|(key, value)| json!({"key": key, "value": value})).collect();
            body["url"] = destination.url.into();
            body["token"] = destination.token.into();
            body["signing_token"] = destination.signing_token.into();
            body["custom_headers"] = pairs(&destination.custom_headers);
            body["url_variables"] = pairs(&destination.url_variables);
        }
        body
    }
}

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
        let lock = self.client.endpoint.account.locks.lock().get_or_default(self.target.clone());
        lock.lock_owned().await
    }

    pub async fn list(&mut self) -> Result<Vec<Hook>, GitLabError> {
        let mut hooks: Vec<Hook> = self.client.get_all(&mut self.target, "/hooks?", 100).await?;
        hooks.sort_by_key(|hook| hook.id);
        hooks.dedup_by_key(|hook| hook.id);
        hooks.first().into_iter().for_each(|hook| self.pin(hook));
        Ok(hooks)
    }

    /// `None` only when GitLab says that the hook is gone.
    pub async fn get(&mut self, id: u64) -> Result<Option<Hook>, GitLabError> {
        match self.client.get_of(&mut self.target, &format!("/hooks/{id}")).await {
            Ok(reply) => self.whole_hook(&reply).map(Some),
            Err(GitLabError::RecordNotFound) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Not idempotent: list before calling it again.
    pub async fn create(&mut self, body: &HookBody<'_>) -> Result<Hook, GitLabError> {
        let reply = self.write(Method::POST, "", Some(body.to_json()), StatusCode::CREATED).await;
        let hook = reply.and_then(|reply| self.whole_hook(&reply));
        self.writes.created |= hook.is_ok();
        self.writes.lost_create |= hook.as_ref().is_err_and(GitLabError::is_inconclusive);
        hook
    }

    pub async fn update(&mut self, id: u64, body: &HookBody<'_>) -> Result<Hook, GitLabError> {
        let reply = self.write(Method::PUT, &format!("/{id}"), Some(body.to_json()), StatusCode::OK).await?;
        self.whole_hook(&reply)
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

    pub async fn set_key(&mut self, id: u64, map: KeyKind, key: &str, value: &str) -> Result<(), GitLabError> {
        let body = Some(json!({"value": value}));
        self.write(Method::PUT, &key_path(id, map, key)?, body, StatusCode::NO_CONTENT).await.map(drop)
    }

    pub async fn delete_key(&mut self, id: u64, map: KeyKind, key: &str) -> Result<(), GitLabError> {
        match self.write(Method::DELETE, &key_path(id, map, key)?, None, StatusCode::NO_CONTENT).await {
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
        let reply = reply.and_then(|reply| self.client.expect(reply, success, &path));
        let lost = reply.as_ref().is_err_and(GitLabError::is_inconclusive);
        self.writes.any |= reply.is_ok() || lost;
        self.writes.lost_edit |= edits && lost;
        self.writes.lost_delete |= deletes && lost;
        reply
    }

    fn whole_hook(&mut self, reply: &Reply) -> Result<Hook, GitLabError> {
        let mut hook: Hook = reply.json()?;
        hook.custom_headers.get_or_insert_default();
        hook.url_variables.get_or_insert_default();
        self.pin(&hook);
        Ok(hook)
    }

    fn pin(&mut self, hook: &Hook) {
        if let (Some(id), None) = (hook.parent_id(), self.target.id()) {
            self.target = Target::new(self.target.scope, id);
        }
    }
}

fn key_path(id: u64, map: KeyKind, key: &str) -> Result<String, GitLabError> {
    if !Hooks::can_address(key) {
        return Err(GitLabError::Rejected("a key with a dot has no endpoint of its own".into()));
    }
    Ok(format!("/{id}/{map}/{}", segment(key)))
}
