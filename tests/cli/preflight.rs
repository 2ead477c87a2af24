//! `plan` says beforehand what `apply` would run into.

use serde_json::json;
use testbed::kubernetes::{resource, secret, secret_ref};

use crate::shell::*;

#[tokio::test(flavor = "multi_thread")]
async fn it_fails_on_what_apply_would_fail_on() {
    for (version, spec, says) in [
        ((19, 4), json!({"branchFilter": {"strategy": "regex", "pattern": "(main"}}), "no RE2 expression"),
        ((19, 4), json!({"branchFilter": {"pattern": "release/"}}), "can match no branch"),
        ((19, 4), json!({"branchFilter": {"pattern": "refs/heads/main"}}), "without refs/heads/"),
        ((19, 4), json!({"branchFilter": {"pattern": "HEAD"}}), "the default branch"),
        ((19, 4), json!({"customWebhookTemplate": "{\"a\": 1,}"}), "is not JSON"),
        ((17, 5), json!({"events": ["milestone"]}), "events[milestone]"),
        ((17, 1), json!({"branchFilter": {"strategy": "regex", "pattern": "a"}}), "branchFilter.strategy"),
    ] {
        let (shell, input) = (Shell::new().await, webhook("ci", spec));
        shell.gitlab.state().settings.version = version;
        let said = shell.run("plan -f -", &input, 1).stderr;
        assert!(said.contains(says), "{said}");
        shell.run("apply -f -", &input, 1);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_set_or_a_glob_that_matches_nothing_is_named() {
    let shell = Shell::new().await;
    let set = |name, include: &[&str]| {
        let template = json!({"spec": {"url": "https://a.test/"}});
        resource(
            "ProjectWebhookSet",
            name,
            json!({"projects": {"group": "acme", "include": include}, "template": template}),
        )
    };
    let said = shell.run("plan -f -", &format!("{}{}", set("none", &["shop"]), set("some", &[SHOP, "cart"])), 2).stderr;
    for says in ["default/none: no project matches", "include: shop matches no", "include: cart matches no"] {
        assert!(said.contains(says), "{said}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_that_adoption_may_clear_is_warned_of() {
    let (shell, input) = (Shell::new().await, webhook("ci", json!({"onConflict": "Adopt"})));
    shell.gitlab.state().settings.version = (18, 0);
    shell.gitlab.add_hook(SHOP, json!({"url": "https://ci.test/hook", "token": "s3cr3t"}));
    assert!(shell.run("plan -f -", &input, 2).stderr.contains("would be cleared"));
    assert!(shell.run("apply -f -", &input, 0).stderr.contains("is now cleared"));
}

#[tokio::test(flavor = "multi_thread")]
async fn json_output_is_a_document_even_for_invalid_input() {
    let shell = Shell::new().await;
    for command in ["plan", "apply", "delete"] {
        let refused = shell.json(&format!("{command} -f -"), &webhook("ci", json!({"evnts": []})), 1);
        assert_eq!((&refused["hooks"], &refused["errors"][0]["line"]), (&json!([]), &json!(1)));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_header_with_an_escaped_line_break_is_named() {
    let shell = Shell::new().await;
    let literal = webhook("ci", json!({"customHeaders": [{"name": "H", "value": "a%5Cnb"}]}));
    let from_secret = webhook("ci", json!({"customHeaders": [{"name": "H", "valueFrom": secret_ref("ci", "h")}]}));
    for input in [literal, format!("{from_secret}{}", secret("ci", json!({"h": "s3cr3t%5Cr"})))] {
        let said = shell.run("validate -f -", &input, 1).stderr;
        assert!(said.contains("customHeaders[H]") && said.contains("%5Cn"), "{said}");
    }
}
