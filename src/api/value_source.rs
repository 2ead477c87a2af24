//! This file defines the fields with which a spec takes a value from a Secret, a ConfigMap or a Flux Receiver, as a Pod
//! does with `valueFrom`.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::cel_rules::rules;

/// A key of a Secret or ConfigMap.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct KeyRef {
    /// Name of the Secret or ConfigMap. A reference never crosses namespaces.
    #[schemars(length(min = 1, max = 253), pattern(r"^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$"))]
    pub name: String,
    /// Key within the Secret or ConfigMap.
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

// This struct exists only to provide the CRD schema of `ValueSource`. The enum's own schema would use `oneOf`, whose
// error does not tell the user what to change, while the message of a CEL rule does.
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
    /// Takes the value from a Flux Receiver: what follows /hook/ in its status.webhookPath. The value is kept secret.
    flux_receiver_ref: Option<ReceiverRef>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct ReceiverRef {
    /// Name of the Flux Receiver. A reference never crosses namespaces.
    #[schemars(length(min = 1, max = 253), pattern(r"^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$"))]
    name: String,
}

/// Text that is taken from a key of a ConfigMap or of a Secret.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(with = "TextSourceFields")]
pub enum TextSource {
    ConfigMapKeyRef(KeyRef),
    SecretKeyRef(KeyRef),
}

// This struct exists only to provide the CRD schema of `TextSource`, with a CEL rule in place of the enum's `oneOf`.
#[derive(JsonSchema)]
#[expect(dead_code)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules(&[(
    "has(self.configMapKeyRef) != has(self.secretKeyRef)",
    "set exactly one of configMapKeyRef and secretKeyRef",
)])))]
struct TextSourceFields {
    /// Takes the text from a key of a ConfigMap.
    config_map_key_ref: Option<KeyRef>,
    /// Takes the text from a key of a Secret.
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

/// A `ValueRef` points to a value that a spec takes from another object. Every field that refers to a Secret, a
/// ConfigMap or a Flux Receiver converts to it, so that one function can look all of them up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ValueRef<'a> {
    Secret(&'a KeyRef),
    ConfigMap(&'a KeyRef),
    /// The value is the webhook path of the Flux Receiver with this name.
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
