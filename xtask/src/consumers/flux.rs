//! The files in `deploy/flux`, through Flux's source and kustomize controllers.
//!
//! Its helm and notification controllers are not run. A HelmChart tries the one's half of `release.yaml`, and the trial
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

use super::git::{GitServer, Repository};
use super::programs;
use super::stage::{SHOP, Stage, loopback, step};

const CONTROLLERS: [&str; 2] = ["source-controller", "kustomize-controller"];
const KUSTOMIZATION: &str = "Kustomization";
const CART: &str = "acme/services/cart";

struct Trial<'a> {
    stage: &'a Stage,
    /// What the GitRepository `flux-system` follows.
    fleet: Repository,
    glhook: Repository,
}

pub async fn run(glhook: &Path) -> Result<()> {
    CONTROLLERS.into_iter().try_for_each(|name| programs::flux(name).map(drop))?;
    let git = GitServer::start()?;
    let mut stage = Stage::set(glhook, Cluster::with_glhook()?, "flux-system").await?;
    start_flux(&mut stage).await?;
    stage.gitlab.state().add_project(CART);
    // Without any, the operator would win every race with Flux.
    stage.gitlab.state().settings.latency = Duration::from_millis(100);
    let _operator = stage.start_operator(&[]).await?;
    let trial = Trial { stage: &stage, fleet: git.create("fleet")?, glhook: git.copy_of_glhook()? };
    let result = trial.run().await;
    stage.finish(result)
}

async fn start_flux(stage: &mut Stage) -> Result<()> {
    for kind in ["HelmRelease", "Receiver"] {
        stage.kube.install_stub_crd(kind).await?;
    }
    for name in CONTROLLERS {
        stage.install_crds("-f", &programs::flux_crds(name)?)?;
    }
    for name in CONTROLLERS {
        let mut controller = Command::new(programs::flux(name)?);
        controller
            .args(["--metrics-addr", &loopback()?, "--health-addr", &loopback()?])
            .env("RUNTIME_NAMESPACE", "flux-system");
        if name == "source-controller" {
            let (address, storage) = (loopback()?, stage.folder.path().join("storage"));
            std::fs::create_dir(&storage)?;
            controller
                .args(["--storage-addr", &address, "--storage-adv-addr", &address, "--storage-path"])
                .arg(storage);
        } else {
            controller.arg("--requeue-dependency=1s");
        }
        stage.spawn(name, &mut controller)?;
    }
    Ok(())
}

