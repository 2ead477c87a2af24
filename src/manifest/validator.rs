//! This file validates a glhook resource without a cluster. It takes the same CRD that the API server has, and does the
//! same steps: it fills in defaults, checks the OpenAPI schema, and then evaluates the CEL rules.

use std::collections::HashMap;
use std::fmt;

use serde_json::{Map, Value, json};

use super::cel_rules::{CelRules, with_pattern};
use super::error_hints::{self, abbreviated, strings_in};
use crate::api::{DESTINATION_FORM, Kind};

/// No further fields of a resource are checked against its CRD schema once it has this many errors.
const MAX_SCHEMA_ERRORS: usize = 50;

/// The API server allows these fields in the `metadata` of any object. glhook does not read them, and so accepts any
/// value in them.
const IGNORED_METADATA: [&str; 11] = [
    "uid",
    "resourceVersion",
    "generation",
    "generateName",
    "selfLink",
    "creationTimestamp",
    "deletionTimestamp",
    "deletionGracePeriodSeconds",
    "finalizers",
    "ownerReferences",
    "managedFields",
];

/// A `SchemaError` says what is wrong with one field of a resource.
pub struct SchemaError {
    /// The path of the field, such as `spec.events[1]`.
    pub field: String,
    pub message: String,
}

/// A `Validator` checks objects against glhook's CRDs. It caches the schemas and compiled rules between objects.
#[derive(Default)]
pub struct Validator {
    schemas: HashMap<Kind, Value>,
    rules: CelRules,
}

impl Validator {
    /// Validates an object, and returns it as the API server would store it: with defaults filled in and null fields
    /// removed. The object's `status` is neither validated nor given defaults.
    pub fn validate(&mut self, kind: Kind, mut object: Value) -> Result<Value, Vec<SchemaError>> {
        let schema = self.schemas.entry(kind).or_insert_with(|| object_schema(kind));
        let mut check = SchemaCheck { rules: &mut self.rules, schema_errors: Vec::new(), rule_violations: Vec::new() };
        check.check_value(schema, &mut object, &FieldPath::Root);
        // CEL rules assume that the object fits its schema, so their results are reported only if it does.
        if !check.schema_errors.is_empty() {
            return Err(check.schema_errors);
        }
        if !check.rule_violations.is_empty() {
            return Err(check.rule_violations);
        }
        Ok(object)
    }
}

/// Returns the schema in a kind's CRD, extended by the top-level fields that every Kubernetes object has.
fn object_schema(kind: Kind) -> Value {
    let mut schema = kind.crd()["spec"]["versions"][0]["schema"]["openAPIV3Schema"].take();
    schema["properties"]["status"] = json!({});
    schema["properties"]["metadata"] = metadata_schema();
    schema["properties"]["apiVersion"] = json!({});
    schema["properties"]["kind"] = json!({});
    // When SOPS encrypts one Secret in a file, it adds a `sops` field to every document of that file.
    schema["properties"]["sops"] = json!({});
    schema["required"] = json!(["metadata", "spec"]);
    if let Some(entry) = schema.pointer_mut("/properties/spec/properties/grants/items/properties/destinations/items") {
        entry["hint"] = DESTINATION_FORM.into();
    }
    schema
}

/// Returns a schema for `metadata`, which the API server checks on every object although no CRD describes it. The
/// keyword `hint` is glhook's own, and holds the error message for a string that does not match its `pattern`.
fn metadata_schema() -> Value {
    const DNS_LABEL: &str = "[a-z0-9]([-a-z0-9]*[a-z0-9])?";
    const LABEL_PART: &str = "[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?";
    let subdomain = format!(r"{DNS_LABEL}(\.{DNS_LABEL})*");
    let name_hint = "must be lower-case letters, digits and hyphens, with a letter or digit at each end";
    let keys = json!({"pattern": format!("^({subdomain}/)?{LABEL_PART}$"), "hint": "is not a valid key"});
    let mut metadata = json!({"type": "object", "required": ["name"], "properties": {
        "name": {"type": "string", "maxLength": 253, "pattern": format!("^{subdomain}$"), "hint": name_hint},
        "namespace": {"type": "string", "maxLength": 63, "pattern": format!("^({DNS_LABEL})?$"), "hint": name_hint},
        "annotations": {"type": "object", "propertyNames": keys, "additionalProperties": {"type": "string"}},
        "labels": {"type": "object", "propertyNames": keys, "additionalProperties": {
            "type": "string",
            "pattern": format!("^({LABEL_PART})?$"),
            "hint": "must be at most 63 letters, digits and - _ . with a letter or digit at each end",
        }},
    }});
    for field in IGNORED_METADATA {
        metadata["properties"][field] = json!({});
    }
    metadata
}

/// A `FieldPath` says where a value is within an object. It links to its parent on the stack, so that no string is
/// built unless an error has to name the field.
enum FieldPath<'a> {
    Root,
    Field(&'a FieldPath<'a>, &'a str),
    Item(&'a FieldPath<'a>, usize),
}

