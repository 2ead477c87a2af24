//! The fleet tests use this API server and this GitLab. Both serve requests in tasks of their own, so that the
//! operator's time can be measured without theirs.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::channel::mpsc::{self, UnboundedSender};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use serde_json::Value;
use testbed::api_server::{ApiServer, Call, Watch};
use testbed::gitlab::{GitLab, Reply, Request};
use tokio::time::{Instant, sleep, timeout_at};

use crate::gitlab::transport::{self, Transport, TransportError};
use crate::simulation::network;
use crate::simulation::reference_model::WEBHOOKS;
use crate::simulation::test_env::ADDRESSES;

pub const ADDRESS: &str = ADDRESSES[0];
const LATENCY: Duration = Duration::from_millis(5);

/// An `InjectedFault` is what a request gets instead of GitLab's reply.
pub enum InjectedFault {
    Reply(Reply),
    NoReply,
}

type FaultInjector = Box<dyn Fn(&Request) -> Option<InjectedFault> + Send>;

/// `Traffic` records what the operator has sent to the two servers.
#[derive(Default)]
pub struct Traffic {
    /// Each request to GitLab is listed with its time, and with its method and target.
    pub requests: Vec<(Instant, String)>,
    /// This counter is the number of writes to the API server, including Events.
    pub writes: usize,
    pub events: Vec<Value>,
    /// The operator has started or renewed a watch of each of these resources.
    pub watched: BTreeSet<String>,
}

pub struct Servers {
    pub api: Mutex<ApiServer>,
    pub gitlab: GitLab,
    /// The receiver of every hook answers with this status.
    pub receiver_status: Arc<Mutex<u16>>,
    pub injector: Mutex<Option<FaultInjector>>,
    pub traffic: Mutex<Traffic>,
    /// While this field is `Some`, each patch of a webhook gets a 504 and is kept here, for the test to apply later.
    pub held_patches: Mutex<Option<Vec<Call>>>,
}

impl Servers {
    pub fn new() -> Arc<Self> {
        let receiver_status = Arc::new(Mutex::new(200));
        let status = receiver_status.clone();
        let gitlab = GitLab::in_process(ADDRESS, move |_| *status.lock());
        Arc::new(Self {
            api: Mutex::default(),
            gitlab,
            receiver_status,
            injector: Mutex::default(),
            traffic: Mutex::default(),
            held_patches: Mutex::default(),
        })
    }

    pub fn kube_client(self: &Arc<Self>) -> kube::Client {
        let servers = self.clone();
        let service = tower::service_fn(move |request| {
            let served = tokio::spawn(servers.clone().serve_kubernetes(request));
            served.map(|response| Ok::<_, Infallible>(response.expect("the servers do not panic")))
        });
        kube::Client::new(service, "ops")
    }

    async fn serve_kubernetes(self: Arc<Self>, request: hyper::Request<kube::client::Body>) -> network::Response {
        let call = network::api_call(request).await;
        sleep(LATENCY).await;
        if let Some(watch) = call.watch() {
            self.traffic.lock().watched.insert(call.id.resource.clone());
            let (sender, lines) = mpsc::unbounded();
            tokio::spawn(self.stream_events(call, watch, sender));
            return network::response(&Reply::text(200, ""), lines);
        }
        let mut traffic = self.traffic.lock();
        traffic.writes += usize::from(call.is_write());
        if call.id.resource == "events" {
            traffic.events.push(call.request.json());
        }
        let reply = match self.held_patches.lock().as_mut() {
            Some(held) if call.request.method == "PATCH" && call.id.resource == WEBHOOKS => {
                held.push(call);
                ApiServer::refuse((504, "no answer in time".into()))
            }
            _ => self.api.lock().answer(&call),
        };
        network::response(&reply, futures::stream::iter([reply.body.clone()]))
    }

    async fn stream_events(self: Arc<Self>, call: Call, mut watch: Watch, lines: UnboundedSender<String>) {
        let ends = network::end_of_watch(&call);
        let changes = self.api.lock().subscribe(&call.id.resource);
        changes.notify_one();
        loop {
            let is_over = timeout_at(ends, changes.notified()).await.is_err();
            let events = watch.events(&self.api.lock()).expect("only what every watch has shown is compacted");
            if lines.unbounded_send(events).is_err() || is_over {
                let _ = lines.unbounded_send(watch.bookmark());
                return;
            }
        }
    }

    async fn serve_gitlab(self: Arc<Self>, request: transport::Request) -> transport::Reply {
        let (_, request) = network::gitlab_request(request);
        self.traffic.lock().requests.push((Instant::now(), format!("{} {}", request.method, request.target)));
        sleep(LATENCY).await;
        let fault = self.injector.lock().as_ref().and_then(|inject_faults| inject_faults(&request));
        let reply = match fault {
            Some(InjectedFault::Reply(reply)) => reply,
            Some(InjectedFault::NoReply) => std::future::pending().await,
            None => self.gitlab.answer(request).await,
        };
        self.gitlab.take_calls();
        network::gitlab_reply(reply)
    }
}

impl Transport for Arc<Servers> {
    fn send(&self, request: transport::Request) -> BoxFuture<'_, Result<transport::Reply, TransportError>> {
        let served = tokio::spawn(self.clone().serve_gitlab(request));
        served.map(|reply| Ok(reply.expect("the servers do not panic"))).boxed()
    }
}
