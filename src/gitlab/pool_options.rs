//! The options that apply to every GitLab client that one `ClientPool` creates.

use std::time::Duration;

use jiff::Timestamp;
use reqwest::Method;

use super::reply_memory::ReplyMemory;
use super::transport::{self, Connector};

type RequestObserver = Box<dyn Fn(&Method, Option<u16>) + Send + Sync>;

pub struct PoolOptions {
    pub connector: Connector,
    /// The wall clock is used to turn the dates in rate-limit headers into waiting times.
    pub clock: fn() -> Timestamp,
    /// A request fails if its whole reply has not arrived within this time.
    pub timeout: Duration,
    pub memory: ReplyMemory,
    /// The client calls this function just before each write to GitLab, after any wait for its rate limiter, and does
    /// not send the write if it returns a reason not to. The operator uses it to stop writing when it is no longer the
    /// leader.
    pub check_write: Box<dyn Fn() -> Result<(), &'static str> + Send + Sync>,
    /// The client calls this function after each request, with the status of the reply if there was one.
    pub on_request: RequestObserver,
}

impl PoolOptions {
    /// Returns options for GitLab clients that use the real network and clock, allow every write, and report requests
    /// to nobody.
    pub fn with_timeout(timeout: Duration) -> Self {
        Self {
            connector: transport::network(timeout),
            clock: Timestamp::now,
            timeout,
            memory: ReplyMemory::default(),
            check_write: Box::new(|| Ok(())),
            on_request: Box::new(|_, _| ()),
        }
    }
}
