//! Projects and hooks, named as people name them.

use serde_json::json;

use crate::shell::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_project_is_found_by_any_of_its_addresses() {
    let shell = Shell::new().await;
    let (url, id) = (shell.gitlab.url(), shell.gitlab.add_hook(SHOP, json!({"url": "https://a.test/"})));
    for project in [
        "acme/shop/".into(),
        "acme/shop.git".into(),
        format!("{url}/acme/shop"),
        format!("{url}/acme/shop.git"),
        format!("{url}/acme/shop/-/hooks"),
        "git@127.0.0.1:acme/shop.git".into(),
    ] {
        assert_eq!(shell.json(&format!("list {project}"), "", 0)["hooks"][0]["hookId"], id, "{project}");
        shell.run(&format!("events {project} {id}"), "", 0);
    }
    assert_eq!(shell.json(&format!("list --group {url}/groups/acme"), "", 0)["hooks"][0]["hookId"], id);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wrong_sort_of_name_is_blamed_and_not_the_token() {
    let shell = Shell::new().await;
    for (command, input, says) in [
        ("import acme", String::new(), "it is a group, not a project; add --group"),
        ("events --group acme/shop ci", String::new(), "it is a project, not a group"),
        ("list https://other.test/acme/shop", String::new(), "change --gitlab-url"),
        ("plan -f -", webhook("ci", json!({"project": "acme"})), "use a GroupWebhook or a Set"),
        ("plan -f -", webhook("ci", json!({"project": "acme/shop.git"})), "a path has no .git"),
    ] {
        let said = shell.run(command, &input, 1).stderr;
        assert!(said.contains(says), "{command}: {said}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hook_is_found_by_its_own_name_or_its_objects() {
    let shell = Shell::new().await;
    shell.run("apply -f -", &webhook("ci", json!({"name": "Builds"})), 0);
    for name in ["Builds", "ci", "default/ci"] {
        shell.run(&format!("events acme/shop {name}"), "", 0);
    }
}
