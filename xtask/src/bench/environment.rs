//! A control plane, a simulator and an operator's flags, for one measurement.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt};
use serde_json::{Value, json};
use testbed::cluster::Cluster;
use testbed::gitlab::{GitLab, TOKEN};
use testbed::kubernetes::{Kubernetes, resource, secret, secret_ref};
use testbed::operator::{Operator, OperatorCommand};
use testbed::wait_for;

pub const WEBHOOK: &str = "ProjectWebhook";
/// The default of `glhook run --concurrency`.
pub const CONCURRENCY: usize = 16;
pub const TIMEOUT: Duration = Duration::from_secs(1200);
/// So long that no routine check falls into a measurement.
pub const NEVER: &str = "8760h";

pub struct Environment {
    pub operator_command: OperatorCommand,
    pub kube: Kubernetes,
    pub gitlab: GitLab,
    pub cluster: Cluster,
}

pub fn name(number: usize) -> String {
    format!("hook-{number}")
}

/// With a token from the Secret `ci`.
pub fn webhook(number: usize, project: usize, interval: &str) -> Value {
    let spec = json!({
        "project": format!("acme/p{project}"),
        "url": "https://ci.test/hook",
        "interval": interval,
        "token": secret_ref("ci", "token"),
    });
    resource(WEBHOOK, &name(number), spec)
}

pub async fn run_concurrently(count: usize, work: impl AsyncFn(usize) -> Result<()>) -> Result<()> {
    futures::stream::iter(0..count).map(|number| work(number)).buffer_unordered(CONCURRENCY).try_collect().await
}

pub async fn wait_for_ready(operator: &Operator, webhooks: usize) -> Result<()> {
    wait_for(TIMEOUT, async || {
        let ready = operator.metric("glhook_objects", &["\"ProjectWebhook\"", "\"Synced\""]).await?;
        ensure!(ready == webhooks as f64, "{ready} are Ready");
        Ok(())
    })
    .await
}

pub async fn reconcile_count(operator: &Operator) -> Result<f64> {
    operator.metric("controller_runtime_reconcile_total", &["\"projectwebhook\""]).await
}

impl Environment {
    /// With the projects `acme/p0` and so on, and the request budget lifted.
    pub async fn new(glhook: &Path, projects: usize) -> Result<Self> {
        eprintln!("Starting a control plane, and a GitLab with {projects} projects");
        let (cluster, gitlab) = (Cluster::with_glhook()?, GitLab::start().await?);
        (0..projects).for_each(|number| _ = gitlab.state().add_project(&format!("acme/p{number}")));
        let kube = Kubernetes::connect(&cluster.kubeconfig(), "default").await?;
        kube.add_connection("default", gitlab.url(), TOKEN, 1_000_000).await?;
        kube.apply(&secret("ci", json!({"token": "first", "bearer": "bearer"}))).await?;
        let account = cluster.kubeconfig_of("glhook-system", "glhook")?;
        let operator_command = OperatorCommand::new(glhook, account, &["--allow-gitlab-url", gitlab.url()]);
        Ok(Self { operator_command, kube, gitlab, cluster })
    }

    /// Applies so many webhooks, and gives an operator that has made them Ready.
    pub async fn populate(&self, count: usize, webhook: impl Fn(usize) -> Value) -> Result<Operator> {
        run_concurrently(count, async |number| self.kube.apply(&webhook(number)).await).await?;
        let operator = self.operator_command.spawn()?;
        wait_for_ready(&operator, count).await?;
        Ok(operator)
    }

    pub async fn set_rate(&self, requests_per_second: u32) -> Result<()> {
        let patch = json!({"spec": {"requestsPerSecond": requests_per_second}});
        self.kube.patch("GitLabConnection", "default", patch).await
    }

    /// By the operator so far, Events included. A leader renews its Lease whatever else happens.
    pub fn writes(&self) -> Result<usize> {
        Ok(self.cluster.api_calls()?.iter().filter(|call| call.is_write() && call.resource != "leases").count())
    }

    /// Once the Events that are queued or gathered have been written.
    pub async fn wait_for_last_write(&self) -> Result<usize> {
        loop {
            let writes = self.writes()?;
            tokio::time::sleep(Duration::from_secs(7)).await;
            if self.writes()? == writes {
                return Ok(writes);
            }
        }
    }
}
