//! URLs that GitLab stores and can never deliver to.

use serde_json::json;
use testbed::kubernetes::{secret, secret_ref};

use crate::shell::*;

fn with_variable(url: &str, value: &str) -> String {
    let spec = json!({"url": url, "urlVariables": [{"name": "k", "valueFrom": secret_ref("ci", "k")}]});
    format!("{}{}", webhook("ci", spec), secret("ci", json!({"k": value})))
}

#[tokio::test(flavor = "multi_thread")]
async fn every_command_refuses_one_and_names_the_field_or_variable() {
    let shell = Shell::new().await;
    let at = |url: &str| webhook("ci", json!({"url": url}));
    for (input, says) in [
        (at("https://ci.test/project/Shop Build"), "url has a space in its path"),
        (at("https://ci.test/project/가게-빌드"), "url has a character outside ASCII in its path"),
        (at("https://me:s3cr3t^@ci.test/"), "url has a character in its user name or password"),
        (with_variable("https://ci.test/{k}", "s3cr3t|va1ue"), "urlVariables[k]"),
        (with_variable("https://me:{k}@ci.test/", "s3cr3t@x"), "urlVariables[k]"),
        (with_variable("https://ci.test/?token={k}", "s3cr3t "), "urlVariables[k]"),
    ] {
        for command in ["validate", "plan", "apply"] {
            let said = shell.run(&format!("{command} -f -"), &input, 1).stderr;
            assert!(said.contains(says) && said.contains("percent-encode"), "{said}");
        }
    }
    assert_eq!(shell.writes(), 0);
    shell.run("apply -f -", &with_variable("https://ci.test/Shop%20Build?variables[A]={k}", "a b"), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hook_that_has_one_can_be_deleted() {
    let shell = Shell::new().await;
    let url = "https://ci.test/job/My Job";
    shell.run("apply -f -", &webhook("ci", json!({})), 0);
    let id = shell.gitlab.hooks(SHOP)[0].id.to_string();
    assert_eq!(shell.gitlab.by_hand("PUT", SHOP, &id, json!({"url": url})).status, 200);
    shell.run("delete -f -", &webhook("ci", json!({"url": url})), 0);
    assert_eq!(shell.gitlab.hooks(SHOP), []);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hook_that_has_one_is_imported_with_a_warning_and_mended_in_place() {
    let shell = Shell::new().await;
    let id = shell.gitlab.add_hook(SHOP, json!({"url": "https://ci.test/job/My Job"}));
    let imported = shell.run("import acme/shop", "", 0);
    assert!(imported.stderr.contains("warning: ") && imported.stderr.contains("percent-encode"), "{imported:?}");
    shell.run("apply -f -", &imported.stdout.replace("My Job", "My%20Job"), 0);
    let [hook] = shell.gitlab.hooks(SHOP).try_into().unwrap();
    assert_eq!((hook.id, hook.url.as_str()), (id, "https://ci.test/job/My%20Job"));
}
