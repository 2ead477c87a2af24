//! SystemWebhooks.

use serde_json::{Value, json};
use testbed::gitlab::{Fault, GitLab, TOKEN, Token};
use testbed::kubernetes::resource;

use crate::world::*;

fn spec(world: &World, more: Value) -> Value {
    let mut spec = with(world.full_spec(), more);
    spec.as_object_mut().unwrap().remove("project");
    spec
}

async fn edit(world: &World, spec: Value) {
    world.kube.patch(SYSTEM, "audit", json!({"spec": spec})).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_system_hook_lives_as_any_other() {
    let world = World::new().await;
    let other = world.gitlab.add_hook("/", json!({"url": "https://other.test/"}));
    let ours = || Vec::from_iter(world.gitlab.hooks("/").into_iter().filter(|hook| hook.id != other));
    world.kube.apply(&resource(SYSTEM, "audit", spec(&world, json!({"interval": "1s"})))).await.unwrap();
    assert!(message(&world.wait_for_reason(SYSTEM, "audit", "Unauthorized").await).contains("administrator"));
    world.wait_for_reason(CONNECTION, "default", "Connected").await;

    world.gitlab.fail_once("POST", Fault::CommitThenDrop);
    world.gitlab.state().tokens.insert(TOKEN.into(), Token::admin());
    let status = world.wait_for_reason(SYSTEM, "audit", "Synced").await["status"].take();
    let [hook] = ours().try_into().unwrap();
    assert_eq!(status["settingsUrl"], format!("{}/admin/hooks/{}/edit", world.gitlab.url(), hook.id));
    assert_eq!([&hook.attributes["repository_update_events"], &hook.attributes["push_events"]], [true, false]);

    world.gitlab.by_hand("DELETE", "/", &format!("{}/custom_headers/Authorization", hook.id), json!({}));
    world.wait_for_event("DriftRepaired").await;
    assert_eq!(ours()[0].custom_headers, hook.custom_headers);
    assert_eq!(methods(&world.wait_for_calls(4).await)[..4], ["GET"; 4]);

    edit(&world, json!({"url": "https://audit.test/{path}", "events": ["push"]})).await;
    world.wait_for_event("Replaced").await;
    let [hook] = ours().try_into().unwrap();
    assert_eq!((hook.custom_headers.len(), &hook.attributes["repository_update_events"]), (2, &json!(false)));
    world.kube.delete(SYSTEM, "audit").await.unwrap();
    world.wait_for_deletion(SYSTEM, "audit").await;
    assert_eq!(Vec::from_iter(world.gitlab.hooks("/").iter().map(|hook| hook.id)), [other]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_crd_may_be_installed_after_the_operator_has_started() {
    let mut world = World::on(own_cluster(), GitLab::start().await.unwrap()).await;
    world.gitlab.state().tokens.insert(TOKEN.into(), Token::admin());
    world.kubectl(&["delete", "crd", "systemwebhooks.glhook.dev"]);
    world.start().await;
    world.apply("ci", world.spec()).await;
    world.wait_for_ready("ci").await;
    assert_eq!(world.operator().metric("glhook_watching", &[]).await.unwrap(), 1.0);

    world.kubectl(&["apply", "--server-side", "-f", testbed::in_repo("crds/systemwebhooks.yaml").to_str().unwrap()]);
    wait_until(async || world.kube.apply(&resource(SYSTEM, "audit", spec(&world, json!({})))).await).await;
    world.wait_for_reason(SYSTEM, "audit", "Synced").await;
}
