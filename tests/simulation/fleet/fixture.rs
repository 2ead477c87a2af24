//! `Fleet` is the test fixture that creates many objects, changes them, and waits on virtual time.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use http_body_util::BodyExt;
use serde_json::{Value, json};
use testbed::api_server::{Id, Object};
use testbed::gitlab::{Hook, Request, TOKEN};
use testbed::kubernetes::secret_ref;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};

use super::servers::{ADDRESS, InjectedFault, Servers, Traffic};
use crate::controller::{self, Telemetry};
use crate::simulation::reference_model::{CONNECTIONS, id_of, reason, webhooks};
use crate::simulation::workload::manifests;
use crate::simulation::{replicas, runner};

pub const SECOND: Duration = Duration::from_secs(1);
pub const NEVER: &str = "8760h";
const SETTLE_TIMEOUT: Duration = Duration::from_secs(3600);

pub struct Fleet {
    pub servers: Arc<Servers>,
    telemetry: Rc<Telemetry>,
    operator: RefCell<Option<JoinHandle<()>>>,
    /// `busy` is the wall-clock time that has been spent in the operator's own code.
    pub busy: Rc<Cell<Duration>>,
}

/// Runs a scenario with the namespaces `a` and `b`. Each has the Secret `ci` and a connection with this request rate,
/// and both connections use the same API token.
pub fn with_fleet(requests_per_second: u32, scenario: impl AsyncFnOnce(&Fleet)) {
    runner::on_virtual_time(1, async {
        let fleet =
            Fleet { servers: Servers::new(), telemetry: Rc::default(), operator: None.into(), busy: Rc::default() };
        for name in ["a", "b"] {
            fleet.create(json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name}}));
            fleet.create(manifests::secret(name, "gitlab", &[("token", TOKEN.into())]));
            fleet.create(manifests::secret(name, "ci", &[("token", "first".into())]));
            let spec = json!({"url": ADDRESS, "token": secret_ref("gitlab", "token"), "requestsPerSecond": requests_per_second});
            fleet.create(manifests::object("GitLabConnection", &format!("{name}/default"), spec));
        }
        scenario(&fleet).await;
    });
}

/// Returns the settings of a hook with a token, merged with `more`.
pub fn settings(interval: &str, more: Value) -> Value {
    let mut settings = json!({"url": "https://ci.test/", "interval": interval, "token": secret_ref("ci", "token")});
    manifests::merge(&mut settings, &more);
    settings
}

impl Fleet {
    pub fn create(&self, object: Value) {
        self.servers.api.lock().create(object).unwrap();
    }

    pub fn add_project(&self, path: &str) -> u64 {
        let mut gitlab = self.servers.gitlab.state();
        match gitlab.find("projects", path) {
            Some(_) => gitlab.project(path).id,
            None => gitlab.add_project(path),
        }
    }

    /// Creates a ProjectWebhook, and its project if that is missing. `subject` is its `namespace/name`.
    pub fn add_webhook(&self, subject: &str, project: &str, mut settings: Value) {
        self.add_project(project);
        settings["project"] = project.into();
        self.create(manifests::object("ProjectWebhook", subject, settings));
    }

    /// Creates `count` webhooks: `a/h0` on `acme/p0`, `a/h1` on `acme/p1`, and so on.
    pub fn add_webhooks(&self, count: usize, settings: &Value) {
        for number in 0..count {
            self.add_webhook(&format!("a/h{number}"), &format!("acme/p{number}"), settings.clone());
        }
    }

    /// Creates `count` projects, and the Set `a/set` that matches them.
    pub fn add_set(&self, count: usize, interval: &str, template: Value) {
        for number in 0..count {
            self.add_project(&format!("many/p{number}"));
        }
        let spec = json!({"projects": {"group": "many"}, "interval": interval, "template": {"spec": template}});
        self.create(manifests::object("ProjectWebhookSet", "a/set", spec));
    }

