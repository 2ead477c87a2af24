//! A stateful GitLab simulator, served over real HTTP on loopback or called in process.
//!
//! It models the rules of GitLab's webhook API and of access to it, including those that the API
//! documentation leaves out: see `docs/gitlab.md`.

mod api;
mod deletion;
mod delivery;
mod deviation;
mod entities;
mod events;
mod gateway;
mod hook;
mod language;
mod large_log;
mod limits;
mod params;
mod paths;
mod queue;
mod read_only;
mod replies;
mod repository;
mod roles;
mod settings;
mod state;
#[cfg(test)]
mod tests;
mod token;
mod url_blocker;
mod users;
mod validation;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use parking_lot::{Mutex, MutexGuard};
use rcgen::CertificateParams;
use serde_json::Value;
use tokio::sync::Notify;

use self::api::Routed;
pub use self::delivery::{Event, FinishedJob, JobOutcome, Queued, Sent};
use self::delivery::{Logging, Receivers};
pub use self::deviation::Deviation;
pub use self::gateway::Gateway;
pub use self::hook::Hook;
pub use self::limits::ApiLimits;
pub use self::queue::Queue;
pub use self::read_only::ReadOnly;
pub use self::replies::{error, message};
pub use self::roles::{Role, Visibility};
pub use self::settings::Settings;
pub use self::state::{GroupState, Parent, Project, State};
use self::token::Caller;
pub use self::token::Token;
pub use self::users::{User, UserState};
use crate::server::Server;
pub use crate::server::{Reply, Request};
use crate::tls::{self, Authority};

/// The token that a new simulator accepts.
pub const TOKEN: &str = "glpat-simulated-api-token";

/// What happens to a request in place of normal service.
#[derive(Clone, Debug)]
pub enum Fault {
    /// Answer this and do nothing.
    Reply(Reply),
    /// Do nothing, and close the connection.
    Drop,
    /// Do nothing, and never answer.
    Hang,
    /// Do the work, then close the connection.
    CommitThenDrop,
    /// Do the work, then never answer.
    CommitThenHang,
    /// Close the connection, and do the work this much later.
    CommitLate(Duration),
    /// Never answer, and do the work this much later.
    HangAndCommitLate(Duration),
}

/// A request that reached the simulator.
#[derive(Clone, Debug)]
pub struct Call {
    pub request: Request,
    pub at: Instant,
    /// `None` when a fault kept it from being served.
    pub status: Option<u16>,
    /// For a served write, the hooks of its project or group around it.
    pub before: Vec<Hook>,
    pub after: Vec<Hook>,
}

impl Call {
    pub fn is_write(&self) -> bool {
        self.request.is_write()
    }

    pub fn is_scoped(&self) -> bool {
        self.request.is_scoped()
    }
}

impl Request {
    /// A GraphQL query is a POST, and changes nothing.
    pub fn is_write(&self) -> bool {
        self.method != "GET" && !self.path().ends_with("/api/graphql")
    }

    /// Whether it concerns projects, groups or hooks, not the version or the token.
    pub fn is_scoped(&self) -> bool {
        ["/projects", "/groups/", "/hooks"].iter().any(|part| self.target.contains(part))
    }
}

type FaultInjector = Box<dyn FnMut(&Request) -> Option<Fault> + Send>;

struct Instance {
    state: Mutex<State>,
    calls: Mutex<Vec<Call>>,
    faults: Mutex<Option<FaultInjector>>,
    /// Requests that are sitting out the latency.
    in_flight: AtomicUsize,
    receivers: Receivers,
    job_finished: Notify,
}

/// A running simulator. It stops when dropped.
pub struct GitLab {
    instance: Arc<Instance>,
    url: String,
    _server: Option<Server>,
}

impl GitLab {
    /// Starts on a free port.
    pub async fn start() -> Result<Self> {
        Self::serve(0, None).await
    }

    pub async fn start_on(port: u16) -> Result<Self> {
        Self::serve(port, None).await
    }

    /// Serves HTTPS, and gives the PEM certificate to trust.
    pub async fn start_with_private_ca() -> Result<(Self, String)> {
        Self::start_with_certificate(CertificateParams::new(["127.0.0.1".to_owned()])?).await
    }

