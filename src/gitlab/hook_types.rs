//! The data types of a hook: the form in which GitLab returns one, and the body of a request that writes one.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};
use strum::Display;

/// A `Hook` is a webhook as GitLab's API returns it. A text field that is null is read as empty, and an optional field
/// is `None` if the reply lacks it.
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
    /// This map holds every attribute of the hook that has no field of its own, including the `*_events` flags.
    #[serde(flatten)]
    other: BTreeMap<String, Value>,
}

/// `ObservedSettings` holds a hook's plain attributes, those of [`Settings`], as GitLab returns them. `glhook import`
/// and the code that compares a hook with its spec destructure this type without `..`, so that neither can overlook a
/// new attribute.
#[derive(Clone, Debug, Default, Deserialize)]
pub struct ObservedSettings {
    #[serde(default, deserialize_with = "or_default")]
    pub name: String,
    #[serde(default, deserialize_with = "or_default")]
    pub enable_ssl_verification: bool,
    /// The strategy of the hook's branch filter is `None` on a release of GitLab that has only wildcard filters.
    pub branch_filter_strategy: Option<String>,
    #[serde(default, deserialize_with = "or_default")]
    pub push_events_branch_filter: String,
    #[serde(default, deserialize_with = "or_default")]
    pub custom_webhook_template: String,
}

/// An `AlertStatus` says whether GitLab has disabled a hook because its deliveries keep failing.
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

/// Deserializes a value, and reads null as the type's default.
fn or_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(input: D) -> Result<T, D::Error> {
    Ok(Option::deserialize(input)?.unwrap_or_default())
}

/// Deserializes a string as `Some` even if it is null, so that `None` is left to mean that the field is absent.
fn present_or_default<'de, D: Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
    or_default(input).map(Some)
}

/// Deserializes a list of custom headers or URL variables into their names. GitLab never returns their values.
fn entry_keys<'de, D: Deserializer<'de>>(input: D) -> Result<Option<BTreeSet<String>>, D::Error> {
    #[derive(Deserialize)]
    struct Entry {
        key: String,
    }
    let entries: Vec<Entry> = or_default(input)?;
    Ok(Some(entries.into_iter().map(|entry| entry.key).collect()))
}

/// A `KeyKind` is one of a hook's two collections of keys and values: its custom headers or its URL variables. Each has
/// an API endpoint below the hook.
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

    /// Returns whether the hook has a description field, in which glhook marks which Kubernetes object owns it. Hooks
    /// have no such field before GitLab 17.1.
    pub fn can_be_marked(&self) -> bool {
        self.description.is_some()
    }

    /// Returns the ID of the hook's project or group, or `None` for a system hook.
    pub fn parent_id(&self) -> Option<u64> {
        self.project_id.or(self.group_id)
    }

    /// Returns whether the hook is subscribed to an event, or `None` if this GitLab does not have that event.
    pub fn event(&self, name: &str) -> Option<bool> {
        self.other.get(&format!("{name}_events")).map(|flag| *flag == true)
    }

    /// Returns the names of the events that the hook is subscribed to, including any that glhook does not know.
    pub fn events_on(&self) -> impl Iterator<Item = &str> {
        self.other.iter().filter(|(_, flag)| **flag == true).filter_map(|(name, _)| name.strip_suffix("_events"))
    }

    /// Returns the names of the hook's custom headers or URL variables. Returns `None` for a hook that was read from a
    /// project's list of hooks, because that list omits them.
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

    /// Records that the hook came from a reply that shows all its custom headers and URL variables. If such a reply has
    /// no list of them, the hook has none.
    pub(super) fn mark_keys_as_shown(&mut self) {
        self.custom_headers.get_or_insert_default();
        self.url_variables.get_or_insert_default();
    }

    /// Returns whether the names of the hook's custom headers and URL variables are known.
    pub fn shows_keys(&self) -> bool {
        self.custom_headers.is_some() && self.url_variables.is_some()
    }

    /// Returns whether both values are the same hook in GitLab, even if they were read through different host names, or
    /// once by path and once by ID.
    pub fn is_same_hook(&self, other: &Self) -> bool {
        self.id == other.id && self.parent_id() == other.parent_id() && self.created_at == other.created_at
    }
}

/// `Settings` holds the attributes of a hook that can be written without sending or erasing a secret.
#[derive(Clone, Debug, Hash, serde::Serialize)]
pub struct Settings {
    pub name: String,
    pub enable_ssl_verification: bool,
    pub branch_filter_strategy: &'static str,
    pub push_events_branch_filter: String,
    pub custom_webhook_template: String,
    /// Each entry is the name of an event, without the `_events` suffix, and whether the hook is subscribed to it.
    #[serde(skip)]
    pub events: Vec<(&'static str, bool)>,
}

/// A `Destination` is a hook's URL together with its secret values, which must always be sent together. A URL that is
/// sent alone erases the token, and a secret that is sent alone goes to whatever URL the hook has at that time.
pub struct Destination<'a> {
    pub url: &'a str,
    pub token: Option<&'a str>,
    pub signing_token: Option<&'a str>,
    pub custom_headers: Vec<(&'a str, &'a str)>,
    pub url_variables: Vec<(&'a str, &'a str)>,
}

/// A `HookBody` is the body of a request that creates or updates a hook. A part that is `None` is not sent.
pub struct HookBody<'a> {
    pub description: &'a str,
    pub settings: Option<&'a Settings>,
    pub destination: Option<Destination<'a>>,
    /// The predecessor is the existing hook that the new hook replaces. Its attributes that glhook does not manage are
    /// copied to the new hook. GitLab ignores those of them that cannot be written.
    pub predecessor: Option<&'a Hook>,
}

impl HookBody<'_> {
    pub(super) fn to_json(&self) -> Value {
        let mut body = self.settings.map_or_else(|| json!({}), |settings| json!(settings));
        body["description"] = self.description.into();
        if let Some(settings) = self.settings {
            for (event, on) in &settings.events {
                body[format!("{event}_events")] = (*on).into();
            }
        }
        if let Some(predecessor) = self.predecessor {
            for (name, value) in &predecessor.other {
                if body.get(name).is_none() && !value.is_null() {
                    body[name] = value.clone();
                }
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
