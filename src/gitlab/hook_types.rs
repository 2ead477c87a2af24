//! A hook as GitLab shows it, and the body of a request that writes one.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};
use strum::Display;

/// A hook as GitLab shows it. Null text reads as empty; `None` is a field that the reply lacks.
#[derive(Clone, Debug, Default, Deserialize)]
pub struct Hook {
    pub id: u64,
    #[serde(deserialize_with = "or_default")]
    pub url: String,
    #[serde(flatten)]
    pub settings: ObservedSettings,
    #[serde(default, deserialize_with = "present_or_default")]
    description: Option<String>,
    pub token_present: Option<bool>,
    pub signing_token_present: Option<bool>,
    #[serde(default, deserialize_with = "or_default")]
    pub alert_status: AlertStatus,
    pub disabled_until: Option<jiff::Timestamp>,
    pub created_at: Option<String>,
    project_id: Option<u64>,
    group_id: Option<u64>,
    #[serde(default, deserialize_with = "entry_keys")]
    url_variables: Option<BTreeSet<String>>,
    #[serde(default, deserialize_with = "entry_keys")]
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

fn present_or_default<'de, D: Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
    or_default(input).map(Some)
}

fn entry_keys<'de, D: Deserializer<'de>>(input: D) -> Result<Option<BTreeSet<String>>, D::Error> {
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
    pub fn keys(&self, kind: KeyKind) -> Option<&BTreeSet<String>> {
        match kind {
            KeyKind::CustomHeaders => self.custom_headers.as_ref(),
            KeyKind::UrlVariables => self.url_variables.as_ref(),
        }
    }

    pub fn keys_mut(&mut self, kind: KeyKind) -> &mut BTreeSet<String> {
        match kind {
            KeyKind::CustomHeaders => self.custom_headers.get_or_insert_default(),
            KeyKind::UrlVariables => self.url_variables.get_or_insert_default(),
        }
    }

    pub(super) fn mark_keys_as_shown(&mut self) {
        self.custom_headers.get_or_insert_default();
        self.url_variables.get_or_insert_default();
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
    pub(super) fn to_json(&self) -> Value {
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
