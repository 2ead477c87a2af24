//! So many ProjectWebhooks on a control plane of their own, and what is measured on them.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt};
use serde_json::{Value, json};
use testbed::cluster::Cluster;
use testbed::gitlab::{GitLab, TOKEN};
use testbed::kubernetes::{Kubernetes, resource, secret, secret_ref};
use testbed::operator::{Launch, Operator};
use testbed::wait_for;

use super::table::LATENCY;

const WEBHOOK: &str = "ProjectWebhook";
/// The default of `glhook run --concurrency`.
const CONCURRENCY: usize = 16;
const PATIENCE: Duration = Duration::from_secs(1200);
/// So long that no routine check falls into a measurement.
const NEVER: &str = "8760h";
const EDITS: usize = 200;

pub struct Fleet {
    size: usize,
    launch: Launch,
    kube: Kubernetes,
    gitlab: GitLab,
    cluster: Cluster,
}

pub struct Cost {
    pub time: Duration,
    /// To GitLab, for each hook.
    pub requests: f64,
    /// To Kubernetes, Events aside, for each hook.
    pub writes: f64,
    /// From Kubernetes, in all, watches aside.
    pub reads: usize,
}

/// Where the counts stood.
struct Meter {
    started: Instant,
    api_calls: usize,
}

fn name(number: usize) -> String {
    format!("hook-{number}")
}

fn webhook(number: usize) -> Value {
    let spec = json!({
        "project": format!("acme/p{number}"),
        "url": "https://ci.test/hook",
        "interval": NEVER,
        "token": secret_ref("ci", "token"),
        "customHeaders": [{"name": "Authorization", "valueFrom": secret_ref("ci", "bearer")}],
    });
    resource(WEBHOOK, &name(number), spec)
}

impl Fleet {
    pub async fn new(glhook: &Path, size: usize) -> Result<Self> {
        eprintln!("Starting a control plane with {size} objects");
        let (cluster, gitlab) = (Cluster::with_glhook()?, GitLab::start().await?);
        gitlab.state().settings.latency = LATENCY;
        (0..size).for_each(|number| _ = gitlab.state().add_project(&format!("acme/p{number}")));
        let kube = Kubernetes::connect(&cluster.kubeconfig(), "default").await?;
        kube.add_connection("default", gitlab.url(), TOKEN, 1_000_000).await?;
        kube.apply(&secret("ci", json!({"token": "first", "bearer": "bearer"}))).await?;
        let launch = Launch::new(
            glhook,
            cluster.kubeconfig_of("glhook-system", "glhook")?,
            &["--allow-gitlab-url", gitlab.url()],
        );
        let fleet = Self { size, launch, kube, gitlab, cluster };
        fleet.each(async |number| fleet.kube.apply(&webhook(number)).await).await?;
        Ok(fleet)
    }

    async fn each(&self, work: impl AsyncFn(usize) -> Result<()>) -> Result<()> {
        futures::stream::iter(0..self.size).map(|number| work(number)).buffer_unordered(CONCURRENCY).try_collect().await
    }

    pub async fn add_large_secrets(&self, count: usize) -> Result<()> {
        for number in 0..count {
            self.kube.apply(&secret(&format!("large-{number}"), json!({"data": "x".repeat(1 << 20)}))).await?;
        }
        Ok(())
    }

    fn meter(&self) -> Result<Meter> {
        self.gitlab.take_calls();
        Ok(Meter { api_calls: self.cluster.api_calls()?.len(), started: Instant::now() })
    }

    fn cost(&self, meter: Meter, hooks: f64) -> Result<Cost> {
        let (time, requests) = (meter.started.elapsed(), self.gitlab.take_calls().len());
        let calls = &self.cluster.api_calls()?[meter.api_calls..];
        Ok(Cost {
            time,
            requests: requests as f64 / hooks,
            writes: calls.iter().filter(|call| call.is_write() && call.resource == "projectwebhooks").count() as f64
                / hooks,
            reads: calls.iter().filter(|call| !call.is_write() && call.verb != "watch").count(),
        })
    }

    /// From starting the process until every object is Ready.
    pub async fn cold_start(&self) -> Result<(Operator, Cost)> {
        let meter = self.meter()?;
        let operator = self.launch.spawn()?;
        // A scrape walks every object, so the cheaper count is watched first.
        wait_for(PATIENCE, async || {
            self.gitlab.state().hook_count().checked_sub(self.size).context("hooks are missing")
        })
        .await?;
        wait_for(PATIENCE, async || {
            let ready = operator.metric("glhook_objects", &["\"ProjectWebhook\"", "\"Synced\""]).await?;
            ensure!(ready == self.size as f64, "{ready} are Ready");
            Ok(())
        })
        .await?;
        Ok((operator, self.cost(meter, self.size as f64)?))
    }

