//! The limits that single routes have for each user, at GitLab.com and by default elsewhere.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::sliding_window::SlidingWindow;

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
pub(super) struct RouteLimiter(Mutex<HashMap<&'static str, SlidingWindow>>);

impl RouteLimiter {
    /// Fails with the time until there is room.
    pub fn try_acquire(&self, RouteLimit { route, requests, minutes }: RouteLimit) -> Result<(), Duration> {
        let period = Duration::from_mins(minutes) + MARGIN;
        let mut windows = self.0.lock();
        let now = Instant::now();
        windows.entry(route).or_default().try_acquire(requests, period, now)
    }
}
