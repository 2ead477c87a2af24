//! One request: the budget, the deadline, paging and moved projects.

use std::sync::Arc;
use std::time::Duration;

use reqwest::header::{CONTENT_LENGTH, CONTENT_TYPE, HeaderMap, HeaderValue, LOCATION};
use reqwest::{Method, StatusCode};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::pagination::OffsetPager;
use super::request_budget::retry_after;
use super::token_state::TokenState;
use super::transport::{Reply, Request, Transport};
use super::version::VersionCache;
use super::{Address, GitLabError, HookScope, PoolOptions, Priority, Redactor, Target};
use crate::fair_queue::FlowKey;

pub(super) struct ClientInner {
    pub transport: Arc<Box<dyn Transport>>,
    pub token_state: Arc<TokenState>,
    pub options: Arc<PoolOptions>,
    pub address: Address,
    pub version: Arc<VersionCache>,
    /// The token, and those for a gateway.
    pub headers: HeaderMap,
    pub gap: Duration,
}

/// One token at one GitLab.
#[derive(Clone)]
pub struct Client {
    pub(super) inner: Arc<ClientInner>,
    pub(super) redactor: Redactor,
    read_priority: Priority,
    flow: FlowKey,
}

impl Client {
    pub(super) fn new(inner: ClientInner, redactor: Redactor) -> Self {
        Self { inner: Arc::new(inner), redactor, read_priority: Priority::Change, flow: FlowKey::default() }
    }

    /// Sets the priority of reads. A write is always a change.
    pub fn with_priority(mut self, priority: Priority) -> Self {
        self.read_priority = priority;
        self
    }

    /// Sets whose turns in the budget its requests take.
    pub fn for_flow(mut self, flow: FlowKey) -> Self {
        self.flow = flow;
        self
    }

    /// Keeps these secrets too out of its errors.
    pub fn redacting(mut self, secrets: &Redactor) -> Self {
        self.redactor.extend(secrets);
        self
    }

    pub fn address(&self) -> &Address {
        &self.inner.address
    }

    pub fn remaining_budget(&self) -> Option<u64> {
        self.inner.token_state.budget.remaining()
    }

    /// Gives any reply but one that says to wait.
    pub(super) async fn send(&self, method: Method, path: &str, body: Option<Value>) -> Result<Reply, GitLabError> {
        let writes = method != Method::GET;
        self.send_to(&format!("v4/{path}"), method, body, writes).await
    }

    /// A GraphQL query.
    pub(super) async fn graphql_query(&self, query: &str) -> Result<Value, GitLabError> {
        let reply = self.send_to("graphql", Method::POST, Some(json!({"query": query})), false).await?;
        self.expect_status(reply, StatusCode::OK, "graphql")?.json()
    }

    /// `path` is below `/api`.
    async fn send_to(
        &self,
        path: &str,
        method: Method,
        body: Option<Value>,
        writes: bool,
    ) -> Result<Reply, GitLabError> {
        let ClientInner { transport, token_state, options, address, headers, gap, .. } = &*self.inner;
        let priority = if writes { Priority::Change } else { self.read_priority };
        token_state.budget.acquire(priority, self.flow, *gap).await?;
        if writes && !(options.may_write)() {
            return Err(GitLabError::Unreachable("this replica no longer holds the lease".into()));
        }
        let mut headers = headers.clone();
        if body.is_some() {
            headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        }
        let body = body.map(|body| body.to_string().into_bytes());
        if body.is_some() || method == Method::POST {
            // hyper leaves it out for an empty body, and load balancers then answer 411.
            headers.insert(CONTENT_LENGTH, body.as_ref().map_or(0, Vec::len).into());
        }
        let request = Request { method: method.clone(), url: address.api_url(path), headers, body };
        let reply = match tokio::time::timeout(options.timeout, transport.send(request)).await {
            Ok(reply) => reply.map_err(|error| GitLabError::from_transport(error, &self.redactor)),
            Err(_) => Err(GitLabError::Inconclusive("no reply in time".into())),
        };
        let status = reply.as_ref().ok().map(|reply| reply.status.as_u16());
        (options.on_request)(&method, status);
        tracing::debug!(%method, %address, path, status, "GitLab request");

        let reply = reply?;
        let now = (options.clock)();
        token_state.budget.observe(&reply.headers, now);
        match (reply.status, retry_after(&reply.headers, now)) {
            (StatusCode::TOO_MANY_REQUESTS, wait) => {
                let retry_after = wait.unwrap_or(Duration::from_secs(10));
                // A limit of one endpoint or project answers in JSON, and holds up nobody else.
                if !serde_json::from_slice::<Value>(&reply.body).is_ok_and(|body| body["message"]["error"].is_string())
                {
                    token_state.budget.pause_for(retry_after);
                }
                Err(GitLabError::RateLimited { retry_after })
            }
            (StatusCode::SERVICE_UNAVAILABLE, Some(retry_after)) if reply.headers.contains_key("Retry-After") => {
                Err(GitLabError::Busy { retry_after })
            }
            _ => Ok(reply),
        }
    }

    pub(super) fn expect_status(&self, reply: Reply, status: StatusCode, path: &str) -> Result<Reply, GitLabError> {
        if reply.status == status {
            return Ok(reply);
        }
        let moved = reply.headers.get(LOCATION).and_then(|location| Address::moved_project_id(location.to_str().ok()?));
        match moved {
            Some(id) if reply.status == StatusCode::MOVED_PERMANENTLY => Err(GitLabError::Moved { id }),
            _ => Err(GitLabError::from_reply(reply.status, &reply.body, HookScope::of_api_path(path), &self.redactor)),
        }
    }

    pub(super) async fn get(&self, path: &str) -> Result<Reply, GitLabError> {
        self.expect_status(self.send(Method::GET, path, None).await?, StatusCode::OK, path)
    }

    /// Reads something of `target`. If the project has moved, `target` becomes its ID.
    pub(super) async fn get_for_target(&self, target: &mut Target, rest: &str) -> Result<Reply, GitLabError> {
        match self.get(&target.api_path(rest)).await {
            Err(GitLabError::Moved { id }) if target.scope == HookScope::Project && target.path().is_some() => {
                *target = Target::new(HookScope::Project, id);
                self.get(&target.api_path(rest)).await
            }
            result => result,
        }
    }

    /// Every page of a list, or an error: never a part. `rest` ends in `?` or `&`.
    /// Pages are counted here, so no `Link` can lead the token elsewhere.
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
    /// The parser's complaint is dropped, since it quotes the reply.
    pub(super) fn json<T: DeserializeOwned>(&self) -> Result<T, GitLabError> {
        serde_json::from_slice(&self.body).map_err(|_| GitLabError::unexpected_reply())
    }
}
