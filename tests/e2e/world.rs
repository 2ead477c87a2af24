//! What each test gets: a namespace, a GitLab, a receiver and an operator of its own.

use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use serde_json::{Value, json};
use testbed::api_proxy::ApiProxy;
use testbed::audit::ApiCall;
use testbed::cluster::Cluster;
use testbed::gitlab::{Call, GitLab, Hook, TOKEN};
use testbed::kubernetes::{Kubernetes, resource, secret, secret_ref};
use testbed::operator::{Operator, OperatorCommand};
use testbed::receiver::Receiver;
use testbed::status::has_reason;
use testbed::tools::Tool;

pub const GLHOOK: &str = env!("CARGO_BIN_EXE_glhook");
pub const SHOP: &str = "acme/shop";
pub const WEBHOOK: &str = "ProjectWebhook";
pub const SYSTEM: &str = "SystemWebhook";
pub const SET: &str = "ProjectWebhookSet";
pub const CONNECTION: &str = "GitLabConnection";
pub const CLUSTER_CONNECTION: &str = "ClusterGitLabConnection";
/// Every secret value has this in it.
const SECRET: &str = "s3cr3t";
const TIMEOUT: Duration = Duration::from_secs(180);

pub static SHARED_CLUSTER: LazyLock<Arc<Cluster>> = LazyLock::new(own_cluster);

/// For a test that makes cluster-scoped objects, which every other test's operator would see.
pub fn own_cluster() -> Arc<Cluster> {
    // Built now, and not in the middle of other tests, whose leases and timeouts a build would starve.
    for tool in Tool::ALL {
        tool.path().unwrap();
    }
    Arc::new(Cluster::with_glhook().unwrap())
}

/// Polls until `probe` succeeds. The pauses grow, because most probes are requests to the API server that all tests
/// share, and steady polling would slow it down further just when it is slow.
pub async fn wait_until<T>(mut probe: impl AsyncFnMut() -> anyhow::Result<T>) -> T {
    let began = Instant::now();
    loop {
        let error = match probe().await {
            Ok(value) => return value,
            Err(error) => error,
        };
        let waited = began.elapsed();
        assert!(waited < TIMEOUT, "still so after {TIMEOUT:?}: {error:#}");
        let pause = (waited / 4).clamp(Duration::from_millis(25), Duration::from_millis(400));
        tokio::time::sleep(pause).await;
    }
}

pub fn signing_token(letter: &str) -> String {
    format!("whsec_{SECRET}{}A=", letter.repeat(36))
}

/// Merges `more` into `spec`, one level deep.
pub fn with(mut spec: Value, more: Value) -> Value {
    spec.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    spec
}

pub fn methods(calls: &[Call]) -> Vec<&str> {
    calls.iter().map(|call| &*call.request.method).collect()
}

pub fn message(object: &Value) -> &str {
    object["status"]["conditions"][0]["message"].as_str().unwrap()
}

fn assert_no_secret(text: &str) {
    assert!(!text.contains(SECRET) && !text.contains("glpat-"), "a secret shows in:\n{text}");
}

pub struct World {
    pub operator: Option<Operator>,
    pub operator_command: OperatorCommand,
    pub kube: Kubernetes,
    pub gitlab: GitLab,
    pub receiver: Receiver,
    pub cluster: Arc<Cluster>,
}

impl World {
    pub async fn new() -> Self {
        Self::with_flags(&[]).await
    }

    pub async fn with_flags(flags: &[&str]) -> Self {
        let mut world = Self::stopped().await;
        world.add_flags(flags);
        world.start().await;
        world
    }

    pub async fn stopped() -> Self {
        Self::on(SHARED_CLUSTER.clone(), GitLab::start().await.unwrap()).await
    }

    /// With the connection `default` and the Secret `ci`, and the operator not yet started.
    pub async fn on(cluster: Arc<Cluster>, gitlab: GitLab) -> Self {
        static WORLDS: AtomicU32 = AtomicU32::new(0);
        Self::named(&format!("test-{}", WORLDS.fetch_add(1, Ordering::Relaxed)), cluster, gitlab).await
    }

    /// With the operator not yet started.
    pub async fn behind_proxy(flags: &[&str]) -> (Self, ApiProxy) {
        let mut world = Self::stopped().await;
        let proxy = ApiProxy::start(&world.operator_command.kubeconfig).await.unwrap();
        world.operator_command =
            OperatorCommand { kubeconfig: proxy.kubeconfig.clone(), ..world.operator_command.clone() }.with_args(flags);
        (world, proxy)
    }

