//! The limits that single routes have for each user, at GitLab.com and by default elsewhere.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// GitLab counts from when a request arrives.
const MARGIN: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(super) struct RouteLimit {
    route: &'static str,
    requests: usize,
    minutes: u64,
}

impl RouteLimit {
    pub const PROJECTS: Self = Self { route: "/projects", requests: 2000, minutes: 10 };
    pub const USER_PROJECTS: Self = Self { route: "/users/:id/projects", requests: 300, minutes: 1 };
    pub const GROUP_PROJECTS: Self = Self { route: "/groups/:id/projects", requests: 600, minutes: 1 };
    /// Half of GitLab's, since grants look groups up too.
    pub const GROUP: Self = Self { route: "/groups/:id", requests: 200, minutes: 1 };
}

/// When each route's latest requests were made.
#[derive(Default)]
pub(super) struct RouteLimiter(Mutex<HashMap<&'static str, VecDeque<Instant>>>);

impl RouteLimiter {
    /// Fails with the time until there is room.
    pub fn try_acquire(&self, RouteLimit { route, requests, minutes }: RouteLimit) -> Result<(), Duration> {
        let (mut routes, now, period) = (self.0.lock(), Instant::now(), Duration::from_mins(minutes) + MARGIN);
        let sent = routes.entry(route).or_default();
        while sent.pop_front_if(|at| now - *at >= period).is_some() {}
        if let Some(oldest) = sent.front().filter(|_| sent.len() >= requests) {
            return Err(*oldest + period - now);
        }
        sent.push_back(now);
        Ok(())
    }
}