impl fmt::Display for FieldPath<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Root => Ok(()),
            Self::Field(Self::Root, name) => f.write_str(&abbreviated(name)),
            Self::Field(parent, name) => write!(f, "{parent}.{}", abbreviated(name)),
            Self::Item(parent, index) => write!(f, "{parent}[{index}]"),
        }
    }
}

/// A `SchemaCheck` walks one object alongside its schema, fills in defaults, and collects the errors that it finds.
struct SchemaCheck<'a> {
    rules: &'a mut CelRules,
    schema_errors: Vec<SchemaError>,
    rule_violations: Vec<SchemaError>,
}

impl SchemaCheck<'_> {
    fn check_value(&mut self, schema: &Value, value: &mut Value, path: &FieldPath) {
        let error = error_hints::type_mismatch(schema, value).or_else(|| constraint_violation(schema, value));
        if let Some(message) = error {
            let message = error_hints::with_likely_cause(&message, value);
            self.schema_errors.push(SchemaError { field: path.to_string(), message });
            return;
        }
        match value {
            Value::Array(items) if schema["type"] == "array" => {
                for (index, item) in items.iter_mut().enumerate() {
                    self.check_value(&schema["items"], item, &FieldPath::Item(path, index));
                }
            }
            Value::Object(fields) if schema["type"] == "object" => self.check_fields(schema, fields, path),
            _ => {}
        }
        // The CEL rules of a value run after its fields have been checked, so that the rules see the defaults.
        if self.schema_errors.is_empty() {
            for message in self.rules.evaluate(schema, value) {
                let message = error_hints::with_likely_cause(message, value);
                self.rule_violations.push(SchemaError { field: path.to_string(), message });
            }
        }
    }

    fn check_fields(&mut self, schema: &Value, fields: &mut Map<String, Value>, path: &FieldPath) {
        // `kubectl apply` drops null fields before it sends an object, so a null is no error even in an unknown field.
        fields.retain(|_, value| !value.is_null());
        fill_defaults(schema, fields);
        for (name, value) in fields.iter_mut() {
            if self.schema_errors.len() >= MAX_SCHEMA_ERRORS {
                return;
            }
            let path = FieldPath::Field(path, name);
            if let Some(name_schema) = schema.get("propertyNames") {
                self.check_value(name_schema, &mut name.as_str().into(), &path);
            }
            match schema["properties"].get(name).or(schema.get("additionalProperties")) {
                Some(field_schema) => self.check_value(field_schema, value, &path),
                None => self
                    .schema_errors
                    .push(SchemaError { field: path.to_string(), message: error_hints::unknown_field(name, schema) }),
            }
        }
        for name in strings_in(&schema["required"]) {
            if !fields.contains_key(name) {
                self.schema_errors.push(SchemaError {
                    field: FieldPath::Field(path, name).to_string(),
                    message: "is required".into(),
                });
            }
        }
    }
}

fn fill_defaults(schema: &Value, fields: &mut Map<String, Value>) {
    let Some(field_schemas) = schema["properties"].as_object() else { return };
    for (name, field_schema) in field_schemas {
        if let Some(default) = field_schema.get("default") {
            fields.entry(name).or_insert_with(|| default.clone());
        }
    }
}

/// Returns an error message if a value, which already has the right type, violates the bounds, the `enum` or the
/// `pattern` of its schema.
fn constraint_violation(schema: &Value, value: &Value) -> Option<String> {
    if let Some(message) = bounds_violation(schema, value) {
        return Some(message);
    }
    let text = value.as_str()?;
    if schema["enum"].as_array().is_some_and(|allowed| !allowed.contains(value)) {
        return Some(error_hints::not_one_of(text, &strings_in(&schema["enum"])));
    }
    let pattern = schema["pattern"].as_str()?;
    let is_match = with_pattern(pattern, |regex| regex.is_match(text))?;
    if is_match {
        return None;
    }
    Some(match schema["hint"].as_str() {
        Some(hint) => hint.into(),
        None => format!("must match {pattern}"),
    })
}

/// Returns an error message if an integer, or the length of a string or list, is outside the bounds in its schema.
fn bounds_violation(schema: &Value, value: &Value) -> Option<String> {
    let (size, min_keyword, max_keyword, unit) = match value {
        Value::String(text) => (text.chars().count() as f64, "minLength", "maxLength", " characters long"),
        Value::Array(items) => (items.len() as f64, "minItems", "maxItems", " items long"),
        _ => (value.as_i64()? as f64, "minimum", "maximum", ""),
    };
    if let Some(min) = schema[min_keyword].as_f64()
        && size < min
    {
        return Some(format!("must be at least {min}{unit}"));
    }
    if let Some(max) = schema[max_keyword].as_f64()
        && size > max
    {
        return Some(format!("must be at most {max}{unit}"));
    }
    None
}
