//! This file holds the secret values that the command line can use: those of the Secrets in the input files, and those
//! from `--secret-env` and `--secret-file`. No error message here quotes a value.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use secrecy::SecretString;
use serde_json::Value;

use super::error_hints::abbreviated;
use super::syntax_tree::Node;
use super::validator::SchemaError;
use crate::api::KeyRef;
use crate::utf_decoding;

/// Every value that SOPS has encrypted starts with this prefix.
pub const SOPS_PREFIX: &str = "ENC[";

/// A `ValueError` says why the input does not provide a value that a spec refers to. Its message tells the user what to
/// do about it.
#[derive(Clone)]
pub enum ValueError {
    /// The object that holds the value is not in the input, or is encrypted. The value may well be correct in the
    /// cluster, so the command line can work out the changes to a hook without it.
    Absent(String),
    /// The object that holds the value is in the input, but it lacks the key or the value is not text.
    Invalid(String),
}

/// A `SecretValue` is what one key of a Secret in the input holds.
enum SecretValue {
    Text(SecretString),
    Encrypted,
    /// The Secret's value is not text, and the string says why. That becomes an error only if a spec refers to the key,
    /// since a Secret may hold binary data for other programs.
    Unreadable(String),
}

#[derive(Default)]
pub struct Secrets {
    /// The keys and values of each Secret in the input files are stored under the Secret's namespace and name.
    documents: BTreeMap<(String, String), BTreeMap<String, SecretValue>>,
    /// The values from command-line flags are stored under the Secret's name and key. They apply in every namespace,
    /// and take precedence over the Secrets in the input files.
    overrides: BTreeMap<(String, String), SecretString>,
}

impl Secrets {
    /// Sets the value of a Secret's key from a command-line flag, whether or not the input files have that Secret.
    pub fn set_override(&mut self, KeyRef { name, key }: KeyRef, value: SecretString) {
        self.overrides.insert((name, key), value);
    }

    pub(super) fn add_document(&mut self, namespace: String, name: String, secret: &Node) -> Result<(), SchemaError> {
        let mut values = BTreeMap::new();
        // `stringData` is read last, because Kubernetes lets it override the same key in `data`.
        for section in ["data", "stringData"] {
            for field in secret.fields_at(section) {
                let field_error = |message: &str| SchemaError {
                    field: format!("{section}.{}", abbreviated(&field.key)),
                    message: message.into(),
                };
                let value = decode_value(section, &field.value).map_err(field_error)?;
                values.insert(field.key.to_string(), value);
            }
        }
        self.documents.insert((namespace, name), values);
        Ok(())
    }

    pub(super) fn value(&self, namespace: &str, KeyRef { name, key }: &KeyRef) -> Result<SecretString, ValueError> {
        if let Some(value) = self.overrides.get(&(name.clone(), key.clone())) {
            return Ok(value.clone());
        }
        let what = format!("key {key} of Secret {namespace}/{name}");
        let use_flag = format!("give it with --secret-env {name}/{key}=VARIABLE or --secret-file");
        let Some(values) = self.documents.get(&(namespace.into(), name.clone())) else {
            return Err(ValueError::Absent(format!(
                "{what} is not in the input; add the Secret with -f, or {use_flag}"
            )));
        };
        match values.get(key) {
            Some(SecretValue::Text(value)) => Ok(value.clone()),
            Some(SecretValue::Encrypted) => {
                Err(ValueError::Absent(format!("{what} is encrypted; add a decrypted copy with -f, or {use_flag}")))
            }
            Some(SecretValue::Unreadable(why)) => Err(ValueError::Invalid(format!("{what} {why}"))),
            None => {
                let keys = Vec::from_iter(values.keys().take(10).map(|key| abbreviated(key))).join(", ");
                let keys = if keys.is_empty() { "no keys" } else { &keys };
                Err(ValueError::Invalid(format!(
                    "{what} is not in the input: that Secret has {keys}; add it there, or {use_flag}"
                )))
            }
        }
    }
}

/// Decodes one value from the `data` or `stringData` section of a Secret. Fails with a message for the user if the API
/// server would refuse the value.
fn decode_value(section: &str, node: &Node) -> Result<SecretValue, &'static str> {
    let bytes = match node.as_scalar() {
        Some(Value::Null) => Vec::new(),
        Some(Value::String(text)) if text.starts_with(SOPS_PREFIX) => return Ok(SecretValue::Encrypted),
        Some(Value::String(text)) if section == "stringData" => text.clone().into_bytes(),
        Some(Value::String(text)) => {
            let on_one_line = text.replace(['\r', '\n'], "");
            BASE64_STANDARD.decode(on_one_line).map_err(|_| "is not base64; plain text goes under stringData")?
        }
        _ => return Err("must be a string; put it in quotes"),
    };
    Ok(match utf_decoding::text(&bytes) {
        Ok(text) => SecretValue::Text(text.into()),
        Err(why) => SecretValue::Unreadable(why),
    })
}
