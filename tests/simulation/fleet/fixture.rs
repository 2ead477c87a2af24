//! Setting a fleet up, acting on it, and waiting on virtual time.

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
    /// The real time that the operator's own code has taken.
    pub busy: Rc<Cell<Duration>>,
}

/// With the namespaces `a` and `b`, each with the Secret `ci` and a connection at this rate. The token is the same.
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

/// The settings of a hook with a token, and `more`.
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

    /// `subject` is `namespace/name`.
    pub fn add_webhook(&self, subject: &str, project: &str, mut settings: Value) {
        self.add_project(project);
        settings["project"] = project.into();
        self.create(manifests::object("ProjectWebhook", subject, settings));
    }

    /// `a/h0` on `acme/p0`, and so on.
    pub fn add_webhooks(&self, count: usize, settings: &Value) {
        for number in 0..count {
            self.add_webhook(&format!("a/h{number}"), &format!("acme/p{number}"), settings.clone());
        }
    }

    /// `a/set`, over so many new projects.
    pub fn add_set(&self, count: usize, interval: &str, template: Value) {
        (0..count).for_each(|number| _ = self.add_project(&format!("many/p{number}")));
        let spec = json!({"projects": {"group": "many"}, "interval": interval, "template": {"spec": template}});
        self.create(manifests::object("ProjectWebhookSet", "a/set", spec));
    }

    pub fn patch(&self, id: &Id, patch: Value) {
        self.servers.api.lock().update(id, |object| manifests::merge(object, &patch)).unwrap();
    }

    /// Gives the hook the name `edited`.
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

    /// Starts the operator, after killing one that runs.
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
        self.operator.replace(Some(operator)).inspect(JoinHandle::abort);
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

    /// The webhooks that are not Ready at their generation.
    pub fn unready(&self) -> Vec<Object> {
        let is_ready = |one: &Object| {
            reason(one) == "Synced" && one["status"]["observedGeneration"] == one["metadata"]["generation"]
        };
        webhooks(&self.servers.api.lock()).into_iter().filter(|one| !is_ready(one)).collect()
    }

    /// What has been sent since the last call.
    pub fn take_traffic(&self) -> Traffic {
        std::mem::take(&mut *self.servers.traffic.lock())
    }

    /// The largest sample of a metric.
    pub async fn metric(&self, name: &str, label: &str) -> f64 {
        let body = self.telemetry.respond("/metrics").into_body().collect().await.unwrap().to_bytes();
        let samples = str::from_utf8(&body).unwrap().lines();
        let samples = samples.filter(|line| line.starts_with(&format!("{name}{{")) && line.contains(label));
        samples.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap()).reduce(f64::max).expect(name)
    }

    /// Gives the virtual time that it took.
    pub async fn until(&self, what: &str, step: Duration, holds: impl Fn() -> bool) -> Duration {
        let began = Instant::now();
        while !holds() {
            assert!(began.elapsed() < SETTLE_TIMEOUT, "never: {what}");
            sleep(step).await;
        }
        began.elapsed()
    }

    /// Until all is Ready and the Events are out. It starts the traffic afresh, and gives what it was.
    pub async fn settle(&self) -> Traffic {
        self.until("every webhook is Ready", SECOND, || self.unready().is_empty()).await;
        sleep(20 * SECOND).await;
        self.take_traffic()
    }
}
