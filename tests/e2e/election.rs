//! Several replicas, and shards.

use std::time::Duration;

use anyhow::{Context, ensure};
use serde_json::json;
use testbed::gitlab::{Fault, GitLab};
use testbed::kubernetes::resource;
use testbed::operator::Operator;

use crate::world::*;

async fn wait_until_leader(operator: &Operator) {
    wait_until(async || operator.is_leader().await?.then_some(()).context("it is a standby")).await;
}

async fn wait_until_standby(operator: &Operator) {
    wait_until(async || (!operator.is_leader().await?).then_some(()).context("it is the leader")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_killed_in_the_middle_of_work_leaves_one_hook_for_each_object() {
    let mut world = World::with_flags(&["--leader-elect", "--lease-duration=6s"]).await;
    wait_until_leader(world.operator()).await;
    let standby = world.operator_command.start().await.unwrap();
    assert!(!standby.is_leader().await.unwrap());

    let mut posts = 0..;
    world
        .gitlab
        .inject(move |request| (request.method == "POST" && posts.next() >= Some(10)).then_some(Fault::CommitThenHang));
    let names = Vec::from_iter((0..40).map(|number| format!("hook-{number}")));
    for name in &names {
        world.apply(name, world.full_spec()).await;
    }
    wait_until(async || (world.gitlab.hooks(SHOP).len() > 20).then_some(()).context("too few hooks")).await;
    world.kill();
    world.gitlab.heal();
    world.operator = Some(standby);

    let mut ids = Vec::new();
    for name in &names {
        ids.push(world.wait_for_ready(name).await["status"]["hookId"].as_u64().unwrap());
    }
    ids.sort();
    assert_eq!(Vec::from_iter(world.gitlab.hooks(SHOP).iter().map(|hook| hook.id)), ids);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_that_is_stopped_hands_over_without_waiting_for_its_lease() {
    let world = World::with_flags(&["--leader-elect", "--lease-duration=1h"]).await;
    wait_until_leader(world.operator()).await;
    let standby = world.operator_command.start().await.unwrap();
    world.operator().process.signal("TERM").unwrap();
    wait_until_leader(&standby).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_that_cannot_renew_stops_writing_and_comes_back() {
    let mut world = World::on(own_cluster(), GitLab::start().await.unwrap()).await;
    world.add_flags(&["--leader-elect", "--lease-duration=6s"]);
    world.start().await;
    world.apply("ci", with(world.spec(), json!({"interval": "1s"}))).await;
    world.wait_for_ready("ci").await;

    world.cluster.kill_api_server();
    wait_until_standby(world.operator()).await;
    world.by_hand("PUT", "", json!({"name": "theirs"}));
    world.gitlab.take_calls();
    let tries = || world.operator().process.log().matches("cannot take the lease").count();
    let before = tries();
    wait_until(async || (tries() > before + 4).then_some(()).context("too few tries")).await;
    assert_eq!(world.gitlab.call_count(), 0);

    world.cluster.start_api_server().unwrap();
    world.wait_for_hook(|hook| hook.text("name") == "ci").await;
    // While it starts, the API server refuses calls that RBAC allows.
    world.operator = None;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_frozen_leader_does_not_finish_its_work_when_it_thaws() {
    let world = World::with_flags(&["--leader-elect", "--lease-duration=6s", "--request-timeout=1h"]).await;
    wait_until_leader(world.operator()).await;
    world.wait_for_reason(CONNECTION, "default", "Connected").await;
    let standby = world.operator_command.start().await.unwrap();
    // It freezes while it waits for the list, whose answer will say that there is no hook.
    world.gitlab.state().settings.latency = Duration::from_secs(2);
    world.apply("ci", world.spec()).await;
    wait_until(async || world.gitlab.in_flight().checked_sub(1).context("no call yet")).await;
    world.operator().process.signal("STOP").unwrap();
    world.gitlab.state().settings.latency = Duration::ZERO;
    world.wait_for_ready("ci").await;

    world.operator().process.signal("CONT").unwrap();
    wait_until_standby(world.operator()).await;
    assert!(standby.is_leader().await.unwrap());
    assert_eq!(world.gitlab.calls().iter().filter(|call| call.is_write()).count(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn shards_lead_side_by_side_and_an_object_keeps_its_hook_between_them() {
    let world = World::stopped().await;
    let shard = async |selector| {
        world.operator_command.clone().with_args(&["--leader-elect", "--selector", selector]).start().await.unwrap()
    };
    let (a, b) = (shard("shard=a").await, shard("shard in (b)").await);
    let count = async |operator: &Operator, expected| {
        let objects = operator.metric("glhook_objects", &["\"ProjectWebhook\"", "\"Synced\""]).await?;
        ensure!(objects == expected, "{objects} objects");
        Ok(())
    };
    let mut set =
        resource(SET, "all", json!({"projects": {"group": "acme"}, "template": {"spec": {"url": "https://a.test/"}}}));
    set["metadata"]["labels"] = json!({"shard": "a"});
    world.kube.apply(&set).await.unwrap();
    world.wait_for_reason(SET, "all", "Synced").await;
    wait_until(async || count(&a, 1.0).await.and(count(&b, 0.0).await)).await;
    let hook = world.hook();

    world.kube.patch(SET, "all", json!({"metadata": {"labels": {"shard": "b"}}})).await.unwrap();
    wait_until(async || count(&a, 0.0).await.and(count(&b, 1.0).await)).await;
    assert_eq!(world.hook(), hook);
}
