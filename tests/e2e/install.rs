//! Helm and Kustomize, with the real programs.

use std::path::Path;
use std::sync::Arc;

use serde_json::{Value, json};
use testbed::cluster::Cluster;
use testbed::gitlab::{GitLab, TOKEN};
use testbed::kubernetes::{Kubernetes, secret};
use testbed::operator::OperatorCommand;
use testbed::process::{output, run};
use testbed::{generated, in_repo};

use crate::world::*;

pub const CHART: &str = "deploy/helm/glhook";
pub const OPERATOR_NAMESPACE: &str = "glhook-system";
const EVERY_OPTION: &str = "--set=replicaCount=2,podDisruptionBudget.enabled=true,networkPolicy.enabled=true,\
    relay.enabled=true,relay.existingSecret=relay,relay.forwardTo=http://127.0.0.1:9/,proxy.noProxy=127.0.0.1,\
    nodeSelector.pool=infra,tolerations[0].operator=Exists,podLabels.team=a,podAnnotations.a=b";
const MONITORING: &str =
    "--set=serviceMonitor.enabled=true,alerts.enabled=true,alerts.labels.release=a,defaultConnection.existingSecret=a";

pub fn helm(cluster: &Cluster, args: &[&str]) -> String {
    run(cluster.helm().unwrap().args(args).args(["--namespace", OPERATOR_NAMESPACE]), "").unwrap()
}

pub fn kubectl(cluster: &Cluster, args: &[&str], stdin: &str) -> String {
    run(cluster.kubectl().unwrap().args(args), stdin).unwrap()
}

#[test]
fn generated_files_are_current() {
    for (path, expected) in [generated::crds(Path::new(GLHOOK)).unwrap(), generated::deployment().unwrap()].concat() {
        assert!(
            std::fs::read_to_string(in_repo(&path)).unwrap() == expected,
            "{path} is stale; run `cargo xtask generate`"
        );
    }
    let chart = std::fs::read_to_string(in_repo(CHART).join("Chart.yaml")).unwrap();
    assert!(chart.contains(concat!("appVersion: ", env!("CARGO_PKG_VERSION"), "\n")));
}

#[test]
fn the_chart_lints() {
    helm(&SHARED_CLUSTER, &["lint", "--strict", CHART]);
    helm(&SHARED_CLUSTER, &["lint", "--strict", CHART, EVERY_OPTION, MONITORING]);
}

#[test]
fn the_chart_renders_alike_each_time() {
    let render = || helm(&SHARED_CLUSTER, &["template", CHART, EVERY_OPTION, MONITORING]);
    assert_eq!(render(), render());
}

#[test]
fn the_chart_refuses_bad_values() {
    for (values, complaint) in [
        ("replicaCont=2", "replicaCont"),
        ("secretResync=1 day", "secretResync"),
        ("relay.enabled=true", "must name"),
        ("watchNamespaces={a},defaultConnection.existingSecret=a", "GitLabConnection named default in each namespace"),
    ] {
        let refused = output(SHARED_CLUSTER.helm().unwrap().args(["template", CHART, "--set", values]), "").unwrap();
        assert!(refused.code != Some(0) && refused.stderr.contains(complaint), "{refused:?}");
    }
}

#[test]
fn the_default_connection_has_all_that_a_gateway_needs() {
    let wanted = json!({
        "clientCertificate": {"secretName": "mtls"},
        "headers": [{"name": "Authorization", "prefix": "Basic ", "valueFrom": {"secretKeyRef": {"name": "a", "key": "b"}}}],
        "insecureSkipVerify": true,
        "grants": [{"namespaces": ["audit"], "allowSystemHooks": true}],
    });
    let values = format!("--set-json=defaultConnection={}", with(wanted.clone(), json!({"existingSecret": "gitlab"})));
    let rendered =
        helm(&SHARED_CLUSTER, &["template", CHART, &values, "--show-only=templates/default-connection.yaml"]);
    let stored = kubectl(&SHARED_CLUSTER, &["apply", "--dry-run=server", "-ojsonpath={.spec}", "-f-"], &rendered);
    let stored: Value = serde_json::from_str(&stored).unwrap();
    assert_eq!(with(stored.clone(), wanted), stored);
}

