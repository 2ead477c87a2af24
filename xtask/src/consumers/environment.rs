//! What each scenario runs on.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use testbed::cluster::Cluster;
use testbed::gitlab::{GitLab, Hook, TOKEN};
use testbed::kubernetes::Kubernetes;
use testbed::operator::{Operator, OperatorCommand};
use testbed::process::{Process, Scratch, free_port, run};
use testbed::receiver::Receiver;
use testbed::{in_repo, wait_for};

pub const SHOP: &str = "acme/shop";
/// Less than the timeout in `deploy/flux/webhooks.yaml`, so nothing passes by waiting that out.
pub const TIMEOUT: Duration = Duration::from_secs(180);
const LOG_LINES_SHOWN: usize = 15;

pub struct Environment {
    programs: Vec<(&'static str, Process)>,
    /// In the namespace of the scenario.
    pub kube: Kubernetes,
    pub gitlab: GitLab,
    pub receiver: Receiver,
    pub cluster: Cluster,
    pub folder: Scratch,
    glhook: PathBuf,
}

pub fn loopback() -> Result<String> {
    Ok(format!("127.0.0.1:{}", free_port()?))
}

/// Runs one check in view.
pub async fn step<T>(title: &str, check: impl Future<Output = Result<T>>) -> Result<T> {
    let began = Instant::now();
    let result = check.await.with_context(|| format!("failed: {title}"))?;
    println!("ok: {title} ({} s)", began.elapsed().as_secs());
    Ok(result)
}

impl Environment {
    pub async fn start(glhook: &Path, cluster: Cluster, namespace: &str) -> Result<Self> {
        let kube = Kubernetes::connect(&cluster.kubeconfig(), "default").await?.create_namespace(namespace).await?;
        let (gitlab, receiver, folder) = (GitLab::start().await?, Receiver::start().await?, Scratch::new()?);
        gitlab.state().add_project(SHOP);
        Ok(Self { programs: Vec::new(), kube, gitlab, receiver, cluster, folder, glhook: glhook.into() })
    }

    /// With no variable but its own and these, so that no proxy leads it off the machine.
    pub fn spawn(&mut self, name: &'static str, command: &mut Command) -> Result<()> {
        let own =
            Vec::from_iter(command.get_envs().filter_map(|(name, value)| Some((name.to_owned(), value?.to_owned()))));
        command.env_clear().env("PATH", std::env::var_os("PATH").unwrap_or_default());
        command
            .env("KUBECONFIG", self.cluster.kubeconfig())
            .envs(["HOME", "TMPDIR"].map(|name| (name, self.folder.path())));
        command.envs(own).current_dir(self.folder.path());
        self.programs.push((name, Process::spawn(command, self.folder.path().join(format!("{name}.log")))?));
        Ok(())
    }

    pub async fn start_operator(&self, flags: &[&str]) -> Result<Operator> {
        let account = self.cluster.kubeconfig_of("glhook-system", "glhook")?;
        // The steps that count a project's hooks would otherwise wait five minutes for each retired one.
        let common = ["--drain-period=2s", "--allow-gitlab-url", self.gitlab.url()];
        OperatorCommand::new(&self.glhook, account, &common).with_args(flags).start().await
    }

    /// A file below `deploy`, with the simulator and the receiver in place of the example hosts.
    pub fn shipped(&self, path: &str) -> Result<String> {
        let mut text = std::fs::read_to_string(in_repo("deploy").join(path))?;
        for receiver in ["ci", "argocd", "flux"] {
            text = text.replace(&format!("https://{receiver}.example.com"), self.receiver.url());
        }
        Ok(text.replace("https://gitlab.example.com", self.gitlab.url()).replace("glpat-replace-me", TOKEN))
    }

    pub fn kubectl(&self, args: &[&str], stdin: &str) -> Result<String> {
        run(self.cluster.kubectl()?.args(args), stdin)
    }

    /// `how` is `-f` or `-k`.
    pub fn install_crds(&self, how: &str, folder: &Path) -> Result<()> {
        run(self.cluster.kubectl()?.args(["apply", "--server-side", how]).arg(folder), "")?;
        self.cluster.wait_for_crds()
    }

    pub async fn wait_for_object(&self, kind: &str, name: &str, holds: impl Fn(&Value) -> bool) -> Result<Value> {
        wait_for(TIMEOUT, async || {
            let object = self.kube.get(kind, name).await?.with_context(|| format!("there is no {kind} {name}"))?;
            ensure!(holds(&object), "{kind} {name} has the status {}", object["status"]);
            Ok(object)
        })
        .await
    }

    pub async fn wait_for_hooks(&self, path: &str, holds: impl Fn(&[Hook]) -> bool) -> Result<Vec<Hook>> {
        wait_for(TIMEOUT, async || {
            let hooks = self.gitlab.hooks(path);
            ensure!(holds(&hooks), "{path} has the hooks {hooks:?}");
            Ok(hooks)
        })
        .await
    }

    /// Shows the end of each program's log if the scenario failed.
    pub fn finish(self, result: Result<()>) -> Result<()> {
        for (name, program) in self.programs.iter().filter(|_| result.is_err()) {
            let log = program.log();
            let lines = Vec::from_iter(log.lines());
            eprintln!("The log of {name} ends:\n{}\n", lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n"));
        }
        result
    }
}
