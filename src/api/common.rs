//! Field types that several resources share.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Kind;

/// CEL rules for `x-kubernetes-validations`, each with the message for breaking it.
///
/// Patterns use POSIX classes: `\w` and `\s` are ASCII to the API server, and Unicode to the command line.
pub(super) fn rules(rules: &[(&str, &str)]) -> Value {
    rules.iter().map(|(rule, message)| json!({"rule": rule, "message": message})).collect()
}

/// For a name with its value.
pub(super) const NAMED_VALUE_RULES: [(&str, &str); 2] = [
    ("has(self.value) != has(self.valueFrom)", "set exactly one of value and valueFrom"),
    ("!has(self.prefix) || has(self.valueFrom)", "prefix goes with valueFrom; with value, write it into the value"),
];

pub(super) const UNIQUE_HEADERS: (&str, &str) = (
    "self.all(a, self.exists_one(b, a.name.lowerAscii() == b.name.lowerAscii()))",
    "header names must differ by more than letter case",
);

/// A key of a Secret or ConfigMap.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct KeyRef {
    /// Name of the object. A reference never crosses namespaces.
    #[schemars(length(min = 1, max = 253), pattern(r"^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$"))]
    pub name: String,
    /// Key within it.
    #[schemars(length(min = 1, max = 253), pattern(r"^[-._a-zA-Z0-9]+$"))]
    pub key: String,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SecretSource {
    /// The Secret key that holds the value. Trailing newlines are trimmed.
    pub secret_key_ref: KeyRef,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(with = "ValueSourceFields")]
pub enum ValueSource {
    SecretKeyRef(KeyRef),
    FluxReceiverRef(ReceiverRef),
}

// The schema of that. A rule says what to change, which `oneOf` does not.
#[derive(JsonSchema)]
#[expect(dead_code)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules(&[(
    "has(self.secretKeyRef) != has(self.fluxReceiverRef)",
    "set exactly one of secretKeyRef and fluxReceiverRef",
)])))]
struct ValueSourceFields {
    /// The Secret key that holds the value. Trailing newlines are trimmed.
    secret_key_ref: Option<KeyRef>,
    /// The Flux Receiver whose path is the value: what follows /hook/ in its status.webhookPath. It is kept secret.
    flux_receiver_ref: Option<ReceiverRef>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct ReceiverRef {
    /// Name of the Receiver. A reference never crosses namespaces.
    #[schemars(length(min = 1, max = 253), pattern(r"^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$"))]
    name: String,
}

/// Text that may or may not be a secret.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(with = "TextSourceFields")]
pub enum TextSource {
    ConfigMapKeyRef(KeyRef),
    SecretKeyRef(KeyRef),
}

#[derive(JsonSchema)]
#[expect(dead_code)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules(&[(
    "has(self.configMapKeyRef) != has(self.secretKeyRef)",
    "set exactly one of configMapKeyRef and secretKeyRef",
)])))]
struct TextSourceFields {
    /// The ConfigMap key that holds it.
    config_map_key_ref: Option<KeyRef>,
    /// The Secret key that holds it.
    secret_key_ref: Option<KeyRef>,
}

impl TextSource {
    pub fn reference(&self) -> ValueRef<'_> {
        match self {
            Self::ConfigMapKeyRef(key) => ValueRef::ConfigMap(key),
            Self::SecretKeyRef(key) => ValueRef::Secret(key),
        }
    }
}

/// Where a value is that a spec does not hold itself.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ValueRef<'a> {
    Secret(&'a KeyRef),
    ConfigMap(&'a KeyRef),
    /// By its name.
    Receiver(&'a str),
}

impl SecretSource {
    pub fn reference(&self) -> ValueRef<'_> {
        ValueRef::Secret(&self.secret_key_ref)
    }
}

impl ValueSource {
    pub fn reference(&self) -> ValueRef<'_> {
        match self {
            Self::SecretKeyRef(key) => ValueRef::Secret(key),
            Self::FluxReceiverRef(receiver) => ValueRef::Receiver(&receiver.name),
        }
    }
}

