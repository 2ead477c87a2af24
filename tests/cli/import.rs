//! `import`. That the operator then keeps every ID and setting is among the end-to-end tests.

use serde_json::json;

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
