//! `deployedBy` and `fluxReceiverRef`. The tests write Argo CD's and Flux's objects; `cargo xtask consumers` has the programs.

use std::collections::BTreeSet;

use anyhow::ensure;
use serde_json::{Value, json};
use testbed::api_proxy::ApiFault;
use testbed::gitlab::{Fault, GitLab, Reply, TOKEN};
use testbed::kubernetes::resource;

use crate::world::*;

const APPLICATION: &str = "Application";
const CART: &str = "acme/cart";

async fn prepare(world: &World, kind: &str) {
    world.kube.install_stub_crd(kind).await.unwrap();
    world.gitlab.state().add_project(CART);
}

async fn apply_set(world: &World, projects: Value) {
    let template = json!({"spec": {"url": "https://argocd.test/", "interval": "1000h"}});
    let spec = json!({"projects": projects, "interval": "1000h", "template": template});
    world.kube.apply(&resource(SET, "cd", spec)).await.unwrap();
}

async fn follow_applications(world: &World) {
    apply_set(world, json!({"deployedBy": {"kind": APPLICATION}})).await;
}

fn source(world: &World, path: &str) -> Value {
    json!({"repoURL": format!("{}/{path}.git", world.gitlab.url())})
}

async fn deploy(world: &World, name: &str, path: &str) {
    world.kube.apply(&resource(APPLICATION, name, json!({"source": source(world, path)}))).await.unwrap();
}

/// Waits until just these projects have a hook, and the Set counts so many.
async fn wait_for_hooks_on(world: &World, paths: &[&str], matched: usize, reason: &str) -> Value {
    wait_until(async || {
        let gitlab = world.gitlab.state();
        let mut hooked = Vec::from_iter(gitlab.all_hooks().map(|hook| gitlab.path_of(hook.parent)));
        hooked.sort();
        ensure!(hooked == paths, "the hooks are on {hooked:?}");
        Ok(())
    })
    .await;
    let is_counted = |set: &Value| {
        let [ready, failing] = ["ready", "failing"].map(|count| set["status"][count].as_u64().unwrap_or_default());
        set["status"]["matched"] == matched && ready + failing == matched as u64
    };
    world.wait_for_object(SET, "cd", is_counted).await;
    world.wait_for_reason(SET, "cd", reason).await
}

