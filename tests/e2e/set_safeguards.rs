//! `maxRemovals` and `canaries`, as `docs/sets.md` shows them.

use serde_json::json;
use testbed::gitlab::Reply;
use testbed::process::run;

use crate::world::*;

async fn world_with_four_projects(flags: &[&str]) -> World {
    let world = World::with_flags(flags).await;
    for name in ["cart", "search", "web"] {
        world.gitlab.state().add_project(&format!("acme/services/{name}"));
    }
    world
}

fn patch_set(world: &World, spec: serde_json::Value) {
    world.kubectl(&["patch", "pwhs/ci", "--type=merge", "-p", &json!({"spec": spec}).to_string()]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_printed_command_approves_removals_after_a_change_of_leader() {
    let mut world = world_with_four_projects(&["--leader-elect"]).await;
    world.apply_set("ci", json!({})).await;
    world.wait_for_reason(SET, "ci", "Synced").await;
    for wrong in [json!(-1), json!("10"), json!("101%"), json!("many")] {
        let refused = world.kube.patch(SET, "ci", json!({"spec": {"maxRemovals": wrong}})).await.unwrap_err();
        assert!(format!("{refused:#}").contains("or a percentage from 0% to 100%"), "{refused:#}");
    }

    patch_set(&world, json!({"maxRemovals": "25%"}));
    patch_set(&world, json!({"maxRemovals": 2, "projects": {"include": ["acme/shop", "acme/service/**"]}}));
    let set = world.wait_for_reason(SET, "ci", "TooManyRemovals").await;
    assert_eq!(world.wait_for_event("TooManyRemovals").await["type"], "Warning");
    assert_eq!(world.gitlab.state().hook_count(), 4);

    let standby = world.operator_command.start().await.unwrap();
    world.operator().process.signal("TERM").unwrap();
    wait_until(async || anyhow::Context::context(standby.is_leader().await?.then_some(()), "no leader")).await;
    world.kill();
    world.operator = Some(standby);

    let (_, arguments) = message(&set).split_once(": kubectl ").unwrap();
    run(world.cluster.kubectl().unwrap().args(arguments.split(' ')), "").unwrap();
    let set = world.wait_for_reason(SET, "ci", "Synced").await;
    assert!(set["status"]["pendingRemovals"].is_null());
    wait_until(async || anyhow::Context::context((world.gitlab.state().hook_count() == 1).then_some(()), "hooks"))
        .await;
    assert_eq!(world.gitlab.hooks(SHOP).len(), 1);

    patch_set(&world, json!({"maxRemovals": 0}));
    world.kubectl(&["delete", "pwhs/ci"]);
    world.wait_for_deletion(WEBHOOK, &world.child_of("ci", SHOP)).await;
    assert_eq!(world.gitlab.state().hook_count(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wrong_url_reaches_only_the_canary() {
    let mut world = world_with_four_projects(&[]).await;
    world.receiver.answer_with(|request| Reply::text(if request.target.contains("hook") { 200 } else { 404 }, ""));
    let receiver = world.receiver.url().to_owned();
    let url = |path: &str| format!("{receiver}/{path}");
    let hooks_to =
        |world: &World, path: &str| world.gitlab.state().all_hooks().filter(|hook| hook.url == url(path)).count();
    world.apply_set("ci", json!({"url": url("hook"), "delivery": {"testOnChange": "push"}})).await;
    patch_set(&world, json!({"canaries": 1}));
    world.wait_for_reason(SET, "ci", "Synced").await;

    patch_set(&world, json!({"template": {"spec": {"url": url("hok/v2")}}}));
    world.wait_for_reason(SET, "ci", "CanariesFailing").await;
    assert_eq!([hooks_to(&world, "hok/v2"), hooks_to(&world, "hook")], [1, 3]);

    world.start().await;
    patch_set(&world, json!({"template": {"spec": {"url": url("hook/v2")}}}));
    world.wait_for_reason(SET, "ci", "Synced").await;
    assert_eq!(hooks_to(&world, "hook/v2"), 4);
}
