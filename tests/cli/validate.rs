//! `validate`, and the schemas that editors use.

use std::process::Command;

use serde_json::{Value, json};
use testbed::in_repo;
use testbed::kubernetes::{resource, secret, secret_ref};
use testbed::process::{Output, output};

use crate::shell::*;

/// With no address, token or anything else in the environment.
fn validate(args: &[&str], stdin: &str) -> Output {
    output(Command::new(GLHOOK).arg("validate").args(args).current_dir(in_repo("")).env_clear(), stdin).unwrap()
}

#[test]
fn it_needs_no_gitlab_token_or_secret() {
    let unfilled = webhook("ci", json!({"token": secret_ref("absent", "token")}));
    for args in [["-f", "deploy/examples"], ["-f", "deploy/flux"], ["-f", "deploy/argocd"], ["-f", "-"]] {
        let valid = validate(&args, &unfilled);
        assert!(valid.code == Some(0) && valid.stderr.starts_with("Valid"), "{valid:?}");
    }
    assert_eq!(validate(&["-f", "-"], &secret("only", json!({})).to_string()).code, Some(0));
}

#[test]
fn every_fault_has_its_file_and_line() {
    let input = webhook("a", json!({"evnts": []})) + &webhook("b", json!({})) + &webhook("c", json!({"url": null}));
    let refused = validate(&["-f", "-", "-o", "json"], &input);
    let errors = json!([
        {"file": "<stdin>", "line": 1, "message": "spec.evnts: unknown field; did you mean events?"},
        {"file": "<stdin>", "line": 3, "message": "spec.url: is required"},
    ]);
    assert_eq!(serde_json::from_str::<Value>(&refused.stdout).unwrap(), json!({"valid": false, "errors": errors}));
    assert_eq!(refused.code, Some(1));
}

#[test]
fn a_malformed_destination_is_refused_with_the_right_form() {
    for (destinations, expected) in [
        (json!(["https://*.acme.example", "http://[::1]:8080"]), "Valid"),
        (json!([]), "destinations: must be at least 1"),
        (json!(["https://ci.acme.example/hook"]), "destinations[0]: must be http:// or https://, a host"),
        (json!(["http://[1:2]"]), r#""http://[1:2]" must be http:// or https://, a host"#),
    ] {
        let grants = json!([{"namespaces": ["a"], "paths": ["**"], "destinations": destinations}]);
        let spec = json!({"url": "http://127.0.0.1:9", "token": secret_ref("gitlab", "token"), "grants": grants});
        let checked = validate(&["-f", "-"], &resource("ClusterGitLabConnection", "default", spec).to_string());
        assert!(checked.stderr.contains(expected), "{checked:?}");
        assert_eq!(checked.code == Some(0), expected == "Valid");
    }
}

#[test]
fn the_pre_commit_hook_takes_the_files_that_it_is_given() {
    let hooks: Value = serde_yaml::from_slice(&std::fs::read(in_repo(".pre-commit-hooks.yaml")).unwrap()).unwrap();
    let entry = hooks[0]["entry"].as_str().unwrap().strip_prefix("glhook validate ").unwrap();
    let files = ["deploy/examples/connection.yaml", "deploy/examples/group-webhook.yaml"];
    assert_eq!(validate(&[&[entry], &files[..]].concat(), "").stderr, "Valid: 2 resources.\n");
}

#[test]
fn the_schema_takes_the_examples_and_refuses_mistakes() {
    let (mut schemas, mut compiler) = (boon::Schemas::new(), boon::Compiler::new());
    let schema = compiler.compile(in_repo("schemas/glhook.json").to_str().unwrap(), &mut schemas).unwrap();
    let is_valid = |document: &str| schemas.validate(&serde_yaml::from_str(document).unwrap(), schema).is_ok();
    for file in std::fs::read_dir(in_repo("deploy/examples")).unwrap() {
        let text = std::fs::read_to_string(file.unwrap().path()).unwrap();
        assert!(text.split("---\n").all(is_valid), "{text}");
    }
    assert!(is_valid(&webhook("ci", json!({"project": 7}))));
    for mistake in [json!({"evnts": []}), json!({"events": ["member"]}), json!({"url": null}), json!({"project": true})]
    {
        assert!(!is_valid(&webhook("ci", mistake.clone())), "{mistake}");
    }
    assert!(!is_valid(&resource("ProjectWebHook", "ci", json!({})).to_string()));
}
