//! The chart through disruptions: a deleted namespace, a rollout, a rollback.

use std::sync::Arc;

use anyhow::{Context, ensure};
use serde_json::{Value, json};
use testbed::cluster::Cluster;
use testbed::gitlab::GitLab;
use testbed::kubernetes::Kubernetes;
use testbed::process::output;

use crate::install::{CHART, OPERATOR_NAMESPACE, command_as_deployed, helm, kubectl};
use crate::world::*;

async fn empty_cluster() -> (Arc<Cluster>, Kubernetes) {
    let cluster = Arc::new(Cluster::empty().unwrap());
    let admin = Kubernetes::connect(&cluster.kubeconfig(), "default").await.unwrap();
    (cluster, admin.create_namespace(OPERATOR_NAMESPACE).await.unwrap())
}

/// Installs or upgrades, for the world's GitLab alone, and gives the world the operator of that revision to start.
async fn deploy(world: &mut World, glhook_system: &Kubernetes, namespaces: &[&str]) {
    let values =
        format!("--set=allowedGitLabUrls={{{}}},watchNamespaces={{{}}}", world.gitlab.url(), namespaces.join(","));
    helm(&world.cluster, &["upgrade", "--install", "glhook", CHART, &values]);
    world.operator_command = command_as_deployed(&world.cluster, glhook_system).await;
}

