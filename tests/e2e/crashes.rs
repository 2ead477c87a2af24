//! An operator that dies with a write in flight, which lands after its successor has looked.

use std::time::Duration;

use anyhow::Context;
use serde_json::json;
use testbed::gitlab::Fault;

use crate::world::*;

const LATE: Duration = Duration::from_secs(10);

/// Has `cause` lead to a request whose `METHOD target` has `part`, and kills the operator before that has an answer.
async fn kill_during_request(
    world: &mut World,
    method: &'static str,
    part: &'static str,
    cause: impl AsyncFnOnce(&World),
) {
    let (sent, was_sent) = tokio::sync::oneshot::channel();
    let mut sent = Some(sent);
    world.gitlab.inject(move |request| {
        let sent = sent.take_if(|_| request.method == method && request.target.contains(part))?;
        sent.send(()).ok().map(|()| Fault::HangAndCommitLate(LATE))
    });
    cause(world).await;
    was_sent.await.unwrap();
    world.kill();
    world.gitlab.take_calls();
}

async fn wait_for_creates(world: &World, count: usize) {
    wait_until(async || {
        world.gitlab.calls().iter().filter(|call| call.status == Some(201)).nth(count - 1).map(drop).context("too few")
    })
    .await;
}

async fn started() -> World {
    World::with_flags(&["--request-timeout=5s"]).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replacement_leaves_no_duplicate() {
    let mut world = started().await;
    world.apply("ci", world.full_spec()).await;
    world.wait_for_ready("ci").await;
    kill_during_request(&mut world, "POST", "/hooks", async |world| world.set_secret("ci", "path", "s3cr3t-new").await)
        .await;
    world.start().await;
    wait_for_creates(&world, 2).await;
    world.wait_for_hook(|hook| hook.url_variables["path"] == "s3cr3t-new").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deleted_object_keeps_no_hook_from_its_first_create() {
    let mut world = started().await;
    let spec = with(world.spec(), json!({"interval": "1s"}));
    kill_during_request(&mut world, "POST", "/hooks", async |world| world.apply("ci", spec).await).await;
    assert_deletion_leaves_no_hook(&mut world).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deleted_object_keeps_no_hook_from_a_repair() {
    let mut world = started().await;
    world.apply("ci", with(world.spec(), json!({"interval": "1s"}))).await;
    world.wait_for_ready("ci").await;
    kill_during_request(&mut world, "POST", "/hooks", async |world| world.by_hand("DELETE", "", json!({}))).await;
    assert_deletion_leaves_no_hook(&mut world).await;
}

async fn assert_deletion_leaves_no_hook(world: &mut World) {
    world.kube.delete(WEBHOOK, "ci").await.unwrap();
    world.start().await;
    world.wait_for_deletion(WEBHOOK, "ci").await;
    wait_for_creates(world, 1).await;
    assert_eq!(world.gitlab.hooks(SHOP), []);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_literal_value_does_not_outlast_a_newer_one() {
    let mut world = started().await;
    let header = |value| json!({"customHeaders": [{"name": "X-A", "value": value}]});
    world.apply("ci", world.spec()).await;
    world.wait_for_ready("ci").await;
    kill_during_request(&mut world, "PUT", "/custom_headers/", async |world| world.edit("ci", header("old")).await)
        .await;
    world.edit("ci", header("new")).await;
    world.start().await;
    wait_until(async || {
        world.gitlab.calls().iter().find(|call| call.request.json()["value"] == "old").map(drop).context("not landed")
    })
    .await;
    world.wait_for_hook(|hook| hook.custom_headers["X-A"] == "new").await;
}
