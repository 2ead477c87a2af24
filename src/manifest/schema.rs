//! The API server's admission of a resource, done here from the same CRD: defaults, schema, then CEL.

use std::collections::HashMap;

use kube::core::cel::{self, CompiledSchema};
use regex::Regex;
use serde_json::{Value, json};
use strum::IntoEnumIterator;

use crate::api::Kind;

/// The path of a field, and what is wrong with it.
pub type Complaint = (String, String);

#[derive(Default)]
pub struct Validator {
    schemas: HashMap<Kind, (Value, CompiledSchema)>,
    patterns: HashMap<String, Option<Regex>>,
}

impl Validator {
    /// The object as the API server would store it, less its status.
    pub fn admit(&mut self, kind: Kind, mut object: Value) -> Result<Value, Vec<Complaint>> {
        let (schema, rules) = self.schemas.entry(kind).or_insert_with(|| {
            let mut schema = kind.crd()["spec"]["versions"][0]["schema"]["openAPIV3Schema"].take();
            schema["properties"]["status"] = json!({});
            let rules = cel::compile_schema(&schema);
            add_object_fields(&mut schema);
            (schema, rules)
        });
        let mut walk = Walk { patterns: &mut self.patterns, complaints: Vec::new() };
        walk.check(schema, &mut object, "");
        if !walk.complaints.is_empty() {
            return Err(walk.complaints);
        }
        match cel::validate_compiled(rules, &object, None) {
            Ok(()) => Ok(object),
            Err(errors) => Err(errors.into_vec().into_iter().map(|error| (error.field_path, error.message)).collect()),
        }
    }
}

/// What the API server checks on every object, and no CRD spells out.
fn add_object_fields(schema: &mut Value) {
    const LABEL: &str = "[a-z0-9]([-a-z0-9]*[a-z0-9])?";
    const WORD: &str = "[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?";
    let name = "must be lower-case letters, digits and hyphens, with a letter or digit at each end";
    let keys = json!({"pattern": format!(r"^({LABEL}(\.{LABEL})*/)?{WORD}$"), "hint": "is not a valid key"});
    let mut metadata = json!({"type": "object", "required": ["name"], "properties": {
        "name": {"type": "string", "maxLength": 253, "pattern": format!(r"^{LABEL}(\.{LABEL})*$"), "hint": name},
        "namespace": {"type": "string", "maxLength": 63, "pattern": format!("^({LABEL})?$"), "hint": name},
        "annotations": {"type": "object", "propertyNames": keys, "additionalProperties": {"type": "string"}},
        "labels": {"type": "object", "propertyNames": keys, "additionalProperties": {
            "type": "string",
            "pattern": format!("^({WORD})?$"),
            "hint": "must be at most 63 letters, digits and - _ . with a letter or digit at each end",
        }},
    }});
    let unread = "uid resourceVersion generation generateName selfLink creationTimestamp deletionTimestamp \
                  deletionGracePeriodSeconds finalizers ownerReferences managedFields";
    unread.split(' ').for_each(|field| metadata["properties"][field] = json!({}));
    schema["properties"]["metadata"] = metadata;
    schema["properties"]["apiVersion"] = json!({});
    schema["properties"]["kind"] = json!({});
    // SOPS adds this to every document of a file that has one encrypted Secret.
    schema["properties"]["sops"] = json!({});
    schema["required"] = json!(["metadata", "spec"]);
}

struct Walk<'a> {
    patterns: &'a mut HashMap<String, Option<Regex>>,
    complaints: Vec<Complaint>,
}

