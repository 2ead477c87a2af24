//! This file words the errors for a manifest that does not fit its CRD schema. Each message suggests what to write
//! instead, such as the field that a misspelt name is closest to.

use serde_json::Value;

use crate::engine::unsubstituted_variables::{self, NOT_SUBSTITUTED};
use crate::sanitize_text::{clipped, quoted};

/// An error message repeats at most this many bytes of a name or value from the input.
const MAX_SHOWN_BYTES: usize = 80;

/// A valid name is suggested for a misspelt one only if their Jaro-Winkler similarity, from 0 to 1, is above this.
const MIN_SIMILARITY: f64 = 0.8;

/// Each pair maps a word that users know from GitLab's pages, GitLab's API or Terraform to glhook's name for the same
/// thing. The first word of a pair is in the form that [`normalize`] returns.
const SYNONYMS: [(&str, &str); 14] = [
    ("comment", "note"),
    ("confidentialcomment", "confidential_note"),
    ("workitem", "issues"),
    ("confidentialworkitem", "confidential_issues"),
    ("tag", "tag_push"),
    ("mr", "merge_requests"),
    ("pullrequest", "merge_requests"),
    ("build", "job"),
    ("pusheventsbranchfilter", "branchFilter"),
    ("branchfilterstrategy", "branchFilter"),
    ("secret", "token"),
    ("secrettoken", "token"),
    ("header", "customHeaders"),
    ("key", "name"),
];

/// Shortens a name or value from the input so that an error message can repeat it.
pub fn abbreviated(text: &str) -> String {
    clipped(text, MAX_SHOWN_BYTES)
}

/// Returns the error message for a value that is not among the allowed values of an enum.
pub fn not_one_of(text: &str, allowed: &[&str]) -> String {
    let hint = match closest(text, allowed) {
        Some(near) => format!("did you mean {near}?"),
        None => format!("use one of {}", allowed.join(", ")),
    };
    format!("{} is not supported; {hint}", quoted(&abbreviated(text)))
}

/// Returns the error message for an unknown field. `schema` describes the object in which the field was found.
pub fn unknown_field(name: &str, schema: &Value) -> String {
    let names = field_names(schema);
    // GitLab's API has a boolean field for each event, such as `push_events`. Users may write such a field in a
    // manifest, although glhook takes a single list, `events`.
    let events = strings_in(&schema["properties"]["events"]["items"]["enum"]);
    let event = events.iter().find(|event| normalize(event) == normalize(name));
    let hint = match (event, closest(name, &names)) {
        (Some(event), _) => format!("list the events that are on, as in events: [{event}]"),
        (None, Some(near)) => format!("did you mean {near}?"),
        (None, None) => format!("the fields here are {}", names.join(", ")),
    };
    format!("unknown field; {hint}")
}

/// Returns an error message if `value` does not have the type that `schema` requires. The message repeats nothing of
/// the value, because the value may be a secret.
pub fn type_mismatch(schema: &Value, value: &Value) -> Option<String> {
    // The schema of a duration says only `string`, so a duration is recognised by the message of its CEL rule.
    let rule_message = schema["x-kubernetes-validations"][0]["message"].as_str();
    let duration_range = rule_message.and_then(|message| message.strip_prefix("must be a duration"));
    let expected = match schema["type"].as_str() {
        Some("string") if value.is_string() => return None,
        Some("string") if let Some(range) = duration_range => format!("a duration{range}"),
        Some("string") if schema["enum"].is_array() => format!("one of {}", strings_in(&schema["enum"]).join(", ")),
        Some("string") if value.is_array() => "a string; put a value that starts with [ in quotes".into(),
        Some("string") => "a string; put it in quotes".into(),
        Some("integer") if !value.is_i64() => "a whole number".into(),
        Some("boolean") if !value.is_boolean() => "true or false, without quotes".into(),
        Some("array") if !value.is_array() => format!("a list, such as {}", example(schema)),
        Some("object") if !value.is_object() => format!("a map, such as {}", example(schema)),
        None if schema["x-kubernetes-int-or-string"] == true && !value.is_string() && !value.is_i64() => {
            "a string or a whole number".into()
        }
        _ => return None,
    };
    Some(format!("must be {expected}"))
}

