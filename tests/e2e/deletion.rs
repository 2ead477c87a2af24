//! Deletion finishes, and says when it leaves a hook.

use std::time::Duration;

use anyhow::Context;
use serde_json::json;
use testbed::gitlab::{Fault, Reply, message as gitlab_message};

use crate::world::*;

async fn left_behind(world: &World) -> f64 {
    world.operator().metric("glhook_hooks_left_behind_total", &[]).await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deletion_costs_two_requests() {
    let world = World::new().await;
    world.apply("ci", world.full_spec()).await;
    world.wait_for_ready("ci").await;
    world.gitlab.take_calls();
    world.delete_and_wait("ci").await;
    assert_eq!(methods(&world.gitlab.take_calls()), ["GET", "DELETE"]);
    assert_eq!(world.gitlab.hooks(SHOP), []);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_finalizer_holds_past_the_grace_while_gitlab_is_down() {
    let world = World::with_flags(&["--deletion-grace=1s"]).await;
    world.apply("ci", with(world.spec(), json!({"interval": "1s"}))).await;
    world.wait_for_ready("ci").await;
    world.gitlab.fail(&["DELETE"], Fault::Reply(Reply::text(404, "<html>404 Not found</html>")));
    world.kube.delete(WEBHOOK, "ci").await.unwrap();
    world.wait_for_webhook_reason("ci", "GitLabUnavailable").await;
    for reply in [Reply::text(200, "<html>Sign in</html>"), Reply::text(503, "")] {
        world.gitlab.fail(&["DELETE"], Fault::Reply(reply));
        world.wait_for_calls(2).await;
    }
    world.wait_for_webhook_reason("ci", "GitLabUnavailable").await;

    world.gitlab.heal();
    world.wait_for_deletion(WEBHOOK, "ci").await;
    assert_eq!((world.gitlab.hooks(SHOP).len(), left_behind(&world).await), (0, 0.0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_namespace_takes_its_hooks_along_though_its_secret_goes_first() {
    let world = World::new().await;
    world.apply("ci", world.full_spec()).await;
    world.wait_for_ready("ci").await;
    world.kube.delete("Secret", "default").await.unwrap();
    world.kube.delete(CONNECTION, "default").await.unwrap();
    world.wait_for_webhook_reason("ci", "ConnectionNotFound").await;
    world.kube.delete("Namespace", &world.kube.namespace).await.unwrap();
    world.wait_for_deletion("Namespace", &world.kube.namespace).await;
    assert_eq!(world.gitlab.hooks(SHOP), []);
}

#[tokio::test(flavor = "multi_thread")]
async fn without_access_the_object_is_released_after_the_grace_with_a_warning() {
    for loss in ["SecretNotFound", "Unauthorized", "ProjectNotFound"] {
        let mut world = World::with_flags(&["--deletion-grace=3s"]).await;
        world.apply("ci", with(world.spec(), json!({"interval": "1s"}))).await;
        let id = world.wait_for_ready("ci").await["status"]["hookId"].take();
        world.kill();
        match loss {
            "SecretNotFound" => world.kube.delete("Secret", "default").await.unwrap(),
            "Unauthorized" => world.gitlab.state().tokens.clear(),
            _ => world.gitlab.fail(&["/projects/"], Fault::Reply(gitlab_message(404, "404 Project Not Found"))),
        }
        world.start().await;
        // A dead token is the connection's to report.
        let (kind, name) = if loss == "Unauthorized" { (CONNECTION, "default") } else { (WEBHOOK, "ci") };
        world.wait_for_reason(kind, name, loss).await;
        world.delete_and_wait("ci").await;

        let event = world.wait_for_event("HookLeftBehind").await;
        assert!(
            event["type"] == "Warning"
                && event["message"].as_str().unwrap().starts_with(&format!("left hook {id} behind"))
        );
        assert!(world.operator().process.log().contains("HookLeftBehind"));
        assert_eq!(left_behind(&world).await, 1.0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_object_that_never_wrote_goes_at_once() {
    let world = World::new().await;
    world.gitlab.state().settings.allow_local_requests = false;
    world.apply("refused", world.spec()).await;
    world.apply("lost", with(world.spec(), json!({"project": "acme/nothing"}))).await;
    assert!(
        message(&world.wait_for_webhook_reason("refused", "InvalidSpec").await)
            .contains("blocks local and private addresses")
    );
    world.wait_for_webhook_reason("lost", "ProjectNotFound").await;

    world.gitlab.fail(&[], Fault::Hang);
    world.delete_and_wait("refused").await;
    world.delete_and_wait("lost").await;
    assert_eq!(left_behind(&world).await, 0.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn deleting_a_suspended_object_leaves_its_hook() {
    let world = World::new().await;
    world.apply("ci", world.spec()).await;
    world.wait_for_ready("ci").await;
    world.edit("ci", json!({"suspend": true})).await;
    world.gitlab.take_calls();
    world.delete_and_wait("ci").await;
    assert!(world.wait_for_event("HookLeftBehind").await["message"].as_str().unwrap().contains("suspended"));
    assert_eq!((world.gitlab.call_count(), world.gitlab.hooks(SHOP).len()), (0, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn deletion_waits_for_a_create_that_may_still_commit_across_a_restart() {
    let mut world = World::with_flags(&["--request-timeout=4s"]).await;
    let mut late = Some(Fault::CommitLate(Duration::from_secs(7)));
    world.gitlab.inject(move |request| (request.method == "POST").then(|| late.take().unwrap_or(Fault::Drop)));
    world.apply("ci", world.spec()).await;
    world
        .wait_for_object(WEBHOOK, "ci", |object| object["status"]["pendingWrites"]["creates"].as_u64() > Some(0))
        .await;
    world.kill();
    world.kube.delete(WEBHOOK, "ci").await.unwrap();
    world.start().await;

    world.wait_for_deletion(WEBHOOK, "ci").await;
    wait_until(async || {
        world.gitlab.calls().iter().find(|call| call.status == Some(201)).map(drop).context("not committed")
    })
    .await;
    assert_eq!(world.gitlab.hooks(SHOP), []);
}
