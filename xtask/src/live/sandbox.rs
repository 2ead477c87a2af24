//! What one scenario has to itself: a subgroup, a namespace, an inbox, and its own glhook processes.

use std::cell::RefCell;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use testbed::kubernetes::Kubernetes;
use testbed::operator::{Operator, OperatorCommand};
use testbed::process::{Output, Scratch};
use testbed::status::has_reason;

use super::environment::Environment;
use super::gitlab::GitLab;
use super::project::{Group, Project};
use super::receiver::{Delivery, Inbox};
use super::webhook::{SECRET_PREFIX, Webhook};

/// This serves the scenarios that wait for each delivery, and so leave nothing in GitLab's queue.
const SHORT_DRAIN_PERIOD: Duration = Duration::from_secs(2);
/// GitLab's tokens are no shorter. One that is made up for the simulator could be a word that occurs by chance.
const MIN_TOKEN_LENGTH: usize = 20;

pub struct Sandbox<'a> {
    pub env: &'a Environment,
    pub gitlab: &'a GitLab,
    pub group: Group<'a>,
    pub kube: Kubernetes,
    pub inbox: Inbox,
    /// This holds what the scenario's commands and operators have printed, once they have ended.
    output: RefCell<String>,
}

/// Dropping this is a SIGKILL.
pub struct RunningOperator<'a> {
    operator: Operator,
    sandbox: &'a Sandbox<'a>,
}

impl<'a> Sandbox<'a> {
    pub async fn create(env: &'a Environment, parent: &Group<'_>, name: &str) -> Result<Self> {
        let group = Group::create(&env.gitlab, name, Some(parent)).await?;
        let kube = env.kube.create_namespace(name).await?;
        let inbox = env.receiver.add_inbox(name);
        let sandbox = Self { env, gitlab: &env.gitlab, group, kube, inbox, output: RefCell::default() };
        sandbox.set_requests_per_second(20).await?;
        Ok(sandbox)
    }

    pub async fn set_requests_per_second(&self, rate: u32) -> Result<()> {
        self.kube.add_connection("default", &self.gitlab.url, &self.gitlab.token, rate).await
    }

    pub fn webhook(&self, name: &str, project: &Project) -> Webhook {
        Webhook::new("ProjectWebhook", name, &self.inbox, json!({"project": project.path}))
    }