/// Returns the error message for a value that its schema has refused. That is `message`, unless the likely cause is a
/// `${NAME}` that was never substituted.
pub fn with_likely_cause(message: &str, value: &Value) -> String {
    if value.as_str().is_some_and(|text| unsubstituted_variables::variables(text).next().is_some()) {
        return NOT_SUBSTITUTED.into();
    }
    // The rule that each `{placeholder}` has a variable is on the whole spec, and takes `${NAME}` for a placeholder.
    let is_defined = |name| value["urlVariables"].as_array().into_iter().flatten().any(|pair| pair["name"] == name);
    let url = value["url"].as_str().unwrap_or_default();
    if message.starts_with("url has a {placeholder}") && !unsubstituted_variables::variables(url).all(is_defined) {
        return format!("url {NOT_SUBSTITUTED}");
    }
    message.into()
}

/// Returns an example of a value that fits `schema`, as one line of YAML with `...` for the parts to fill in.
fn example(schema: &Value) -> String {
    match schema["type"].as_str() {
        Some("array") => format!("[{}]", example(&schema["items"])),
        Some("object") => object_example(schema),
        _ => schema["enum"][0].as_str().unwrap_or("...").into(),
    }
}

/// Returns an example of a YAML map that fits `schema`, for an error message. It has the required fields, or every
/// field if none is required. To keep it short, the value of an optional field is written as `...`, unless the field is
/// a reference such as `secretKeyRef`.
fn object_example(schema: &Value) -> String {
    let required = strings_in(&schema["required"]);
    let has_required = !required.is_empty();
    let names = if has_required { required } else { field_names(schema) };
    if names.is_empty() {
        return "{key: value}".into();
    }
    let field_example = |name: &str| {
        let field = &schema["properties"][name];
        let shows_value = (has_required || name.ends_with("Ref")) && field.is_object();
        if shows_value { format!("{name}: {}", example(field)) } else { format!("{name}: ...") }
    };
    let fields = Vec::from_iter(names.into_iter().map(field_example));
    format!("{{{}}}", fields.join(", "))
}

fn field_names(schema: &Value) -> Vec<&str> {
    schema["properties"].as_object().into_iter().flat_map(|fields| fields.keys()).map(String::as_str).collect()
}

/// Returns the strings of a JSON array, such as a schema's `enum` or `required`. Any other JSON value has none.
pub fn strings_in(list: &Value) -> Vec<&str> {
    list.as_array().into_iter().flatten().filter_map(Value::as_str).collect()
}

/// Removes letter case, separators, a final `events` and a final `s` from a name, so that spellings such as
/// `Push events`, `push_events` and `pushes` come out equal or nearly equal.
fn normalize(text: &str) -> String {
    let letters = abbreviated(text).to_lowercase().replace([' ', '_', '-'], "");
    let stem = letters.strip_suffix("events").filter(|stem| !stem.is_empty()).unwrap_or(&letters);
    stem.strip_suffix('s').unwrap_or(stem).into()
}

/// Returns the valid name that the user most likely meant: a known synonym, or else the most similar spelling.
fn closest<'a>(text: &str, valid_names: &[&'a str]) -> Option<&'a str> {
    let text = normalize(text);
    if let Some((_, ours)) = SYNONYMS.iter().find(|(theirs, ours)| *theirs == text && valid_names.contains(ours)) {
        return Some(ours);
    }
    let scored = valid_names.iter().map(|name| (strsim::jaro_winkler(&text, &normalize(name)), *name));
    let similar = scored.filter(|(score, _)| *score > MIN_SIMILARITY);
    let (_, name) = similar.max_by(|(one, _), (other, _)| one.total_cmp(other))?;
    Some(name)
}
