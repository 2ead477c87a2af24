//! The files in `deploy/argocd`, through Argo CD's application controller and repo server.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use testbed::cluster::Cluster;
use testbed::gitlab::{Reply, TOKEN};
use testbed::kubernetes::{Kubernetes, resource, secret, secret_ref};
use testbed::operator::Operator;
use testbed::process::free_port;
use testbed::tools::Tool;
use testbed::{in_repo, wait_for};

use super::environment::{Environment, SHOP, TIMEOUT, step};
use super::git::{GitServer, Repository};
use super::programs;

const APPLICATION: &str = "Application";
const WEBHOOK: &str = "ProjectWebhook";
const SET: &str = "ProjectWebhookSet";
const CART: &str = "apps/cart";
const REFRESH: &str = "argocd.argoproj.io/refresh";

struct Scenario<'a> {
    env: &'a Environment,
    /// In the operator's namespace.
    glhook_system: Kubernetes,
    glhook: Repository,
    /// What the Application `hooks` deploys.
    hooks: Repository,
}

pub async fn run(glhook: &Path) -> Result<()> {
    programs::argo_cd()?;
    let git = GitServer::start()?;
    let mut env = Environment::start(glhook, Cluster::empty()?, "argocd").await?;
    configure(&env).await?;
    start_argo_cd(&mut env)?;
    let glhook_system = env.kube.create_namespace("glhook-system").await?;
    let scenario = Scenario { env: &env, glhook_system, glhook: git.copy_of_glhook()?, hooks: git.create("hooks")? };
    let result = scenario.run().await;
    env.finish(result)
}

