//! CEL rules that several types share.

use serde_json::{Value, json};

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
