//! What `plan` and `apply` do about the projects that a Set no longer matches, and how `maxRemovals` limits it.

use serde_json::{Value, json};
use testbed::kubernetes::resource;

use crate::shell::*;

const FAST: &str = "-f - --requests-per-second 10000";

/// Returns the Set `all` over the group `acme`. `more` is a merge patch of its spec.
fn set(more: Value) -> String {
    let mut spec = json!({"projects": {"group": "acme"}, "template": {"spec": {"url": "https://all.test/"}}});
    testbed::merge_patch(&mut spec, &more);
    format!("{}\n", resource("ProjectWebhookSet", "all", spec))
}

fn narrowed(max_removals: Value) -> String {
    set(json!({"projects": {"include": [SHOP]}, "maxRemovals": max_removals}))
}

/// Returns a shell in which the Set has hooks on the shop and on `count` other projects.
async fn with_children(count: usize) -> Shell {
    let shell = Shell::new().await;
    for number in 0..count {
        shell.gitlab.state().add_project(&format!("acme/team/p{number}"));
    }
    shell.run(&format!("apply {FAST}"), &set(json!({})), 0);
    shell
}

#[tokio::test(flavor = "multi_thread")]
async fn pruning_sets_leaves_the_hooks_of_other_objects() {
    let shell = with_children(2).await;
    shell.run("apply -f -", &webhook("from-another-repository", json!({})), 0);
    let input = narrowed(Value::Null);
    assert_eq!(shell.json("plan --prune -f -", &input, 2)["summary"]["delete"], 3);
    assert_eq!(shell.json("plan --prune=sets -f -", &input, 2)["summary"]["delete"], 2);
    assert_eq!(shell.run("apply --prune=sets -f -", &input, 0).stderr, "Applied: 2 deleted, 1 unchanged.\n");
    assert_eq!(shell.gitlab.hooks(SHOP).len(), 2);
    shell.run("plan --prune=sets -f -", &input, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_plan_without_the_flag_counts_the_children_that_would_go() {
    let shell = with_children(25).await;
    shell.gitlab.state().add_project("acme/never-matched");
    let beside = webhook("beside", json!({"project": "acme/team/p0"}));
    shell.run("apply -f -", &beside, 0);
    let without_subgroups = set(json!({"projects": {"includeSubgroups": false, "exclude": ["acme/never-*"]}}));
    for input in [narrowed(Value::Null), narrowed(Value::Null) + &beside, without_subgroups] {
        let said = shell.run(&format!("plan {FAST}"), &input, 0).stderr;
        assert!(said.contains("25 hooks") && said.contains("--prune=sets"), "{said}");
        assert!(!said.contains("maxRemovals") && !said.contains("at least"), "{said}");
    }
    assert!(shell.run(&format!("plan {FAST}"), &narrowed(24.into()), 0).stderr.contains("maxRemovals"));
    assert_eq!(shell.json(&format!("plan {FAST}"), &narrowed(Value::Null), 0)["summary"]["delete"], 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn that_count_reads_only_so_many_projects_and_the_nearest_first() {
    let shell = Shell::new().await;
    for number in 0..700 {
        shell.gitlab.state().add_project(&format!("acme/other/p{number}"));
    }
    for number in 0..26 {
        shell.gitlab.state().add_project(&format!("acme/team/p{number}"));
    }
    let including = |glob| set(json!({"projects": {"include": [glob]}}));
    shell.run(&format!("apply {FAST}"), &including("acme/team/*"), 0);
    shell.gitlab.take_calls();
    let said = shell.run(&format!("plan {FAST}"), &including("acme/team/p0"), 0).stderr;
    assert!(said.contains("at least 25 hooks") && said.contains("not looked for on 201 projects"), "{said}");
    let requests = shell.gitlab.take_calls().len();
    assert!(requests < 550, "{requests}");
}

#[tokio::test(flavor = "multi_thread")]
async fn too_many_removals_are_all_held_back_while_the_rest_goes_on() {
    let shell = with_children(3).await;
    shell.gitlab.state().add_project("acme/new");
    let template = json!({"spec": {"name": "edited"}});
    let input = set(json!({"projects": {"include": ["acme/*"]}, "maxRemovals": 2, "template": template}));
    for command in ["plan --prune", "plan --prune=sets", "apply --prune", "apply --prune=sets"] {
        let said = shell.run(&format!("{command} -f -"), &input, 1).stderr;
        assert!(said.contains("3 hooks") && said.contains("--approve-removals"), "{said}");
    }
    let names = [SHOP, "acme/new", "acme/team/p0"].map(|path| shell.gitlab.hooks(path)[0].text("name").to_owned());
    assert_eq!(names, ["edited", "edited", "all"]);
    assert_eq!(shell.gitlab.state().hook_count(), 5);
    let report = shell.json("plan --prune=sets -f -", &input, 1);
    assert_eq!(report["hooks"][2]["error"]["reason"], "TooManyRemovals");

    assert_eq!(shell.json("plan --prune=sets --approve-removals -f -", &input, 2)["summary"]["delete"], 3);
    shell.run("apply --prune=sets --approve-removals -f -", &input, 0);
    assert_eq!(shell.gitlab.state().hook_count(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_limit_counts_only_the_hooks_that_a_set_has() {
    let shell = with_children(3).await;
    // Neither projects that never had a hook, nor those that are about to get one, count either way.
    for number in 0..8 {
        shell.gitlab.state().add_project(&format!("acme/never/p{number}"));
        shell.gitlab.state().add_project(&format!("acme/new{number}"));
    }
    for (limit, policy, code) in [
        (json!(3), "Delete", 2),
        (json!("75%"), "Delete", 2),
        (json!("50%"), "Delete", 1),
        (json!(0), "Delete", 1),
        (json!(2), "Orphan", 1),
    ] {
        let template = json!({"spec": {"deletionPolicy": policy}});
        let input = set(json!({"projects": {"include": ["acme/*"]}, "maxRemovals": limit, "template": template}));
        shell.run(&format!("plan --prune=sets {FAST}"), &input, code);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_limit_holds_back_no_other_object_and_no_delete() {
    let shell = with_children(3).await;
    shell.run("apply -f -", &webhook("dropped", json!({})), 0);
    let said = shell.run("apply --prune -f -", &narrowed(1.into()), 1).stderr;
    assert!(said.ends_with("Applied: 1 deleted, 1 unchanged, 1 failed.\n"), "{said}");
    shell.run("delete -f -", &narrowed(1.into()), 0);
    assert_eq!(shell.gitlab.state().hook_count(), 0);
}
