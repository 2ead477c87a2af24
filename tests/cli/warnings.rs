//! Settings that GitLab stores, and that do not do what they seem to. They are applied, with a warning.

use serde_json::json;
use testbed::gitlab::Token;
use testbed::kubernetes::{resource, secret, secret_ref};

use crate::shell::*;

/// Checks that `validate`, `plan` and `apply` succeed, and that each gives one warning, which holds `says`.
#[track_caller]
fn assert_warns(shell: &Shell, input: &str, says: &str) {
    for (command, code) in [("validate", 0), ("plan", 2), ("apply", 0)] {
        let said = shell.run(&format!("{command} -f -"), input, code).stderr;
        assert!(said.matches("warning: ").count() == 1 && said.contains(says), "{command}: {said}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_filter_or_a_template_field_that_cannot_work_gets_what_to_write() {
    let shell = Shell::new().await;
    let template = |field: &str| json!({"customWebhookTemplate": format!(r#"{{"a": "{field}"}}"#)});
    for (spec, says) in [
        (json!({"branchFilter": {"strategy": "regex", "pattern": "^refs/heads/(main|develop)$"}}), "^(main|develop)$"),
        (json!({"branchFilter": {"pattern": "main|develop"}}), "^(main|develop)$"),
        (json!({"branchFilter": {"pattern": "main,develop"}}), "strategy: regex"),
        (template("{{ project.name }}"), "write {{project.name}}"),
        (template("{{commits[0].id}}"), "null"),
        (template("{{commits.0.id}}"), "fails"),
    ] {
        assert_warns(&shell, &webhook("ci", spec), says);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_set_is_warned_of_once_and_a_template_from_a_secret_is_not_quoted() {
    let shell = Shell::new().await;
    shell.gitlab.state().add_project("acme/cart");
    let spec = json!({"url": "https://ci.test/", "customWebhookTemplateFrom": secret_ref("ci", "body")});
    let set = resource("ProjectWebhookSet", "ci", json!({"projects": {"group": "acme"}, "template": {"spec": spec}}));
    let input = format!("{set}{}", secret("ci", json!({"body": r#"{"a": "{{ s3cr3t }}"}"#})));
    assert_warns(&shell, &input, "default/ci: customWebhookTemplate");
}

#[tokio::test(flavor = "multi_thread")]
async fn gitlab_ignores_the_filter_of_a_system_hook() {
    let shell = Shell::new().await;
    shell.set_token(Token::admin());
    let spec = json!({"url": "https://a.test/", "events": ["push"], "branchFilter": {"pattern": "main"}});
    assert_warns(&shell, &resource("SystemWebhook", "audit", spec).to_string(), "GitLab ignores branchFilter");
    assert_eq!(shell.gitlab.hooks("/")[0].text("push_events_branch_filter"), "main");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_vulnerability_event_that_is_stored_and_will_not_fire_is_named() {
    struct Case {
        version: (u32, u32),
        is_enterprise: bool,
        says: Option<&'static str>,
    }
    let shell = Shell::new().await;
    for Case { version, is_enterprise, says } in [
        Case { version: (17, 10), is_enterprise: true, says: Some("17.11") },
        Case { version: (17, 11), is_enterprise: true, says: None },
        Case { version: (19, 4), is_enterprise: false, says: Some("Community Edition") },
    ] {
        shell.gitlab.state().settings.version = version;
        shell.gitlab.state().settings.enterprise = is_enterprise;
        let said = shell.run("apply -f -", &webhook("ci", json!({"events": ["vulnerability"]})), 0).stderr;
        assert_eq!(said.contains("warning: "), says.is_some(), "{said}");
        assert!(said.contains(says.unwrap_or_default()), "{said}");
    }
}
