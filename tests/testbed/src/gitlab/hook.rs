//! A stored hook, and what saving one does to its secrets.

use std::sync::LazyLock;

use indexmap::IndexMap;
use jiff::Timestamp;
use regex::{Captures, Regex};
use serde_json::{Map, Value, json};

use super::params::{Params, Type, declared};
use super::validation::{self, Errors};
use super::{Parent, Settings};

/// In the order in which they were stored, as a Ruby hash is.
pub type Pairs = IndexMap<String, String>;

pub const KEY: &str = "[A-Za-z]+[0-9]*(?:[._-][A-Za-z0-9]+)*";
static PLACEHOLDER: LazyLock<Regex> = LazyLock::new(|| Regex::new(&format!(r"\{{({KEY})\}}")).expect("a valid regex"));

#[derive(Clone, Debug, PartialEq)]
pub struct Hook {
    pub id: u64,
    pub parent: Parent,
    pub url: String,
    pub token: Option<String>,
    pub signing_token: Option<String>,
    pub url_variables: Pairs,
    pub custom_headers: Pairs,
    /// Every other attribute, by its API name.
    pub attributes: Value,
    pub(super) created_at: Timestamp,
    pub(super) failures: u32,
    pub(super) disabled_until: Option<Timestamp>,
}

pub enum SaveError {
    Invalid(Errors),
    /// An exception that GitLab does not catch.
    Crash,
}

impl Hook {
    pub(super) fn create(id: u64, parent: Parent, params: Params, settings: &Settings) -> Result<Self, SaveError> {
        let default = |(name, kind): (&str, Type)| {
            let value = match (name, kind) {
                ("push_events", _) => (parent != Parent::Instance).into(),
                ("repository_update_events" | "enable_ssl_verification", _) => true.into(),
                ("confidential_note_events", _) | (_, Type::Text) => Value::Null,
                (_, Type::Strategy) => "wildcard".into(),
                (_, Type::Flag | Type::NullableFlag) => false.into(),
            };
            (name.to_owned(), value)
        };
        let mut hook = Self {
            id,
            parent,
            url: String::new(),
            token: None,
            signing_token: None,
            url_variables: Pairs::new(),
            custom_headers: Pairs::new(),
            attributes: declared((u32::MAX, 0), parent).map(default).collect::<Map<_, _>>().into(),
            created_at: crate::clock::now(),
            failures: 0,
            disabled_until: None,
        };
        hook.assign(params);
        hook.validated(settings)
    }

    /// A PUT: the arrays are merged into what is stored.
    pub(super) fn updated(&self, params: Params, settings: &Settings) -> Result<Self, SaveError> {
        if params.url == Some(None) && !self.url_variables.is_empty() {
            return Err(SaveError::Crash);
        }
        let sends_token = params.token.is_some();
        let mut next = self.clone();
        next.assign(params);
        if next.url != self.url && !sends_token {
            next.token = None;
        }
        self.saved_as(next, settings)
    }

    /// Applies the reset rules that every update goes through, then validates.
    pub(super) fn saved_as(&self, mut next: Self, settings: &Settings) -> Result<Self, SaveError> {
        let old_destination = self.effective_url();
        if !self.url_variables.is_empty() {
            let moves = Some(next.effective_url().ok_or(SaveError::Crash)?) != old_destination;
            if moves && next.url_variables.keys().any(|key| self.url_variables.contains_key(key)) {
                next.url_variables.clear();
            }
        }
        if next.effective_url() != old_destination {
            next.custom_headers.clear();
        }
        next.validated(settings)
    }

    fn assign(&mut self, params: Params) {
        if let Some(url) = params.url {
            self.url = url.unwrap_or_default();
        }
        self.token = params.token.unwrap_or(self.token.take());
        self.signing_token = params.signing_token.unwrap_or(self.signing_token.take());
        self.url_variables.extend(params.url_variables);
        self.custom_headers.extend(params.custom_headers);
        for (name, value) in params.attributes {
            self.attributes[name] = value;
        }
    }