    pub async fn start_operator(&self) -> Result<RunningOperator<'_>> {
        self.start_operator_with(SHORT_DRAIN_PERIOD).await
    }

    pub async fn start_operator_with(&self, drain_period: Duration) -> Result<RunningOperator<'_>> {
        let flags = ["--namespace", &self.kube.namespace, "--allow-gitlab-url", &self.gitlab.url];
        let mut command = OperatorCommand::new(&self.env.glhook, self.env.cluster.operator_kubeconfig()?, &flags);
        command.env = self.variables(drain_period);
        Ok(RunningOperator { operator: command.start().await?, sandbox: self })
    }

    /// Runs a command of glhook, which must end with the exit code `expected`.
    pub async fn glhook(&self, args: &[&str], expected: i32) -> Result<Output> {
        let mut command = tokio::process::Command::new(&self.env.glhook);
        command.args(args).env_clear().envs(self.variables(self.env.drain_period));
        command.env("GITLAB_URL", &self.gitlab.url).env("GITLAB_TOKEN", &self.gitlab.token);
        let running = command.stdin(Stdio::null()).kill_on_drop(true).output();
        let ended = tokio::time::timeout(self.gitlab.timeout + self.env.drain_period, running).await;
        let ended = ended.with_context(|| format!("glhook {} does not end", args[0]))??;
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        let output = Output { code: ended.status.code(), stdout: text(&ended.stdout), stderr: text(&ended.stderr) };
        self.output.borrow_mut().extend([output.stdout.as_str(), &output.stderr]);
        ensure!(output.code == Some(expected), "glhook {} ended with {}, and not {expected}", args[0], ended.status);
        Ok(output)
    }

    /// Runs `plan`, `apply` or `delete` on manifests, which must succeed. `plan` does so only if it finds no change.
    pub async fn glhook_on(&self, manifests: &[Value], args: &[&str]) -> Result<Output> {
        let folder = Scratch::new()?;
        let list = json!({"apiVersion": "v1", "kind": "List", "items": manifests});
        let file = folder.write("manifests.json", list.to_string())?.display().to_string();
        self.glhook(&[args, &["--filename", &file, "--namespace", &self.kube.namespace]].concat(), 0).await
    }

    pub async fn apply(&self, webhook: &Webhook) -> Result<()> {
        for manifest in webhook.manifests() {
            self.kube.apply(&manifest).await?;
        }
        Ok(())
    }

    /// Applies a webhook in the cluster, waits until it is Ready, and returns the ID of its hook.
    pub async fn apply_and_wait(&self, webhook: &Webhook) -> Result<u64> {
        self.apply(webhook).await?;
        let object = self.wait_for_reason(webhook, "Synced").await?;
        object["status"]["hookId"].as_u64().context("the status names no hook")
    }

    pub async fn wait_for_reason(&self, webhook: &Webhook, reason: &str) -> Result<Value> {
        let probe = async || {
            let object = self.kube.get(webhook.kind, &webhook.name).await?.context("the object is gone")?;
            has_reason(&object, reason).map(|()| object)
        };
        self.gitlab.wait_for(probe).await
    }

    /// Deletes a webhook in the cluster, and waits until its finalizer has let it go.
    pub async fn delete_and_wait(&self, webhook: &Webhook) -> Result<()> {
        self.kube.delete(webhook.kind, &webhook.name).await?;
        let probe = async || {
            let object = self.kube.get(webhook.kind, &webhook.name).await?.unwrap_or_default();
            ensure!(object.is_null(), "the deleted object stays, with the status {}", object["status"]);
            Ok(())
        };
        self.gitlab.wait_for(probe).await
    }

    /// Pushes once, and succeeds if that push arrives with the webhook's hidden values.
    pub async fn expect_delivery(&self, project: &Project<'_>, webhook: &Webhook) -> Result<Delivery> {
        self.wait_for_delivery(&project.push().await?, webhook).await
    }

    pub async fn wait_for_delivery(&self, commit: &str, webhook: &Webhook) -> Result<Delivery> {
        let probe = async || {
            let found = self.inbox.deliveries_of(commit).into_iter().find(|delivery| webhook.is_source_of(delivery));
            found.with_context(|| format!("a push has not arrived through the hook of {}", webhook.name))
        };
        let delivery = self.gitlab.wait_for(probe).await?;
        webhook.check(&delivery)?;
        Ok(delivery)
    }

    pub fn output(&self) -> String {
        self.output.borrow().clone()
    }

    pub fn check_output_for_secrets(&self) -> Result<()> {
        let output = self.output.borrow();
        if let Some(line) = output.lines().find(|line| line.contains(SECRET_PREFIX)) {
            bail!("glhook printed a value from a Secret: {line}");
        }
        let token = &self.gitlab.token;
        ensure!(token.len() < MIN_TOKEN_LENGTH || !output.contains(token), "glhook printed the API token");
        Ok(())
    }

    /// Returns the whole environment of a glhook process, apart from its access to GitLab or Kubernetes.
    fn variables(&self, drain_period: Duration) -> Vec<(String, String)> {
        let mut variables = vec![
            ("GLHOOK_OWNER_ID".into(), self.env.name.clone()),
            ("GLHOOK_DRAIN_PERIOD".into(), format!("{}ms", drain_period.as_millis())),
        ];
        for name in ["SSL_CERT_FILE", "SSL_CERT_DIR"] {
            variables.extend(std::env::var(name).map(|value| (name.into(), value)));
        }
        variables
    }
}

impl RunningOperator<'_> {
    /// Counts the requests with this method that the operator has sent to GitLab.
    pub async fn requests(&self, method: &str) -> Result<f64> {
        self.operator.metric("glhook_gitlab_requests_total", &[&format!("method=\"{method}\"")]).await
    }

    /// Waits for enough routine checks of one webhook that one of them has listed the project's hooks.
    pub async fn wait_for_checks(&self) -> Result<()> {
        let labels = ["controller=\"projectwebhook\"", "result=\"success\""];
        let checks = async || self.operator.metric("controller_runtime_reconcile_total", &labels).await;
        let enough = checks().await? + 4.0;
        let probe = async || {
            ensure!(checks().await? >= enough, "the operator makes no routine checks");
            Ok(())
        };
        self.sandbox.gitlab.wait_for(probe).await
    }
}

impl Drop for RunningOperator<'_> {
    fn drop(&mut self) {
        self.sandbox.output.borrow_mut().push_str(&self.operator.process.log());
    }
}