impl Walk<'_> {
    fn check(&mut self, schema: &Value, value: &mut Value, path: &str) {
        if let Some(message) = self.objection(schema, value) {
            return self.complaints.push((path.into(), message));
        }
        match value {
            Value::Array(items) if schema["type"] == "array" => {
                for (index, item) in items.iter_mut().enumerate() {
                    self.check(&schema["items"], item, &format!("{path}[{index}]"));
                }
            }
            Value::Object(fields) if schema["type"] == "object" => self.check_fields(schema, fields, path),
            _ => {}
        }
    }

    fn check_fields(&mut self, schema: &Value, fields: &mut serde_json::Map<String, Value>, path: &str) {
        let below = |name: &str| if path.is_empty() { name.to_owned() } else { format!("{path}.{name}") };
        let known = || schema["properties"].as_object().into_iter().flatten();
        // kubectl apply drops a null before it sends the object, even under an unknown name.
        fields.retain(|_, value| !value.is_null());
        for (name, default) in known().filter_map(|(name, field)| Some((name, field.get("default")?))) {
            fields.entry(name).or_insert_with(|| default.clone());
        }
        for (name, value) in fields.iter_mut() {
            if let Some(names) = schema.get("propertyNames") {
                self.check(names, &mut name.as_str().into(), &below(name));
            }
            match schema["properties"].get(name).or(schema.get("additionalProperties")) {
                Some(field) => self.check(field, value, &below(name)),
                None => {
                    let names: Vec<_> = known().map(|(name, _)| name.as_str()).collect();
                    let hint = closest(name, &names).map_or_else(
                        || format!("the fields here are {}", names.join(", ")),
                        |near| format!("did you mean {near}?"),
                    );
                    self.complaints.push((below(name), format!("unknown field; {hint}")));
                }
            }
        }
        let required = schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str);
        self.complaints.extend(
            required.filter(|name| !fields.contains_key(*name)).map(|name| (below(name), "is required".into())),
        );
    }

    fn objection(&mut self, schema: &Value, value: &Value) -> Option<String> {
        let wanted = match schema["type"].as_str() {
            Some("string") if value.is_boolean() || value.is_number() => Some("a string; put it in quotes"),
            Some("string") if !value.is_string() => Some("a string"),
            Some("integer") if !value.is_i64() => Some("a whole number"),
            Some("boolean") if !value.is_boolean() => Some("true or false, without quotes"),
            Some("array") if !value.is_array() => Some("a list"),
            Some("object") if !value.is_object() => Some("a map"),
            None if schema["x-kubernetes-int-or-string"] == true && !value.is_string() && !value.is_i64() => {
                Some("a string or a whole number")
            }
            _ => None,
        };
        if let Some(wanted) = wanted {
            return Some(format!("must be {wanted}"));
        }
        let (size, least, most, unit) = match value {
            Value::String(text) => (text.chars().count() as i64, "minLength", "maxLength", " characters long"),
            Value::Array(items) => (items.len() as i64, "minItems", "maxItems", " items long"),
            _ => (value.as_i64()?, "minimum", "maximum", ""),
        };
        if let Some(least) = schema[least].as_f64().filter(|least| (size as f64) < *least) {
            return Some(format!("must be at least {least}{unit}"));
        }
        if let Some(most) = schema[most].as_f64().filter(|most| size as f64 > *most) {
            return Some(format!("must be at most {most}{unit}"));
        }
        let text = value.as_str()?;
        if let Some(allowed) = schema["enum"].as_array().filter(|allowed| !allowed.contains(value)) {
            return Some(not_one_of(text, &Vec::from_iter(allowed.iter().filter_map(Value::as_str))));
        }
        let pattern = schema["pattern"].as_str()?;
        let regex = self.patterns.entry(pattern.into()).or_insert_with(|| Regex::new(pattern).ok()).as_ref()?;
        (!regex.is_match(text))
            .then(|| schema["hint"].as_str().map_or_else(|| format!("must match {pattern}"), Into::into))
    }
}

pub fn kinds() -> Vec<&'static str> {
    Kind::iter().map(Into::into).collect()
}

pub fn not_one_of(text: &str, allowed: &[&str]) -> String {
    let hint = closest(text, allowed)
        .map_or_else(|| format!("use one of {}", allowed.join(", ")), |near| format!("did you mean {near}?"));
    format!("{:?} is not supported; {hint}", crate::text::clipped(text, 80))
}

fn closest<'a>(text: &str, known: &[&'a str]) -> Option<&'a str> {
    let fold = |text: &str| crate::text::clipped(text, 80).to_lowercase().replace('_', "");
    let scored = known.iter().map(|name| (strsim::jaro_winkler(&fold(text), &fold(name)), *name));
    scored.filter(|(score, _)| *score > 0.8).max_by(|one, other| one.0.total_cmp(&other.0)).map(|(_, name)| name)
}