/// The operator as its Deployment would start it, but for the address that it listens on.
pub async fn command_as_deployed(cluster: &Cluster, glhook_system: &Kubernetes) -> OperatorCommand {
    let pod = glhook_system.get("Deployment", "glhook").await.unwrap().unwrap()["spec"]["template"]["spec"].take();
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let list = |field: &str| pod["containers"][0][field].as_array().unwrap().iter();
    OperatorCommand {
        binary: GLHOOK.into(),
        kubeconfig: cluster.kubeconfig_of(OPERATOR_NAMESPACE, &text(&pod["serviceAccountName"])).unwrap(),
        args: list("args").map(text).collect(),
        env: list("env").map(|variable| (text(&variable["name"]), text(&variable["value"]))).collect(),
    }
}

async fn start_as_deployed(world: &mut World, glhook_system: &Kubernetes) {
    world.operator_command = command_as_deployed(&world.cluster, glhook_system).await;
    world.start().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn helm_installs_upgrades_and_uninstalls_in_both_rbac_modes() {
    let (cluster, gitlab) = (Arc::new(Cluster::empty().unwrap()), GitLab::start().await.unwrap());
    let glhook_system = Kubernetes::connect(&cluster.kubeconfig(), "default")
        .await
        .unwrap()
        .create_namespace(OPERATOR_NAMESPACE)
        .await
        .unwrap();
    glhook_system
        .patch(
            "Namespace",
            OPERATOR_NAMESPACE,
            json!({"metadata": {"labels": {"pod-security.kubernetes.io/enforce": "restricted"}}}),
        )
        .await
        .unwrap();
    glhook_system.apply(&secret("gitlab", json!({"token": TOKEN}))).await.unwrap();
    let allowed = format!("--set=allowedGitLabUrls={{{}}}", gitlab.url());
    let connection = format!("--set=defaultConnection.existingSecret=gitlab,defaultConnection.url={}", gitlab.url());
    helm(&cluster, &["install", "glhook", CHART, &allowed, &connection]);

    let mut world = World::on(cluster.clone(), gitlab).await;
    start_as_deployed(&mut world, &glhook_system).await;
    world
        .apply(
            "ci",
            with(world.full_spec(), json!({"connectionRef": {"kind": "ClusterGitLabConnection", "name": "default"}})),
        )
        .await;
    world.wait_for_ready("ci").await;
    let (hook, cluster_connection) =
        (world.hook(), world.wait_for_reason("ClusterGitLabConnection", "default", "Connected").await);

    helm(&cluster, &["upgrade", "glhook", CHART, &allowed, &connection, EVERY_OPTION]);
    assert_eq!(
        world.object("ClusterGitLabConnection", "default").await["metadata"]["uid"],
        cluster_connection["metadata"]["uid"]
    );
    let versions = || {
        let kinds = "crd,cglc,deploy,svc,sa,role,rolebinding,pdb,netpol";
        kubectl(
            &cluster,
            &[
                "get",
                kinds,
                "-n",
                OPERATOR_NAMESPACE,
                "-o=jsonpath={range .items[*]}{.metadata.name}={.metadata.resourceVersion} {end}",
            ],
            "",
        )
    };
    let before = versions();
    helm(&cluster, &["upgrade", "glhook", CHART, &allowed, &connection, EVERY_OPTION]);
    assert_eq!(versions(), before);

    for name in ["glhook", "glhook-relay"] {
        let template = glhook_system.get("Deployment", name).await.unwrap().unwrap()["spec"]["template"].take();
        glhook_system
            .apply(&json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": template["spec"]}))
            .await
            .unwrap();
    }
    let may = |account: &str, what: &str| {
        let mut ask = cluster.kubectl().unwrap();
        output(ask.args(["auth", "can-i", "--as", account]).args(what.split(' ')), "").unwrap().code == Some(0)
    };
    let (operator, namespace) = ("system:serviceaccount:glhook-system:glhook", world.kube.namespace.clone());
    assert!(!may(operator, "patch secrets -A") && !may(operator, "patch clustergitlabconnections"));
    assert!(!may("system:serviceaccount:glhook-system:glhook-relay", &format!("list secrets -n {OPERATOR_NAMESPACE}")));
    for role in ["view", "edit"] {
        kubectl(
            &cluster,
            &["create", "rolebinding", role, "--clusterrole", role, "--user", role, "-n", &namespace],
            "",
        );
        wait_until(async || {
            anyhow::Context::context(
                may(role, &format!("list projectwebhooks -n {namespace}")).then_some(()),
                "not aggregated",
            )
        })
        .await;
        assert_eq!(may(role, &format!("create projectwebhooks -n {namespace}")), role == "edit");
        assert!(!may(role, &format!("patch projectwebhooks --subresource=status -n {namespace}")));
    }

    world.edit_and_wait("ci", json!({"connectionRef": null})).await;
    world.kill();
    helm(&cluster, &["upgrade", "glhook", CHART, &allowed, &format!("--set=watchNamespaces={{{namespace}}}")]);
    assert!(!kubectl(&cluster, &["get", "clusterroles,clusterrolebindings", "-o=name"], "").contains("glhook"));
    assert!(!may(operator, "list secrets -n default"));
    start_as_deployed(&mut world, &glhook_system).await;
    let set = json!({"projects": {"group": "acme"}, "template": {"spec": {"url": "https://a.test/"}}});
    world.kube.apply(&testbed::kubernetes::resource(SET, "all", set)).await.unwrap();
    world.wait_for_reason(SET, "all", "Synced").await;
    world.edit_and_wait("ci", json!({"name": "with Roles only"})).await;

    helm(&cluster, &["uninstall", "glhook"]);
    assert_eq!(Vec::from_iter(world.gitlab.hooks(SHOP).iter().map(|other| other.id == hook.id)), [true, false]);
    assert!(
        world.kube.list(WEBHOOK).await.unwrap().iter().all(|object| object["metadata"]["deletionTimestamp"].is_null())
    );
    // Its permissions are gone, as its pod would be.
    world.operator = None;
}

#[test]
fn kubectl_installs_it_and_a_second_apply_shows_no_diff() {
    let cluster = Cluster::empty().unwrap();
    kubectl(&cluster, &["apply", "-k", "deploy"], "");
    assert_eq!(kubectl(&cluster, &["diff", "-k", "deploy"], ""), "");
    let again = kubectl(&cluster, &["apply", "-k", "deploy"], "");
    assert!(again.lines().all(|line| line.ends_with(" unchanged")), "{again}");
    kubectl(&cluster, &["apply", "--server-side", "-f", "deploy/install.yaml"], "");
    assert_eq!(kubectl(&cluster, &["diff", "--server-side", "-f", "deploy/install.yaml"], ""), "");
}

#[test]
fn the_api_server_takes_every_example() {
    let mut examples = 0;
    for folder in ["deploy/examples", "deploy/argocd", "deploy/flux", "docs", ""] {
        for file in std::fs::read_dir(in_repo(folder)).unwrap().map(|entry| entry.unwrap().path()) {
            let text = std::fs::read_to_string(&file).unwrap_or_default();
            let blocks: Vec<_> = match file.extension().and_then(|ending| ending.to_str()) {
                Some("yaml") => vec![&*text],
                Some("md") => text.split("```yaml\n").skip(1).filter_map(|rest| rest.split("```").next()).collect(),
                _ => continue,
            };
            for document in blocks
                .iter()
                .flat_map(|block| block.split("---\n"))
                .filter(|text| text.contains("apiVersion: glhook.dev/"))
            {
                let document =
                    Vec::from_iter(document.lines().filter(|line| !line.starts_with("  namespace:"))).join("\n");
                kubectl(&SHARED_CLUSTER, &["apply", "--dry-run=server", "-f-"], &document);
                examples += 1;
            }
        }
    }
    assert!(examples >= 10, "only {examples} examples were found");
}