    pub async fn named(namespace: &str, cluster: Arc<Cluster>, gitlab: GitLab) -> Self {
        let admin = Kubernetes::connect(&cluster.kubeconfig(), "default").await.unwrap();
        let kube = admin.create_namespace(namespace).await.unwrap();
        gitlab.state().add_project(SHOP);
        kube.add_connection("default", gitlab.url(), TOKEN, 1000).await.unwrap();
        let values = json!({"token": "s3cr3t-token\n", "bearer": "s3cr3t-bearer", "path": "s3cr3t-path", "signing": signing_token("A")});
        kube.apply(&secret("ci", values)).await.unwrap();

        let account = cluster.operator_kubeconfig().unwrap();
        let mut operator_command = OperatorCommand::new(
            Path::new(GLHOOK),
            account,
            &["--namespace", namespace, "--allow-gitlab-url", gitlab.url()],
        );
        operator_command.env.push(("RUST_LOG".into(), "trace".into()));
        // A test that is about retired hooks overrides this with the flag.
        operator_command.env.push(("GLHOOK_DRAIN_PERIOD".into(), "0s".into()));
        Self { operator: None, operator_command, kube, gitlab, receiver: Receiver::start().await.unwrap(), cluster }
    }

    /// The flags apply from the operator's next start.
    pub fn add_flags(&mut self, flags: &[&str]) {
        self.operator_command.args.extend(flags.iter().map(ToString::to_string));
    }

    pub async fn start(&mut self) {
        self.kill();
        self.operator = Some(self.operator_command.start().await.unwrap());
    }

    /// SIGKILL. Every test's log is searched for secrets here, at the trace level.
    pub fn kill(&mut self) {
        let log = self.operator.take().map(|operator| operator.process.log()).unwrap_or_default();
        if std::thread::panicking() {
            let lines: Vec<_> = log.lines().collect();
            eprintln!("The operator's log ends:\n{}", lines[lines.len().saturating_sub(40)..].join("\n"));
        } else {
            assert_no_secret(&log);
            let is_denial = |line: &str| line.contains("forbidden: User") && !line.contains("are not served");
            assert_eq!(log.lines().find(|line| line.contains("panicked") || is_denial(line)), None);
        }
    }

    pub fn operator(&self) -> &Operator {
        self.operator.as_ref().unwrap()
    }

    /// With an interval too long for a routine check to come into a test.
    pub fn spec(&self) -> Value {
        json!({"project": SHOP, "url": format!("{}/hook", self.receiver.url()), "interval": "1000h"})
    }

    /// With a token, two headers and a variable.
    pub fn full_spec(&self) -> Value {
        let more = json!({
            "url": format!("{}/hook/{{path}}", self.receiver.url()),
            "token": secret_ref("ci", "token"),
            "customHeaders": [
                {"name": "X-Team", "value": "shop"},
                {"name": "Authorization", "prefix": "Bearer ", "valueFrom": secret_ref("ci", "bearer")},
            ],
            "urlVariables": [{"name": "path", "valueFrom": secret_ref("ci", "path")}],
        });
        with(self.spec(), more)
    }

    pub async fn apply(&self, name: &str, spec: Value) {
        self.kube.apply(&resource(WEBHOOK, name, spec)).await.unwrap();
    }

    /// A Set over acme, which lists too seldom for that to come into a test.
    pub async fn apply_set(&self, name: &str, template: Value) {
        let template = with(json!({"url": "https://ci.test/$(project.path)", "interval": "1000h"}), template);
        let spec = json!({"projects": {"group": "acme"}, "interval": "1000h", "template": {"spec": template}});
        self.kube.apply(&resource(SET, name, spec)).await.unwrap();
    }

    pub fn child_of(&self, set: &str, project: &str) -> String {
        format!("{set}-{}", self.gitlab.state().project(project).id)
    }

    /// In the world's namespace.
    pub fn kubectl(&self, args: &[&str]) -> String {
        testbed::process::run(self.cluster.kubectl().unwrap().args(args).args(["-n", &self.kube.namespace]), "")
            .unwrap()
    }

    pub async fn edit(&self, name: &str, spec: Value) {
        self.kube.patch(WEBHOOK, name, json!({"spec": spec})).await.unwrap();
    }

    /// Edits, waits for Ready, and gives the calls that it took.
    pub async fn edit_and_wait(&self, name: &str, spec: Value) -> Vec<Call> {
        self.gitlab.take_calls();
        self.edit(name, spec).await;
        self.wait_for_ready(name).await;
        self.gitlab.take_calls()
    }

    pub async fn set_secret(&self, name: &str, key: &str, value: &str) {
        self.kube.patch("Secret", name, json!({"stringData": {key: value}})).await.unwrap();
    }

    /// Changes a Secret, waits until the status of `ci` shows it applied, and gives the calls that it took.
    pub async fn rotate_and_wait(&self, name: &str, key: &str, value: &str) -> Vec<Call> {
        let before = self.wait_for_ready("ci").await["status"]["fingerprint"].take();
        self.gitlab.take_calls();
        self.set_secret(name, key, value).await;
        self.wait_for_object(WEBHOOK, "ci", |object| object["status"]["fingerprint"] != before).await;
        self.gitlab.take_calls()
    }

