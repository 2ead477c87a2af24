//! A proxy on loopback before the real API server, which can refuse a request or leave it unanswered, and hold back watches.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use futures::StreamExt;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, BodyStream, Full, StreamBody};
use hyper::body::{Bytes, Incoming};
use hyper_util::rt::TokioIo;
use kube::config::{Config, Kubeconfig};
use parking_lot::Mutex;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

use crate::process::Scratch;

#[derive(Clone, Copy)]
pub enum ApiFault {
    /// 429, with so many seconds in `Retry-After` and nothing in the body, as the API server's own limiter answers.
    Throttle(u32),
    /// No reply, ever.
    Hang,
}

type FaultInjector = Box<dyn FnMut(&str) -> Option<ApiFault> + Send>;

struct Shared {
    upstream: kube::Client,
    choose: Mutex<FaultInjector>,
    /// Each `METHOD target` line that met a fault, and when.
    faulted: Mutex<Vec<(String, Instant)>>,
    /// The `METHOD target` line of each request that was passed on to the API server.
    forwarded: Mutex<Vec<String>>,
    /// The resource whose watches are held back.
    held: watch::Sender<Option<&'static str>>,
}

pub struct ApiProxy {
    /// It leads through the proxy, which acts as the user of the kubeconfig that it was started with.
    pub kubeconfig: PathBuf,
    shared: Arc<Shared>,
    accepting: JoinHandle<()>,
    _folder: Scratch,
}

impl ApiProxy {
    pub async fn start(upstream: &Path) -> Result<Self> {
        let mut config = Config::from_custom_kubeconfig(Kubeconfig::read_from(upstream)?, &Default::default()).await?;
        config.default_retry = false;
        let (listener, folder) = (TcpListener::bind("127.0.0.1:0").await?, Scratch::new()?);
        let through = json!({
            "current-context": "proxy",
            "contexts": [{"name": "proxy", "context": {"cluster": "proxy", "namespace": config.default_namespace}}],
            "clusters": [{"name": "proxy", "cluster": {"server": format!("http://{}", listener.local_addr()?)}}],
        });
        let (choose, held) = (Mutex::new(Box::new(|_: &str| None) as FaultInjector), watch::Sender::new(None));
        let shared = Arc::new(Shared {
            upstream: config.try_into()?,
            choose,
            faulted: Mutex::default(),
            forwarded: Mutex::default(),
            held,
        });
        let served = shared.clone();
        let service = hyper::service::service_fn(move |request| served.clone().forward(request));
        let accepting = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                connections.spawn(
                    hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(stream), service.clone()),
                );
            }
        });
        Ok(Self { kubeconfig: folder.write("kubeconfig", through.to_string())?, shared, accepting, _folder: folder })
    }

    /// Fails the next `times` requests whose `METHOD target` line has every one of `parts`.
    pub fn fail(&self, parts: &'static [&'static str], times: usize, fault: ApiFault) {
        let mut left = 0..times;
        *self.shared.choose.lock() = Box::new(move |line| {
            let is_meant = parts.iter().all(|part| line.contains(part));
            (is_meant && left.next().is_some()).then_some(fault)
        });
    }

    pub fn hold_watches_of(&self, resource: &'static str) {
        self.shared.held.send_replace(Some(resource));
    }

    pub fn heal(&self) {
        *self.shared.choose.lock() = Box::new(|_| None);
        self.shared.held.send_replace(None);
    }

    /// How many requests that were passed on have every one of `parts` in their `METHOD target` line.
    pub fn count_forwarded(&self, parts: &[&str]) -> usize {
        self.shared.forwarded.lock().iter().filter(|line| parts.iter().all(|part| line.contains(part))).count()
    }

    pub fn faulted(&self) -> Vec<(String, Instant)> {
        self.shared.faulted.lock().clone()
    }
}

impl Drop for ApiProxy {
    fn drop(&mut self) {
        self.accepting.abort();
    }
}

impl Shared {
    async fn forward(
        self: Arc<Self>,
        request: hyper::Request<Incoming>,
    ) -> Result<hyper::Response<UnsyncBoxBody<Bytes, kube::Error>>> {
        let (mut head, body) = request.into_parts();
        let line = format!("{} {}", head.method, head.uri);
        let fault = self.choose.lock()(&line);
        self.faulted.lock().extend(fault.map(|_| (line.clone(), Instant::now())));
        match fault {
            Some(ApiFault::Hang) => return std::future::pending().await,
            Some(ApiFault::Throttle(seconds)) => {
                let body = Full::from("Too many requests").map_err(|never| match never {}).boxed_unsync();
                return Ok(hyper::Response::builder().status(429).header("Retry-After", seconds).body(body)?);
            }
            None => self.forwarded.lock().push(line.clone()),
        }
        head.headers.remove("host");
        let request = hyper::Request::from_parts(head, body.collect().await?.to_bytes().to_vec().into());
        let (head, body) = self.upstream.send(request).await?.into_parts();
        let when_let_through = move |frame| {
            let (mut held, line) = (self.held.subscribe(), line.clone());
            let is_free = move |held: &Option<&str>| {
                !line.contains("watch=true") || held.is_none_or(|resource| !line.contains(&format!("/{resource}?")))
            };
            async move {
                drop(held.wait_for(is_free).await);
                frame
            }
        };
        Ok(hyper::Response::from_parts(
            head,
            StreamBody::new(BodyStream::new(body).then(when_let_through)).boxed_unsync(),
        ))
    }
}