    pub fn patch(&self, id: &Id, patch: Value) {
        self.servers.api.lock().update(id, |object| manifests::merge(object, &patch)).unwrap();
    }

    /// Sets the webhook's `spec.name` to `edited`.
    pub fn edit(&self, subject: &str) {
        self.patch(&id_of(subject), json!({"spec": {"name": "edited"}}));
    }

    pub fn set_secret(&self, namespace: &str, name: &str, token: &str) {
        self.patch(
            &Id::new("secrets", namespace, name),
            manifests::secret(namespace, name, &[("token", token.into())]),
        );
    }

    pub fn inject_faults(&self, inject_faults: impl Fn(&Request) -> Option<InjectedFault> + Send + 'static) {
        *self.servers.injector.lock() = Some(Box::new(inject_faults));
    }

    pub fn clear_faults(&self) {
        *self.servers.injector.lock() = None;
    }

    /// Starts the operator, and kills the previous one if it is running.
    pub fn start(&self) {
        let (servers, telemetry, busy) = (self.servers.clone(), self.telemetry.clone(), self.busy.clone());
        let environment = replicas::operator_environment("operator", servers.kube_client(), servers);
        let operator = tokio::task::spawn_local(async move {
            let options = replicas::options(["glhook", "--owner-id=sim"].map(String::from).into());
            let mut operator =
                pin!(controller::operate(options, environment, &telemetry, std::future::pending().boxed().shared()));
            let timed = std::future::poll_fn(|context| {
                let began = std::time::Instant::now();
                let polled = operator.as_mut().poll(context);
                busy.set(busy.get() + began.elapsed());
                polled
            });
            timed.await.unwrap();
        });
        if let Some(previous) = self.operator.replace(Some(operator)) {
            previous.abort();
        }
    }

    pub fn get(&self, id: &Id) -> Object {
        self.servers.api.lock().get(id).unwrap()
    }

    pub fn connection(&self) -> Object {
        self.get(&Id::new(CONNECTIONS, "a", "default"))
    }

    pub fn hooks(&self, project: &str) -> Vec<Hook> {
        self.servers.gitlab.hooks(project)
    }

    pub fn is_edited(&self, project: &str) -> bool {
        self.hooks(project).iter().any(|hook| hook.text("name") == "edited")
    }

    /// Returns the webhooks that are not Ready at their current generation.
    pub fn unready(&self) -> Vec<Object> {
        let is_ready = |one: &Object| {
            reason(one) == "Synced" && one["status"]["observedGeneration"] == one["metadata"]["generation"]
        };
        webhooks(&self.servers.api.lock()).into_iter().filter(|one| !is_ready(one)).collect()
    }

    /// Returns what the operator has sent since the last call of this method.
    pub fn take_traffic(&self) -> Traffic {
        std::mem::take(&mut *self.servers.traffic.lock())
    }

    /// Returns the largest sample of a metric among the series whose line contains `label`.
    pub async fn metric(&self, name: &str, label: &str) -> f64 {
        let body = self.telemetry.respond("/metrics").into_body().collect().await.unwrap().to_bytes();
        let samples = str::from_utf8(&body).unwrap().lines();
        let samples = samples.filter(|line| line.starts_with(&format!("{name}{{")) && line.contains(label));
        samples.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap()).reduce(f64::max).expect(name)
    }

    /// Polls `holds` every `step` until it is true, and returns the virtual time that this took.
    pub async fn until(&self, what: &str, step: Duration, holds: impl Fn() -> bool) -> Duration {
        let began = Instant::now();
        while !holds() {
            assert!(began.elapsed() < SETTLE_TIMEOUT, "never: {what}");
            sleep(step).await;
        }
        began.elapsed()
    }

    /// Waits until every webhook is Ready and the Events have been sent, and then takes the traffic so far.
    pub async fn settle(&self) -> Traffic {
        self.until("every webhook is Ready", SECOND, || self.unready().is_empty()).await;
        sleep(20 * SECOND).await;
        self.take_traffic()
    }
}
