//! System hooks.

use serde_json::json;
use testbed::gitlab::Token;
use testbed::kubernetes::{resource, secret};

use crate::shell::*;

#[tokio::test(flavor = "multi_thread")]
async fn they_are_listed_imported_applied_pruned_and_deleted() {
    let shell = Shell::new().await;
    let id = shell.gitlab.add_hook("/", json!({"url": "https://a.test/", "name": "audit", "token": "s3cr3t"}));
    assert!(shell.run("list --system", "", 1).stderr.contains("administrator"));
    shell.set_token(Token::admin());
    assert_eq!(shell.json("list --system", "", 0)["hooks"][0]["events"], json!(["repository_update"]));

    let imported = shell.run("import --system", "", 0).stdout;
    let input = format!("{imported}---\n{}", secret("system-audit", json!({"token": "s3cr3t"})));
    assert!(shell.run("plan -f -", &input, 2).stdout.starts_with("~ update SystemWebhook default/system-audit"));
    shell.run("apply -f -", &input, 0);
    shell.run("plan -f -", &input, 0);
    let [hook] = shell.gitlab.hooks("/").try_into().unwrap();
    assert_eq!((hook.id, hook.token.as_deref()), (id, Some("s3cr3t")));

    shell.run("apply -f - --prune", &webhook("system-audit", json!({})), 0);
    let other = resource("SystemWebhook", "other", json!({"url": "https://b.test/"})).to_string();
    assert_eq!(shell.run("apply -f - --prune", &other, 0).stderr, "Applied: 1 created, 1 deleted.\n");
    shell.run("delete -f -", &other, 0);
    assert_eq!((shell.gitlab.hooks("/").len(), shell.gitlab.hooks(SHOP).len()), (0, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_release_that_would_drop_the_template_gets_no_hook() {
    let input = resource("SystemWebhook", "audit", json!({"url": "https://a.test/", "customWebhookTemplate": "{}"}));
    for (version, code, hooks) in [((18, 11), 1, 0), ((19, 0), 0, 1)] {
        let shell = Shell::new().await;
        shell.set_token(Token::admin());
        shell.gitlab.state().settings.version = version;
        shell.run("apply -f -", &input.to_string(), code);
        assert_eq!(shell.gitlab.hooks("/").len(), hooks);
    }
}
