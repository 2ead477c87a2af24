//! So many ProjectWebhooks on a control plane of their own, and what is measured on them.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use testbed::kubernetes::{Kubernetes, secret, secret_ref};
use testbed::operator::Operator;
use testbed::wait_for;

use super::environment::{
    self, CONCURRENCY, Environment, NEVER, TIMEOUT, WEBHOOK, name, reconcile_count, run_concurrently, wait_for_ready,
};
use super::table::LATENCY;

const EDITS: usize = 200;

pub struct Fleet {
    size: usize,
    env: Environment,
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
struct Counters {
    started: Instant,
    api_calls: usize,
}

fn webhook(number: usize) -> Value {
    let mut webhook = environment::webhook(number, number, NEVER);
    webhook["spec"]["customHeaders"] = json!([{"name": "Authorization", "valueFrom": secret_ref("ci", "bearer")}]);
    webhook
}

impl Fleet {
    pub async fn new(glhook: &Path, size: usize) -> Result<Self> {
        let env = Environment::new(glhook, size).await?;
        env.gitlab.state().settings.latency = LATENCY;
        run_concurrently(size, async |number| env.kube.apply(&webhook(number)).await).await?;
        Ok(Self { size, env })
    }

    pub async fn add_large_secrets(&self, count: usize) -> Result<()> {
        for number in 0..count {
            self.env.kube.apply(&secret(&format!("large-{number}"), json!({"data": "x".repeat(1 << 20)}))).await?;
        }
        Ok(())
    }

    fn counters(&self) -> Result<Counters> {
        self.env.gitlab.take_calls();
        Ok(Counters { api_calls: self.env.cluster.api_calls()?.len(), started: Instant::now() })
    }

    fn cost(&self, counters: Counters, hooks: f64) -> Result<Cost> {
        let (time, requests) = (counters.started.elapsed(), self.env.gitlab.take_calls().len());
        let calls = &self.env.cluster.api_calls()?[counters.api_calls..];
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
        let counters = self.counters()?;
        let operator = self.env.operator_command.spawn()?;
        // A scrape walks every object, so the cheaper count is watched first.
        wait_for(TIMEOUT, async || {
            self.env.gitlab.state().hook_count().checked_sub(self.size).context("hooks are missing")
        })
        .await?;
        wait_for_ready(&operator, self.size).await?;
        Ok((operator, self.cost(counters, self.size as f64)?))
    }

    /// The higher of this operator's and of a successor's, which lists the objects with their statuses.
    pub async fn peak_memory(&self, operator: Operator) -> Result<f64> {
        let first = operator.process.peak_memory()?;
        drop(operator);
        let successor = self.env.operator_command.start().await?;
        wait_for(TIMEOUT, async || {
            let busy = successor.process.cpu_time()?;
            tokio::time::sleep(Duration::from_secs(1)).await;
            ensure!(
                successor.process.cpu_time()? - busy < Duration::from_millis(200),
                "it is still at its first reconciles"
            );
            Ok(())
        })
        .await?;
        Ok(first.max(successor.process.peak_memory()?))
    }

    /// A list and a create for each hook.
    pub fn round_trips(&self) -> Duration {
        LATENCY * 2 * self.size as u32 / CONCURRENCY as u32
    }

    /// The operator's two writes to each object, made to as many new ones by a bare client with its permissions.
    pub async fn bare_writes(&self) -> Result<Duration> {
        let model = self.env.kube.get(WEBHOOK, &name(0)).await?.context("no object")?;
        let metadata = json!({"metadata": {"finalizers": model["metadata"]["finalizers"], "annotations": model["metadata"]["annotations"]}});
        let admin = self.env.kube.create_namespace("bare").await?;
        run_concurrently(self.size, async |number| admin.apply(&webhook(number)).await).await?;

        let (bare, started) =
            (Kubernetes::connect(&self.env.operator_command.kubeconfig, "bare").await?, Instant::now());
        run_concurrently(self.size, async |number| {
            bare.patch(WEBHOOK, &name(number), metadata.clone()).await?;
            bare.patch_status(WEBHOOK, &name(number), model["status"].clone()).await
        })
        .await?;
        Ok(started.elapsed())
    }

    async fn wait_for_reconciles(operator: &Operator, wanted: f64) -> Result<f64> {
        wait_for(TIMEOUT, async || {
            Some(reconcile_count(operator).await?).filter(|made| *made >= wanted).context("too few reconciles")
        })
        .await
    }

    pub async fn rotate(&self, operator: &Operator) -> Result<Cost> {
        let (before, counters) = (reconcile_count(operator).await?, self.counters()?);
        self.env.kube.patch("Secret", "ci", json!({"stringData": {"token": "second"}})).await?;
        Self::wait_for_reconciles(operator, before + self.size as f64).await?;
        ensure!(
            self.env.gitlab.state().all_hooks().all(|hook| hook.token.as_deref() == Some("second")),
            "a token is old"
        );
        self.cost(counters, self.size as f64)
    }

    async fn set_interval(&self, interval: &str) -> Result<()> {
        run_concurrently(self.size, async |number| {
            self.env.kube.patch(WEBHOOK, &name(number), json!({"spec": {"interval": interval}})).await
        })
        .await?;
        wait_for(TIMEOUT, async || {
            let objects = self.env.kube.list(WEBHOOK).await?;
            objects.iter().try_for_each(|object| testbed::status::has_reason(object, "Synced"))
        })
        .await
    }

    /// Over four checks of each hook, so that those which read the list are among them.
    pub async fn check(&self, operator: &Operator) -> Result<Cost> {
        self.set_interval("8s").await?;
        let counters = self.counters()?;
        self.env.gitlab.take_calls();
        let before = reconcile_count(operator).await?;
        let after = Self::wait_for_reconciles(operator, before + 4.0 * self.size as f64).await?;
        let cost = self.cost(counters, after - before)?;
        self.set_interval(NEVER).await?;
        Ok(cost)
    }

    pub async fn delete(&self) -> Result<Cost> {
        let counters = self.counters()?;
        run_concurrently(self.size, async |number| self.env.kube.delete(WEBHOOK, &name(number)).await).await?;
        wait_for(TIMEOUT, async || {
            self.env.kube.list(WEBHOOK).await?.is_empty().then_some(()).context("objects are left")
        })
        .await?;
        ensure!(self.env.gitlab.state().hook_count() == 0, "hooks are left");
        self.cost(counters, self.size as f64)
    }

    /// From sending each edit until GitLab has it, sorted.
    pub async fn edit_latencies(&self, operator: &Operator) -> Result<Vec<Duration>> {
        eprintln!("Making every check due, then editing {EDITS} objects one after another");
        let interval = Duration::from_secs(60);
        self.set_interval("60s").await?;
        self.env.set_rate(20).await?;
        // After an interval at this rate, all but the checks of that interval are overdue.
        let before = reconcile_count(operator).await?;
        Self::wait_for_reconciles(operator, before + 20.0 * interval.as_secs_f64()).await?;

        let (mut latencies, mut random) = (Vec::new(), fastrand::Rng::with_seed(1));
        for number in random.choose_multiple(0..self.size, EDITS) {
            self.env.gitlab.take_calls();
            let sent = Instant::now();
            self.env.kube.patch(WEBHOOK, &name(number), json!({"spec": {"name": "edited"}})).await?;
            let write = async || self.env.gitlab.calls().into_iter().find(|call| call.is_write()).context("no write");
            latencies.push(wait_for(TIMEOUT, write).await?.at - sent);
        }
        latencies.sort();
        Ok(latencies)
    }
}
