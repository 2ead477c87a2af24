//! A hook that another replaces stays until GitLab's queue of deliveries has had time to drain.

use anyhow::ensure;
use serde_json::json;
use testbed::gitlab::{Event, Queue};

use crate::migration::{point_at, with_colliding_gitlab};
use crate::world::*;

#[tokio::test(flavor = "multi_thread")]
async fn queued_pushes_arrive_after_a_rotation_and_a_new_process_deletes_the_retired_hook() {
    let mut world = World::stopped().await;
    world.operator_command.env.push(("GLHOOK_DRAIN_PERIOD".into(), "1h".into()));
    world.start().await;
    world.apply("ci", world.full_spec()).await;
    world.wait_for_ready("ci").await;
    let old = world.hook();
    world.gitlab.hold(Queue::Deliveries);
    world.gitlab.queue_event(SHOP, Event::push("main", "before"));

    world.rotate_and_wait("ci", "path", "s3cr3t-new").await;
    assert_eq!(world.wait_for_ready("ci").await["status"]["retiredHooks"][0]["hookId"], old.id);
    world.gitlab.queue_event(SHOP, Event::push("main", "after"));
    world.gitlab.release(Queue::Deliveries);
    world.gitlab.deliveries_done().await;
    let mut received = world.receiver.received();
    received.sort_by_key(|request| request.target.clone());
    let commits = Vec::from_iter(received.iter().map(|request| (&*request.target, request.json()["after"].clone())));
    assert_eq!(commits, [("/hook/s3cr3t-new", json!("after")), ("/hook/s3cr3t-path", json!("before"))]);
    assert!(received.iter().all(|request| request.header("Authorization") == Some("Bearer s3cr3t-bearer")));

    world.add_flags(&["--drain-period=1s"]);
    world.start().await;
    world.wait_for_object(WEBHOOK, "ci", |object| object["status"]["retiredHooks"].is_null()).await;
    assert_ne!(world.hook().id, old.id);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_set_that_moves_to_another_gitlab_keeps_its_old_hooks_for_the_drain_period() {
    let mut world = World::stopped().await;
    world.add_flags(&["--drain-period=3s"]);
    let other = with_colliding_gitlab(&mut world).await;
    other.state().add_project(SHOP);
    world.apply_set("ci", json!({})).await;
    world.wait_for_reason(SET, "ci", "Synced").await;

    point_at(&world, other.url()).await;
    wait_until(async || {
        ensure!(world.gitlab.hooks(SHOP).is_empty(), "the old hook is still there");
        Ok(())
    })
    .await;
    let created_at = other.calls().iter().find(|call| call.is_write()).unwrap().at;
    let deleted_at = world.gitlab.calls().iter().rfind(|call| call.is_write()).unwrap().at;
    assert!((deleted_at - created_at).as_secs() >= 3);
}
