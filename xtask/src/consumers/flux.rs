//! The files in `deploy/flux`, through Flux's source and kustomize controllers.
//!
//! Its helm and notification controllers are not run. A HelmChart tries the one's half of `release.yaml`, and the scenario
//! writes the Receiver's status for the other.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use testbed::cluster::Cluster;
use testbed::gitlab::{Fault, Reply};
use testbed::kubernetes::{resource, secret};
use testbed::status::{condition, has_reason};

use super::environment::{Environment, SHOP, loopback, step};
use super::git::{GitServer, Repository};
use super::programs;

const CONTROLLERS: [&str; 2] = ["source-controller", "kustomize-controller"];
const KUSTOMIZATION: &str = "Kustomization";
const CART: &str = "acme/services/cart";

struct Scenario<'a> {
    env: &'a Environment,
    /// What the GitRepository `flux-system` follows.
    fleet: Repository,
    glhook: Repository,
}

pub async fn run(glhook: &Path) -> Result<()> {
    CONTROLLERS.into_iter().try_for_each(|name| programs::flux(name).map(drop))?;
    let git = GitServer::start()?;
    let mut env = Environment::start(glhook, Cluster::with_glhook()?, "flux-system").await?;
    start_flux(&mut env).await?;
    env.gitlab.state().add_project(CART);
    // Without any, the operator would win every race with Flux.
    env.gitlab.state().settings.latency = Duration::from_millis(100);
    let _operator = env.start_operator(&[]).await?;
    let scenario = Scenario { env: &env, fleet: git.create("fleet")?, glhook: git.copy_of_glhook()? };
    let result = scenario.run().await;
    env.finish(result)
}

async fn start_flux(env: &mut Environment) -> Result<()> {
    for kind in ["HelmRelease", "Receiver"] {
        env.kube.install_stub_crd(kind).await?;
    }
    for name in CONTROLLERS {
        env.install_crds("-f", &programs::flux_crds(name)?)?;
    }
    for name in CONTROLLERS {
        let mut controller = Command::new(programs::flux(name)?);
        controller
            .args(["--metrics-addr", &loopback()?, "--health-addr", &loopback()?])
            .env("RUNTIME_NAMESPACE", "flux-system");
        if name == "source-controller" {
            let (address, storage) = (loopback()?, env.folder.path().join("storage"));
            std::fs::create_dir(&storage)?;
            controller
                .args(["--storage-addr", &address, "--storage-adv-addr", &address, "--storage-path"])
                .arg(storage);
        } else {
            controller.arg("--requeue-dependency=1s");
        }
        env.spawn(name, &mut controller)?;
    }
    Ok(())
}