    pub async fn object(&self, kind: &str, name: &str) -> Value {
        self.kube.get(kind, name).await.unwrap().unwrap()
    }

    pub async fn wait_for_object(&self, kind: &str, name: &str, holds: impl Fn(&Value) -> bool) -> Value {
        wait_until(async || {
            let object = self.kube.get(kind, name).await?.context("it does not exist")?;
            ensure!(holds(&object), "not yet: {object}");
            Ok(object)
        })
        .await
    }

    /// Waits for a current status with this reason, and has kstatus and Argo CD judge it.
    pub async fn wait_for_reason(&self, kind: &str, name: &str, reason: &str) -> Value {
        let object = wait_until(async || {
            let object = self.kube.get(kind, name).await?.context("it does not exist")?;
            has_reason(&object, reason).map(|()| object)
        });
        let object = object.await;
        crate::judge::assert_verdicts(&object, reason);
        assert_no_secret(&object.to_string());
        object
    }

    pub async fn wait_for_webhook_reason(&self, name: &str, reason: &str) -> Value {
        self.wait_for_reason(WEBHOOK, name, reason).await
    }

    pub async fn wait_for_ready(&self, name: &str) -> Value {
        self.wait_for_webhook_reason(name, "Synced").await
    }

    pub async fn wait_for_deletion(&self, kind: &str, name: &str) {
        wait_until(async || {
            self.kube.get(kind, name).await?.map_or(Ok(()), |object| anyhow::bail!("still there: {object}"))
        })
        .await;
    }

    pub async fn delete_and_wait(&self, name: &str) {
        self.kube.delete(WEBHOOK, name).await.unwrap();
        self.wait_for_deletion(WEBHOOK, name).await;
    }

    /// Waits for an Event, and searches all of them for secrets.
    pub async fn wait_for_event(&self, reason: &str) -> Value {
        wait_until(async || {
            let events = self.kube.list("Event").await?;
            assert_no_secret(&json!(events).to_string());
            events.into_iter().find(|event| event["reason"] == reason).with_context(|| format!("no Event {reason}"))
        })
        .await
    }

    /// The one hook of the shop.
    pub fn hook(&self) -> Hook {
        let [hook] = self.gitlab.hooks(SHOP).try_into().unwrap();
        hook
    }

    /// Waits until the shop has one hook, of which this holds.
    pub async fn wait_for_hook(&self, holds: impl Fn(&Hook) -> bool) -> Hook {
        wait_until(async || match &self.gitlab.hooks(SHOP)[..] {
            [hook] if holds(hook) => Ok(hook.clone()),
            hooks => anyhow::bail!("the hooks are {hooks:?}"),
        })
        .await
    }

    /// A maintainer's call on the one hook of the shop.
    pub fn by_hand(&self, method: &str, rest: &str, body: Value) {
        let reply = self.gitlab.by_hand(method, SHOP, &format!("{}{rest}", self.hook().id), body);
        assert!(reply.status < 300, "{reply:?}");
    }

    /// Waits for so many more calls, and gives them.
    pub async fn wait_for_calls(&self, count: usize) -> Vec<Call> {
        self.gitlab.take_calls();
        wait_until(async || (self.gitlab.call_count() >= count).then_some(()).context("too few calls")).await;
        self.gitlab.take_calls()
    }

    /// Gives the calls made while an unrelated object, on a connection of its own, has three checks a second apart.
    pub async fn calls_during_three_checks(&self) -> Vec<Call> {
        self.gitlab.take_calls();
        let id = self.gitlab.state().add_project("clock/clock");
        self.kube.add_connection("clock", self.gitlab.url(), TOKEN, 1000).await.unwrap();
        self.apply(
            "clock",
            with(self.spec(), json!({"project": id, "interval": "1s", "connectionRef": {"name": "clock"}})),
        )
        .await;
        let is_tick = |call: &Call| call.request.target.contains(&format!("/projects/{id}/"));
        wait_until(async || {
            (self.gitlab.calls().iter().filter(|call| is_tick(call)).count() >= 5)
                .then_some(())
                .context("too few checks")
        })
        .await;
        self.delete_and_wait("clock").await;
        self.gitlab.take_calls().into_iter().filter(|call| !is_tick(call)).collect()
    }

    /// The operator's writes to Kubernetes in this namespace so far.
    pub fn api_writes(&self) -> Vec<ApiCall> {
        self.cluster
            .api_calls()
            .unwrap()
            .into_iter()
            .filter(|call| call.is_write() && call.namespace == self.kube.namespace)
            .collect()
    }
}

impl Drop for World {
    fn drop(&mut self) {
        self.kill();
    }
}
