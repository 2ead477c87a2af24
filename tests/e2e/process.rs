//! Starting, stopping, and objects that cannot be read.

use std::path::Path;

use serde_json::{Value, json};
use testbed::gitlab::GitLab;
use testbed::operator::OperatorCommand;

use crate::world::*;

async fn wait_for_failed_start(operator_command: &OperatorCommand) -> String {
    let mut operator = operator_command.spawn().unwrap();
    assert_eq!(operator.process.wait_for_exit().await.unwrap().code(), Some(1));
    operator.process.log()
}

#[tokio::test(flavor = "multi_thread")]
async fn sigterm_ends_it_cleanly_and_leaves_the_hooks() {
    let mut world = World::new().await;
    create_a_hook_and_terminate(&mut world).await;
    world.hook();
}

#[tokio::test(flavor = "multi_thread")]
async fn every_line_of_the_log_can_be_json() {
    let mut world = World::with_flags(&["--log-format=json"]).await;
    create_a_hook_and_terminate(&mut world).await;
    let log = world.operator().process.log();
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let created = lines.iter().find(|line| line["reason"] == "Created").unwrap();
    assert_eq!(created["span"]["object"], format!("ProjectWebhook/{}/ci", world.kube.namespace));
}

async fn create_a_hook_and_terminate(world: &mut World) {
    world.apply("ci", world.spec()).await;
    world.wait_for_ready("ci").await;
    assert_eq!(world.operator().get("/healthz").await.unwrap(), "ok\n");

    let process = &mut world.operator.as_mut().unwrap().process;
    process.signal("TERM").unwrap();
    assert!(process.wait_for_exit().await.unwrap().success());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_missing_kubeconfig_is_explained() {
    let command = OperatorCommand::new(Path::new(GLHOOK), "missing".into(), &[]);
    assert!(wait_for_failed_start(&command).await.contains("point KUBECONFIG at a kubeconfig"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_missing_permission_is_explained() {
    let mut world = World::stopped().await;
    let nobody = wait_until(async || world.cluster.kubeconfig_of(&world.kube.namespace, "default")).await;
    world.operator_command =
        OperatorCommand::new(Path::new(GLHOOK), nobody, &["--allow-gitlab-url", world.gitlab.url()]);
    assert!(wait_for_failed_start(&world.operator_command).await.contains("give the operator the roles"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_malformed_selector_is_explained() {
    let mut world = World::stopped().await;
    world.add_flags(&["--selector=a b c"]);
    assert!(wait_for_failed_start(&world.operator_command).await.contains("check --selector"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_malformed_object_stops_no_other() {
    let mut world = World::on(own_cluster(), GitLab::start().await.unwrap()).await;
    // As with the CRDs of a later release.
    let events = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/events/items/enum/-";
    let patch = json!([{"op": "add", "path": events, "value": "telepathy"}]).to_string();
    world.kubectl(&["patch", "crd", "projectwebhooks.glhook.dev", "--type=json", "--patch", &patch]);
    let odd = testbed::kubernetes::resource(WEBHOOK, "odd", with(world.spec(), json!({"events": ["telepathy"]})));
    wait_until(async || world.kube.apply(&odd).await).await;
    world.apply("ci", world.spec()).await;
    world.start().await;
    world.wait_for_ready("ci").await;
    assert!(message(&world.wait_for_webhook_reason("odd", "InvalidSpec").await).contains("telepathy"));
    world.delete_and_wait("odd").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_missing_crd_is_explained() {
    let world = World::on(own_cluster(), GitLab::start().await.unwrap()).await;
    world.kubectl(&["delete", "crd", "groupwebhooks.glhook.dev"]);
    let log = wait_for_failed_start(&world.operator_command).await;
    assert!(log.contains("GroupWebhook is not installed; run: glhook crds | kubectl apply"), "{log}");
}
