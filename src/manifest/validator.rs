//! The API server's admission of a resource, done here from the same CRD: defaults, schema, then CEL.

use std::collections::HashMap;
use std::fmt;

use serde_json::{Value, json};

use super::cel_rules::{CelRules, with_pattern};
use super::error_hints::{self, strings_in};
use crate::api::Kind;

const MAX_SCHEMA_ERRORS: usize = 50;

/// The path of a field, and what is wrong with it.
pub type SchemaError = (String, String);

#[derive(Default)]
pub struct Validator {
    schemas: HashMap<Kind, Value>,
    rules: CelRules,
}

impl Validator {
    /// The object as the API server would store it, less its status.
    pub fn admit(&mut self, kind: Kind, mut object: Value) -> Result<Value, Vec<SchemaError>> {
        let schema = self.schemas.entry(kind).or_insert_with(|| {
            let mut schema = kind.crd()["spec"]["versions"][0]["schema"]["openAPIV3Schema"].take();
            schema["properties"]["status"] = json!({});
            add_object_fields(&mut schema);
            schema
        });
        let mut walk = SchemaCheck { rules: &mut self.rules, schema_errors: Vec::new(), broken_rules: Vec::new() };
        walk.check(schema, &mut object, &FieldPath::Root);
        // A rule can make no sense of a value of the wrong form.
        let schema_errors = if walk.schema_errors.is_empty() { walk.broken_rules } else { walk.schema_errors };
        if schema_errors.is_empty() { Ok(object) } else { Err(schema_errors) }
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

/// It is spelt out only for a complaint.
enum FieldPath<'a> {
    Root,
    Field(&'a FieldPath<'a>, &'a str),
    Item(&'a FieldPath<'a>, usize),
}

impl fmt::Display for FieldPath<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Root => Ok(()),
            Self::Field(Self::Root, name) => f.write_str(&error_hints::abbreviated(name)),
            Self::Field(parent, name) => write!(f, "{parent}.{}", error_hints::abbreviated(name)),
            Self::Item(parent, index) => write!(f, "{parent}[{index}]"),
        }
    }
}

struct SchemaCheck<'a> {
    rules: &'a mut CelRules,
    schema_errors: Vec<SchemaError>,
    broken_rules: Vec<SchemaError>,
}

impl SchemaCheck<'_> {
    fn check(&mut self, schema: &Value, value: &mut Value, path: &FieldPath) {
        if let Some(message) = error_hints::type_mismatch(schema, value).or_else(|| constraint_violation(schema, value))
        {
            return self.schema_errors.push((path.to_string(), message));
        }
        match value {
            Value::Array(items) if schema["type"] == "array" => {
                for (index, item) in items.iter_mut().enumerate() {
                    self.check(&schema["items"], item, &FieldPath::Item(path, index));
                }
            }
            Value::Object(fields) if schema["type"] == "object" => self.check_fields(schema, fields, path),
            _ => {}
        }
        if self.schema_errors.is_empty() {
            self.broken_rules
                .extend(self.rules.violations(schema, value).into_iter().map(|rule| (path.to_string(), rule.into())));
        }
    }

    fn check_fields(&mut self, schema: &Value, fields: &mut serde_json::Map<String, Value>, path: &FieldPath) {
        let known = &schema["properties"];
        // kubectl apply drops a null before it sends the object, even under an unknown name.
        fields.retain(|_, value| !value.is_null());
        for (name, default) in
            known.as_object().into_iter().flatten().filter_map(|(name, field)| Some((name, field.get("default")?)))
        {
            fields.entry(name).or_insert_with(|| default.clone());
        }
        for (name, value) in fields.iter_mut() {
            if self.schema_errors.len() >= MAX_SCHEMA_ERRORS {
                return;
            }
            let path = FieldPath::Field(path, name);
            if let Some(names) = schema.get("propertyNames") {
                self.check(names, &mut name.as_str().into(), &path);
            }
            match known.get(name).or(schema.get("additionalProperties")) {
                Some(field) => self.check(field, value, &path),
                None => self.schema_errors.push((path.to_string(), error_hints::unknown_field(name, schema))),
            }
        }
        let missing = strings_in(&schema["required"]).into_iter().filter(|name| !fields.contains_key(*name));
        self.schema_errors.extend(missing.map(|name| (FieldPath::Field(path, name).to_string(), "is required".into())));
    }
}

/// For a value of the right type.
fn constraint_violation(schema: &Value, value: &Value) -> Option<String> {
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
    if schema["enum"].as_array().is_some_and(|allowed| !allowed.contains(value)) {
        return Some(error_hints::not_one_of(text, &strings_in(&schema["enum"])));
    }
    let pattern = schema["pattern"].as_str()?;
    let is_broken = !with_pattern(pattern, |regex| regex.is_match(text))?;
    is_broken.then(|| schema["hint"].as_str().map_or_else(|| format!("must match {pattern}"), Into::into))
}
