//! The `Client`, and the steps that every request to GitLab goes through: waiting for the client-side rate limiter, the
//! timeout, GitLab's rate-limit replies, and redirects for moved projects.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use reqwest::header::{CONTENT_LENGTH, CONTENT_TYPE, HeaderMap, HeaderValue, LOCATION};
use reqwest::{Method, StatusCode};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::pagination::OffsetPager;
use super::per_token_limits::TokenState;
use super::request_budget::{Urgency, retry_after};
use super::transport::{Reply, Request, Transport};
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
    read_priority: Priority,
    flow: FlowKey,
    /// This is true from [`Client::for_flow`] until the rate limiter lets the first request through. Clones share it.
    can_be_deferred: Arc<AtomicBool>,
}

impl Client {
    pub(super) fn new(inner: ClientInner, redactor: Redactor) -> Self {
        Self {
            inner: Arc::new(inner),
            redactor,
            read_priority: Priority::Change,
            flow: FlowKey::default(),
            can_be_deferred: Arc::default(),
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
        self.can_be_deferred = Arc::new(true.into());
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

    /// Waits for the client-side rate limiter, and then sends one request to `path`, which is relative to GitLab's
    /// `/api`.
    async fn send_to(
        &self,
        path: &str,
        method: Method,
        body: Option<Value>,
        access: Access,
    ) -> Result<Reply, GitLabError> {
        let ClientInner { transport, token_state, options, address, gap, .. } = &*self.inner;
        let priority = match access {
            Access::Read => self.read_priority,
            Access::Write => Priority::Change,
        };
        let urgency =
            if self.can_be_deferred.load(Ordering::Relaxed) { Urgency::CanBeDeferred } else { Urgency::MustProceed };
        token_state.budget.acquire(priority, urgency, self.flow, *gap).await?;
        self.can_be_deferred.store(false, Ordering::Relaxed);
        if access == Access::Write {
            (options.check_write)().map_err(|why| GitLabError::Unreachable(why.into()))?;
        }
        let request = self.build_request(method.clone(), path, body);
        let reply = match tokio::time::timeout(options.timeout, transport.send(request)).await {
            Ok(reply) => reply.map_err(|error| GitLabError::from_transport(error, &self.redactor)),
            Err(_) => Err(GitLabError::TimedOut),
        };
        let status = reply.as_ref().ok().map(|reply| reply.status.as_u16());
        (options.on_request)(&method, status);
        tracing::debug!(%method, %address, path, status, "GitLab request");

        self.handle_rate_limits(reply?.into_utf8())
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
        if reply.status == status {
            return Ok(reply);
        }
        let location = reply.headers.get(LOCATION).and_then(|location| location.to_str().ok());
        if reply.status == StatusCode::MOVED_PERMANENTLY
            && let Some(id) = location.and_then(Address::moved_project_id)
        {
            return Err(GitLabError::Moved { id });
        }
        Err(GitLabError::from_reply(reply.status, &reply.body, HookScope::of_api_path(path), &self.redactor))
    }

    pub(super) async fn get(&self, path: &str) -> Result<Reply, GitLabError> {
        let reply = self.send_to(&format!("v4/{path}"), Method::GET, None, Access::Read).await?;
        self.expect_status(reply, StatusCode::OK, path)
    }

    /// Reads the API path `rest` below a project, group or instance. If `target` is the path of a project that has
    /// moved, `target` is replaced by the project's ID and the request is repeated.
    pub(super) async fn get_for_target(&self, target: &mut Target, rest: &str) -> Result<Reply, GitLabError> {
        match self.get(&target.api_path(rest)).await {
            Err(GitLabError::Moved { id }) if target.scope == HookScope::Project && target.path().is_some() => {
                *target = Target::new(HookScope::Project, id);
                self.get(&target.api_path(rest)).await
            }
            result => result,
        }
    }

    /// Reads every page of a list that belongs to `target`, which is a project, a group or the instance. The result is
    /// the whole list or an error, never a part of the list. `rest` must end in `?` or `&`, because the paging
    /// parameters are appended to it.
    pub(super) async fn get_all<T: DeserializeOwned>(
        &self,
        target: &mut Target,
        rest: &str,
        max_pages: usize,
    ) -> Result<Vec<T>, GitLabError> {
        let mut pager = OffsetPager::new(max_pages);
        while let Some(query) = pager.next_query()? {
            let reply = self.get_for_target(target, &format!("{rest}{query}")).await?;
            pager.add_page(&reply)?;
        }
        Ok(pager.into_items())
    }
}

impl Reply {
    /// Replaces the bytes of the body that are not UTF-8. GitLab copies text from elsewhere, such as a receiver's error
    /// page, into its JSON as it is, and such a reply would otherwise not parse.
    fn into_utf8(self) -> Self {
        Self { body: String::from_utf8_lossy_owned(self.body).into_bytes(), ..self }
    }

    /// Parses the body as JSON. The parser's own error is discarded, because it quotes the reply, which may hold a
    /// secret.
    pub(super) fn json<T: DeserializeOwned>(&self) -> Result<T, GitLabError> {
        serde_json::from_slice(&self.body).map_err(|_| GitLabError::unexpected_reply())
    }

    /// Returns whether this is GitLab's 403 with no reason, which it gives when a permission is lacking.
    fn is_bare_403(&self) -> bool {
        self.status == StatusCode::FORBIDDEN
            && self.json::<Value>().is_ok_and(|body| body["message"] == "403 Forbidden")
    }

    /// Returns whether a 429 reply comes from the limit of a single endpoint or project, which need not delay other
    /// requests. GitLab answers those limits in JSON.
    fn is_from_narrow_rate_limit(&self) -> bool {
        serde_json::from_slice::<Value>(&self.body).is_ok_and(|body| body["message"]["error"].is_string())
    }
}
