//! The `Client`, and the steps that every request to GitLab goes through: waiting for the client-side rate limiter, the
//! timeout, GitLab's rate-limit replies, and redirects for moved projects.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use reqwest::header::{CONTENT_LENGTH, CONTENT_TYPE, HeaderMap, HeaderValue, LOCATION};
use reqwest::{Method, StatusCode};
use serde_json::{Value, json};
use tokio::time::{Instant, timeout_at};

use super::per_token_limits::TokenState;
use super::reply::{BodyReader, Origin, Reply};
use super::reply_memory::Turn;
use super::request_budget::{Urgency, retry_after};
use super::transport::{self, Request, Transport};
use super::version::VersionCache;
use super::{Address, GitLabError, HookScope, PoolOptions, Priority, Redactor, Target};
use crate::fair_queue::FlowKey;

/// The client waits this long after a 429 reply that does not say how long to wait.
const DEFAULT_RETRY_AFTER: Duration = Duration::from_secs(10);

/// `Access` says whether a request can change anything in GitLab. The HTTP method does not tell, because a GraphQL
/// query is a POST that only reads.
#[derive(Clone, Copy, PartialEq)]
enum Access {
    Read,
    Write,
}

/// `ClientInner` is the part of a [`Client`] that all its clones share.
pub(super) struct ClientInner {
    pub transport: Arc<Box<dyn Transport>>,
    pub token_state: Arc<TokenState>,
    pub options: Arc<PoolOptions>,
    pub address: Address,
    pub version: Arc<VersionCache>,
    /// These headers are sent with every request to GitLab. They hold the API token, and any headers for a gateway in
    /// front of GitLab.
    pub headers: HeaderMap,
    /// The gap is the time to leave between two requests, in order to keep to the configured requests per second.
    pub gap: Duration,
}

/// A `Client` calls one GitLab with one token. Each clone can have its own secrets to hide in errors, and its own
/// priority and fair-queuing flow, which decide how soon the client-side rate limiter lets its requests through.
#[derive(Clone)]
pub struct Client {
    pub(super) inner: Arc<ClientInner>,
    pub(super) redactor: Redactor,
    pub(super) read_priority: Priority,
    flow: FlowKey,
    pub(super) work: Arc<Work>,
}

/// `Work` is the state of one piece of work, which [`Client::for_flow`] starts and the client's clones share.
#[derive(Default)]
pub(super) struct Work {
    /// This is true from the start of the work until the rate limiter lets its first request through.
    can_be_deferred: AtomicBool,
    pub long_list_turn: tokio::sync::Mutex<Weak<Turn>>,
}

impl Client {
    pub(super) fn new(inner: ClientInner, redactor: Redactor) -> Self {
        Self {
            inner: Arc::new(inner),
            redactor,
            read_priority: Priority::Change,
            flow: FlowKey::default(),
            work: Arc::default(),
        }
    }

    /// Sets the priority at which this client's reads wait for the client-side rate limiter. Writes always wait at the
    /// higher of the two priorities, `Priority::Change`.
    pub fn with_priority(mut self, priority: Priority) -> Self {
        self.read_priority = priority;
        self
    }

    /// Sets the flow in which this client's requests wait for the client-side rate limiter. A flow groups requests by
    /// cause and namespace, and flows are served in turn, so that a busy one cannot hold up the others.
    ///
    /// This also starts a piece of work, such as one sync. While requests are rationed, its first request may fail with
    /// [`GitLabError::Rationed`]. No other request does.
    pub fn for_flow(mut self, flow: FlowKey) -> Self {
        self.work = Arc::new(Work { can_be_deferred: true.into(), ..Work::default() });
        self.flow = flow;
        self
    }

    /// Adds `secrets` to those that this client removes from the text of its errors.
    pub fn redacting(mut self, secrets: &Redactor) -> Self {
        self.redactor.extend(secrets);
        self
    }

    pub fn address(&self) -> &Address {
        &self.inner.address
    }

    /// Returns how many requests GitLab last said that its rate limit still allows, if it has said so.
    pub fn remaining_budget(&self) -> Option<u64> {
        self.inner.token_state.budget.remaining()
    }

