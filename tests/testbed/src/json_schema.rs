//! JSON Schemas for editors and kubeconform, from the CRDs. They lack the CEL rules.

use serde_json::{Value, json};

const DRAFT: &str = "http://json-schema.org/draft-07/schema#";

/// One for each kind, at the path where kubeconform's catalogues have theirs, and one that picks among those.
pub fn files(crds: &[Value]) -> Vec<(String, Value)> {
    let kind_of = |crd: &Value| crd["spec"]["names"]["kind"].as_str().unwrap_or_default().to_owned();
    let path_of = |crd: &Value| format!("glhook.dev/{}_v1alpha1.json", kind_of(crd).to_lowercase());
    let when = |field: &str, rule: Value, then: Value| json!({"if": {"properties": {field: rule}, "required": [field]}, "then": then});
    let mut rules = Vec::from_iter(
        crds.iter().map(|crd| when("kind", json!({"const": kind_of(crd)}), json!({"$ref": path_of(crd)}))),
    );
    let kinds = json!({"properties": {"kind": {"enum": Vec::from_iter(crds.iter().map(kind_of))}}});
    rules.push(when("apiVersion", json!({"pattern": "^glhook[.]dev/"}), kinds));
    let any = json!({"$schema": DRAFT, "title": "Any of glhook's resources. Other documents pass", "allOf": rules});
    crds.iter().map(|crd| (path_of(crd), of_kind(crd))).chain([("glhook.json".into(), any)]).collect()
}

fn of_kind(crd: &Value) -> Value {
    let mut schema = crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"].clone();
    translate(&mut schema);
    schema["$schema"] = DRAFT.into();
    schema["required"] = json!(["apiVersion", "kind", "metadata", "spec"]);
    let fields = &mut schema["properties"];
    fields["apiVersion"] = json!({"enum": ["glhook.dev/v1alpha1"]});
    fields["kind"] = json!({"enum": [crd["spec"]["names"]["kind"]]});
    fields["metadata"] = json!({"type": "object", "required": ["name"], "properties": {"name": {"type": "string"}}});
    fields["status"] = json!({"type": "object"});
    schema
}

/// An unknown field is refused, as by kubectl.
fn translate(schema: &mut Value) {
    if schema["x-kubernetes-int-or-string"] == true {
        schema["type"] = json!(["string", "integer"]);
    }
    if let Some(fields) = schema.get_mut("properties").and_then(Value::as_object_mut) {
        fields.values_mut().for_each(translate);
        schema["additionalProperties"] = false.into();
    }
    schema.get_mut("items").into_iter().for_each(translate);
    if let Some(keywords) = schema.as_object_mut() {
        keywords.retain(|keyword, _| !keyword.starts_with("x-kubernetes-") && keyword != "format");
    }
}
