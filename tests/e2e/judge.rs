//! What Flux, Helm and Argo CD make of an object, by their own libraries.

use std::process::Command;

use serde_json::{Value, json};
use testbed::in_repo;
use testbed::process::run;
use testbed::status::condition;
use testbed::tools::Tool;

use crate::world::*;

fn judge(args: &[&str], object: &Value) -> Value {
    let mut judge = Command::new(Tool::Judge.path().unwrap());
    serde_json::from_str(&run(judge.args(args).current_dir(in_repo("deploy/argocd")), object.to_string()).unwrap())
        .unwrap()
}

pub fn verdicts(object: &Value) -> [Value; 2] {
    [judge(&["kstatus"], object)["Status"].take(), judge(&["lua", "health.lua"], object)["status"].take()]
}

/// Called on every status that a test waits for.
pub fn assert_verdicts(object: &Value, reason: &str) {
    let [kstatus, argo] = match reason {
        "Synced" | "Connected" if condition(object, "Delivering")["status"] == "False" => ["Current", "Degraded"],
        "Synced" | "Connected" => ["Current", "Healthy"],
        "Suspended" => ["Current", "Suspended"],
        "InvalidSpec" | "Conflict" | "NotPermitted" | "Unsupported" | "ChildrenStalled" | "TooManyRemovals" => {
            ["Failed", "Degraded"]
        }
        "TestFailed" | "CanariesFailing" => ["InProgress", "Degraded"],
        _ => ["InProgress", "Progressing"],
    };
    let kstatus = if object["metadata"]["deletionTimestamp"].is_null() { kstatus } else { "Terminating" };
    assert_eq!(verdicts(object), [kstatus, argo], "{object}");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_object_is_in_progress_until_the_operator_has_seen_its_generation() {
    let mut world = World::stopped().await;
    world.apply("ci", world.spec()).await;
    assert_eq!(verdicts(&world.object(WEBHOOK, "ci").await), ["InProgress", "Progressing"]);

    world.start().await;
    world.wait_for_ready("ci").await;
    world.kill();
    world.edit("ci", json!({"name": "new"})).await;
    assert_eq!(verdicts(&world.object(WEBHOOK, "ci").await), ["InProgress", "Progressing"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_argo_cd_action_restores_a_hidden_value() {
    let world = World::new().await;
    world.apply("ci", world.full_spec()).await;
    let object = world.wait_for_ready("ci").await;
    world.by_hand("PUT", "", json!({"token": "theirs"}));

    assert_eq!(judge(&["lua", "discovery.lua"], &object), json!({"reconcile-now": {"disabled": false}}));
    let annotations = judge(&["lua", "reconcile-now.lua"], &object)["metadata"]["annotations"].take();
    world.kube.patch(WEBHOOK, "ci", json!({"metadata": {"annotations": annotations}})).await.unwrap();
    world.wait_for_hook(|hook| hook.token.as_deref() == Some("s3cr3t-token")).await;
    let requested = &annotations["glhook.dev/reconcile-requested-at"];
    world.wait_for_object(WEBHOOK, "ci", |object| object["status"]["lastHandledReconcileAt"] == *requested).await;
}