fn failures(set: &Value) -> BTreeSet<String> {
    let failures = set["status"]["failures"].as_array().unwrap().iter();
    failures.map(|one| format!("{} {}", one["project"].as_str().unwrap(), one["reason"].as_str().unwrap())).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hook_comes_with_the_first_application_and_goes_with_the_last() {
    let mut world = World::new().await;
    prepare(&world, APPLICATION).await;
    follow_applications(&world).await;
    wait_for_hooks_on(&world, &[], 0, "Synced").await;
    deploy(&world, "first", SHOP).await;
    wait_for_hooks_on(&world, &[SHOP], 1, "Synced").await;
    let id = world.hook().id;

    world.wait_for_reason(CONNECTION, "default", "Connected").await;
    world.gitlab.take_calls();
    let sources = json!([
        {"repoURL": "ssh://git:s3cr3t@127.0.0.1:2222/ACME/Shop.git/"},
        {"repoURL": "git@127.0.0.1:acme/cart"},
        {"repoURL": "https://elsewhere.test/acme/other.git"},
        with(source(&world, "acme/charts"), json!({"chart": "app"})),
    ]);
    world.kube.apply(&resource(APPLICATION, "second", json!({"sources": sources}))).await.unwrap();
    wait_for_hooks_on(&world, &[CART, SHOP], 2, "Synced").await;
    assert_eq!(methods(&world.gitlab.take_calls()), ["GET", "GET", "POST"], "one look-up, and one create");

    for revision in 0..20 {
        world.kube.patch_status(APPLICATION, "first", json!({"sync": {"revision": revision}})).await.unwrap();
    }
    world.kube.delete(APPLICATION, "first").await.unwrap();
    let calls = [world.gitlab.take_calls(), world.calls_during_three_checks().await].concat();
    assert_eq!(calls.iter().filter(|call| call.is_scoped()).count(), 0);

    world.gitlab.state().move_project(SHOP, "acme/store");
    world.start().await;
    deploy(&world, "second", SHOP).await;
    wait_for_hooks_on(&world, &["acme/store"], 1, "Synced").await;
    assert_eq!(world.gitlab.hooks("acme/store")[0].id, id);
    world.kube.delete(APPLICATION, "second").await.unwrap();
    wait_for_hooks_on(&world, &[], 0, "Synced").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn git_repositories_are_selected_by_label_host_and_filter_under_a_sub_path() {
    let mut world = World::stopped().await;
    prepare(&world, "GitRepository").await;
    world.gitlab.state().settings.relative_root = "/lab".into();
    world.gitlab.state().add_project("acme/old");
    let base = format!("{}/lab", world.gitlab.url());
    world.add_flags(&["--allow-gitlab-url", &base]);
    world.kube.add_connection("default", &base, TOKEN, 1000).await.unwrap();
    world.start().await;
    for (name, url, tier) in [
        ("shop", format!("{base}/acme/shop"), "web"),
        ("cart", "ssh://git@ssh.test/acme/cart".into(), "db"),
        ("old", format!("{base}/acme/old"), "web"),
        ("typo", format!("{base}/typo/old"), "web"),
    ] {
        let mut repository = resource("GitRepository", name, json!({"url": url}));
        repository["metadata"]["labels"] = json!({"tier": tier});
        world.kube.apply(&repository).await.unwrap();
    }
    let deployed_by =
        json!({"kind": "GitRepository", "selector": {"matchLabels": {"tier": "web"}}, "hosts": ["ssh.test"]});
    apply_set(&world, json!({"deployedBy": deployed_by, "exclude": ["*/old"]})).await;
    wait_for_hooks_on(&world, &[SHOP], 1, "Synced").await;
    world.kube.patch("GitRepository", "cart", json!({"metadata": {"labels": {"tier": "web"}}})).await.unwrap();
    wait_for_hooks_on(&world, &[CART, SHOP], 2, "Synced").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_repository_that_is_missing_or_failing_holds_up_no_other_and_costs_no_hook() {
    let mut world = World::new().await;
    prepare(&world, APPLICATION).await;
    world.gitlab.fail(&["/projects/acme%2Fcart"], Fault::Reply(Reply::text(500, "Oops")));
    for (name, path) in [("shop", SHOP), ("cart", CART), ("typo", "acme/shpo"), ("number", "1")] {
        deploy(&world, name, path).await;
    }
    follow_applications(&world).await;
    let set = wait_for_hooks_on(&world, &[SHOP], 4, "ChildrenNotReady").await;
    assert_eq!(
        failures(&set),
        ["1 ProjectNotFound", "acme/cart GitLabUnavailable", "acme/shpo ProjectNotFound"].map(String::from).into()
    );
    assert!(message(&set).contains("named by Application number"), "{set}");
    world.gitlab.heal();
    for name in ["typo", "number"] {
        world.kube.delete(APPLICATION, name).await.unwrap();
    }
    wait_for_hooks_on(&world, &[CART, SHOP], 2, "Synced").await;

    world.gitlab.fail(&["/projects/"], Fault::Reply(testbed::gitlab::message(404, "404 Project Not Found")));
    world.start().await;
    world.wait_for_object(SET, "cd", |set| set["status"]["failing"] == 2).await;
    let children = world.kube.list(WEBHOOK).await.unwrap();
    assert_eq!(children.iter().filter(|child| child["metadata"]["deletionTimestamp"].is_null()).count(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn neither_a_list_that_fails_nor_a_connection_that_moves_alone_removes_a_hook() {
    let (mut world, proxy) = World::behind_proxy(&[]).await;
    let other = GitLab::start().await.unwrap();
    world.add_flags(&["--allow-gitlab-url", other.url()]);
    prepare(&world, APPLICATION).await;
    deploy(&world, "shop", SHOP).await;
    follow_applications(&world).await;
    world.start().await;
    wait_for_hooks_on(&world, &[SHOP], 1, "Synced").await;
    let (hook, child) = (world.hook(), world.child_of("cd", SHOP));

    proxy.fail(&["/applications"], usize::MAX, ApiFault::Throttle(1));
    world.start().await;
    world.wait_for_reason(SET, "cd", "KubernetesUnavailable").await;
    proxy.heal();
    world.wait_for_reason(SET, "cd", "Synced").await;

    world.kube.add_connection("default", other.url(), TOKEN, 1000).await.unwrap();
    world.wait_for_object(SET, "cd", |set| set["status"]["listing"]["gitlabUrl"] == other.url()).await;
    assert!(
        world.wait_for_webhook_reason(&child, "ConnectionNotFound").await["metadata"]["deletionTimestamp"].is_null()
    );
    assert_eq!(world.hook(), hook);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_kind_is_watched_once_an_object_needs_it_even_if_its_crd_comes_later() {
    let mut world = World::on(own_cluster(), GitLab::start().await.unwrap()).await;
    world.start().await;
    world.wait_for_reason(CONNECTION, "default", "Connected").await;
    let watched = |resource| world.cluster.api_calls().unwrap().iter().any(|call| call.resource == resource);
    assert!(!watched("applications") && !watched("gitrepositories") && !watched("receivers"));

    follow_applications(&world).await;
    world.apply("flux", receiver_spec(&world)).await;
    assert!(message(&world.wait_for_reason(SET, "cd", "KindNotInstalled").await).contains("install Argo CD"));
    world.wait_for_webhook_reason("flux", "KindNotInstalled").await;
    world.operator().get("/readyz").await.unwrap();

    prepare(&world, APPLICATION).await;
    deploy(&world, "shop", SHOP).await;
    wait_for_hooks_on(&world, &[SHOP], 1, "Synced").await;
    assert!(!watched("gitrepositories"));
}

#[tokio::test(flavor = "multi_thread")]
async fn grants_apply_to_the_repositories_of_applications() {
    let grants = json!([{"namespaces": ["*"], "paths": [SHOP]}]);
    let (_turn, world) = crate::cluster_connections::tenant(grants).await;
    world.wait_for_reason(CLUSTER_CONNECTION, "default", "Connected").await;
    prepare(&world, APPLICATION).await;
    follow_applications(&world).await;
    deploy(&world, "shop", SHOP).await;
    deploy(&world, "cart", CART).await;
    let set = wait_for_hooks_on(&world, &[SHOP], 2, "ChildrenStalled").await;
    assert_eq!(failures(&set), ["acme/cart NotPermitted".into()].into());
    assert!(world.gitlab.calls().iter().all(|call| !call.request.target.contains("cart")));
}

fn receiver_spec(world: &World) -> Value {
    let variables = json!([{"name": "path", "valueFrom": {"fluxReceiverRef": {"name": "gitlab"}}}]);
    with(world.spec(), json!({"url": format!("{}/hook/{{path}}", world.receiver.url()), "urlVariables": variables}))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_receivers_path_is_followed_and_its_loss_costs_no_hook() {
    let mut world = World::new().await;
    prepare(&world, "Receiver").await;
    let kube = world.kube.clone();
    let set_path =
        async |path: Value| kube.patch_status("Receiver", "gitlab", json!({"webhookPath": path})).await.unwrap();
    world.apply("ci", receiver_spec(&world)).await;
    world.wait_for_webhook_reason("ci", "ReceiverNotFound").await;
    kube.apply(&resource("Receiver", "gitlab", json!({}))).await.unwrap();
    world.wait_for_webhook_reason("ci", "ReceiverNotReady").await;
    for path in ["s3cr3t-1", "s3cr3t-2"] {
        set_path(format!("/hook/{path}").into()).await;
        let id = world.wait_for_hook(|hook| hook.url_variables["path"] == path).await.id;
        world.wait_for_object(WEBHOOK, "ci", |object| object["status"]["hookId"] == id).await;
        world.gitlab.push(SHOP, "main", path).await;
        assert_eq!(world.receiver.received().pop().unwrap().target, format!("/hook/{path}"));
    }
    let (hook, ready) = (world.hook(), world.wait_for_ready("ci").await);
    world.wait_for_event("Replaced").await;

    world.start().await;
    kube.patch_status("Receiver", "gitlab", json!({"observedGeneration": 1})).await.unwrap();
    assert!(world.calls_during_three_checks().await.iter().all(|call| !call.is_scoped()));
    assert_eq!(world.wait_for_ready("ci").await["status"], ready["status"]);

    set_path(Value::Null).await;
    world.wait_for_webhook_reason("ci", "ReceiverNotReady").await;
    kube.delete("Receiver", "gitlab").await.unwrap();
    world.wait_for_webhook_reason("ci", "ReceiverNotFound").await;
    assert_eq!(world.hook(), hook);
    world.delete_and_wait("ci").await;
    assert_eq!(world.gitlab.hooks(SHOP), []);
}
