//! What is skipped is never pruned, and what a Set has left is.

use serde_json::{Value, json};
use testbed::gitlab::{Fault, Reply};
use testbed::kubernetes::resource;

use crate::shell::*;

fn yaml(name: &str) -> String {
    format!(
        "apiVersion: glhook.dev/v1alpha1\nkind: ProjectWebhook\nmetadata: {{name: {name}}}\nspec: {{project: {SHOP}, url: 'https://{name}.test/'}}\n"
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn a_document_that_is_lost_or_skipped_costs_no_hook() {
    let shell = Shell::new().await;
    shell.folder.write("a.yaml", yaml("a")).unwrap();
    shell.folder.write("b.YAML", yaml("b")).unwrap();
    assert_eq!(shell.run("apply -f .", "", 0).stderr, "Applied: 2 created.\n");
    let (hooks, under) = (shell.gitlab.hooks(SHOP), |version| yaml("b").replace("glhook.dev/v1alpha1", version));
    let other = "apiVersion: v1\nkind: ConfigMap\nmetadata: {name: other}\ndata: {a: 1, a: 2}\n";
    for (text, code, says) in [
        (yaml("b") + &yaml("c"), 1, "b.YAML:5: the key apiVersion is repeated"),
        (yaml("b") + other, 1, "put --- between"),
        (yaml("b").replace("url:", "url: 'https://x.test/', url:"), 1, "b.YAML:4: the key url is repeated"),
        (webhook("b", json!({})).replace(r#""spec":"#, r#""spec":{},"spec":"#), 1, "the key spec is repeated"),
        (format!("{}---\n{other}", yaml("b")), 0, "2 unchanged"),
        (under("v1"), 1, "and is v1"),
        (under("v1alpha1"), 1, "and is v1alpha1"),
        (under("glhook.io/v1alpha1"), 1, "and is glhook.io/v1alpha1"),
        (under("example.com/v1"), 0, "skipped a ProjectWebhook of example.com/v1"),
        ("apiVersion: ENC[AES256_GCM,data:a]\nkind: ENC[AES256_GCM,data:b]\n".into(), 0, "nothing is pruned"),
        (format!("apiVersion: v1\nkind: List\nitems: {}", webhook("b", json!({}))), 1, "items: must be a list"),
    ] {
        shell.folder.write("b.YAML", text).unwrap();
        let said = shell.run("apply -f . --prune", "", code).stderr;
        assert!(said.contains(says), "{said}");
        assert_eq!(shell.gitlab.hooks(SHOP), hooks);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_project_that_a_set_no_longer_matches_loses_its_child_and_nothing_else() {
    let shell = Shell::new().await;
    for path in ["acme/deep/cart", "acme/kept", "acme/orphaned"] {
        shell.gitlab.state().add_project(path);
    }
    let set = |mut projects: Value, policy| {
        projects["group"] = "acme".into();
        let template = json!({"spec": {"url": "https://all.test/", "deletionPolicy": policy}});
        resource("ProjectWebhookSet", "all", json!({"projects": projects, "template": template})).to_string()
    };
    shell.run("apply -f -", &(webhook("unnamed", json!({})) + &set(json!({}), "Delete")), 0);

    let orphaning = set(json!({"exclude": ["acme/orphaned"]}), "Orphan");
    assert_eq!(shell.json("plan -f - --prune", &orphaning, 2)["summary"]["update"], 1);
    shell.run("apply -f - --prune", &(webhook("unnamed", json!({})) + &orphaning), 0);
    assert_eq!(shell.gitlab.hooks("acme/orphaned")[0].text("description"), "");

    let narrow = set(json!({"exclude": [SHOP, "acme/orphaned"], "includeSubgroups": false}), "Delete");
    assert_eq!(shell.run("apply -f -", &narrow, 0).stderr, "Applied: 1 unchanged.\n");
    assert_eq!(shell.run("apply -f - --prune", &narrow, 0).stderr, "Applied: 2 deleted, 1 unchanged.\n");
    let left = [SHOP, "acme/deep/cart", "acme/kept", "acme/orphaned"].map(|path| shell.gitlab.hooks(path).len());
    assert_eq!((left, &*shell.gitlab.hooks(SHOP)[0].url), ([1, 0, 1, 1], "https://ci.test/hook"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_child_that_the_listing_lacks_goes_only_as_its_project_and_its_set_say() {
    let shell = Shell::new().await;
    let id = shell.gitlab.state().project(SHOP).id;
    let input = |orders: Value| {
        let mut spec = json!({"projects": {"group": "acme"}, "template": {"spec": orders}});
        spec["template"]["spec"]["url"] = "https://all.test/".into();
        webhook("ci", json!({"project": id})) + &resource("ProjectWebhookSet", "all", spec).to_string()
    };
    shell.gitlab.state().add_project("other/cart");
    shell.run("apply -f - --concurrency 1", &input(json!({})), 0);
    let hooks = shell.gitlab.hooks(SHOP);

    // A page that shifted shows as one with projects missing.
    shell.gitlab.fail(&["/projects?"], Fault::Reply(Reply::json(200, json!([]))));
    let said = shell.run("apply -f - --prune", &input(json!({})), 0).stderr;
    assert_eq!(shell.gitlab.hooks(SHOP), hooks);
    assert!(said.contains("default/all: its listing lacked"), "{said}");
    shell.gitlab.heal();

    shell.gitlab.state().move_project(SHOP, "other/shop");
    shell.run("apply -f - --prune", &input(json!({"suspend": true})), 0);
    assert_eq!(shell.gitlab.hooks("other/shop"), hooks);
    shell.run("apply -f - --prune", &input(json!({"deletionPolicy": "Orphan"})), 0);
    assert_eq!(shell.gitlab.hooks("other/shop")[1].text("description"), "");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_second_hook_for_a_renamed_object_is_warned_of() {
    let shell = Shell::new().await;
    let both = webhook("ci", json!({})) + &webhook("beside", json!({}));
    assert!(!shell.run("apply -f - --concurrency 1", &both, 0).stderr.contains("warning"));
    for (command, name) in [("plan -f -", "renamed"), ("plan -f - -n other", "ci")] {
        assert!(shell.run(command, &webhook(name, json!({})), 2).stderr.contains("of default/ci has the same URL"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_plan_notes_what_prune_would_delete() {
    let shell = Shell::new().await;
    shell.run("apply -f -", &format!("{}---\n{}", yaml("a"), yaml("b")), 0);
    let said = shell.run("plan -f -", &yaml("a"), 0).stderr;
    assert!(said.contains("With --prune it would also delete 1 hook") && said.contains("default/b"), "{said}");
}
