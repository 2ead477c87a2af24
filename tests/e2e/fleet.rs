//! Many hooks together. `tests/simulation/fleet` has more cases, on virtual time.

use std::collections::BTreeSet;

use anyhow::{Context, ensure};
use serde_json::json;
use testbed::gitlab::{Fault, Reply, TOKEN, Token};
use testbed::kubernetes::secret_ref;

use crate::world::*;

const HOOKS: usize = 100;

fn add_projects(world: &World, count: usize) -> Vec<String> {
    let paths = Vec::from_iter((0..count).map(|number| format!("acme/p{number}")));
    paths.iter().for_each(|path| _ = world.gitlab.state().add_project(path));
    paths
}

async fn versions(world: &World) -> Vec<serde_json::Value> {
    let objects = [world.kube.list(WEBHOOK).await.unwrap(), world.kube.list(SET).await.unwrap()].concat();
    objects.into_iter().map(|mut object| object["metadata"]["resourceVersion"].take()).collect()
}

/// The Set `all` has `HOOKS` children, and they and the webhook `ci` are Ready.
async fn world_with_a_set_and_a_webhook() -> World {
    let world = World::new().await;
    add_projects(&world, HOOKS - 1);
    world.apply_set("all", json!({"token": secret_ref("ci", "token")})).await;
    world.apply("ci", world.spec()).await;
    world.wait_for_reason(SET, "all", "Synced").await;
    world.wait_for_ready("ci").await;
    world
}

#[tokio::test(flavor = "multi_thread")]
async fn an_outage_or_a_dead_token_shows_on_the_connection_and_on_work_that_waits() {
    let world = World::new().await;
    add_projects(&world, 20);
    world.apply_set("all", json!({"interval": "1s"})).await;
    world.kube.patch(SET, "all", json!({"spec": {"interval": "1s"}})).await.unwrap();
    world.apply("ci", world.spec()).await;
    for reason in ["GitLabUnavailable", "Unauthorized"] {
        world.wait_for_ready("ci").await;
        world.wait_for_reason(SET, "all", "Synced").await;
        let before = versions(&world).await;
        match reason {
            "Unauthorized" => world.gitlab.state().tokens.get_mut(TOKEN).unwrap().revoked = true,
            _ => world.gitlab.fail(&[], Fault::Reply(Reply::text(502, "Bad Gateway"))),
        }
        world.wait_for_reason(CONNECTION, "default", reason).await;
        assert_eq!(world.wait_for_event(reason).await["involvedObject"]["kind"], CONNECTION);
        world.gitlab.take_calls();
        wait_until(async || {
            let overdue = world.operator().metric("glhook_checks_overdue_seconds", &[]).await?;
            ensure!(overdue >= 5.0, "only {overdue} s overdue");
            Ok(())
        })
        .await;
        assert_eq!(world.operator().metric("glhook_connection_ready", &[]).await.unwrap(), 0.0);
        assert_eq!(versions(&world).await, before);

        world.edit("ci", json!({"name": reason})).await;
        assert!(
            message(&world.wait_for_webhook_reason("ci", reason).await)
                .starts_with("waiting for GitLabConnection default: ")
        );
        assert_eq!(world.gitlab.call_count(), 0);

        world.gitlab.heal();
        if reason == "Unauthorized" {
            world.gitlab.state().tokens.insert("glpat-new".into(), Token::default());
            world.set_secret("default", "token", "glpat-new").await;
        }
        world.wait_for_reason(CONNECTION, "default", "Connected").await;
        world.wait_for_ready("ci").await;
        assert!(world.gitlab.hooks(SHOP).iter().any(|hook| hook.text("name") == reason));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_set_has_the_events_of_its_children() {
    let world = world_with_a_set_and_a_webhook().await;
    let about = async || {
        let events = world.kube.list("Event").await.unwrap();
        BTreeSet::from_iter(events.iter().map(|event| event["involvedObject"]["name"].as_str().unwrap().to_owned()))
    };
    wait_until(async || about().await.contains("all").then_some(()).context("the Set has no Event")).await;
    assert_eq!(about().await, ["all", "ci"].map(String::from).into());
}

#[tokio::test(flavor = "multi_thread")]
async fn an_edit_overtakes_a_rotation() {
    let world = world_with_a_set_and_a_webhook().await;
    world.kube.patch(CONNECTION, "default", json!({"spec": {"requestsPerSecond": 2}})).await.unwrap();
    world.wait_for_reason(CONNECTION, "default", "Connected").await;
    world.set_secret("ci", "token", "s3cr3t-rotated").await;
    world.wait_for_calls(2).await;
    let meanwhile = world.edit_and_wait("ci", json!({"name": "edited"})).await;
    assert!(meanwhile.len() < HOOKS / 2, "{} requests", meanwhile.len());
}

#[tokio::test(flavor = "multi_thread")]
async fn each_hook_is_served_by_one_shard_and_moves_to_the_other_as_it_is() {
    let world = World::stopped().await;
    let start = async |shard| {
        world.operator_command.clone().with_args(&[&format!("--selector=shard={shard}")]).start().await.unwrap()
    };
    let shards = [start("a").await, start("b").await];
    let writes = async || {
        let mut counts = Vec::new();
        for shard in &shards {
            let count = async |method| shard.metric("glhook_gitlab_requests_total", &[method]).await.unwrap();
            counts.push([count("POST").await, count("PUT").await, count("DELETE").await]);
        }
        counts
    };
    let label = async |name, shard| {
        world.kube.patch(WEBHOOK, name, json!({"metadata": {"labels": {"shard": shard}}})).await.unwrap();
    };
    for (name, shard) in [("stays", "a"), ("moves", "a"), ("other", "b")] {
        world.apply(name, world.full_spec()).await;
        label(name, shard).await;
        world.wait_for_ready(name).await;
    }
    assert_eq!(writes().await, [[2.0, 0.0, 0.0], [1.0, 0.0, 0.0]]);

    let id = world.wait_for_ready("moves").await["status"]["hookId"].take();
    label("moves", "b").await;
    world.edit_and_wait("moves", json!({"name": "edited"})).await;
    assert_eq!(world.wait_for_ready("moves").await["status"]["hookId"], id);
    assert_eq!(writes().await, [[2.0, 0.0, 0.0], [1.0, 1.0, 0.0]]);
}