    /// The same, with a self-signed certificate of this description.
    pub async fn start_with_certificate(description: CertificateParams) -> Result<(Self, String)> {
        let (acceptor, certificate) = tls::acceptor(description, None)?;
        Ok((Self::serve(0, Some(acceptor)).await?, certificate))
    }

    /// As [`Self::start_with_private_ca`], for clients with a certificate from `clients` only.
    pub async fn start_with_mutual_tls(clients: &Authority) -> Result<(Self, String)> {
        let (acceptor, certificate) = tls::acceptor(CertificateParams::new(["127.0.0.1".to_owned()])?, Some(clients))?;
        Ok((Self::serve(0, Some(acceptor)).await?, certificate))
    }

    async fn serve(port: u16, tls: Option<tokio_rustls::TlsAcceptor>) -> Result<Self> {
        let instance = Instance::new(Receivers::on_loopback());
        let shared = instance.clone();
        let server = Server::start(port, tls, move |request| shared.clone().receive(request)).await?;
        Ok(Self::at(server.url.clone(), instance, Some(server)))
    }

    /// With no socket: requests come through [`Self::answer`], and `receive` gives each delivery's status.
    pub fn in_process(url: &str, receive: impl Fn(&Hook) -> u16 + Send + Sync + 'static) -> Self {
        Self::at(url.into(), Instance::new(Receivers::InProcess(Box::new(receive))), None)
    }

    fn at(url: String, instance: Arc<Instance>, server: Option<Server>) -> Self {
        instance.state.lock().base_url = url.clone();
        instance.state.lock().tokens.insert(TOKEN.into(), Token::default());
        Self { instance, url, _server: server }
    }

    /// Serves a request at once, past the latency and injected faults.
    pub async fn answer(&self, request: Request) -> Reply {
        self.instance.commit(request).await
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.instance.state()
    }

    /// The hooks of the project or group that has this path now.
    pub fn hooks(&self, path: &str) -> Vec<Hook> {
        let state = self.state();
        state.hooks_of(state.parent_at(path)).cloned().collect()
    }

    /// Calls the hook API as a maintainer in the web interface would: by the
    /// same rules, but past faults and limits, and not among [`Self::calls`].
    pub fn by_hand(&self, method: &str, path: &str, under_hooks: &str, body: Value) -> Reply {
        let mut state = self.state();
        let parent = state.parent_at(path);
        let request = Request { method: method.into(), body: body.to_string(), ..Request::default() };
        let segments: Vec<_> = under_hooks.split('/').filter(|segment| !segment.is_empty()).collect();
        api::hooks::serve(&mut state, parent, &segments, &request).unwrap_or_else(|refusal| refusal)
    }

    /// Adds a hook by hand and gives its ID.
    pub fn add_hook(&self, path: &str, body: Value) -> u64 {
        let reply = self.by_hand("POST", path, "", body);
        let hook: Value = serde_json::from_str(&reply.body).unwrap_or_default();
        hook["id"].as_u64().unwrap_or_else(|| panic!("the hook was refused: {reply:?}"))
    }

    /// Lets `choose` pick a fault for each request from now on.
    pub fn inject(&self, choose: impl FnMut(&Request) -> Option<Fault> + Send + 'static) {
        *self.instance.faults.lock() = Some(Box::new(choose));
    }

    /// Fails each request whose `METHOD target` line has every one of `parts`.
    pub fn fail(&self, parts: &'static [&'static str], fault: Fault) {
        self.inject(move |request| {
            let line = format!("{} {}", request.method, request.target);
            parts.iter().all(|part| line.contains(part)).then(|| fault.clone())
        });
    }

    /// Fails the next request of this method only.
    pub fn fail_once(&self, method: &'static str, fault: Fault) {
        let mut fault = Some(fault);
        self.inject(move |request| fault.take_if(|_| request.method == method));
    }

    /// Changes GitLab just before it serves the next request whose target has `part`. This replaces any fault.
    pub fn once_before(&self, part: &'static str, change: impl FnOnce(&mut State) + Send + 'static) {
        let instance = Arc::downgrade(&self.instance);
        let mut change = Some(change);
        self.inject(move |request| {
            let change = change.take_if(|_| request.target.contains(part))?;
            change(&mut instance.upgrade()?.state.lock());
            None
        });
    }

    pub fn heal(&self) {
        *self.instance.faults.lock() = None;
    }

    /// Calls about projects and groups since the last [`Self::take_calls`].
    pub fn calls(&self) -> Vec<Call> {
        self.instance.calls.lock().iter().filter(|call| call.is_scoped()).cloned().collect()
    }

    /// As [`Self::calls`], and starts the record afresh.
    pub fn take_calls(&self) -> Vec<Call> {
        std::mem::take(&mut *self.instance.calls.lock()).into_iter().filter(Call::is_scoped).collect()
    }

    pub fn in_flight(&self) -> usize {
        self.instance.in_flight.load(Ordering::Relaxed)
    }

    pub fn call_count(&self) -> usize {
        self.instance.calls.lock().iter().filter(|call| call.is_scoped()).count()
    }
}

