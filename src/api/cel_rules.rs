//! This file has the helper that puts CEL validation rules into a CRD schema, and the rules that several types share.

use serde_json::{Value, json};

/// Returns the value of `x-kubernetes-validations` for pairs of a CEL rule and the message that its violation gets.
///
/// Regular expressions in rules must use POSIX classes such as `[[:space:]]`, and not `\w` or `\s`. Those two match
/// only ASCII in the API server but all of Unicode in glhook's command line, so the two would accept different
/// manifests.
pub(super) fn rules(rules: &[(&str, &str)]) -> Value {
    rules.iter().map(|(rule, message)| json!({"rule": rule, "message": message})).collect()
}

/// These CEL rules apply to a header or URL variable, which has either a literal `value` or a `valueFrom` reference.
pub(super) const NAMED_VALUE_RULES: [(&str, &str); 2] = [
    ("has(self.value) != has(self.valueFrom)", "set exactly one of value and valueFrom"),
    ("!has(self.prefix) || has(self.valueFrom)", "prefix goes with valueFrom; with value, write it into the value"),
];

/// This rule refuses a list of headers in which two have the same name. HTTP ignores the letter case of header names.
pub(super) const UNIQUE_HEADERS: (&str, &str) = (
    "self.all(a, self.exists_one(b, a.name.lowerAscii() == b.name.lowerAscii()))",
    "header names must differ by more than letter case",
);