    /// Sends a request to `path` below `/api/v4`, and returns the reply whatever its status is. Only two kinds of
    /// reply are turned into errors: one that tells the client to wait, and a refusal that holds for every write there.
    pub(super) async fn send(&self, method: Method, path: &str, body: Option<Value>) -> Result<Reply, GitLabError> {
        let access = if method == Method::GET { Access::Read } else { Access::Write };
        let reply = self.send_to(&format!("v4/{path}"), method, body, access).await?;
        if access == Access::Write
            && reply.is_bare_403()
            && let Some(group) = Target::group_of_api_path(path)
            && let Some(error) = Box::pin(self.group_state_error(&group)).await
        {
            return Err(error);
        }
        Ok(reply)
    }

    /// Sends a GraphQL query, which must only read, and returns the body of the reply.
    pub(super) async fn graphql_query(&self, query: &str) -> Result<Value, GitLabError> {
        let body = json!({"query": query});
        let reply = self.send_to("graphql", Method::POST, Some(body), Access::Read).await?;
        self.expect_status(reply, StatusCode::OK, "graphql")?.json()
    }

    /// Sends one request to `path`, which is relative to GitLab's `/api`, and reads its whole reply.
    async fn send_to(
        &self,
        path: &str,
        method: Method,
        body: Option<Value>,
        access: Access,
    ) -> Result<Reply, GitLabError> {
        let (reply, deadline) = self.open(path, &method, body, access).await?;
        self.read_whole(path, &method, reply, deadline).await
    }

    /// Waits for the client-side rate limiter, and then sends one request. Returns the reply with its body unread, and
    /// the time by which the body must have arrived.
    async fn open(
        &self,
        path: &str,
        method: &Method,
        body: Option<Value>,
        access: Access,
    ) -> Result<(transport::Reply, Instant), GitLabError> {
        let ClientInner { transport, token_state, options, gap, .. } = &*self.inner;
        let priority = match access {
            Access::Read => self.read_priority,
            Access::Write => Priority::Change,
        };
        let urgency = if self.work.can_be_deferred.load(Ordering::Relaxed) {
            Urgency::CanBeDeferred
        } else {
            Urgency::MustProceed
        };
        token_state.budget.acquire(priority, urgency, self.flow, *gap).await?;
        self.work.can_be_deferred.store(false, Ordering::Relaxed);
        if access == Access::Write {
            (options.check_write)().map_err(|why| GitLabError::Unreachable(why.into()))?;
        }
        let request = self.build_request(method.clone(), path, body);
        let deadline = Instant::now() + options.timeout;
        let reply = match timeout_at(deadline, transport.send(request)).await {
            Ok(reply) => reply.map_err(|error| GitLabError::from_transport(error, &self.redactor)),
            Err(_) => Err(GitLabError::TimedOut),
        };
        if reply.is_err() {
            self.report_request(method, path, None);
        }
        Ok((reply?, deadline))
    }

    async fn read_whole(
        &self,
        path: &str,
        method: &Method,
        reply: transport::Reply,
        deadline: Instant,
    ) -> Result<Reply, GitLabError> {
        let reply = Reply::read(self.origin(), path, reply, deadline).await;
        self.report_request(method, path, reply.as_ref().ok().map(|reply| reply.status.as_u16()));
        self.handle_rate_limits(reply?)
    }

