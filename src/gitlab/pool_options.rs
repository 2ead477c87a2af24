//! What every client of one pool has in common.

use std::time::Duration;

use jiff::Timestamp;
use reqwest::Method;

use super::transport::{self, Connector};

type RequestObserver = Box<dyn Fn(&Method, Option<u16>) + Send + Sync>;

pub struct PoolOptions {
    pub connector: Connector,
    /// For the dates in rate-limit headers.
    pub clock: fn() -> Timestamp,
    /// The deadline of each call.
    pub timeout: Duration,
    /// Asked just before each write, after any wait for the budget.
    pub may_write: Box<dyn Fn() -> bool + Send + Sync>,
    /// Told of each request, with the status of its reply if it got one.
    pub on_request: RequestObserver,
    /// Told when a listing waits for its rate limit.
    pub on_wait: fn(Duration),
}

impl PoolOptions {
    /// On the real network, with nobody watching.
    pub fn with_timeout(timeout: Duration) -> Self {
        Self {
            connector: transport::network(timeout),
            clock: Timestamp::now,
            timeout,
            may_write: Box::new(|| true),
            on_request: Box::new(|_, _| ()),
            on_wait: |_| (),
        }
    }
}