async fn installed() -> (World, Kubernetes) {
    let (cluster, glhook_system) = empty_cluster().await;
    helm(&cluster, &["install", "glhook", CHART]);
    (World::on(cluster, GitLab::start().await.unwrap()).await, glhook_system)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watched_namespace_goes_with_its_hooks_and_stops_no_other() {
    let (mut world, glhook_system) = installed().await;
    let (doomed, staying) = (world.kube.namespace.clone(), glhook_system.create_namespace("staying").await.unwrap());
    staying.add_connection("default", world.gitlab.url(), testbed::gitlab::TOKEN, 1000).await.unwrap();
    deploy(&mut world, &glhook_system, &[&doomed, "staying"]).await;
    world.start().await;
    world.apply("ci", world.full_spec()).await;
    world.apply_set("all", json!({})).await;
    world.wait_for_ready("ci").await;
    world.wait_for_reason(SET, "all", "Synced").await;

    world.kube.delete("Namespace", &doomed).await.unwrap();
    world.wait_for_deletion("Namespace", &doomed).await;
    assert_eq!(world.gitlab.hooks(SHOP), []);

    // From here on its log has the refusals that it should have.
    let (operator, operator_command) = (world.operator_command.start().await.unwrap(), world.operator_command.clone());
    (world.operator, world.kube) = (None, staying);
    world.apply("ci", world.spec()).await;
    world.wait_for_ready("ci").await;
    let watching =
        async |namespace: &str| operator.metric("glhook_watching", &[&format!("\"{namespace}\"")]).await.unwrap();
    assert_eq!([watching(&doomed).await, watching("staying").await], [0.0, 1.0]);

    glhook_system.create_namespace(&doomed).await.unwrap();
    deploy(&mut world, &glhook_system, &[&doomed, "staying"]).await;
    wait_until(async || (watching(&doomed).await == 1.0).then_some(()).context("it is not tried again")).await;

    drop(operator);
    kubectl(
        &world.cluster,
        &["delete", "rolebindings", "-A", "--field-selector=metadata.name=glhook-system:glhook"],
        "",
    );
    let idle = operator_command.spawn().unwrap();
    wait_until(async || {
        ensure!(idle.is_leader().await? && idle.get("/readyz").await.is_err(), "it does not lead, or looks healthy");
        Ok(())
    })
    .await;
    helm(&world.cluster, &["uninstall", "glhook"]);
    assert!(
        !kubectl(&world.cluster, &["get", "roles,validatingadmissionpolicies", "-A", "-o=name"], "").contains("glhook")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rollout_that_changes_the_namespaces_has_one_leader_at_a_time() {
    let (mut world, glhook_system) = installed().await;
    let namespace = world.kube.namespace.clone();
    let wait_for_lease_attempts = async |world: &World, count| {
        let lists = || {
            world
                .cluster
                .api_calls()
                .unwrap()
                .iter()
                .filter(|call| call.resource == "leases" && call.verb == "list")
                .count()
        };
        let before = lists();
        wait_until(async || lists().checked_sub(before + count).context("too few tries")).await;
    };
    // As a replica of 0.1.0 holds it, with other values.
    let released_lease = |holder: Value| {
        let spec = json!({"holderIdentity": holder, "leaseDurationSeconds": 3600});
        json!({"apiVersion": "coordination.k8s.io/v1", "kind": "Lease", "metadata": {"name": "glhook-0123456789"}, "spec": spec})
    };
    glhook_system.apply(&released_lease("glhook-7d9f8-abcde_0123abcd".into())).await.unwrap();
    deploy(&mut world, &glhook_system, &[&namespace]).await;
    world.start().await;
    wait_for_lease_attempts(&world, 3).await;
    assert!(!world.operator().is_leader().await.unwrap());
    glhook_system.apply(&released_lease("".into())).await.unwrap();
    world.wait_for_reason(CONNECTION, "default", "Connected").await;
    let holder = async |name| glhook_system.get("Lease", name).await.unwrap().unwrap()["spec"]["holderIdentity"].take();
    assert_eq!(holder("glhook-0123456789").await, holder("glhook").await, "a released standby cannot take over");

    deploy(&mut world, &glhook_system, &[&namespace, "default"]).await;
    let successor = world.operator_command.start().await.unwrap();
    wait_for_lease_attempts(&world, 3).await;
    assert_eq!([world.operator().is_leader().await.unwrap(), successor.is_leader().await.unwrap()], [true, false]);
    world.operator().process.signal("TERM").unwrap();
    wait_until(async || successor.is_leader().await?.then_some(()).context("not yet")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn install_upgrade_and_rollback_in_any_order_give_the_default_connection_that_the_values_say() {
    let (cluster, glhook_system) = empty_cluster().await;
    let crds = || kubectl(&cluster, &["get", "crds", "-o=name"], "").lines().count();
    helm(&cluster, &["install", "second", CHART, "--set=crds.install=false"]);
    assert_eq!(crds(), 0);

    let [first, second, none] = ["first", "second", ""]
        .map(|name| format!("--set=defaultConnection.existingSecret={name},defaultConnection.url=http://127.0.0.1:9"));
    let secret_named = async || {
        Some(
            glhook_system.get(CLUSTER_CONNECTION, "default").await.unwrap()?["spec"]["token"]["secretKeyRef"]["name"]
                .take(),
        )
    };
    for (command, expected) in [
        (&["install", "glhook", CHART, &first][..], Some("first")),
        (&["upgrade", "glhook", CHART, &none], None),
        (&["rollback", "glhook", "1"], Some("first")),
        (&["rollback", "glhook", "2"], None),
        (&["upgrade", "glhook", CHART, &second], Some("second")),
        (&["rollback", "glhook", "1"], Some("first")),
        (&["rollback", "glhook", "5"], Some("second")),
        (&["uninstall", "glhook"], None),
        (&["install", "glhook", CHART, &second], Some("second")),
        (&["upgrade", "glhook", CHART, &none], None),
    ] {
        helm(&cluster, command);
        assert_eq!((secret_named().await, crds()), (expected.map(Into::into), 6), "{command:?}");
    }
    assert_eq!(helm(&cluster, &["get", "manifest", "glhook"]).matches("kind: CustomResourceDefinition").count(), 6);

    // One that the chart 0.1.0 made by a hook goes, and a person's own stays.
    let made_by_hook = json!({"helm.sh/hook": "post-install,post-upgrade", "meta.helm.sh/release-name": "glhook", "meta.helm.sh/release-namespace": OPERATOR_NAMESPACE});
    struct Case {
        annotations: Value,
        stays: bool,
    }
    for Case { annotations, stays } in
        [Case { annotations: made_by_hook, stays: false }, Case { annotations: json!({}), stays: true }]
    {
        let spec = json!({"url": "http://127.0.0.1:9", "token": testbed::kubernetes::secret_ref("own", "token")});
        let mut connection = testbed::kubernetes::resource(CLUSTER_CONNECTION, "default", spec);
        connection["metadata"]["annotations"] = annotations;
        glhook_system.apply(&connection).await.unwrap();
        helm(&cluster, &["upgrade", "glhook", CHART, &none]);
        helm(&cluster, &["rollback", "glhook"]);
        assert_eq!(secret_named().await.is_some(), stays);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn without_server_side_apply_the_notes_hand_the_early_crd_to_the_release() {
    let (cluster, glhook_system) = empty_cluster().await;
    let values = "--set=defaultConnection.existingSecret=gitlab,defaultConnection.url=http://127.0.0.1:9";
    let notes = helm(&cluster, &["install", "glhook", CHART, values, "--server-side=false"]);
    assert!(glhook_system.get(CLUSTER_CONNECTION, "default").await.unwrap().is_some());
    for command in notes
        .lines()
        .filter_map(|line| line.trim().strip_prefix("kubectl "))
        .filter(|command| command.contains(" crd "))
    {
        assert_eq!(output(cluster.kubectl().unwrap().args(command.split(' ')), "").unwrap().code, Some(0));
    }
    assert!(!helm(&cluster, &["upgrade", "glhook", CHART, values]).contains("Hand it over"));
    assert_eq!(helm(&cluster, &["get", "manifest", "glhook"]).matches("kind: CustomResourceDefinition").count(), 6);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_default_connection_can_have_destinations() {
    let (cluster, glhook_system) = empty_cluster().await;
    let values = |destinations: Value| {
        let grants = json!([{"namespaces": ["*"], "paths": ["**"], "destinations": destinations}]);
        let connection = json!({"existingSecret": "gitlab", "url": "http://127.0.0.1:9", "grants": grants});
        format!("--set-json=defaultConnection={connection}")
    };
    for malformed in [json!([]), json!(["acme.example"])] {
        let rendered = output(cluster.helm().unwrap().args(["template", CHART, &values(malformed)]), "").unwrap();
        assert!(rendered.code != Some(0) && rendered.stderr.contains("destinations"), "{rendered:?}");
    }
    let destinations = json!(["https://*.acme.example", "http://argocd-server.argocd.svc:8080"]);
    helm(&cluster, &["install", "glhook", CHART, &values(destinations.clone())]);
    let connection = glhook_system.get(CLUSTER_CONNECTION, "default").await.unwrap().unwrap();
    assert_eq!(connection["spec"]["grants"][0]["destinations"], destinations);
}
