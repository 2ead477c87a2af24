//! ClusterGitLabConnections and their grants. Every operator on a control plane writes their status, so these tests take
//! turns on one of their own. Tests start in order of name, and this file's name lets that queue start early.

use std::sync::{Arc, LazyLock};

use serde_json::{Value, json};
use testbed::cluster::Cluster;
use testbed::gitlab::{Call, GitLab, TOKEN, Token};
use testbed::kubernetes::{resource, secret, secret_ref};
use tokio::sync::{Mutex, MutexGuard};

use crate::world::*;

const OURS: &str = "acme/team-a/shop";
const THEIRS: &str = "acme/team-b/vault";

/// A world whose only connection is the cluster's, with these grants. The guard keeps other tests off the control plane.
pub async fn tenant(grants: Value) -> (MutexGuard<'static, Arc<Cluster>>, World) {
    static CLUSTER: LazyLock<Mutex<Arc<Cluster>>> = LazyLock::new(|| Mutex::new(own_cluster()));
    let turn = CLUSTER.lock().await;
    let mut world = World::on(turn.clone(), GitLab::start().await.unwrap()).await;
    world.kube.delete(CONNECTION, "default").await.unwrap();
    [OURS, THEIRS].iter().for_each(|path| _ = world.gitlab.state().add_project(path));

    let glhook_system = world.kube.create_namespace("glhook-system").await.unwrap();
    glhook_system.apply(&secret("cluster-token", json!({"token": TOKEN}))).await.unwrap();
    let spec = json!({"url": world.gitlab.url(), "token": secret_ref("cluster-token", "token"), "requestsPerSecond": 1000, "grants": grants});
    world.kube.apply(&resource(CLUSTER_CONNECTION, "default", spec)).await.unwrap();
    world.add_flags(&["--deletion-grace=2s"]);
    world.start().await;
    (turn, world)
}

fn team_a() -> Value {
    json!([{"namespaces": ["test-*"], "paths": ["acme/team-a/**"]}])
}

async fn grant(world: &World, grants: Value) {
    world.kube.patch(CLUSTER_CONNECTION, "default", json!({"spec": {"grants": grants}})).await.unwrap();
}

fn on(world: &World, project: impl Into<Value>) -> Value {
    with(world.spec(), json!({"project": project.into(), "interval": "1s"}))
}

fn is_look_up(call: &Call) -> bool {
    !call.request.target.contains("/hooks")
}

#[tokio::test(flavor = "multi_thread")]
async fn a_grant_costs_one_look_up_before_a_write_and_none_at_a_check() {
    let (_turn, world) = tenant(team_a()).await;
    world.wait_for_reason(CLUSTER_CONNECTION, "default", "Connected").await;
    world.apply("ci", on(&world, "ACME/Team-A/Shop")).await;
    world.wait_for_ready("ci").await;
    let calls = [world.gitlab.take_calls(), world.wait_for_calls(5).await].concat();
    assert_eq!(
        Vec::from_iter(calls.iter().map(is_look_up))[..8],
        [true, false, false, false, false, false, false, false]
    );
    assert_eq!(
        world.edit_and_wait("ci", json!({"name": "edited"})).await.iter().filter(|call| is_look_up(call)).count(),
        1
    );
    world.delete_and_wait("ci").await;
    assert_eq!(world.gitlab.hooks(OURS), []);
}