async fn configure(env: &Environment) -> Result<()> {
    env.install_crds("-k", &programs::argo_cd_crds()?)?;
    let metadata = json!({"name": "argocd-cm", "labels": {"app.kubernetes.io/part-of": "argocd"}});
    let settings = json!({"cluster.inClusterEnabled": "false"});
    env.kube.apply(&json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": settings})).await?;
    let health = in_repo("deploy/argocd/argocd-cm.yaml").display().to_string();
    env.kubectl(&["-n", "argocd", "patch", "configmap", "argocd-cm", "--patch-file", &health], "")?;
    env.kube
        .apply(&secret("argocd-secret", json!({"server.secretkey": "unused", "webhook.gitlab.secret": "for-argocd"})))
        .await?;

    env.kubectl(&["-n", "argocd", "create", "serviceaccount", "argocd"], "")?;
    env.kubectl(
        &["create", "clusterrolebinding", "argocd", "--clusterrole=cluster-admin", "--serviceaccount=argocd:argocd"],
        "",
    )?;
    let (server, ca) = (env.cluster.url(), BASE64_STANDARD.encode(std::fs::read(env.cluster.certificate())?));
    let access = json!({"bearerToken": env.cluster.token_of("argocd", "argocd")?, "tlsClientConfig": {"caData": ca}});
    let mut cluster = secret("cluster", json!({"name": "testbed", "server": server, "config": access.to_string()}));
    cluster["metadata"]["labels"] = json!({"argocd.argoproj.io/secret-type": "cluster"});
    env.kube.apply(&cluster).await?;
    let project = json!({
        "sourceRepos": ["*"],
        "destinations": [{"server": server, "namespace": "*"}],
        "clusterResourceWhitelist": [{"group": "*", "kind": "*"}],
    });
    env.kube.apply(&resource("AppProject", "default", project)).await
}

fn start_argo_cd(env: &mut Environment) -> Result<()> {
    let port = || anyhow::Ok(free_port()?.to_string());
    let (redis, repo_server) = (port()?, port()?);
    env.spawn("redis", programs::redis_server()?.args(["--bind", "127.0.0.1", "--port", &redis, "--save", ""]))?;
    let helm = Tool::Helm.path()?;
    let path = format!("{}:{}", helm.parent().context("no folder")?.display(), std::env::var("PATH")?);
    let socket = env.folder.path().join("askpass");
    let argocd = |part: &str| {
        let mut command = Command::new(programs::argo_cd()?);
        command.args([part, "--redis", &format!("127.0.0.1:{redis}"), "--metrics-port", &port()?]);
        command.env("PATH", &path).env("ARGOCD_GPG_ENABLED", "false").env("ARGOCD_ASK_PASS_SOCK", &socket);
        anyhow::Ok(command)
    };
    let listen = ["--address=127.0.0.1", "--metrics-address=127.0.0.1", "--disable-tls", "--port", &repo_server];
    env.spawn("repo-server", argocd("argocd-repo-server")?.args(listen))?;
    let repo_server = format!("--repo-server=127.0.0.1:{repo_server}");
    let flags = ["--namespace=argocd", &repo_server, "--repo-server-plaintext", "--persist-resource-health"];
    env.spawn("controller", argocd("argocd-application-controller")?.args(flags))
}

fn is_synced_and_healthy(application: &Value) -> bool {
    let status = &application["status"];
    status["sync"]["status"] == "Synced"
        && status["health"]["status"] == "Healthy"
        && application["operation"].is_null()
}

impl Scenario<'_> {
    async fn run(&self) -> Result<()> {
        let _operator = step("application.yaml becomes Synced and Healthy", self.install()).await?;
        step("it stays at rest under each way of applying and diffing", self.stay_synced()).await?;
        step("a grant that is narrowed in Git is applied", self.narrow_grants()).await?;
        step("each state of a webhook and of a Set has its health", self.health()).await?;
        step("a pruned object loses its hook", self.prune()).await?;
        step("push-to-argocd.yaml gives an Application in Git its hook", self.push_to_argocd()).await?;
        step("crds.install=false deletes no CRD", self.keep_crds()).await
    }

    /// Has Argo CD compare anew, and gives the Application as it is then.
    async fn refresh(&self, name: &str) -> Result<Value> {
        self.env.kube.patch(APPLICATION, name, json!({"metadata": {"annotations": {REFRESH: "hard"}}})).await?;
        self.env
            .wait_for_object(APPLICATION, name, |application| application["metadata"]["annotations"][REFRESH].is_null())
            .await
    }

    async fn wait_for_synced_and_healthy(&self, name: &str) -> Result<Value> {
        wait_for(TIMEOUT, async || {
            report_as_available(&self.glhook_system).await?;
            let application = self.refresh(name).await?;
            ensure!(is_synced_and_healthy(&application), "{name} has the status {}", application["status"]);
            Ok(application)
        })
        .await
    }

    async fn set_values(&self, values: Value) -> Result<()> {
        self.env
            .kube
            .patch(APPLICATION, "glhook", json!({"spec": {"source": {"helm": {"valuesObject": values}}}}))
            .await
    }

    async fn install(&self) -> Result<Operator> {
        let Self { env, .. } = self;
        self.glhook_system.apply(&secret("gitlab", json!({"token": TOKEN}))).await?;
        let copy = format!("{}/platform/glhook.git", env.gitlab.url());
        let application = env.shipped("argocd/application.yaml")?.replace(&copy, &self.glhook.url);
        env.kubectl(&["apply", "-f-"], &application.replace("https://kubernetes.default.svc", &env.cluster.url()))?;
        env.wait_for_object(APPLICATION, "glhook", |application| {
            application["status"]["operationState"]["phase"] == "Succeeded"
        })
        .await?;
        let operator = env.start_operator(&["--owner-id=prod"]).await?;
        self.wait_for_synced_and_healthy("glhook").await?;
        Ok(operator)
    }

    async fn stay_synced(&self) -> Result<()> {
        for (applies_on_server, diffs_on_server) in [(true, false), (true, true), (false, true), (false, false)] {
            let options = json!({"argocd.argoproj.io/compare-options": format!("ServerSideDiff={diffs_on_server}")});
            let policy = json!({"syncOptions": [format!("ServerSideApply={applies_on_server}")]});
            let way = json!({"metadata": {"annotations": options}, "spec": {"syncPolicy": policy}});
            self.env.kube.patch(APPLICATION, "glhook", way).await?;
            // So that the connection, whose grants are a list, is applied in this way.
            let rate = 100 + 2 * u8::from(applies_on_server) + u8::from(diffs_on_server);
            self.set_values(json!({"defaultConnection": {"requestsPerSecond": rate}})).await?;
            self.env
                .wait_for_object("ClusterGitLabConnection", "default", |connection| {
                    connection["spec"]["requestsPerSecond"] == rate
                })
                .await?;
            let last_sync = |application: &Value| application["status"]["operationState"]["startedAt"].clone();
            let settled = last_sync(&self.wait_for_synced_and_healthy("glhook").await?);
            for _ in 0..2 {
                let again = self.refresh("glhook").await?;
                ensure!(
                    is_synced_and_healthy(&again) && last_sync(&again) == settled,
                    "it has the status {}",
                    again["status"]
                );
            }
        }
        Ok(())
    }

    async fn narrow_grants(&self) -> Result<()> {
        let grants = json!([{"namespaces": ["argocd"], "paths": ["acme/**", "apps/**"]}]);
        self.set_values(json!({"defaultConnection": {"grants": grants}})).await?;
        self.env
            .wait_for_object("ClusterGitLabConnection", "default", |connection| connection["spec"]["grants"] == grants)
            .await?;
        self.wait_for_synced_and_healthy("glhook").await.map(drop)
    }

    fn application(&self, name: &str, repository: &str) -> Value {
        let spec = json!({
            "project": "default",
            "source": {"repoURL": repository, "targetRevision": "main", "path": "."},
            "destination": {"server": self.env.cluster.url(), "namespace": "argocd"},
            "syncPolicy": {"automated": {"prune": true, "selfHeal": true}, "syncOptions": ["ServerSideApply=true"]},
        });
        resource(APPLICATION, name, spec)
    }

    async fn wait_for_health(&self, name: &str, health: &str, reason: &str) -> Result<()> {
        let shows = |resource: &Value| {
            let message = resource["health"]["message"].as_str().unwrap_or_default();
            resource["name"] == name && resource["health"]["status"] == health && message.starts_with(reason)
        };
        let has_it = |application: &Value| {
            application["status"]["resources"].as_array().is_some_and(|all| all.iter().any(shows))
        };
        self.env
            .wait_for_object(APPLICATION, "hooks", has_it)
            .await
            .with_context(|| format!("{name} is not {health}"))
            .map(drop)
    }

    async fn health(&self) -> Result<()> {
        let Self { env, hooks, .. } = self;
        let url = |name: &str| format!("{}/{name}", env.receiver.url());
        env.gitlab.add_hook(SHOP, json!({"url": url("stalled")}));
        env.receiver.answer_with(|request| Reply::text(if request.target == "/set" { 404 } else { 200 }, ""));
        let states = [
            ("healthy", json!({}), "Healthy", "Synced"),
            ("waiting", json!({"token": secret_ref("missing", "token")}), "Progressing", "SecretNotFound"),
            ("stalled", json!({}), "Degraded", "Conflict"),
            ("suspended", json!({"suspend": true}), "Suspended", "Suspended"),
        ];
        for (name, more, ..) in &states {
            let mut spec = json!({"project": SHOP, "url": url(name)});
            testbed::merge_patch(&mut spec, more);
            hooks.write(&format!("{name}.json"), resource(WEBHOOK, name, spec))?;
        }
        let set = json!({"projects": {"group": "acme"}, "template": {"spec": {"url": url("set"), "interval": "1s"}}});
        hooks.write("set.json", resource(SET, "set", set))?;
        let own = json!({"url": env.gitlab.url(), "token": secret_ref("gitlab", "token"), "grants": [{"namespaces": ["a"], "paths": ["a/**"]}]});
        hooks.write("connection.json", resource("ClusterGitLabConnection", "own", own))?;
        hooks.commit()?;
        env.kube.apply(&self.application("hooks", &hooks.url)).await?;
        for (name, _, health, reason) in states {
            self.wait_for_health(name, health, reason).await?;
        }
        self.wait_for_health("set", "Healthy", "Synced").await?;
        for commit in ["1", "2", "3", "4"] {
            env.gitlab.push(SHOP, "main", commit).await;
        }
        self.wait_for_health("set", "Degraded", "HookDisabled").await
    }

    async fn prune(&self) -> Result<()> {
        for name in ["healthy", "waiting", "stalled", "suspended", "set"] {
            self.hooks.remove(&format!("{name}.json"))?;
        }
        self.hooks.commit()?;
        self.wait_for_synced_and_healthy("hooks").await?;
        self.env
            .wait_for_hooks(SHOP, |hooks| matches!(hooks, [theirs] if theirs.url.ends_with("/stalled")))
            .await
            .map(drop)
    }

    async fn push_to_argocd(&self) -> Result<()> {
        let Self { env, hooks, .. } = self;
        env.gitlab.state().add_project(CART);
        env.receiver.answer(401, "Unauthorized");
        hooks.write("push-to-argocd.yaml", env.shipped("argocd/push-to-argocd.yaml")?)?;
        hooks.write("cart.json", self.application("cart", &format!("{}/{CART}.git", env.gitlab.url())))?;
        hooks.commit()?;
        self.refresh("hooks").await?;
        self.wait_for_health("argocd", "Degraded", "TestFailed").await?;
        env.receiver.answer(200, "");
        self.wait_for_health("argocd", "Healthy", "Synced: 1 of 1").await?;
        let test = env.receiver.accepted().pop().context("nothing was delivered")?;
        ensure!(test.target == "/api/webhook" && test.header("X-Gitlab-Token") == Some("for-argocd"), "{test:?}");

        hooks.remove("cart.json")?;
        hooks.commit()?;
        self.wait_for_synced_and_healthy("hooks").await?;
        env.wait_for_hooks(CART, <[_]>::is_empty).await.map(drop)
    }

    async fn keep_crds(&self) -> Result<()> {
        let crds = async || {
            anyhow::Ok(
                self.env
                    .kube
                    .list("CustomResourceDefinition")
                    .await?
                    .into_iter()
                    .map(|crd| crd["metadata"].clone())
                    .collect::<Vec<_>>(),
            )
        };
        let before = crds().await?;
        // The other change makes it sync, and so prune.
        self.set_values(json!({"crds": {"install": false}, "defaultConnection": {"requestsPerSecond": 7}})).await?;
        self.env
            .wait_for_object("ClusterGitLabConnection", "default", |connection| {
                connection["spec"]["requestsPerSecond"] == 7
            })
            .await?;
        self.wait_for_synced_and_healthy("glhook").await?;
        ensure!(crds().await? == before, "a CRD has changed");
        Ok(())
    }
}

/// What the Deployment's controller would say, had a kubelet run the pod.
async fn report_as_available(glhook_system: &Kubernetes) -> Result<()> {
    let deployment = glhook_system.get("Deployment", "glhook").await?.context("no Deployment")?;
    let generation = &deployment["metadata"]["generation"];
    let status = json!({"observedGeneration": generation, "replicas": 1, "updatedReplicas": 1, "readyReplicas": 1, "availableReplicas": 1});
    glhook_system.patch_status("Deployment", "glhook", status).await
}
