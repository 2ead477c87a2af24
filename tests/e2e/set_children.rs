//! How a Set writes and deletes its children when the API server refuses, or when their IDs mean other projects.

use anyhow::{Context, ensure};
use serde_json::json;
use testbed::gitlab::{Fault, GitLab, Reply};
use testbed::process::run;

use crate::migration::point_at;
use crate::world::*;

const WEB: &str = "acme/web";

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_label_holds_up_neither_suspend_nor_the_deletion_policy_nor_any_deletion() {
    let world = World::new().await;
    world.gitlab.state().add_project(WEB);
    world.apply_set("ci", json!({})).await;
    world.wait_for_reason(SET, "ci", "Synced").await;
    let edit = async |spec| world.kube.patch(SET, "ci", json!({"spec": spec})).await.unwrap();

    edit(json!({"template": {"metadata": {"labels": {"team": "Shop & Checkout"}}, "spec": {"suspend": true}}})).await;
    world.wait_for_webhook_reason(&world.child_of("ci", SHOP), "Suspended").await;
    assert!(message(&world.wait_for_reason(SET, "ci", "ChildrenStalled").await).contains("correct the template"));

    edit(json!({"projects": {"exclude": [WEB]}, "template": {"spec": {"suspend": false}}})).await;
    world.wait_for_deletion(WEBHOOK, &world.child_of("ci", WEB)).await;
    assert!(world.gitlab.hooks(WEB).is_empty());

    edit(json!({"template": {"spec": {"deletionPolicy": "Orphan"}}})).await;
    world.kube.delete(SET, "ci").await.unwrap();
    world.wait_for_deletion(SET, "ci").await;
    world.wait_for_deletion(WEBHOOK, &world.child_of("ci", SHOP)).await;
    assert!(!world.hook().text("description").contains("glhook"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_set_is_not_ready_while_an_admission_policy_keeps_it_from_deleting_a_child() {
    let world = World::new().await;
    world.gitlab.state().add_project(WEB);
    world.apply_set("ci", json!({})).await;
    world.wait_for_reason(SET, "ci", "Synced").await;

    let name = &world.kube.namespace;
    let admission = |kind, spec| json!({"apiVersion": "admissionregistration.k8s.io/v1", "kind": kind, "metadata": {"name": name}, "spec": spec});
    let rule = json!({"apiGroups": ["glhook.dev"], "apiVersions": ["*"], "operations": ["DELETE"], "resources": ["projectwebhooks"]});
    let policy = json!({
        "matchConstraints": {"resourceRules": [rule], "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": name}}},
        "validations": [{"expression": "false", "message": "webhooks are frozen"}],
    });
    let binding = json!({"policyName": name, "validationActions": ["Deny"]});
    let kubectl = || world.cluster.kubectl().unwrap();
    for object in
        [admission("ValidatingAdmissionPolicy", policy), admission("ValidatingAdmissionPolicyBinding", binding)]
    {
        run(kubectl().args(["apply", "-f", "-"]), object.to_string()).unwrap();
    }
    let child = world.child_of("ci", WEB);
    let try_deletion = || run(kubectl().args(["delete", "pwh", &child, "-n", name, "--dry-run=server"]), "");
    wait_until(async || try_deletion().err().context("the policy is not in force yet")).await;

    world.kube.patch(SET, "ci", json!({"spec": {"projects": {"exclude": [WEB]}}})).await.unwrap();
    let set = world.wait_for_reason(SET, "ci", "ChildrenNotReady").await;
    assert!(message(&set).contains("acme/web: the API server refuses to delete"), "{}", message(&set));
    assert!(message(&set).contains("webhooks are frozen"), "{}", message(&set));

    run(kubectl().args(["delete", "validatingadmissionpolicybinding,validatingadmissionpolicy", name]), "").unwrap();
    world.wait_for_deletion(WEBHOOK, &child).await;
    world.wait_for_reason(SET, "ci", "Synced").await;
}

/// The Set `ci` is Ready with this template. The GitLab that is returned has the project `acme/web` under the ID that
/// `acme/shop` has on the Set's own.
async fn set_and_colliding_gitlab(world: &mut World, template: serde_json::Value) -> GitLab {
    let other = GitLab::start().await.unwrap();
    assert_eq!(other.state().add_project(WEB), world.gitlab.state().project(SHOP).id);
    world.add_flags(&["--allow-gitlab-url", other.url()]);
    world.start().await;
    world.apply_set("ci", template).await;
    world.wait_for_reason(SET, "ci", "Synced").await;
    other
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hook_that_is_to_be_orphaned_stays_when_its_id_is_another_projects_on_the_new_gitlab() {
    let mut world = World::stopped().await;
    let other = set_and_colliding_gitlab(&mut world, json!({"deletionPolicy": "Orphan"})).await;
    let id = world.hook().id;

    point_at(&world, other.url()).await;
    wait_until(async || other.hooks(WEB).pop().context("no hook yet")).await;
    let child = world.child_of("ci", SHOP);
    world.wait_for_object(WEBHOOK, &child, |child| child["status"]["placement"]["gitlabUrl"] == other.url()).await;
    assert_eq!(world.hook().id, id);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_old_hook_waits_for_its_successor_and_for_approval_when_its_id_is_another_projects() {
    let mut world = World::stopped().await;
    let other = set_and_colliding_gitlab(&mut world, json!({})).await;
    let hook = world.hook();
    let successor = format!("/projects/{}/hooks", other.state().add_project(SHOP));
    other.inject(move |request| {
        let is_refused = request.method == "POST" && request.target.contains(&successor);
        is_refused.then(|| Fault::Reply(Reply::text(422, r#"{"error": "Invalid url given"}"#)))
    });
    world.kube.patch(SET, "ci", json!({"spec": {"maxRemovals": 0}})).await.unwrap();

    point_at(&world, other.url()).await;
    let set = world.wait_for_reason(SET, "ci", "TooManyRemovals").await;
    let approval = &set["status"]["pendingRemovals"]["approval"];
    let annotate = async |name: &str, value| {
        world.kube.patch(SET, "ci", json!({"metadata": {"annotations": {name: value}}})).await.unwrap();
    };
    annotate("glhook.dev/approve-removals", approval.clone()).await;
    world.wait_for_reason(SET, "ci", "ChildrenNotReady").await;
    assert_eq!(world.hook(), hook);

    other.heal();
    annotate("glhook.dev/reconcile-requested-at", json!("now")).await;
    wait_until(async || {
        let counts = [world.gitlab.hooks(SHOP).len(), other.hooks(SHOP).len(), other.hooks(WEB).len()];
        ensure!(counts == [0, 1, 1], "{counts:?}");
        Ok(())
    })
    .await;
}
