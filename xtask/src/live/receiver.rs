//! The receiver of a run. Unlike the test bed's, it can listen on any address, and each scenario has an inbox of its
//! own there, which can be slow or failing while the others work.

use std::collections::BTreeMap;
use std::error::Error;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use http_body_util::{BodyExt, Empty, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
pub use testbed::receiver::Request as Delivery;
use tokio::net::TcpListener;

const MAX_BODY_BYTES: usize = 1 << 20;

/// Each inbox is listed under its name, which is a segment of the paths that lead to it.
type Inboxes = Mutex<BTreeMap<String, Arc<Mutex<State>>>>;

#[derive(Default)]
struct State {
    status: StatusCode,
    delay: Duration,
    deliveries: Vec<Delivery>,
}

/// The receiver serves until the process ends.
pub struct Receiver {
    /// GitLab reaches the receiver under this URL.
    pub url: String,
    inboxes: Arc<Inboxes>,
}

pub struct Inbox {
    pub url: String,
    state: Arc<Mutex<State>>,
}

impl Receiver {
    pub async fn start(address: SocketAddr, url: Option<String>) -> Result<Self> {
        ensure!(
            url.is_some() || !address.ip().is_unspecified(),
            "GitLab cannot deliver to {}; give --receiver-url too",
            address.ip()
        );
        ensure!(url.is_none() || address.port() != 0, "--receiver-url needs --listen with the port that it leads to");
        let listener = TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
        let url = url.unwrap_or(format!("http://{}", listener.local_addr()?));
        let inboxes = Arc::default();
        tokio::spawn(serve(listener, Arc::clone(&inboxes)));
        Ok(Self { url, inboxes })
    }

    pub fn add_inbox(&self, name: &str) -> Inbox {
        let state = Arc::default();
        self.inboxes.lock().insert(name.into(), Arc::clone(&state));
        Inbox { url: format!("{}/{name}", self.url), state }
    }
}

impl Inbox {
    /// Returns every delivery so far, oldest first. Its `target` is what follows the inbox's URL.
    pub fn deliveries(&self) -> Vec<Delivery> {
        self.state.lock().deliveries.clone()
    }

    /// Returns the deliveries of the push that ended in `commit`.
    pub fn deliveries_of(&self, commit: &str) -> Vec<Delivery> {
        let state = self.state.lock();
        let mentions = state.deliveries.iter().filter(|delivery| delivery.body.contains(commit));
        mentions.filter(|delivery| delivery.json()["after"] == commit).cloned().collect()
    }

    pub fn answer(&self, status: StatusCode) {
        self.state.lock().status = status;
    }

    /// Makes each delivery that arrives from now on wait this long for its answer.
    pub fn delay(&self, delay: Duration) {
        self.state.lock().delay = delay;
    }
}

async fn serve(listener: TcpListener, inboxes: Arc<Inboxes>) {
    loop {
        let Ok((stream, _)) = listener.accept().await else { continue };
        let inboxes = Arc::clone(&inboxes);
        let service = service_fn(move |request| receive(request, Arc::clone(&inboxes)));
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

async fn receive(
    request: Request<Incoming>,
    inboxes: Arc<Inboxes>,
) -> Result<Response<Empty<Bytes>>, Box<dyn Error + Send + Sync>> {
    let (head, body) = request.into_parts();
    // The inbox need not be the first segment, since `--receiver-url` may have a path that a proxy passes on.
    let found = inboxes.lock().iter().find_map(|(name, state)| {
        let (_, rest) = head.uri.path().split_once(&format!("/{name}/"))?;
        Some((Arc::clone(state), format!("/{rest}")))
    });
    let Some((state, target)) = found else {
        return Ok(Response::builder().status(StatusCode::NOT_FOUND).body(Empty::new())?);
    };
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let delivery = Delivery {
        method: head.method.to_string(),
        target,
        headers: head.headers.iter().map(|(name, value)| (name.to_string(), text(value.as_bytes()))).collect(),
        body: text(&Limited::new(body, MAX_BODY_BYTES).collect().await?.to_bytes()),
    };
    // The answer is chosen before the delivery shows, so a scenario that has seen it can no longer change its answer.
    let response = Response::builder().status(state.lock().status).body(Empty::new())?;
    let delay = state.lock().delay;
    state.lock().deliveries.push(delivery);
    tokio::time::sleep(delay).await;
    Ok(response)
}