impl Trial<'_> {
    async fn run(&self) -> Result<()> {
        step("release.yaml builds the chart, and again for a commit that keeps its version", self.release()).await?;
        step("the examples are Ready only once GitLab has their hooks", self.examples()).await?;
        step("a prune deletes the hooks", self.prune()).await?;
        step("a rotation is waited for: a wrong token fails, and its cure passes", self.rotation()).await?;
        let lone = self.stage.shipped("flux/webhooks/ci.yaml")?;
        for (what, typo) in
            [("a project", lone.replace(SHOP, "acme/shpo")), ("a Secret", lone.replace("{name: ci,", "{name: ic,"))]
        {
            step(&format!("a typo in {what} fails early"), self.fails_with(&typo)).await?;
            step("its correction passes", self.passes_with(&lone)).await?;
        }
        step("a rename ends with the one hook that there was", self.rename(&lone)).await?;
        step("push-to-flux.yaml gives a GitRepository its hook, at the Receiver's path", self.push_to_flux()).await?;
        step("the dashboard and the alerts pass through postBuild", self.post_build()).await
    }

    /// Commits, and waits for Flux's verdict on that commit. Gives its Ready condition.
    async fn commit_and_wait(&self, kustomization: &str) -> Result<Value> {
        let revision = self.fleet.commit()?;
        self.hurry("flux-system", &revision).await?;
        self.wait_for_revision(kustomization, &revision).await
    }

    async fn hurry(&self, repository: &str, revision: &str) -> Result<()> {
        let request = json!({"metadata": {"annotations": {"reconcile.fluxcd.io/requestedAt": revision}}});
        self.stage.kube.patch("GitRepository", repository, request).await
    }

    async fn wait_for_revision(&self, kustomization: &str, revision: &str) -> Result<Value> {
        let is_judged = |object: &Value| {
            let ready = condition(object, "Ready");
            let is_attempted = object["status"]["lastAttemptedRevision"].to_string().contains(revision);
            is_attempted && ready["status"] != "Unknown" && ready["reason"] != "DependencyNotReady"
        };
        Ok(condition(&self.stage.wait_for_object(KUSTOMIZATION, kustomization, is_judged).await?, "Ready").clone())
    }

    async fn passes(&self, kustomization: &str) -> Result<()> {
        let ready = self.commit_and_wait(kustomization).await?;
        ensure!(ready["status"] == "True", "{ready}");
        Ok(())
    }

    async fn fails_early(&self) -> Result<()> {
        let ready = self.commit_and_wait("webhooks").await?;
        ensure!(
            ready["reason"] == "HealthCheckFailed" && ready["message"].to_string().contains("failed early"),
            "{ready}"
        );
        Ok(())
    }

    async fn passes_with(&self, manifest: &str) -> Result<()> {
        self.fleet.write("webhooks/ci.yaml", manifest)?;
        self.passes("webhooks").await
    }

    async fn fails_with(&self, manifest: &str) -> Result<()> {
        self.fleet.write("webhooks/ci.yaml", manifest)?;
        self.fails_early().await
    }

    async fn add_kustomization(&self, name: &str, more: Value) -> Result<()> {
        let source = json!({"kind": "GitRepository", "name": "flux-system"});
        let mut spec = json!({"sourceRef": source, "path": name, "interval": "1h", "prune": true, "wait": true});
        testbed::merge_patch(&mut spec, &more);
        self.stage.kube.apply(&resource(KUSTOMIZATION, name, spec)).await
    }

    async fn release(&self) -> Result<()> {
        let Self { stage, fleet, glhook } = self;
        let copy = format!("{}/platform/glhook.git", stage.gitlab.url());
        fleet.write("glhook/release.yaml", stage.shipped("flux/release.yaml")?.replace(&copy, &glhook.url))?;
        let revision = fleet.commit()?;
        let source = json!({"url": fleet.url, "ref": {"branch": "main"}, "interval": "1h"});
        stage.kube.apply(&resource("GitRepository", "flux-system", source)).await?;
        self.add_kustomization("glhook", json!({})).await?;
        self.wait_for_revision("glhook", &revision).await?;

        let release = stage.kube.get("HelmRelease", "glhook").await?.context("no HelmRelease")?;
        let mut chart = release["spec"]["chart"]["spec"].clone();
        chart["interval"] = "1h".into();
        stage.kube.apply(&resource("HelmChart", "glhook", chart)).await?;
        let built =
            stage.wait_for_object("HelmChart", "glhook", |chart| condition(chart, "Ready")["status"] == "True").await?;
        glhook.write("deploy/helm/glhook/templates/NOTES.txt", "Changed")?;
        self.hurry("glhook", &glhook.commit()?).await?;
        let digest = |chart: &Value| chart["status"]["artifact"]["digest"].clone();
        stage.wait_for_object("HelmChart", "glhook", |chart| digest(chart) != digest(&built)).await.map(drop)
    }

    async fn examples(&self) -> Result<()> {
        let Self { stage, fleet, .. } = self;
        for example in std::fs::read_dir(testbed::in_repo("deploy/examples"))? {
            let name = example?.file_name().display().to_string();
            fleet.write(&format!("webhooks/{name}"), stage.shipped(&format!("examples/{name}"))?)?;
        }
        stage.gitlab.fail(&["/hooks"], Fault::Reply(Reply::text(502, "Bad Gateway")));
        let revision = fleet.commit()?;
        self.hurry("flux-system", &revision).await?;
        stage.kubectl(&["apply", "-f-"], &stage.shipped("flux/webhooks.yaml")?)?;
        stage.wait_for_object("ProjectWebhook", "ci", |object| has_reason(object, "GitLabUnavailable").is_ok()).await?;
        stage
            .wait_for_object(KUSTOMIZATION, "webhooks", |object| condition(object, "Healthy")["status"] == "Unknown")
            .await?;
        stage.gitlab.heal();
        let ready = self.wait_for_revision("webhooks", &revision).await?;
        let hooks = stage.gitlab.state().hook_count();
        ensure!(ready["status"] == "True" && hooks == 3, "{hooks} hooks, and {ready}");
        Ok(())
    }

    async fn prune(&self) -> Result<()> {
        for example in ["project-webhook", "project-webhook-set", "group-webhook"] {
            self.fleet.remove(&format!("webhooks/{example}.yaml"))?;
        }
        self.passes("webhooks").await?;
        for path in [SHOP, CART, "acme"] {
            self.stage.wait_for_hooks(path, <[_]>::is_empty).await?;
        }
        self.stage.kubectl(&["wait", "-n", "flux-system", "--for=delete", "projectwebhook/ci"], "").map(drop)
    }

    async fn rotation(&self) -> Result<()> {
        let Self { stage, fleet, .. } = self;
        for file in ["kustomize/kustomization.yaml", "kustomize/name-references.yaml"] {
            fleet.write(file, stage.shipped(file)?)?;
        }
        for file in ["ci.yaml", "ci.env"] {
            fleet.write(&format!("webhooks/{file}"), stage.shipped(&format!("flux/webhooks/{file}"))?)?;
        }
        let kustomization =
            stage.shipped("flux/webhooks/kustomization.yaml")?.replace("../../kustomize", "../kustomize");
        fleet.write(
            "webhooks/kustomization.yaml",
            kustomization.replace("resources:", "resources:\n  - connection.yaml"),
        )?;
        stage.receiver.answer_with(|request| {
            Reply::text(if request.header("X-Gitlab-Token") == Some("wrong") { 401 } else { 200 }, "")
        });
        self.passes("webhooks").await?;

        fleet.write("webhooks/ci.env", "token=wrong")?;
        self.fails_early().await?;
        fleet.write("webhooks/ci.env", "token=right")?;
        self.passes("webhooks").await?;
        let tokens = Vec::from_iter(stage.gitlab.hooks(SHOP).into_iter().flat_map(|hook| hook.token));
        ensure!(tokens == ["right"], "the tokens are {tokens:?}");
        Ok(())
    }

    async fn rename(&self, lone: &str) -> Result<()> {
        let lone = lone.replace("  delivery:", "  deletionPolicy: Orphan\n  onConflict: Adopt\n  # delivery:");
        self.passes_with(&lone).await?;
        let id = self.stage.gitlab.hooks(SHOP).first().context("no hook")?.id;
        self.passes_with(&lone.replace("\n  name: ci\n", "\n  name: builds\n")).await?;
        self.stage
            .wait_for_hooks(SHOP, |hooks| matches!(hooks, [hook] if hook.id == id && hook.text("name") == "builds"))
            .await
            .map(drop)
    }

    async fn push_to_flux(&self) -> Result<()> {
        let Self { stage, .. } = self;
        stage.kube.apply(&secret("gitlab-receiver", json!({"token": "for-flux"}))).await?;
        stage.kubectl(&["apply", "-f-"], &stage.shipped("flux/push-to-flux.yaml")?)?;
        stage.kube.patch_status("Receiver", "gitlab", json!({"webhookPath": "/hook/derived"})).await?;
        let source = json!({"url": format!("{}/{CART}.git", stage.gitlab.url()), "interval": "1h"});
        stage.kube.apply(&resource("GitRepository", "cart", source)).await?;
        stage.wait_for_object("ProjectWebhookSet", "flux", |set| set["status"]["ready"] == 1).await?;
        let test = stage.receiver.received().pop().context("nothing was delivered")?;
        ensure!(test.target == "/hook/derived" && test.header("X-Gitlab-Token") == Some("for-flux"), "{test:?}");
        stage.kube.delete("GitRepository", "cart").await?;
        stage.wait_for_hooks(CART, <[_]>::is_empty).await.map(drop)
    }

    async fn post_build(&self) -> Result<()> {
        let Self { stage, fleet, .. } = self;
        let files = ["dashboard.json", "alerts.yaml"];
        for file in files {
            fleet.write(&format!("monitoring/{file}"), stage.shipped(&format!("monitoring/{file}"))?)?;
        }
        let generator = json!({"name": "monitoring", "files": files, "options": {"disableNameSuffixHash": true}});
        fleet.write(
            "monitoring/kustomization.yaml",
            json!({"namespace": "flux-system", "configMapGenerator": [generator]}),
        )?;
        self.add_kustomization("monitoring", json!({"postBuild": {"substitute": {"cluster": "prod"}}})).await?;
        self.passes("monitoring").await?;
        let applied = stage.kube.get("ConfigMap", "monitoring").await?.context("no ConfigMap")?;
        for file in files {
            ensure!(applied["data"][file] == stage.shipped(&format!("monitoring/{file}"))?, "{file} was changed");
        }
        Ok(())
    }
}
