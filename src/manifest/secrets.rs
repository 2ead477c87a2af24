//! The Secrets in the input, and the values that flags give in their place. No message quotes a value.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use secrecy::SecretString;
use serde_json::Value;

use super::error_hints::abbreviated;
use super::syntax_tree::Node;
use super::validator::SchemaError;
use crate::api::KeyRef;
use crate::decode;

/// How a value that SOPS has encrypted starts.
pub const SOPS_PREFIX: &str = "ENC[";

/// Why a value cannot be had, and what to do.
#[derive(Clone)]
pub enum ValueError {
    /// It may be right where it is. A plan can do without it.
    Absent(String),
    /// The input shows that it is wrong.
    Faulty(String),
}

enum SecretValue {
    Text(SecretString),
    Encrypted,
    Unreadable(String),
}

#[derive(Default)]
pub struct Secrets {
    /// By namespace and name.
    documents: BTreeMap<(String, String), BTreeMap<String, SecretValue>>,
    /// By name and key. They stand in any namespace, and come before the documents.
    overrides: BTreeMap<(String, String), SecretString>,
}

impl Secrets {
    pub fn give(&mut self, KeyRef { name, key }: KeyRef, value: SecretString) {
        self.overrides.insert((name, key), value);
    }

    pub(super) fn add_document(
        &mut self,
        namespace_and_name: (String, String),
        secret: &Node,
    ) -> Result<(), SchemaError> {
        let mut values = BTreeMap::new();
        // In this order, since stringData wins.
        for section in ["data", "stringData"] {
            for field in secret.field(section).and_then(Node::fields).into_iter().flatten() {
                let field_error =
                    |message: &str| (format!("{section}.{}", abbreviated(&field.key)), message.to_owned());
                let bytes = match field.value.as_scalar() {
                    Some(Value::Null) => Some(Vec::new()),
                    Some(Value::String(text)) if text.starts_with(SOPS_PREFIX) => None,
                    Some(Value::String(text)) if section == "stringData" => Some(text.clone().into()),
                    Some(Value::String(text)) => {
                        let bytes = BASE64_STANDARD.decode(text.replace(['\r', '\n'], ""));
                        Some(bytes.map_err(|_| field_error("is not base64; plain text goes under stringData"))?)
                    }
                    _ => return Err(field_error("must be a string; put it in quotes")),
                };
                let read = |bytes: Vec<u8>| {
                    decode::text(&bytes).map_or_else(SecretValue::Unreadable, |text| SecretValue::Text(text.into()))
                };
                values.insert(field.key.to_string(), bytes.map_or(SecretValue::Encrypted, read));
            }
        }
        self.documents.insert(namespace_and_name, values);
        Ok(())
    }

    pub(super) fn value(&self, namespace: &str, KeyRef { name, key }: &KeyRef) -> Result<SecretString, ValueError> {
        if let Some(value) = self.overrides.get(&(name.clone(), key.clone())) {
            return Ok(value.clone());
        }
        let what = || format!("key {key} of Secret {namespace}/{name}");
        let by_flag = || format!("give it with --secret-env {name}/{key}=VARIABLE or --secret-file");
        let Some(values) = self.documents.get(&(namespace.into(), name.clone())) else {
            return Err(ValueError::Absent(format!(
                "{} is not in the input; add the Secret with -f, or {}",
                what(),
                by_flag()
            )));
        };
        match values.get(key) {
            Some(SecretValue::Text(value)) => Ok(value.clone()),
            Some(SecretValue::Encrypted) => Err(ValueError::Absent(format!(
                "{} is encrypted; add a decrypted copy with -f, or {}",
                what(),
                by_flag()
            ))),
            Some(SecretValue::Unreadable(why)) => Err(ValueError::Faulty(format!("{} {why}", what()))),
            None => {
                let keys = Vec::from_iter(values.keys().take(10).map(|key| abbreviated(key))).join(", ");
                let has = if keys.is_empty() { "no keys" } else { &keys };
                Err(ValueError::Faulty(format!(
                    "{} is not in the input: that Secret has {has}; add it there, or {}",
                    what(),
                    by_flag()
                )))
            }
        }
    }
}
