//! `plan` and `apply`.

use serde_json::{Value, json};
use testbed::gitlab::{Fault, GitLab, Reply, Token};
use testbed::kubernetes::{resource, secret, secret_ref};

use crate::shell::*;

const SECRET: &str = "
apiVersion: v1
kind: Secret
metadata: {name: ci}
data: {token: czNjcjN0LXRva2VuCg==, path: b3ZlcnJpZGRlbg==}
stringData: {path: s3cr3t-path}
---
";

const WEBHOOK: &str = "
apiVersion: glhook.dev/v1alpha1
kind: ProjectWebhook
metadata: {name: ci}
spec:
  project: acme/shop
  url: https://ci.test/{path}
  token: {secretKeyRef: {name: ci, key: token}}
  customHeaders: [{name: X-Team, value: shop}]
  urlVariables: [{name: path, valueFrom: {secretKeyRef: {name: ci, key: path}}}]
";

fn manifest() -> String {
    format!("{SECRET}{WEBHOOK}")
}

fn plain(name: &str, project: impl Into<Value>) -> String {
    format!(
        "{}\n",
        resource("ProjectWebhook", name, json!({"project": project.into(), "url": format!("https://{name}.test/")}))
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn plan_shows_what_apply_then_does() {
    let shell = Shell::new().await;
    let plan = shell.run("plan -f -", &manifest(), 2);
    let expected = r#"+ create ProjectWebhook default/ci on acme/shop
    + url: "https://ci.test/{path}"
    + name: "ci"
    + events[push]
    + token
    + customHeaders[X-Team]
    + urlVariables[path]
"#;
    assert_eq!((&*plan.stdout, &*plan.stderr, shell.writes()), (expected, "Plan: 1 to create.\n", 0));

    shell.run("apply -f -", &manifest(), 0);
    let [hook] = shell.gitlab.hooks(SHOP).try_into().unwrap();
    assert_eq!(
        (hook.effective_url().unwrap(), hook.token.unwrap()),
        ("https://ci.test/s3cr3t-path".into(), "s3cr3t-token".into())
    );
    assert_eq!(shell.run("plan -f -", &manifest(), 0).stdout, "");

    let edited = manifest().replace("X-Team", "X-Crew") + "  name: CI\n";
    let changes = json!([
        {"field": "name", "operation": "change", "from": "ci", "to": "CI"},
        {"field": "customHeaders[X-Crew]", "operation": "add"},
        {"field": "customHeaders[X-Team]", "operation": "remove"},
    ]);
    let entry = json!({
        "kind": "ProjectWebhook", "object": "default/ci", "project": SHOP, "hookId": hook.id,
        "action": "update", "changes": changes, "hiddenValuesCompared": true,
    });
    let summary =
        json!({"create": 0, "update": 1, "replace": 0, "delete": 0, "unchanged": 0, "suspended": 0, "failed": 0});
    assert_eq!(shell.json("plan -f -", &edited, 2), json!({"hooks": [entry], "summary": summary}));

    let rotated = shell.run("plan -f -", &manifest().replace("s3cr3t-path", "s3cr3t-new"), 2).stdout;
    assert!(
        rotated.starts_with("± replace")
            && rotated.contains("because the destination changes")
            && rotated.contains("~ urlVariables[path]")
    );
    assert_eq!(shell.json("plan -f - --owner-id other", &manifest(), 1)["hooks"][0]["error"]["reason"], "Conflict");
}

#[tokio::test(flavor = "multi_thread")]
async fn what_was_put_into_a_hook_is_not_echoed_raw() {
    let shell = Shell::new().await;
    shell.run("apply -f -", &manifest(), 0);
    let edit = json!({"url": "https://me:s3cr3t-password@ci.test/s3cr3t-path", "name": "\u{1b}[2J\u{9b}\u{202e}"});
    shell.gitlab.by_hand("PUT", SHOP, &shell.gitlab.hooks(SHOP)[0].id.to_string(), edit);
    assert!(shell.run("plan -f -", &manifest(), 2).stdout.contains("https://[redacted]@ci.test/[redacted]"));
    shell.json("plan -f -", &manifest(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn plan_says_when_it_cannot_compare_hidden_values() {
    let mut shell = Shell::new().await;
    shell.run("apply -f -", &manifest(), 0);
    let encrypted =
        manifest().replace("s3cr3t-path", "'ENC[AES256_GCM,data:abc,type:str]'") + "sops: {version: 3.9.0}\n";
    for input in [WEBHOOK, &encrypted] {
        assert!(shell.run("plan -f -", input, 0).stdout.contains("hidden values were not compared"));
    }
    shell.gitlab.state().tokens.insert("glpat-reader".into(), Token { read_only: true, ..Token::default() });
    shell.token = "glpat-reader";
    assert_eq!(shell.json("plan -f -", &manifest(), 0)["hooks"][0]["hiddenValuesCompared"], false);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_field_that_gitlab_lacks_is_an_error() {
    let shell = Shell::new().await;
    shell.gitlab.state().settings.version = (18, 0);
    let input = manifest() + "  events: [milestone]\n";
    for command in ["apply -f -", "plan -f -"] {
        assert!(shell.run(command, &input, 1).stderr.contains("this GitLab ignores events[milestone]"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn too_low_a_role_is_an_error() {
    let mut shell = Shell::new().await;
    let input = manifest();
    shell.gitlab.state().tokens.insert("glpat-developer".into(), Token { developer: true, ..Token::default() });
    shell.token = "glpat-developer";
    assert!(shell.run("plan -f -", &input, 1).stderr.contains("the role Maintainer"));
}

#[tokio::test(flavor = "multi_thread")]
async fn any_fault_in_the_input_means_that_nothing_is_written() {
    let (shell, elsewhere) = (Shell::new().await, GitLab::start().await.unwrap());
    shell.folder.write("good.yaml", plain("good", SHOP)).unwrap();
    let connection =
        resource("GitLabConnection", "default", json!({"url": elsewhere.url(), "token": secret_ref("a", "b")}));
    let set = json!({"projects": {"group": "acme"}, "template": {"spec": {"url": "https://a.test/", "token": secret_ref("ci", "token")}}});
    for (input, complaint) in [
        (WEBHOOK.to_owned(), "bad.yaml:2: key token of Secret default/ci is not in the input"),
        (resource("ProjectWebhookSet", "all", set).to_string(), "is not in the input"),
        (manifest() + "  evnts: []\n", "bad.yaml:18: spec.evnts: unknown field"),
        (manifest().replace("czNjcjN0LXRva2VuCg==", "s3cr3t!"), "bad.yaml:5: data.token: is not base64"),
        (manifest().replace("s3cr3t-path", r#""s3cr3t\npath""#), "has a line break"),
        (plain("good", SHOP), "is already defined at"),
        (connection.to_string(), "leave it out of the input, or change --gitlab-url"),
        ("#".repeat((32 << 20) + 1), "over the limit of 32 MiB"),
        ("a: \u{0}".into(), "save it as UTF-8"),
    ] {
        shell.folder.write("bad.yaml", input).unwrap();
        let refused = shell.run("apply -f .", "", 1);
        assert!(refused.stderr.contains(complaint) && refused.stdout.is_empty(), "{refused:?}");
    }
    assert!(shell.run("apply -f good.yaml -f absent.yaml", "", 1).stderr.contains("absent.yaml: No such file"));
    assert!(
        shell.run("apply -f -", &secret("only", json!({})).to_string(), 1).stderr.contains("has no ProjectWebhook")
    );
    assert_eq!((shell.writes(), elsewhere.call_count()), (0, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn one_failure_stops_no_other_hook() {
    let shell = Shell::new().await;
    shell.gitlab.state().add_project("acme/cart");
    let input = plain("lost", "acme/nothing") + &plain("a", SHOP) + &plain("b", "acme/cart");
    let applied = shell.run("apply -f -", &input, 1).stderr;
    assert!(applied.contains("error: ProjectWebhook default/lost on acme/nothing: "), "{applied}");
    assert!(applied.ends_with("Applied: 2 created, 1 failed.\n"), "{applied}");
    assert_eq!(shell.gitlab.state().all_hooks().count(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_throttled_create_or_a_lost_reply_makes_no_duplicate() {
    let shell = Shell::new().await;
    shell.gitlab.state().add_project("acme/cart");
    let mut faults = vec![Fault::CommitThenDrop, Fault::Reply(Reply::text(429, "").header("Retry-After", 1))];
    shell.gitlab.inject(move |request| (request.method == "POST").then(|| faults.pop()).flatten());
    let input = plain("a", SHOP) + &plain("b", "acme/cart");
    let applied = shell.run("apply -f -", &input, 0).stderr;
    assert!(applied.ends_with("Applied: 2 created.\n"), "{applied}");
    assert_eq!(shell.gitlab.state().all_hooks().count(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn prune_deletes_only_this_owners_hooks_on_the_named_projects() {
    let shell = Shell::new().await;
    let (shop_id, _, _) = {
        let mut gitlab = shell.gitlab.state();
        (gitlab.project(SHOP).id, gitlab.add_project("acme/cart"), gitlab.add_project("acme/unnamed"))
    };
    shell.gitlab.add_hook(SHOP, json!({"url": "https://unmarked.test/"}));
    shell.run("apply -f - --owner-id other", &plain("other", SHOP), 0);
    let first = ["kept", "by-id", "dropped", "moved", "paused"].map(|name| plain(name, SHOP)).concat()
        + &plain("far", "acme/unnamed");
    shell.run("apply -f -", &first, 0);

    let paused = plain("paused", SHOP).replace(r#""spec":{"#, r#""spec":{"suspend":true,"#);
    let second = plain("kept", SHOP) + &plain("by-id", shop_id) + &plain("moved", "acme/cart") + &paused;
    shell.writes();
    assert_eq!(shell.json("plan -f - --prune", &second, 2)["summary"]["delete"], 2);
    assert_eq!(shell.writes(), 0);
    assert_eq!(
        shell.run("apply -f - --prune", &second, 0).stderr,
        "Applied: 1 created, 2 deleted, 2 unchanged, 1 suspended.\n"
    );
    let mut urls = Vec::from_iter(shell.gitlab.state().all_hooks().map(|hook| hook.url.clone()));
    urls.sort();
    assert_eq!(
        urls,
        ["by-id", "far", "kept", "moved", "other", "paused", "unmarked"].map(|name| format!("https://{name}.test/"))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_set_is_expanded() {
    let shell = Shell::new().await;
    shell.gitlab.state().add_project("acme/deep/cart");
    let applied = shell.json("apply -f -", &set_and_webhook(), 0);
    assert_eq!([&applied["hooks"][1]["project"], &applied["hooks"][2]["project"]], [SHOP, "acme/deep/cart"]);
    shell.run("plan -f - --prune", &set_and_webhook(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failed_listing_prunes_nothing() {
    let shell = Shell::new().await;
    shell.gitlab.state().add_project("acme/deep/cart");
    let input = set_and_webhook();
    shell.run("apply -f -", &input, 0);

    shell.gitlab.fail(&["/projects?"], Fault::Reply(testbed::gitlab::message(403, "403 Forbidden")));
    shell.writes();
    assert!(shell.run("apply -f - --prune", &input, 1).stderr.contains("ProjectWebhookSet default/all on acme"));
    assert_eq!(shell.writes(), 0);
}

fn set_and_webhook() -> String {
    let set = json!({"projects": {"group": "acme"}, "template": {"spec": {"url": "https://a.test/$(project.path)"}}});
    format!("{}\n{}", resource("ProjectWebhookSet", "all", set), plain("own", SHOP))
}