impl Scenario<'_> {
    async fn run(&self) -> Result<()> {
        step("release.yaml builds the chart, and again for a commit that keeps its version", self.release()).await?;
        step("the examples are Ready only once GitLab has their hooks", self.examples()).await?;
        step("a prune deletes the hooks", self.prune()).await?;
        step("a rotation is waited for: a wrong token fails, and its cure passes", self.rotation()).await?;
        let lone = self.env.shipped("flux/webhooks/ci.yaml")?;
        for (what, typo) in
            [("a project", lone.replace(SHOP, "acme/shpo")), ("a Secret", lone.replace("{name: ci,", "{name: ic,"))]
        {
            step(&format!("a typo in {what} fails early"), self.expect_failure_with(&typo)).await?;
            step("its correction passes", self.expect_ready_with(&lone)).await?;
        }
        step("a rename ends with the one hook that there was", self.rename(&lone)).await?;
        step("push-to-flux.yaml gives a GitRepository its hook, at the Receiver's path", self.push_to_flux()).await?;
        step("the dashboard and the alerts pass through postBuild", self.post_build()).await
    }

    /// Commits, and waits for Flux's verdict on that commit. Gives its Ready condition.
    async fn commit_and_wait(&self, kustomization: &str) -> Result<Value> {
        let revision = self.fleet.commit()?;
        self.request_reconcile("flux-system", &revision).await?;
        self.wait_for_revision(kustomization, &revision).await
    }

    async fn request_reconcile(&self, repository: &str, revision: &str) -> Result<()> {
        let request = json!({"metadata": {"annotations": {"reconcile.fluxcd.io/requestedAt": revision}}});
        self.env.kube.patch("GitRepository", repository, request).await
    }

    async fn wait_for_revision(&self, kustomization: &str, revision: &str) -> Result<Value> {
        let is_judged = |object: &Value| {
            let ready = condition(object, "Ready");
            let is_attempted = object["status"]["lastAttemptedRevision"].to_string().contains(revision);
            is_attempted && ready["status"] != "Unknown" && ready["reason"] != "DependencyNotReady"
        };
        Ok(condition(&self.env.wait_for_object(KUSTOMIZATION, kustomization, is_judged).await?, "Ready").clone())
    }

    async fn expect_ready(&self, kustomization: &str) -> Result<()> {
        let ready = self.commit_and_wait(kustomization).await?;
        ensure!(ready["status"] == "True", "{ready}");
        Ok(())
    }

    async fn expect_early_failure(&self) -> Result<()> {
        let ready = self.commit_and_wait("webhooks").await?;
        ensure!(
            ready["reason"] == "HealthCheckFailed" && ready["message"].to_string().contains("failed early"),
            "{ready}"
        );
        Ok(())
    }

    async fn expect_ready_with(&self, manifest: &str) -> Result<()> {
        self.fleet.write("webhooks/ci.yaml", manifest)?;
        self.expect_ready("webhooks").await
    }

    async fn expect_failure_with(&self, manifest: &str) -> Result<()> {
        self.fleet.write("webhooks/ci.yaml", manifest)?;
        self.expect_early_failure().await
    }

    async fn add_kustomization(&self, name: &str, more: Value) -> Result<()> {
        let source = json!({"kind": "GitRepository", "name": "flux-system"});
        let mut spec = json!({"sourceRef": source, "path": name, "interval": "1h", "prune": true, "wait": true});
        testbed::merge_patch(&mut spec, &more);
        self.env.kube.apply(&resource(KUSTOMIZATION, name, spec)).await
    }

    async fn release(&self) -> Result<()> {
        let Self { env, fleet, glhook } = self;
        let copy = format!("{}/platform/glhook.git", env.gitlab.url());
        fleet.write("glhook/release.yaml", env.shipped("flux/release.yaml")?.replace(&copy, &glhook.url))?;
        let revision = fleet.commit()?;
        let source = json!({"url": fleet.url, "ref": {"branch": "main"}, "interval": "1h"});
        env.kube.apply(&resource("GitRepository", "flux-system", source)).await?;
        self.add_kustomization("glhook", json!({})).await?;
        self.wait_for_revision("glhook", &revision).await?;

        let release = env.kube.get("HelmRelease", "glhook").await?.context("no HelmRelease")?;
        let mut chart = release["spec"]["chart"]["spec"].clone();
        chart["interval"] = "1h".into();
        env.kube.apply(&resource("HelmChart", "glhook", chart)).await?;
        let built =
            env.wait_for_object("HelmChart", "glhook", |chart| condition(chart, "Ready")["status"] == "True").await?;
        glhook.write("deploy/helm/glhook/templates/NOTES.txt", "Changed")?;
        self.request_reconcile("glhook", &glhook.commit()?).await?;
        let digest = |chart: &Value| chart["status"]["artifact"]["digest"].clone();
        env.wait_for_object("HelmChart", "glhook", |chart| digest(chart) != digest(&built)).await.map(drop)
    }

    async fn examples(&self) -> Result<()> {
        let Self { env, fleet, .. } = self;
        for example in std::fs::read_dir(testbed::in_repo("deploy/examples"))? {
            let name = example?.file_name().display().to_string();
            fleet.write(&format!("webhooks/{name}"), env.shipped(&format!("examples/{name}"))?)?;
        }
        env.gitlab.fail(&["/hooks"], Fault::Reply(Reply::text(502, "Bad Gateway")));
        let revision = fleet.commit()?;
        self.request_reconcile("flux-system", &revision).await?;
        env.kubectl(&["apply", "-f-"], &env.shipped("flux/webhooks.yaml")?)?;
        env.wait_for_object("ProjectWebhook", "ci", |object| has_reason(object, "GitLabUnavailable").is_ok()).await?;
        env.wait_for_object(KUSTOMIZATION, "webhooks", |object| condition(object, "Healthy")["status"] == "Unknown")
            .await?;
        env.gitlab.heal();
        let ready = self.wait_for_revision("webhooks", &revision).await?;
        let hooks = env.gitlab.state().hook_count();
        ensure!(ready["status"] == "True" && hooks == 3, "{hooks} hooks, and {ready}");
        Ok(())
    }

    async fn prune(&self) -> Result<()> {
        for example in ["project-webhook", "project-webhook-set", "group-webhook"] {
            self.fleet.remove(&format!("webhooks/{example}.yaml"))?;
        }
        self.expect_ready("webhooks").await?;
        for path in [SHOP, CART, "acme"] {
            self.env.wait_for_hooks(path, <[_]>::is_empty).await?;
        }
        self.env.kubectl(&["wait", "-n", "flux-system", "--for=delete", "projectwebhook/ci"], "").map(drop)
    }

    async fn rotation(&self) -> Result<()> {
        let Self { env, fleet, .. } = self;
        for file in ["kustomize/kustomization.yaml", "kustomize/name-references.yaml"] {
            fleet.write(file, env.shipped(file)?)?;
        }
        for file in ["ci.yaml", "ci.env"] {
            fleet.write(&format!("webhooks/{file}"), env.shipped(&format!("flux/webhooks/{file}"))?)?;
        }
        let kustomization = env.shipped("flux/webhooks/kustomization.yaml")?.replace("../../kustomize", "../kustomize");
        fleet.write(
            "webhooks/kustomization.yaml",
            kustomization.replace("resources:", "resources:\n  - connection.yaml"),
        )?;
        env.receiver.answer_with(|request| {
            Reply::text(if request.header("X-Gitlab-Token") == Some("wrong") { 401 } else { 200 }, "")
        });
        self.expect_ready("webhooks").await?;

        fleet.write("webhooks/ci.env", "token=wrong")?;
        self.expect_early_failure().await?;
        fleet.write("webhooks/ci.env", "token=right")?;
        self.expect_ready("webhooks").await?;
        let tokens = Vec::from_iter(env.gitlab.hooks(SHOP).into_iter().flat_map(|hook| hook.token));
        ensure!(tokens == ["right"], "the tokens are {tokens:?}");
        Ok(())
    }

    async fn rename(&self, lone: &str) -> Result<()> {
        let lone = lone.replace("  delivery:", "  deletionPolicy: Orphan\n  onConflict: Adopt\n  # delivery:");
        self.expect_ready_with(&lone).await?;
        let id = self.env.gitlab.hooks(SHOP).first().context("no hook")?.id;
        self.expect_ready_with(&lone.replace("\n  name: ci\n", "\n  name: builds\n")).await?;
        self.env
            .wait_for_hooks(SHOP, |hooks| matches!(hooks, [hook] if hook.id == id && hook.text("name") == "builds"))
            .await
            .map(drop)
    }

    async fn push_to_flux(&self) -> Result<()> {
        let Self { env, .. } = self;
        env.kube.apply(&secret("gitlab-receiver", json!({"token": "for-flux"}))).await?;
        env.kubectl(&["apply", "-f-"], &env.shipped("flux/push-to-flux.yaml")?)?;
        env.kube.patch_status("Receiver", "gitlab", json!({"webhookPath": "/hook/derived"})).await?;
        let source = json!({"url": format!("{}/{CART}.git", env.gitlab.url()), "interval": "1h"});
        env.kube.apply(&resource("GitRepository", "cart", source)).await?;
        env.wait_for_object("ProjectWebhookSet", "flux", |set| set["status"]["ready"] == 1).await?;
        let test = env.receiver.received().pop().context("nothing was delivered")?;
        ensure!(test.target == "/hook/derived" && test.header("X-Gitlab-Token") == Some("for-flux"), "{test:?}");
        env.kube.delete("GitRepository", "cart").await?;
        env.wait_for_hooks(CART, <[_]>::is_empty).await.map(drop)
    }

    async fn post_build(&self) -> Result<()> {
        let Self { env, fleet, .. } = self;
        let files = ["dashboard.json", "alerts.yaml"];
        for file in files {
            fleet.write(&format!("monitoring/{file}"), env.shipped(&format!("monitoring/{file}"))?)?;
        }
        let generator = json!({"name": "monitoring", "files": files, "options": {"disableNameSuffixHash": true}});
        fleet.write(
            "monitoring/kustomization.yaml",
            json!({"namespace": "flux-system", "configMapGenerator": [generator]}),
        )?;
        self.add_kustomization("monitoring", json!({"postBuild": {"substitute": {"cluster": "prod"}}})).await?;
        self.expect_ready("monitoring").await?;
        let applied = env.kube.get("ConfigMap", "monitoring").await?.context("no ConfigMap")?;
        for file in files {
            ensure!(applied["data"][file] == env.shipped(&format!("monitoring/{file}"))?, "{file} was changed");
        }
        Ok(())
    }
}