impl fmt::Display for ValueRef<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Secret(KeyRef { name, key }) => write!(f, "key {key} of Secret {name}"),
            Self::ConfigMap(KeyRef { name, key }) => write!(f, "key {key} of ConfigMap {name}"),
            Self::Receiver(name) => write!(f, "the path of Receiver {name}"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct ConnectionRef {
    /// GitLabConnection or ClusterGitLabConnection. Omitted: the namespace's connection of this name, else the cluster's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(extend("enum" = ["GitLabConnection", "ClusterGitLabConnection"]))]
    pub kind: Option<String>,
    /// Name of the connection.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
}

impl ConnectionRef {
    /// The kinds that it can mean, in order of preference.
    pub fn kinds(&self) -> impl Iterator<Item = Kind> {
        let named = |kind: &Kind| self.kind.as_deref().is_none_or(|named| named == <&str>::from(kind));
        [Kind::GitLabConnection, Kind::ClusterGitLabConnection].into_iter().filter(named)
    }
}

impl Default for ConnectionRef {
    fn default() -> Self {
        Self { kind: None, name: "default".into() }
    }
}

/// A project or group, as written: a full path, or a numeric ID with or without quotes.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(untagged)]
pub enum Reference {
    Id(u64),
    Text(String),
}

impl Reference {
    /// The whole GitLab. No project or group can have this path, and it means the same on any GitLab.
    pub fn instance() -> Self {
        Self::Text("/".into())
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Id(id) => id.fmt(f),
            Self::Text(text) => text.fmt(f),
        }
    }
}

impl JsonSchema for Reference {
    fn schema_name() -> Cow<'static, str> {
        "Reference".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        // `string(self) != self` stands for `type(self) == int`, which the command line's CEL lacks.
        json_schema!({
            "x-kubernetes-int-or-string": true,
            "maxLength": 1024,
            "minimum": 1,
            "x-kubernetes-validations": rules(&[
                (
                    r"string(self) != self || self.matches(r'^[[:word:]][[:word:].-]*(/[[:word:].][[:word:].-]*)*$')",
                    "must be a full path such as acme/shop, or a numeric ID; not a URL, and not percent-encoded",
                ),
                (r"string(self) != self || !self.matches(r'/[.]+(/|$)')", "must not have . or .. as a path segment"),
            ]),
        })
    }
}

/// A duration in Go's syntax, which keeps the spelling that it was given.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct Period {
    text: Cow<'static, str>,
    duration: Duration,
}

impl Period {
    pub(super) const fn ten_minutes() -> Self {
        Self { text: Cow::Borrowed("10m"), duration: Duration::from_secs(600) }
    }

    pub(super) const fn one_hour() -> Self {
        Self { text: Cow::Borrowed("1h"), duration: Duration::from_secs(3600) }
    }

    pub fn get(&self) -> Duration {
        self.duration
    }
}

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parsed = text.parse::<kube::core::Duration>().ok().filter(|parsed| !parsed.is_negative());
        match parsed.map(Duration::from) {
            Some(duration) if (Duration::from_secs(1)..=Duration::from_hours(8760)).contains(&duration) => {
                Ok(Self { text: text.to_owned().into(), duration })
            }
            _ => Err(PERIOD_RULE.into()),
        }
    }
}

const PERIOD_RULE: &str = "must be a duration from 1s to 8760h, such as 30s, 10m or 1h30m";

impl TryFrom<String> for Period {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Period> for String {
    fn from(period: Period) -> Self {
        period.text.into_owned()
    }
}

impl JsonSchema for Period {
    fn schema_name() -> Cow<'static, str> {
        "Period".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "type": "string",
            "maxLength": 32,
            "x-kubernetes-validations": rules(&[(
                "self.matches('^([0-9]{1,5}([.][0-9]+)?(ms|s|m|h)){1,4}$') \
                 && duration(self) >= duration('1s') && duration(self) <= duration('8760h')",
                PERIOD_RULE,
            )]),
        })
    }
}

pub(super) const fn yes() -> bool {
    true
}
