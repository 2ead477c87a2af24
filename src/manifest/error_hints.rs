//! What to write in place of a mistake.

use serde_json::Value;

use crate::text::{clipped, quoted};

/// As much of a name or value as a message repeats.
const MAX_SHOWN_BYTES: usize = 80;

/// Our words for those of GitLab's pages and API, and of Terraform. Those are [folded](fold).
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

pub fn abbreviated(text: &str) -> String {
    clipped(text, MAX_SHOWN_BYTES)
}

pub fn not_one_of(text: &str, allowed: &[&str]) -> String {
    let hint = closest(text, allowed)
        .map_or_else(|| format!("use one of {}", allowed.join(", ")), |near| format!("did you mean {near}?"));
    format!("{} is not supported; {hint}", quoted(&abbreviated(text)))
}

/// `schema` is that of the map which has the field.
pub fn unknown_field(name: &str, schema: &Value) -> String {
    let names = field_names(schema);
    let events = strings_in(&schema["properties"]["events"]["items"]["enum"]);
    let event = events.iter().find(|event| normalize(event) == normalize(name));
    let hint = match (event, closest(name, &names)) {
        (Some(event), _) => format!("list the events that are on, as in events: [{event}]"),
        (None, Some(near)) => format!("did you mean {near}?"),
        (None, None) => format!("the fields here are {}", names.join(", ")),
    };
    format!("unknown field; {hint}")
}

/// For a value of another type than `schema` wants. It repeats nothing of the value, which may be a secret.
pub fn type_mismatch(schema: &Value, value: &Value) -> Option<String> {
    let duration = schema["x-kubernetes-validations"][0]["message"]
        .as_str()
        .and_then(|rule| rule.strip_prefix("must be a duration"));
    let wanted = match schema["type"].as_str() {
        Some("string") if value.is_string() => return None,
        Some("string") if let Some(rule) = duration => format!("a duration{rule}"),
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
    Some(format!("must be {wanted}"))
}

/// With the fields that are required, or else with all.
fn example(schema: &Value) -> String {
    let required = strings_in(&schema["required"]);
    let field = |name: &&str| match &schema["properties"][name] {
        field if required.is_empty() && !name.ends_with("Ref") || !field.is_object() => format!("{name}: ..."),
        field => format!("{name}: {}", example(field)),
    };
    match schema["type"].as_str() {
        Some("array") => format!("[{}]", example(&schema["items"])),
        Some("object") => {
            let names = if required.is_empty() { field_names(schema) } else { required.clone() };
            format!(
                "{{{}}}",
                if names.is_empty() { "key: value".into() } else { Vec::from_iter(names.iter().map(field)).join(", ") }
            )
        }
        _ => schema["enum"][0].as_str().unwrap_or("...").into(),
    }
}

fn field_names(schema: &Value) -> Vec<&str> {
    schema["properties"].as_object().into_iter().flat_map(|fields| fields.keys()).map(String::as_str).collect()
}

pub fn strings_in(list: &Value) -> Vec<&str> {
    list.as_array().into_iter().flatten().filter_map(Value::as_str).collect()
}

/// `Push events`, `push_events` and `pushes` are nearly one word.
fn normalize(text: &str) -> String {
    let letters = abbreviated(text).to_lowercase().replace([' ', '_', '-'], "");
    let stem = letters.strip_suffix("events").filter(|stem| !stem.is_empty()).unwrap_or(&letters);
    stem.strip_suffix('s').unwrap_or(stem).into()
}

fn closest<'a>(text: &str, known: &[&'a str]) -> Option<&'a str> {
    let text = normalize(text);
    let synonym = SYNONYMS.iter().find(|(theirs, ours)| *theirs == text && known.contains(ours));
    let scored = known.iter().map(|name| (strsim::jaro_winkler(&text, &normalize(name)), *name));
    let nearest = scored.filter(|(score, _)| *score > 0.8).max_by(|one, other| one.0.total_cmp(&other.0));
    synonym.map(|(_, ours)| *ours).or(nearest.map(|(_, name)| name))
}
