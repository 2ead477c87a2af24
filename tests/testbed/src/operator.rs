//! `glhook run` as a process.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::process::{Process, Scratch, free_port};

/// How to start an operator; it can be started again and again.
#[derive(Clone)]
pub struct OperatorCommand {
    pub binary: PathBuf,
    pub kubeconfig: PathBuf,
    pub args: Vec<String>,
    pub env: Vec<(String, String)>,
}

/// A running operator. Dropping it is a SIGKILL.
pub struct Operator {
    pub process: Process,
    pub address: String,
    _folder: Scratch,
}

impl OperatorCommand {
    pub fn new(binary: &Path, kubeconfig: PathBuf, args: &[&str]) -> Self {
        let operator_command = Self { binary: binary.into(), kubeconfig, args: vec!["run".into()], env: Vec::new() };
        operator_command.with_args(args)
    }

    pub fn with_args(mut self, args: &[&str]) -> Self {
        self.args.extend(args.iter().map(ToString::to_string));
        self
    }

    pub fn spawn(&self) -> Result<Operator> {
        let (folder, address) = (Scratch::new()?, format!("127.0.0.1:{}", free_port()?));
        let mut command = Command::new(&self.binary);
        command.args(&self.args).args(["--http-addr", &address]).current_dir(folder.path());
        command.env_clear().envs(self.env.clone()).env("KUBECONFIG", &self.kubeconfig);
        Ok(Operator { process: Process::spawn(&mut command, folder.path().join("log"))?, address, _folder: folder })
    }

    /// Returns once `/readyz` says so.
    pub async fn start(&self) -> Result<Operator> {
        let operator = self.spawn()?;
        let ready = crate::wait_for(Duration::from_secs(60), async || operator.get("/readyz").await).await;
        ready.with_context(|| format!("the operator did not become ready:\n{}", operator.process.log()))?;
        Ok(operator)
    }
}

impl Operator {
    pub async fn get(&self, path: &str) -> Result<String> {
        let response = crate::http_client().get(format!("http://{}{path}", self.address)).send().await?;
        ensure!(response.status().is_success(), "{path} gives {}", response.status());
        Ok(response.text().await?)
    }

    /// The sum of the samples of a metric that have every one of `labels`.
    pub async fn metric(&self, name: &str, labels: &[&str]) -> Result<f64> {
        let metrics = self.get("/metrics").await?;
        let samples = metrics.lines().filter(|line| line.split(['{', ' ']).next() == Some(name));
        let wanted = samples.filter(|line| labels.iter().all(|label| line.contains(label)));
        Ok(wanted.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok()).sum())
    }

    pub async fn is_leader(&self) -> Result<bool> {
        Ok(self.metric("leader_election_master_status", &[]).await? > 0.0)
    }
}