    fn origin(&self) -> Origin<'_> {
        Origin { address: self.address(), options: &self.inner.options, redactor: &self.redactor }
    }

    fn report_request(&self, method: &Method, path: &str, status: Option<u16>) {
        let address = self.address();
        (self.inner.options.on_request)(method, status);
        tracing::debug!(%method, %address, path, status, "GitLab request");
    }

    fn build_request(&self, method: Method, path: &str, body: Option<Value>) -> Request {
        let mut headers = self.inner.headers.clone();
        // A read-only GitLab explains its refusal only to a request with this type. It redirects any other write, with
        // or without a body, to its front page.
        if method != Method::GET {
            headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        }
        let body = body.map(|body| body.to_string().into_bytes());
        if body.is_some() || method == Method::POST {
            // hyper omits `Content-Length` for an empty body, and load balancers answer such a POST with 411.
            let length = body.as_ref().map_or(0, Vec::len);
            headers.insert(CONTENT_LENGTH, length.into());
        }
        Request { method, url: self.inner.address.api_url(path), headers, body }
    }

    /// Passes a reply's rate-limit headers to the client-side rate limiter, and turns a reply that tells the client to
    /// wait into an error. A 429 from GitLab's limit on all of the token's requests also pauses every other request
    /// with that token.
    fn handle_rate_limits(&self, reply: Reply) -> Result<Reply, GitLabError> {
        let budget = &self.inner.token_state.budget;
        let now = (self.inner.options.clock)();
        budget.observe(&reply.headers, now);
        match (reply.status, retry_after(&reply.headers, now)) {
            (StatusCode::TOO_MANY_REQUESTS, wait) => {
                let retry_after = wait.unwrap_or(DEFAULT_RETRY_AFTER);
                if !reply.is_from_narrow_rate_limit() {
                    budget.pause_for(retry_after);
                }
                Err(GitLabError::RateLimited { retry_after })
            }
            (StatusCode::SERVICE_UNAVAILABLE, wait) => {
                // Without `Retry-After`, the wait is the time until the rate limit resets, which has no bearing here.
                let retry_after = if reply.headers.contains_key("Retry-After") { wait } else { None };
                Err(GitLabError::from_503(&reply.body, retry_after, &self.redactor))
            }
            _ => Ok(reply),
        }
    }

    /// Returns the reply if it has the expected status, and otherwise the error that the reply stands for. `path` is
    /// the API path that was requested.
    pub(super) fn expect_status(&self, reply: Reply, status: StatusCode, path: &str) -> Result<Reply, GitLabError> {
        if reply.status == status { Ok(reply) } else { Err(self.error_of(&reply, path)) }
    }

    fn error_of(&self, reply: &Reply, path: &str) -> GitLabError {
        let location = reply.headers.get(LOCATION).and_then(|location| location.to_str().ok());
        if reply.status == StatusCode::MOVED_PERMANENTLY
            && let Some(id) = location.and_then(Address::moved_project_id)
        {
            return GitLabError::Moved { id };
        }
        GitLabError::from_reply(reply.status, &reply.body, HookScope::of_api_path(path), &self.redactor)
    }

    pub(super) async fn get(&self, path: &str) -> Result<Reply, GitLabError> {
        let reply = self.send_to(&format!("v4/{path}"), Method::GET, None, Access::Read).await?;
        self.expect_status(reply, StatusCode::OK, path)
    }

    /// Reads the API path `rest` below a project, group or instance. If `target` is the path of a project that has
    /// moved, `target` is replaced by the project's ID and the request is repeated.
    pub(super) async fn get_for_target(&self, target: &mut Target, rest: &str) -> Result<Reply, GitLabError> {
        match self.get(&target.api_path(rest)).await {
            Err(error) if follow_move(target, &error) => self.get(&target.api_path(rest)).await,
            result => result,
        }
    }

    /// Does as [`Self::get_for_target`] does, but returns the reply's headers with its body unread.
    pub(super) async fn stream_for_target(
        &self,
        target: &mut Target,
        rest: &str,
    ) -> Result<(HeaderMap, BodyReader<'_>), GitLabError> {
        match self.stream(&target.api_path(rest)).await {
            Err(error) if follow_move(target, &error) => self.stream(&target.api_path(rest)).await,
            result => result,
        }
    }

    async fn stream(&self, path: &str) -> Result<(HeaderMap, BodyReader<'_>), GitLabError> {
        let full_path = format!("v4/{path}");
        let (reply, deadline) = self.open(&full_path, &Method::GET, None, Access::Read).await?;
        if reply.status != StatusCode::OK {
            let reply = self.read_whole(&full_path, &Method::GET, reply, deadline).await?;
            return Err(self.error_of(&reply, path));
        }
        self.report_request(&Method::GET, &full_path, Some(reply.status.as_u16()));
        self.inner.token_state.budget.observe(&reply.headers, (self.inner.options.clock)());
        Ok((reply.headers, BodyReader::new(self.origin(), reply.body, deadline)))
    }
}

/// Replaces `target` by the project's ID if `error` says that its path has moved. Returns whether it did.
fn follow_move(target: &mut Target, error: &GitLabError) -> bool {
    match error {
        GitLabError::Moved { id } if target.scope == HookScope::Project && target.path().is_some() => {
            *target = Target::new(HookScope::Project, id);
            true
        }
        _ => false,
    }
}
