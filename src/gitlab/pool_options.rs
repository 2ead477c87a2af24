//! The options that apply to every client that one pool creates.

use std::time::Duration;

use jiff::Timestamp;
use reqwest::Method;

use super::transport::{self, Connector};

type RequestObserver = Box<dyn Fn(&Method, Option<u16>) + Send + Sync>;

pub struct PoolOptions {
    pub connector: Connector,
    /// The wall clock is used to turn the dates in rate-limit headers into waiting times.
    pub clock: fn() -> Timestamp,
    /// A request fails if its whole reply has not arrived within this time.
    pub timeout: Duration,
    /// The client calls this function just before each write, after any wait for the request budget, and does not send
    /// the write if it returns a reason not to. The operator uses it to stop writing when it is no longer the leader.
    pub check_write: Box<dyn Fn() -> Result<(), &'static str> + Send + Sync>,
    /// The client calls this function after each request, with the status of the reply if there was one.
    pub on_request: RequestObserver,
    /// The client calls this function with the waiting time whenever a listing of projects waits for a rate limit.
    pub on_wait: fn(Duration),
}

impl PoolOptions {
    /// Returns options that use the real network and clock, allow every write, and report requests to nobody.
    pub fn with_timeout(timeout: Duration) -> Self {
        Self {
            connector: transport::network(timeout),
            clock: Timestamp::now,
            timeout,
            check_write: Box::new(|| Ok(())),
            on_request: Box::new(|_, _| ()),
            on_wait: |_| (),
        }
    }
}