    /// The higher of this operator's and of a successor's, which lists the objects with their statuses.
    pub async fn peak_memory(&self, operator: Operator) -> Result<f64> {
        let first = operator.process.peak_memory()?;
        drop(operator);
        let successor = self.launch.start().await?;
        self.kube.patch(WEBHOOK, &name(0), json!({"spec": {"name": "after the restart"}})).await?;
        // The edit queues behind the first pass over every object.
        let is_applied = || self.gitlab.hooks("acme/p0").iter().any(|hook| hook.text("name") == "after the restart");
        wait_for(PATIENCE, async || is_applied().then_some(()).context("the edit is not applied")).await?;
        Ok(first.max(successor.process.peak_memory()?))
    }

    /// A list and a create for each hook.
    pub fn round_trips(&self) -> Duration {
        LATENCY * 2 * self.size as u32 / CONCURRENCY as u32
    }

    /// The operator's two writes to each object, made to as many new ones by a bare client with its permissions.
    pub async fn bare_writes(&self) -> Result<Duration> {
        let model = self.kube.get(WEBHOOK, &name(0)).await?.context("no object")?;
        let metadata = json!({"metadata": {"finalizers": model["metadata"]["finalizers"], "annotations": model["metadata"]["annotations"]}});
        let admin = self.kube.create_namespace("bare").await?;
        self.each(async |number| admin.apply(&webhook(number)).await).await?;

        let (bare, started) = (Kubernetes::connect(&self.launch.kubeconfig, "bare").await?, Instant::now());
        self.each(async |number| {
            bare.patch(WEBHOOK, &name(number), metadata.clone()).await?;
            bare.patch_status(WEBHOOK, &name(number), model["status"].clone()).await
        })
        .await?;
        Ok(started.elapsed())
    }

    async fn passes(operator: &Operator) -> Result<f64> {
        operator.metric("controller_runtime_reconcile_total", &["\"projectwebhook\""]).await
    }

    async fn until_passes(operator: &Operator, passes: f64) -> Result<f64> {
        wait_for(PATIENCE, async || {
            Some(Self::passes(operator).await?).filter(|made| *made >= passes).context("too few passes")
        })
        .await
    }

    pub async fn rotate(&self, operator: &Operator) -> Result<Cost> {
        let (passes, meter) = (Self::passes(operator).await?, self.meter()?);
        self.kube.patch("Secret", "ci", json!({"stringData": {"token": "second"}})).await?;
        Self::until_passes(operator, passes + self.size as f64).await?;
        ensure!(self.gitlab.state().all_hooks().all(|hook| hook.token.as_deref() == Some("second")), "a token is old");
        self.cost(meter, self.size as f64)
    }

    async fn set_interval(&self, interval: &str) -> Result<()> {
        self.each(async |number| {
            self.kube.patch(WEBHOOK, &name(number), json!({"spec": {"interval": interval}})).await
        })
        .await?;
        wait_for(PATIENCE, async || {
            let objects = self.kube.list(WEBHOOK).await?;
            objects.iter().try_for_each(|object| testbed::status::has_reason(object, "Synced"))
        })
        .await
    }

    /// Over four checks of each hook, so that those which read the list are among them.
    pub async fn check(&self, operator: &Operator) -> Result<Cost> {
        self.set_interval("8s").await?;
        let meter = self.meter()?;
        self.gitlab.take_calls();
        let before = Self::passes(operator).await?;
        let after = Self::until_passes(operator, before + 4.0 * self.size as f64).await?;
        let cost = self.cost(meter, after - before)?;
        self.set_interval(NEVER).await?;
        Ok(cost)
    }

    pub async fn delete(&self) -> Result<Cost> {
        let meter = self.meter()?;
        self.each(async |number| self.kube.delete(WEBHOOK, &name(number)).await).await?;
        wait_for(PATIENCE, async || {
            self.kube.list(WEBHOOK).await?.is_empty().then_some(()).context("objects are left")
        })
        .await?;
        ensure!(self.gitlab.state().hook_count() == 0, "hooks are left");
        self.cost(meter, self.size as f64)
    }

    /// From sending each edit until GitLab has it, sorted.
    pub async fn edit_latencies(&self, operator: &Operator) -> Result<Vec<Duration>> {
        eprintln!("Making every check due, then editing {EDITS} objects one after another");
        let interval = Duration::from_secs(60);
        self.set_interval("60s").await?;
        self.kube.patch("GitLabConnection", "default", json!({"spec": {"requestsPerSecond": 20}})).await?;
        // After an interval at this rate, all but the checks of that interval are overdue.
        let before = Self::passes(operator).await?;
        Self::until_passes(operator, before + 20.0 * interval.as_secs_f64()).await?;

        let (mut latencies, mut random) = (Vec::new(), fastrand::Rng::with_seed(1));
        for number in random.choose_multiple(0..self.size, EDITS) {
            self.gitlab.take_calls();
            let sent = Instant::now();
            self.kube.patch(WEBHOOK, &name(number), json!({"spec": {"name": "edited"}})).await?;
            let write = async || self.gitlab.calls().into_iter().find(|call| call.is_write()).context("no write");
            latencies.push(wait_for(PATIENCE, write).await?.at - sent);
        }
        latencies.sort();
        Ok(latencies)
    }
}
