//! What Argo CD, Flux and Kustomize need of the shipped files. `cargo xtask consumers` runs the programs themselves.

use std::process::Command;

use serde::Deserialize;
use serde_json::{Value, json};
use testbed::in_repo;
use testbed::kubernetes::{resource, secret};
use testbed::process::{Scratch, run};
use testbed::tools::Tool;

use crate::world::GLHOOK;

fn documents(yaml: &str) -> Vec<Value> {
    let all = serde_yaml::Deserializer::from_str(yaml).map(|document| Value::deserialize(document).unwrap());
    all.filter(|document| !document.is_null()).collect()
}

fn shipped(path: &str) -> Vec<Value> {
    documents(&std::fs::read_to_string(in_repo(path)).unwrap())
}

fn crds() -> Vec<Value> {
    documents(&run(Command::new(GLHOOK).arg("crds"), "").unwrap())
}

fn schema(crd: &Value) -> &Value {
    &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
}

fn fields(schema: &Value) -> impl Iterator<Item = (&String, &Value)> {
    schema["properties"].as_object().into_iter().flatten()
}

fn defaults_in_atomic_lists(schema: &Value, is_in_one: bool) -> usize {
    let is_atomic = schema["x-kubernetes-list-type"] != "map";
    let in_items = schema.get("items").map_or(0, |items| defaults_in_atomic_lists(items, is_in_one || is_atomic));
    let in_fields: usize = fields(schema).map(|(_, field)| defaults_in_atomic_lists(field, is_in_one)).sum();
    usize::from(is_in_one && schema.get("default").is_some()) + in_items + in_fields
}

#[test]
fn no_crd_has_a_default_that_argo_cd_would_take_for_a_difference() {
    for crd in crds() {
        assert_eq!(defaults_in_atomic_lists(schema(&crd), false), 0, "{}", crd["metadata"]["name"]);
    }
}

#[test]
fn no_tool_may_prune_a_crd() {
    let mut all = [crds(), shipped("deploy/install.yaml")].concat();
    all.retain(|document| document["kind"] == "CustomResourceDefinition");
    assert_eq!(all.len(), 2 * crds().len());
    for annotations in all.iter().map(|crd| &crd["metadata"]["annotations"]) {
        assert_eq!(annotations["argocd.argoproj.io/sync-options"], "Prune=false,Delete=false");
        assert_eq!(annotations["kustomize.toolkit.fluxcd.io/prune"], "disabled");
        assert_eq!(annotations["helm.sh/resource-policy"], "keep");
    }
}

#[test]
fn flux_finds_no_variable_to_substitute() {
    for path in ["deploy/install.yaml", "deploy/monitoring/alerts.yaml", "deploy/monitoring/dashboard.json"] {
        assert!(!std::fs::read_to_string(in_repo(path)).unwrap().contains("${"), "{path}");
    }
}

#[test]
fn flux_has_a_health_check_for_every_kind() {
    let checks = shipped("deploy/flux/webhooks.yaml")[0]["spec"]["healthCheckExprs"].clone();
    for kind in crds().iter().map(|crd| &crd["spec"]["names"]["kind"]) {
        assert!(checks.as_array().unwrap().iter().any(|check| check["kind"] == *kind), "{kind}");
    }
}

/// A value with just the references that `schema` allows, each to something named `thing`.
fn references(name: &str, schema: &Value) -> Option<Value> {
    if name.ends_with("Ref") {
        return Some(json!({"name": "thing"}));
    }
    if name.ends_with("secretName") {
        return Some("thing".into());
    }
    if let Some(items) = schema.get("items") {
        return Some(json!([references("", items)?]));
    }
    let below =
        Vec::from_iter(fields(schema).filter_map(|(name, field)| Some((name.clone(), references(name, field)?))));
    (!below.is_empty()).then(|| below.into_iter().collect())
}

#[test]
fn the_kustomize_component_renames_every_reference() {
    for connection in ["GitLabConnection", "ClusterGitLabConnection"] {
        let referrer = |crd: &Value| {
            let spec = references("spec", &schema(crd)["properties"]["spec"]).unwrap();
            resource(crd["spec"]["names"]["kind"].as_str().unwrap(), "referrer", spec)
        };
        let config_map = json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "thing"}});
        let things = [connection, "Receiver"].map(|kind| resource(kind, "thing", json!({})));
        let objects =
            [Vec::from_iter(crds().iter().map(referrer)), things.into(), vec![secret("thing", json!({})), config_map]];
        let input =
            Vec::from_iter(objects.concat().iter().map(|object| serde_yaml::to_string(object).unwrap())).join("---\n");

        let folder = Scratch::new().unwrap();
        let component =
            "../".repeat(folder.path().components().count()) + in_repo("deploy/kustomize").to_str().unwrap();
        let kustomization = json!({"namePrefix": "new-", "resources": ["all.yaml"], "components": [component]});
        folder.write("all.yaml", &input).unwrap();
        folder.write("kustomization.yaml", kustomization.to_string()).unwrap();
        let built = run(Command::new(Tool::Kubectl.path().unwrap()).arg("kustomize").arg(folder.path()), "").unwrap();
        assert_eq!(built.matches("new-thing").count(), input.matches("thing").count(), "{built}");
    }
}
