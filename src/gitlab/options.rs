//! What every client of one pool has in common.

use std::time::Duration;

use reqwest::Method;

type RequestObserver = Box<dyn Fn(&Method, Option<u16>) + Send + Sync>;

pub struct PoolOptions {
    /// The deadline of each call.
    pub timeout: Duration,
    /// Asked just before each write, after any wait for the budget.
    pub may_write: Box<dyn Fn() -> bool + Send + Sync>,
    /// Told of each request, with the status of its reply if it got one.
    pub on_request: RequestObserver,
}

impl PoolOptions {
    pub fn with_timeout(timeout: Duration) -> Self {
        Self { timeout, may_write: Box::new(|| true), on_request: Box::new(|_, _| ()) }
    }
}