    /// The validators rewrite values, after the reset rules have seen the raw ones.
    fn validated(mut self, settings: &Settings) -> Result<Self, SaveError> {
        self.url = self.url.trim().to_owned();
        let filter = self.attributes["push_events_branch_filter"].as_str();
        self.attributes["push_events_branch_filter"] = match self.text("branch_filter_strategy") {
            "all_branches" => Value::Null,
            "wildcard" => filter.map(|filter| filter.split_whitespace().collect::<Vec<_>>().join(" ")).into(),
            _ => filter.into(),
        };
        validation::validate(&self, settings)?;
        let breaks_not_null = declared(settings.version, self.parent)
            .any(|(name, kind)| matches!(kind, Type::Flag | Type::Strategy) && self.attributes[name].is_null());
        if breaks_not_null { Err(SaveError::Crash) } else { Ok(self) }
    }

    /// The URL with its variables filled in; `None` if one is missing.
    pub fn effective_url(&self) -> Option<String> {
        let mut complete = true;
        let url = PLACEHOLDER.replace_all(&self.url, |found: &Captures| {
            let value = self.url_variables.get(&found[1]);
            complete &= value.is_some();
            value.cloned().unwrap_or_default()
        });
        complete.then(|| url.into_owned())
    }

    /// A text attribute; empty when null.
    pub fn text(&self, name: &str) -> &str {
        self.attributes[name].as_str().unwrap_or_default()
    }

    /// Returns the status that the hook has where auto-disabling is on.
    pub fn alert_status(&self) -> &'static str {
        self.alert_status_at(crate::clock::now())
    }

    pub(super) fn is_executable(&self, settings: &Settings) -> bool {
        !settings.auto_disabling || self.alert_status() == "executable"
    }

    pub(super) fn alert_status_at(&self, now: Timestamp) -> &'static str {
        match self.disabled_until {
            Some(_) if self.failures >= 40 => "disabled",
            Some(until) if until > now => "temporarily_disabled",
            _ => "executable",
        }
    }

    pub(super) fn render(&self, settings: &Settings, with_keys: bool) -> Value {
        let mut hook = json!({
            "id": self.id,
            "url": self.url,
            "created_at": format!("{:.3}", self.created_at),
            "alert_status": if self.is_executable(settings) { "executable" } else { self.alert_status() },
            "disabled_until": self.disabled_until.map(|until| format!("{until:.3}")),
            "repository_update_events": false,
        });
        match self.parent {
            Parent::Project(id) => hook["project_id"] = id.into(),
            Parent::Group(id) => hook["group_id"] = id.into(),
            Parent::Instance => hook["organization_id"] = 1.into(),
        }
        // A system hook shows this field in releases that do not let it be set.
        if settings.version >= (16, 10) {
            hook["custom_webhook_template"] = Value::Null;
        }
        for (name, _) in declared(settings.version, self.parent) {
            hook[name] = self.attributes[name].clone();
        }
        if settings.version >= (19, 0) {
            hook["token_present"] = self.token.as_ref().is_some_and(|token| !token.trim().is_empty()).into();
            hook["signing_token_present"] = self.signing_token.is_some().into();
        }
        let keys = |pairs: &Pairs| pairs.keys().map(|key| json!({"key": key})).collect();
        if with_keys {
            hook["url_variables"] = keys(&self.url_variables);
        }
        if with_keys && settings.version >= (17, 1) {
            hook["custom_headers"] = keys(&self.custom_headers);
        }
        hook
    }

    /// What the API hides.
    pub(super) fn render_hidden(&self) -> Value {
        json!({
            "url": self.url,
            "token": self.token,
            "signing_token": self.signing_token,
            "url_variables": self.url_variables,
            "custom_headers": self.custom_headers,
        })
    }
}
