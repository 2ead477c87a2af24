//! GroupWebhooks and ProjectWebhookSets.

use std::collections::BTreeSet;

use anyhow::ensure;
use serde_json::{Value, json};
use testbed::gitlab::{Fault, Reply};
use testbed::kubernetes::{resource, secret_ref};
use testbed::status::condition;

use crate::world::*;

const GROUP: &str = "GroupWebhook";

fn group_spec(world: &World) -> Value {
    let mut spec =
        with(world.full_spec(), json!({"group": "acme", "events": ["push", "member", "subgroup", "project"]}));
    spec.as_object_mut().unwrap().remove("project");
    spec
}

#[tokio::test(flavor = "multi_thread")]
async fn a_group_hook_lives_the_life_of_a_project_hook() {
    let world = World::new().await;
    world.kube.apply(&resource(GROUP, "ci", group_spec(&world))).await.unwrap();
    let status = world.wait_for_reason(GROUP, "ci", "Synced").await["status"].take();
    let [hook] = world.gitlab.hooks("acme").try_into().unwrap();
    assert!(status["groupId"].is_u64() && status["hookId"] == hook.id);
    assert!(["member_events", "subgroup_events", "project_events"].iter().all(|event| hook.attributes[event] == true));

    world.set_secret("ci", "path", "s3cr3t-rotated").await;
    world.wait_for_object(GROUP, "ci", |object| object["status"]["hookId"] != hook.id).await;
    world.gitlab.push(SHOP, "main", "one").await;
    let [delivery] = world.receiver.received().try_into().unwrap();
    assert_eq!((&*delivery.target, delivery.header("X-Team")), ("/hook/s3cr3t-rotated", Some("shop")));

    world.kube.delete(GROUP, "ci").await.unwrap();
    world.wait_for_deletion(GROUP, "ci").await;
    assert_eq!(world.gitlab.hooks("acme"), []);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_gitlab_without_group_hooks_points_to_sets() {
    let world = World::new().await;
    world.kube.apply(&resource(GROUP, "lost", with(group_spec(&world), json!({"group": "nothing"})))).await.unwrap();
    world.wait_for_reason(GROUP, "lost", "GroupNotFound").await;
    world.gitlab.state().settings.enterprise = false;
    world.kube.apply(&resource(GROUP, "ci", group_spec(&world))).await.unwrap();
    assert!(message(&world.wait_for_reason(GROUP, "ci", "Unsupported").await).contains("ProjectWebhookSet"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_group_hook_that_cannot_fire_says_so_until_it_can() {
    let world = World::new().await;
    world.gitlab.state().settings.group_hooks_licensed = false;
    world.kube.apply(&resource(GROUP, "ci", with(group_spec(&world), json!({"interval": "1s"})))).await.unwrap();
    let delivering = condition(&world.wait_for_reason(GROUP, "ci", "Synced").await, "Delivering").clone();
    assert!(delivering["status"] == "False" && delivering["message"].as_str().unwrap().contains("ProjectWebhookSet"));
    world.gitlab.state().settings.group_hooks_licensed = true;
    world.wait_for_object(GROUP, "ci", |object| condition(object, "Delivering")["status"] == "True").await;
}

fn set(template: Value) -> Value {
    let spec = with(json!({"url": "https://ci.test/$(project.path)", "interval": "1000h"}), template);
    let projects = json!({"group": "acme", "exclude": [SHOP]});
    resource(
        SET,
        "ci",
        json!({"projects": projects, "interval": "2s", "template": {"metadata": {"labels": {"team": "a"}}, "spec": spec}}),
    )
}

/// Waits until exactly these projects have one hook, with their own path in its URL.
async fn wait_for_hooks_on(world: &World, paths: &BTreeSet<String>) {
    let expected = Vec::from_iter(paths.iter().map(|path| format!("https://ci.test/{path}")));
    wait_until(async || {
        let mut urls = Vec::from_iter(world.gitlab.state().all_hooks().map(|hook| hook.url.clone()));
        urls.sort();
        ensure!(urls == expected, "{} hooks for {} projects", urls.len(), expected.len());
        Ok(())
    })
    .await;
    world
        .wait_for_object(SET, "ci", |set| {
            set["status"]["ready"] == paths.len() && set["status"]["matched"] == paths.len()
        })
        .await;
    world.wait_for_reason(SET, "ci", "Synced").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_set_follows_250_projects_and_no_listing_deletes_wrongly() {
    let world = World::with_flags(&["--deletion-grace=1s"]).await;
    let path = |number: usize| format!("acme/g{}/s{}/p{number}", number % 5, number % 3);
    let mut paths: BTreeSet<_> = (0..250).map(path).collect();
    paths.iter().for_each(|path| _ = world.gitlab.state().add_project(path));
    world.gitlab.state().add_project("guest/shared");
    world.gitlab.state().project("guest/shared").shared_with = vec!["acme".into()];
    let mut tracked = set(json!({"token": secret_ref("ci", "token")}));
    tracked["metadata"]["labels"] =
        json!({"app.kubernetes.io/instance": "app", "kustomize.toolkit.fluxcd.io/name": "app"});
    tracked["metadata"]["annotations"] = json!({"argocd.argoproj.io/tracking-id": "app"});
    world.kube.apply(&tracked).await.unwrap();
    wait_for_hooks_on(&world, &paths).await;

    let child = format!("ci-{}", world.gitlab.state().project(&path(2)).id);
    let before = world.object(WEBHOOK, &child).await;
    assert_eq!(before["metadata"]["labels"], json!({"team": "a", "glhook.dev/set": "ci"}));
    assert!(before["metadata"]["annotations"].as_object().unwrap().keys().all(|key| key.starts_with("glhook.dev/")));

    world.gitlab.take_calls();
    world.gitlab.fail(&["/projects?", "&page=2"], Fault::Reply(Reply::text(500, "")));
    assert_eq!(world.wait_for_reason(SET, "ci", "GitLabUnavailable").await["status"]["matched"], 250);
    // A page that shifted shows as one with projects missing.
    world.gitlab.fail(&["/projects?", "&page=2"], Fault::Reply(Reply::json(200, json!([])).header("X-Next-Page", 3)));
    world.wait_for_reason(SET, "ci", "Synced").await;
    world.gitlab.heal();
    assert!(world.gitlab.take_calls().iter().all(|call| !call.is_write()));
    assert!(world.api_writes().iter().all(|call| call.verb != "delete"));

    {
        let mut gitlab = world.gitlab.state();
        gitlab.add_project("acme/new/project");
        gitlab.project(&path(1)).archived = true;
        gitlab.move_project(&path(2), "acme/renamed");
        gitlab.move_project(&path(3), "guest/moved-out");
        gitlab.delete_project(&path(4));
    }
    paths.retain(|other| !(1..=4).any(|number| *other == path(number)));
    paths.extend(["acme/new/project".into(), "acme/renamed".into()]);
    wait_for_hooks_on(&world, &paths).await;
    let after = world.object(WEBHOOK, &child).await;
    assert_eq!(
        [&after["metadata"]["uid"], &after["status"]["hookId"]],
        [&before["metadata"]["uid"], &before["status"]["hookId"]]
    );

    let mut changed = set(json!({"events": ["tag_push"]}));
    changed["spec"]["template"]["metadata"]["labels"] = json!({"tier": "b"});
    world.kube.apply(&changed).await.unwrap();
    world.wait_for_reason(SET, "ci", "Synced").await;
    assert!(
        world.gitlab.state().all_hooks().all(|hook| hook.attributes["tag_push_events"] == true && hook.token.is_none())
    );
    assert_eq!(world.object(WEBHOOK, &child).await["metadata"]["labels"], json!({"tier": "b", "glhook.dev/set": "ci"}));

    world.kube.delete(SET, "ci").await.unwrap();
    wait_until(async || {
        world.kube.list(WEBHOOK).await?.first().map_or(Ok(()), |child| anyhow::bail!("{child} is left"))
    })
    .await;
    assert_eq!(world.gitlab.state().all_hooks().count(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_set_names_its_failures_and_looks_after_its_children() {
    let world = World::new().await;
    let [taken, _, fine] =
        ["acme/taken", "acme/hooked", "acme/fine"].map(|path| format!("ci-{}", world.gitlab.state().add_project(path)));
    world.apply(&taken, with(world.spec(), json!({"suspend": true}))).await;
    world.gitlab.add_hook("acme/hooked", json!({"url": "https://ci.test/acme/hooked"}));
    world.kube.apply(&set(json!({}))).await.unwrap();
    let status = world.wait_for_reason(SET, "ci", "ChildrenStalled").await["status"].take();
    assert_eq!([&status["matched"], &status["ready"], &status["failing"]], [3, 1, 2]);
    assert_eq!([&status["failures"][0]["project"], &status["failures"][1]["project"]], ["acme/taken", "acme/hooked"]);

    world.kube.delete(WEBHOOK, &taken).await.unwrap();
    world.kube.apply(&set(json!({"onConflict": "Adopt"}))).await.unwrap();
    world.wait_for_reason(SET, "ci", "Synced").await;
    world.edit(&fine, json!({"description": "by hand"})).await;
    world.wait_for_object(WEBHOOK, &fine, |child| child["spec"]["description"].is_null()).await;

    world.kube.patch(SET, "ci", json!({"spec": {"suspend": true}})).await.unwrap();
    world.wait_for_reason(SET, "ci", "Suspended").await;
    world.wait_for_ready(&fine).await;
    assert_eq!(methods(&world.calls_during_three_checks().await), [""; 0]);
}