#[tokio::test(flavor = "multi_thread")]
async fn no_spelling_of_a_project_gets_past_a_grant() {
    let (_turn, mut world) = tenant(team_a()).await;
    // The deletion of the forged object waits three request timeouts for writes that might still land.
    world.add_flags(&["--request-timeout=3s"]);
    world.start().await;
    let id = world.gitlab.state().project(THEIRS).id;
    world.gitlab.state().add_project("acme/team-a/left");
    world.gitlab.state().move_project("acme/team-a/left", "acme/team-b/left");
    let spellings =
        [json!(THEIRS), json!("ACME/TEAM-B/VAULT"), json!(id), json!(format!("0{id}")), json!("acme/team-a/left")];
    for (number, project) in spellings.into_iter().enumerate() {
        let name = format!("try-{number}");
        world.apply(&name, on(&world, project)).await;
        assert!(!message(&world.wait_for_webhook_reason(&name, "NotPermitted").await).contains("team-b"));
    }
    for project in [
        "acme/team-a/../team-b/vault",
        "acme/team-a/%2e%2e/team-b/vault",
        "acme%2Fteam-b%2Fvault",
        "acme/team-a/x/hooks?",
    ] {
        assert!(world.kube.apply(&resource(WEBHOOK, "refused", on(&world, project))).await.is_err(), "{project}");
    }
    // The annotations that the operator writes are the tenant's to forge.
    let mut forged = resource(WEBHOOK, "forged", on(&world, id));
    let placement = json!([{"connection": format!("{CLUSTER_CONNECTION}/default"), "gitlabUrl": world.gitlab.url(), "reference": OURS, "id": id, "grantedPath": OURS}]);
    forged["metadata"]["annotations"] =
        json!({"glhook.dev/project-path": OURS, "glhook.dev/placements": placement.to_string()});
    forged["metadata"]["finalizers"] = json!(["glhook.dev/finalizer"]);
    world.kube.apply(&forged).await.unwrap();
    world.wait_for_webhook_reason("forged", "NotPermitted").await;
    world.delete_and_wait("forged").await;

    world
        .kube
        .apply(&resource("GroupWebhook", "group", json!({"group": "acme", "url": "https://a.test/"})))
        .await
        .unwrap();
    world.wait_for_reason("GroupWebhook", "group", "NotPermitted").await;
    world.apply("pruner", with(on(&world, OURS), json!({"pruneUnmanaged": true}))).await;
    assert!(message(&world.wait_for_webhook_reason("pruner", "NotPermitted").await).contains("allowPrune"));
    assert!(world.gitlab.calls().iter().all(is_look_up));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_project_transferred_out_of_the_grant_is_not_written_to() {
    let (_turn, world) = tenant(team_a()).await;
    world.apply("ci", on(&world, OURS)).await;
    world.wait_for_ready("ci").await;
    world.gitlab.state().move_project(OURS, "acme/team-b/shop");
    world.edit("ci", json!({"name": "edited"})).await;
    world.wait_for_webhook_reason("ci", "NotPermitted").await;
    assert_eq!(world.gitlab.hooks("acme/team-b/shop")[0].text("name"), "ci");

    world.gitlab.state().move_project("acme/team-b/shop", "acme/team-a/back");
    world.wait_for_ready("ci").await;
    assert_eq!(world.gitlab.hooks("acme/team-a/back")[0].text("name"), "edited");
}

#[tokio::test(flavor = "multi_thread")]
async fn withdrawing_a_grant_stops_all_calls() {
    let by_label = |paths| json!([{"namespaceSelector": {"matchLabels": {"team": "a"}}, "paths": paths}]);
    let (_turn, mut world) = tenant(by_label(["acme/team-a/**"])).await;
    let id = world.gitlab.state().project(OURS).id;
    world.apply("ci", with(on(&world, id), json!({"delivery": {"monitor": true}}))).await;
    world.wait_for_webhook_reason("ci", "NotPermitted").await;
    world.kube.patch("Namespace", &world.kube.namespace, json!({"metadata": {"labels": {"team": "a"}}})).await.unwrap();
    world.wait_for_ready("ci").await;

    grant(&world, by_label(["other/**"])).await;
    world.wait_for_webhook_reason("ci", "NotPermitted").await;
    assert_eq!(methods(&world.calls_during_three_checks().await), [""; 0]);
    world.start().await;
    world.delete_and_wait("ci").await;
    world.wait_for_event("HookLeftBehind").await;
    assert_eq!((world.gitlab.call_count(), world.gitlab.hooks(OURS).len()), (0, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn grants_apply_to_sets_and_their_children() {
    let (_turn, world) = tenant(team_a()).await;
    let set = |name, group| {
        resource(SET, name, json!({"projects": {"group": group}, "template": {"spec": {"url": "https://a.test/"}}}))
    };
    world.kube.apply(&set("outside", "acme/team-b")).await.unwrap();
    world.wait_for_reason(SET, "outside", "NotPermitted").await;
    assert_eq!(world.gitlab.call_count(), 0);

    world.kube.apply(&set("wide", "acme")).await.unwrap();
    assert_eq!(world.wait_for_reason(SET, "wide", "Synced").await["status"]["matched"], 1);
    assert_eq!((world.gitlab.hooks(OURS).len(), world.gitlab.hooks(THEIRS).len()), (1, 0));

    grant(&world, json!([{"namespaces": ["test-*"], "paths": ["acme/team-c/**"]}])).await;
    assert_eq!(
        world.wait_for_reason(SET, "wide", "ChildrenStalled").await["status"]["failures"][0]["reason"],
        "NotPermitted"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn remembered_credentials_do_not_bring_back_a_withdrawn_grant() {
    let (_turn, world) = tenant(team_a()).await;
    world.apply("ci", on(&world, OURS)).await;
    world.wait_for_ready("ci").await;
    grant(&world, json!(null)).await;
    world.wait_for_webhook_reason("ci", "NotPermitted").await;
    world.kube.delete(CLUSTER_CONNECTION, "default").await.unwrap();
    world.wait_for_webhook_reason("ci", "ConnectionNotFound").await;

    world.gitlab.take_calls();
    world.delete_and_wait("ci").await;
    assert_eq!((world.gitlab.call_count(), world.gitlab.hooks(OURS).len()), (0, 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_forged_child_learns_nothing_of_a_project_outside_the_grant() {
    let (_turn, world) = tenant(team_a()).await;
    world.apply_set("ci", json!({})).await;
    let set = world.wait_for_reason(SET, "ci", "Synced").await;
    let (name, id) = (world.child_of("ci", THEIRS), world.gitlab.state().project(THEIRS).id);
    let mut forged = resource(WEBHOOK, &name, on(&world, id));
    forged["metadata"]["ownerReferences"] = json!([{"apiVersion": set["apiVersion"], "kind": SET, "name": "ci", "uid": set["metadata"]["uid"], "controller": true}]);
    world.kube.apply(&forged).await.unwrap();
    world.wait_for_webhook_reason(&name, "NotPermitted").await;

    // Neither a listing tells its path, nor whether a filter matches it.
    for exclude in [json!(null), json!(["acme/team-b/**"])] {
        world.gitlab.take_calls();
        world
            .kube
            .patch(SET, "ci", json!({"spec": {"interval": "1s", "projects": {"exclude": exclude}}}))
            .await
            .unwrap();
        let listings = || world.gitlab.calls().iter().filter(|call| call.request.target.contains("/projects?")).count();
        wait_until(async || anyhow::Context::context(listings().checked_sub(3), "too few listings")).await;
        let shown = json!([world.object(WEBHOOK, &name).await, world.object(SET, "ci").await["status"]]);
        assert!(!shown.to_string().contains("vault"), "{shown}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_namespaces_objects_do_not_fall_back_to_another_gitlab() {
    let (_turn, mut world) = tenant(json!([{"namespaces": ["test-*"], "paths": ["**"], "allowPrune": true}])).await;
    let other = crate::migration::with_colliding_gitlab(&mut world).await;
    other.state().add_project(SHOP);
    world.kube.patch(CLUSTER_CONNECTION, "default", json!({"spec": {"url": other.url()}})).await.unwrap();
    world.kube.add_connection("default", world.gitlab.url(), TOKEN, 1000).await.unwrap();
    world.wait_for_reason(CONNECTION, "default", "Connected").await;
    world.apply("ci", world.spec()).await;
    world.apply_set("all", json!({"pruneUnmanaged": true})).await;
    world.wait_for_ready("ci").await;
    world.wait_for_reason(SET, "all", "Synced").await;

    world.kube.delete(CONNECTION, "default").await.unwrap();
    for (kind, name) in [(WEBHOOK, "ci"), (SET, "all"), (WEBHOOK, &world.child_of("all", SHOP))] {
        world.wait_for_reason(kind, name, "ConnectionNotFound").await;
    }
    assert_eq!((other.call_count(), world.gitlab.hooks(SHOP).len()), (0, 2));

    world.edit_and_wait("ci", json!({"connectionRef": {"kind": CLUSTER_CONNECTION, "name": "default"}})).await;
    assert_eq!([world.gitlab.hooks(SHOP).len(), other.hooks(SHOP).len()], [1, 1]);
}

#[tokio::test(flavor = "multi_thread")]
async fn no_path_grants_a_system_hook_and_that_grant_no_path() {
    let (_turn, world) = tenant(json!([{"namespaces": ["*"], "paths": ["**", "/"], "allowPrune": true}])).await;
    world.gitlab.state().tokens.insert(TOKEN.into(), Token::admin());
    let other = world.gitlab.add_hook("/", json!({"url": "https://other.test/"}));
    world.kube.apply(&resource(SYSTEM, "audit", json!({"url": "https://audit.test/"}))).await.unwrap();
    assert!(message(&world.wait_for_reason(SYSTEM, "audit", "NotPermitted").await).contains("allowSystemHooks"));
    assert_eq!(world.gitlab.call_count(), 0);

    grant(&world, json!([{"namespaces": ["test-*"], "allowSystemHooks": true}])).await;
    world.wait_for_reason(SYSTEM, "audit", "Synced").await;
    world.apply("ci", on(&world, OURS)).await;
    world.wait_for_webhook_reason("ci", "NotPermitted").await;
    world.kube.patch(SYSTEM, "audit", json!({"spec": {"pruneUnmanaged": true}})).await.unwrap();
    assert!(message(&world.wait_for_reason(SYSTEM, "audit", "NotPermitted").await).contains("allowPrune"));
    assert_eq!((world.gitlab.hooks("/").len(), world.gitlab.hooks("/")[0].id), (2, other));
}
