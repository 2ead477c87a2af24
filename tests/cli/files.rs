//! Files as people leave them, and what is said of their mistakes.

use std::os::unix::fs::symlink;

use serde_json::json;

use crate::shell::*;

const START: &str = "\
apiVersion: glhook.dev/v1alpha1
kind: ProjectWebhook
metadata: {name: ci}
spec:
  project: acme/shop
  url: https://a.test/
";

#[tokio::test(flavor = "multi_thread")]
async fn several_files_follow_one_flag() {
    let shell = shell_with_two_manifests().await;
    assert_eq!(shell.run("plan -f a.yaml b.json --prune", "", 2).stderr, "Plan: 2 to create.\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dangling_link_in_a_folder_is_an_error_only_if_it_is_named_like_a_manifest() {
    let shell = shell_with_two_manifests().await;
    for name in [".#a.yaml", "README.md"] {
        symlink("nowhere", shell.folder.path().join(name)).unwrap();
    }
    assert_eq!(shell.run("plan -f . --prune", "", 2).stderr, "Plan: 2 to create.\n");
    symlink("nowhere", shell.folder.path().join("c.yaml")).unwrap();
    assert!(shell.run("plan -f .", "", 1).stderr.contains("c.yaml: No such file"));
}

async fn shell_with_two_manifests() -> Shell {
    let shell = Shell::new().await;
    shell.folder.write("a.yaml", START).unwrap();
    shell.folder.write("b.json", webhook("b", json!({}))).unwrap();
    shell
}

#[tokio::test(flavor = "multi_thread")]
async fn each_message_says_what_to_write() {
    let shell = Shell::new().await;
    for (line, says) in [
        ("  token: s3cr3t", "{secretKeyRef: {key: ..., name: ...}}"),
        ("  branchFilter: main", "pattern: ..."),
        ("  interval: 90", "a duration"),
        ("  push_events: true", "events: [push]"),
        ("  events: [Comments]", "did you mean note?"),
        ("  branchFilter: {pattern: *-stable}", "in quotes"),
        ("\u{a0}\u{a0}name: CI", "use plain spaces"),
    ] {
        let said = shell.run("validate -f -", &format!("{START}{line}\n"), 1).stderr;
        assert!(said.starts_with("error: <stdin>:7: ") && said.contains(says), "{said}");
    }
    let array = format!("[{}]", webhook("ci", json!({})));
    assert!(shell.run("validate -f -", &array, 1).stderr.contains("must be in a List"));
    let long_key = webhook("ci", json!({"k".repeat(1 << 20): 1}));
    assert!(shell.run("validate -f -", &long_key, 1).stderr.len() < 1000);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_first_message_points_to_the_cause() {
    let shell = Shell::new().await;
    let at = |url| webhook("ci", json!({"url": url}));
    let conflict = format!("{START}<<<<<<< HEAD\n  name: a\n=======\n  name: b\n>>>>>>> main\n");
    let mut wrong = Vec::new();
    for (input, says) in [
        (at("https://flux.${CLUSTER_DOMAIN}/hook"), "flux envsubst"),
        (at("https://flux.${CLUSTER_DOMAIN:=example.com}/hook"), "flux envsubst"),
        (at("${HOOK_URL}"), "flux envsubst"),
        (webhook("ci", json!({"project": "acme/${APP}"})), "flux envsubst"),
        (at("https://flux.test/{path}"), "add it to urlVariables"),
        (webhook("ci", json!({"branchFilter": {"pattern": "release/.*"}})), "strategy: regex"),
        (conflict, ":7: is a marker of a merge conflict"),
        (format!("// The shop's hook\n{}", webhook("ci", json!({}))), ":1: is a comment"),
        ("{\n  /* The shop's hook */\n  \"kind\": \"ProjectWebhook\"\n}".into(), ":2: is a comment"),
        ("{\n  \"kind\": \"ProjectWebhook\", // CI\n  \"spec\": {}\n}".into(), ":2: ends in a comment"),
    ] {
        let said = shell.run("validate -f -", &input, 1).stderr;
        if !said.lines().next().unwrap().contains(says) {
            wrong.push(said);
        }
    }
    assert_eq!(wrong, Vec::<String>::new());
}