impl Instance {
    fn new(receivers: Receivers) -> Arc<Self> {
        Arc::new(Self {
            state: Mutex::default(),
            calls: Mutex::default(),
            faults: Mutex::default(),
            in_flight: AtomicUsize::default(),
            receivers,
            job_finished: Notify::new(),
        })
    }

    /// Locks the state, and first runs the jobs that have come due and need no worker.
    fn state(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock();
        delivery::write_due_log_entries(&mut state);
        state.grants.run_due_jobs();
        state
    }

    async fn receive(self: Arc<Self>, request: Request) -> Option<Reply> {
        let latency = self.state.lock().settings.latency;
        if !latency.is_zero() {
            self.in_flight.fetch_add(1, Ordering::Relaxed);
            tokio::time::sleep(latency).await;
            self.in_flight.fetch_sub(1, Ordering::Relaxed);
        }
        let fault = self.faults.lock().as_mut().and_then(|choose| choose(&request));
        let Some(fault) = fault else {
            return Some(self.commit(request).await);
        };
        match fault {
            Fault::CommitThenDrop | Fault::CommitThenHang => drop(self.commit(request).await),
            Fault::CommitLate(delay) | Fault::HangAndCommitLate(delay) => drop(tokio::spawn(async move {
                tokio::time::sleep(delay).await;
                self.commit(request).await
            })),
            Fault::Reply(_) | Fault::Drop | Fault::Hang => {
                let call = Call { request, at: Instant::now(), status: None, before: Vec::new(), after: Vec::new() };
                self.calls.lock().push(call);
            }
        }
        match fault {
            Fault::Reply(reply) => Some(reply),
            Fault::Hang | Fault::CommitThenHang | Fault::HangAndCommitLate(_) => {
                tokio::time::sleep(Duration::from_secs(600)).await;
                None
            }
            _ => None,
        }
    }

    async fn commit(self: &Arc<Self>, request: Request) -> Reply {
        let (routed, headers) = {
            let mut state = self.state();
            let written = if request.method == "GET" { None } else { api::parent_of(&state, &request) };
            let snapshot = |state: &State| written.iter().flat_map(|parent| state.hooks_of(*parent)).cloned().collect();
            let before = snapshot(&state);
            let passed = state.settings.gateway.pass(&request).and_then(|()| read_only::pass(&state, &request));
            let (routed, headers) = match passed.and_then(|()| limits::throttle(&mut state, &request)) {
                Ok(headers) => (route(&mut state, &request).unwrap_or_else(Routed::Reply), headers),
                Err(refusal) => (Routed::Reply(refusal), Vec::new()),
            };
            let status = match &routed {
                Routed::Reply(reply) => reply.status,
                Routed::Test(_) | Routed::SystemHookTest(_) | Routed::Resend(_) => 201,
            };
            let after = snapshot(&state);
            self.calls.lock().push(Call { request, at: Instant::now(), status: Some(status), before, after });
            (routed, headers)
        };
        delivery::start_workers(self);
        let mut reply = match routed {
            Routed::Reply(reply) => reply,
            Routed::Test(delivery) => delivery.send(self, Logging::AtOnce).await.as_test_reply(),
            Routed::SystemHookTest(delivery) => {
                delivery.send(self, Logging::AtOnce).await;
                Reply::json(201, delivery::system_sample())
            }
            Routed::Resend(delivery) => delivery.send(self, Logging::Queued).await.as_resend_reply(),
        };
        reply.headers.extend(headers);
        reply
    }
}

fn route(state: &mut State, request: &Request) -> Result<Routed, Reply> {
    match state.settings.deviation {
        Some(deviation) => deviation::route(deviation, state, request),
        None => api::route(state, request),
    }
}
