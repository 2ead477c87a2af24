//! `import`. That the operator then keeps every ID and setting is among the end-to-end tests.

use serde_json::json;
use testbed::kubernetes::secret;

use crate::shell::*;

#[tokio::test(flavor = "multi_thread")]
async fn names_are_valid_and_unique_and_the_output_can_be_applied() {
    let shell = Shell::new().await;
    let ids = ["CI", "ci!", "\u{1b}[2J"]
        .map(|name| shell.gitlab.add_hook(SHOP, json!({"url": "https://a.test/", "name": name})));
    let imported = shell.run("import acme/shop --namespace shop", "", 0);
    let names: Vec<_> = imported.stdout.lines().filter_map(|line| line.strip_prefix("  name: acme")).collect();
    assert_eq!(names, ["-shop-ci".into(), format!("-shop-ci-{}", ids[1]), "-shop-2j".into()]);

    let applied = shell.json("apply -f -", &imported.stdout, 0);
    assert_eq!([0, 1, 2].map(|index| applied["hooks"][index]["hookId"].as_u64().unwrap()), ids);
    assert!(shell.run("import acme/shop", "", 0).stderr.contains("glhook manages it already"));
}

#[tokio::test(flavor = "multi_thread")]
async fn it_warns_where_gitlab_cannot_say_whether_a_token_is_set() {
    let shell = Shell::new().await;
    shell.gitlab.add_hook(SHOP, json!({"url": "https://a.test/", "token": "s3cr3t"}));
    assert!(shell.run("import acme/shop", "", 0).stderr.contains("Secret acme-shop, key token: the token of hook"));
    shell.gitlab.state().settings.version = (18, 11);
    shell.gitlab.state().settings.enterprise = false;
    let warnings = shell.run("import --group acme", "", 0).stderr;
    assert!(
        warnings.contains("break the receiver") && warnings.contains("the hooks of group acme itself are left out")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hook_that_no_manifest_can_express_is_named_and_the_rest_are_printed() {
    let shell = Shell::new().await;
    shell.gitlab.add_hook(SHOP, json!({"url": "https://long.test/", "description": "d".repeat(2000)}));
    shell.gitlab.add_hook(SHOP, json!({"url": "https://fine.test/"}));
    let imported = shell.run("import acme/shop", "", 1);
    assert!(
        imported.stderr.contains("spec.description: must be at most 1200") && imported.stdout.contains("fine.test")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_template_with_a_credential_comes_from_a_secret() {
    for (url, template) in [
        ("https://a.test/", r#"{"routing_key": "s3cr3t", "summary": "{{ref}}"}"#),
        ("https://a.test/", r#"{"trigger": "glptt-s3cr3t", "ref": "main"}"#),
        ("https://a.test/", r#"{"to": "9f86d081884c7d659a2fs3cr3t"}"#),
        ("https://a.test/?token=s3cr3t", r#"{"text": "s3cr3t"}"#),
    ] {
        let shell = Shell::new().await;
        let id = shell.gitlab.add_hook(SHOP, json!({"url": url, "custom_webhook_template": template}));
        let imported = shell.run("import acme/shop", "", 0);
        assert!(imported.stderr.contains("Secret acme-shop, key template"), "{imported:?}");
        let values = secret("acme-shop", json!({"template": template, "variable-token": "s3cr3t"}));
        shell.run("apply -f -", &format!("{}---\n{values}", imported.stdout), 0);
        let [hook] = shell.gitlab.hooks(SHOP).try_into().unwrap();
        assert_eq!((hook.id, hook.text("custom_webhook_template")), (id, template));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_command_prints_a_credential_from_a_name_a_description_or_a_template() {
    let shell = Shell::new().await;
    let hook = json!({
        "url": "https://ci.test/hook",
        "name": "Trigger glptt-s3cr3t",
        "description": "Was https://builder:s3cr3t-1@old-ci.test/job/shop\npassword: s3cr3t-2",
        "custom_webhook_template": r#"{"api_key": "s3cr3t-3"}"#,
    });
    shell.gitlab.add_hook(SHOP, hook);
    let imported = shell.run("import acme/shop", "", 0);
    assert!(imported.stdout.contains("Was https://[redacted]@old-ci.test/job/shop"), "{imported:?}");
    assert!(imported.stderr.contains("the description of hook"), "{imported:?}");
    shell.run("list acme/shop", "", 0);
    shell.run("test acme/shop nothing", "", 1);
    let adopting = webhook("ci", json!({"onConflict": "Adopt", "name": "Trigger [redacted]"}));
    shell.json("plan -f -", &adopting, 2);
    assert!(shell.run("plan -f -", &adopting, 2).stdout.contains("they differ only in what is hidden"));

    shell.gitlab.add_hook(SHOP, json!({"url": "https://a.test/", "push_events_branch_filter": "glptt-s3cr3t"}));
    assert!(shell.run("import acme/shop", "", 1).stderr.contains("its branch filter holds a credential"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_plain_word_in_the_url_changes_no_other_field() {
    let shell = Shell::new().await;
    let texts = [
        ("name", "Build develop"),
        ("description", "Starts the develop job"),
        ("push_events_branch_filter", "develop"),
        ("custom_webhook_template", r#"{"text": "New deploys in {{project.name}}"}"#),
    ];
    let mut hook = json!({"url": "https://ci.test/invoke?token=develop&threadKey=deploys"});
    for (attribute, text) in texts {
        hook[attribute] = text.into();
    }
    shell.gitlab.add_hook(SHOP, hook);
    assert_eq!(shell.json("list acme/shop", "", 0)["hooks"][0]["name"], "Build develop");

    let imported = shell.run("import acme/shop", "", 0);
    assert!(imported.stdout.contains("?token={token}&threadKey={token2}") && !imported.stderr.contains("warning"));
    let values = secret("acme-shop-build-develop", json!({"variable-token": "develop", "variable-token2": "deploys"}));
    shell.run("apply -f -", &format!("{}---\n{values}", imported.stdout), 0);
    let [hook] = shell.gitlab.hooks(SHOP).try_into().unwrap();
    for (attribute, text) in texts {
        assert_eq!(hook.text(attribute).lines().next(), Some(text));
    }
}
