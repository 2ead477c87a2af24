//! Keeps to the rate limits that GitLab puts on individual API routes, such as the lists of projects. The limits are
//! per user. The numbers are those of GitLab.com, which are also the defaults of a self-managed GitLab.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::sliding_window::SlidingWindow;

/// This margin is added to the period of each of GitLab's rate limits on a route, because GitLab counts from when a
/// request arrives and not from when it is sent.
const MARGIN: Duration = Duration::from_secs(1);

/// A `RouteLimit` allows a number of requests to one route within a number of minutes.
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
    /// This limit on group lookups is half of GitLab's. The operator also looks up groups to check whether a
    /// ClusterGitLabConnection lets a namespace use them, and those lookups are not counted here.
    pub const GROUP: Self = Self { route: "/groups/:id", requests: 200, minutes: 1 };
}

/// A `RouteLimiter` remembers, for each route, when its recent requests were made.
#[derive(Default)]
pub(super) struct RouteLimiter(Mutex<HashMap<&'static str, SlidingWindow>>);

impl RouteLimiter {
    /// Counts one request against a route's limit. If the limit is reached, this fails with the time until there is
    /// room.
    pub fn try_acquire(&self, RouteLimit { route, requests, minutes }: RouteLimit) -> Result<(), Duration> {
        let period = Duration::from_mins(minutes) + MARGIN;
        let mut windows = self.0.lock();
        let now = Instant::now();
        windows.entry(route).or_default().try_acquire(requests, period, now)
    }
}
