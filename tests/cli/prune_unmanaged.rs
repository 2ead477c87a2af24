//! Which unmarked hooks `pruneUnmanaged` spares for the other objects of the input.

use serde_json::{Value, json};
use testbed::gitlab::{Fault, message};
use testbed::kubernetes::resource;

use crate::shell::*;

const OLD: &str = "https://old.test/hook";

fn pruner() -> String {
    webhook("pruner", json!({"pruneUnmanaged": true}))
}

fn adopter(project: impl Into<Value>) -> String {
    webhook("adopter", json!({"project": project.into(), "url": OLD, "onConflict": "Adopt", "suspend": true}))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hook_is_spared_only_for_an_adopter_on_its_project() {
    let shell = Shell::new().await;
    let id = shell.gitlab.state().project(SHOP).id;
    let cart_id = shell.gitlab.state().add_project("acme/cart");
    shell.gitlab.state().move_project(SHOP, "acme/old");
    shell.gitlab.state().move_project("acme/old", SHOP);
    shell.gitlab.add_hook(SHOP, json!({"url": OLD}));
    for (project, deleted) in [
        (json!(id), 0),
        (json!("ACME/Shop"), 0),
        (json!("acme/old"), 0),
        (json!(cart_id), 1),
        (json!("acme/cart"), 1),
        (json!("acme/nothing"), 1),
    ] {
        let report = shell.json("plan -f -", &(pruner() + &adopter(project.clone())), 2);
        assert_eq!(report["summary"]["delete"], deleted, "{project}");
    }

    // A path that cannot be looked up might lead to this project.
    shell.gitlab.fail(&["acme%2Fcart"], Fault::Reply(message(400, "400 Bad request")));
    assert_eq!(shell.json("plan -f -", &(pruner() + &adopter("acme/cart")), 2)["summary"]["delete"], 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_children_of_a_set_spare_nothing_on_each_others_projects() {
    let shell = Shell::new().await;
    shell.gitlab.state().add_project("acme/cart");
    for path in [SHOP, "acme/cart"] {
        shell.gitlab.add_hook(path, json!({"url": "https://ci.test/old"}));
    }
    let template = json!({
        "url": "https://ci.test/{key}", "urlVariables": [{"name": "key", "value": "new"}],
        "onConflict": "Adopt", "pruneUnmanaged": true,
    });
    let set =
        resource("ProjectWebhookSet", "all", json!({"projects": {"group": "acme"}, "template": {"spec": template}}));
    assert_eq!(shell.run("apply -f -", &set.to_string(), 0).stderr, "Applied: 2 created, 2 deleted.\n");
}
