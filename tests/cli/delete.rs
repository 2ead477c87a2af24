//! `delete`.

use serde_json::json;
use testbed::gitlab::{Fault, Reply};
use testbed::kubernetes::{resource, secret_ref};

use crate::shell::*;

#[tokio::test(flavor = "multi_thread")]
async fn it_deletes_only_this_owners_hook_of_each_object_and_needs_no_secret() {
    let shell = Shell::new().await;
    shell.gitlab.add_hook(SHOP, json!({"url": "https://ci.test/hook"}));
    let beside = |name| webhook(name, json!({"onConflict": "Ignore"}));
    shell.run("apply -f - --owner-id other", &beside("ci"), 0);
    shell.run("apply -f -", &beside("kept"), 0);
    let others = shell.gitlab.hooks(SHOP);
    shell.run("apply -f -", &beside("ci"), 0);

    let input = webhook("ci", json!({"url": "https://edited.test/", "token": secret_ref("absent", "token")}));
    shell.writes();
    assert_eq!(shell.json("delete -f - --dry-run", &input, 0)["summary"]["delete"], 1);
    assert_eq!(shell.writes(), 0);
    assert_eq!(shell.run("delete -f -", &input, 0).stderr, "Applied: 1 deleted.\n");
    let again = shell.run("delete -f -", &input, 0);
    assert!(again.stdout.contains("it has no hook") && again.stderr.contains("--owner-id other"), "{again:?}");
    assert_eq!(shell.gitlab.hooks(SHOP), others);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_set_loses_every_child_even_one_that_it_now_excludes() {
    let shell = Shell::new().await;
    shell.gitlab.state().add_project("acme/deep/cart");
    let set = |exclude: &[&str]| {
        let template = json!({"spec": {"url": "https://all.test/"}});
        let spec = json!({"projects": {"group": "acme", "exclude": exclude}, "template": template});
        resource("ProjectWebhookSet", "all", spec).to_string()
    };
    shell.run("apply -f -", &set(&[]), 0);
    assert_eq!(shell.run("delete -f -", &set(&[SHOP]), 0).stderr, "Applied: 2 deleted.\n");
    assert_eq!(shell.gitlab.state().hook_count(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_orphaned_or_suspended_hook_stays() {
    let shell = Shell::new().await;
    let orphan = webhook("orphan", json!({"url": "https://orphan.test/", "deletionPolicy": "Orphan"}));
    shell.run("apply -f -", &(orphan.clone() + &webhook("paused", json!({}))), 0);

    let input = orphan + &webhook("paused", json!({"suspend": true}));
    assert_eq!(shell.run("delete -f -", &input, 0).stderr, "Applied: 1 updated, 1 suspended.\n");
    let state = shell.gitlab.state();
    let mut left = Vec::from_iter(state.all_hooks().map(|hook| (&*hook.url, hook.text("description").is_empty())));
    left.sort();
    assert_eq!(left, [("https://ci.test/hook", false), ("https://orphan.test/", true)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn only_gitlab_can_say_that_a_hook_is_gone() {
    let (shell, input) = (Shell::new().await, webhook("ci", json!({})));
    shell.run("apply -f -", &input, 0);
    shell.gitlab.fail(&["DELETE"], Fault::Reply(Reply::text(404, "<html>Not found</html>")));
    assert_eq!(shell.json("delete -f -", &input, 1)["summary"]["failed"], 1);
    shell.gitlab.fail_once("DELETE", Fault::CommitThenDrop);
    shell.run("delete -f -", &input, 0);
    assert_eq!(shell.gitlab.hooks(SHOP), []);
}
