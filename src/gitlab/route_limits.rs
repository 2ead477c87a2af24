//! Keeps to the rate limits that GitLab puts on individual API routes, such as the lists of projects. The limits are
//! per user. The numbers are those of GitLab.com, which are also the defaults of a self-managed GitLab.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::Priority;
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
    /// GitLab allows 400 lookups of projects, and as many of groups. The rest is left for the single lookups that a
    /// webhook makes, as when its grant is checked, which are not counted here.
    pub const PROJECT: Self = Self { route: "/projects/:id", requests: 360, minutes: 1 };
    pub const GROUP: Self = Self { route: "/groups/:id", requests: 300, minutes: 1 };
}

/// A `RouteLimiter` remembers, for each route, when its recent requests were made.
#[derive(Default)]
pub(super) struct RouteLimiter(Mutex<HashMap<&'static str, SlidingWindow>>);

impl RouteLimiter {
    /// Counts one request against a route's limit. If the limit is reached, this fails with the time until there is
    /// room. Routine work may use only nine tenths of the limit, so that a change does not wait for it.
    pub fn try_acquire(&self, limit: RouteLimit, priority: Priority) -> Result<(), Duration> {
        let period = Duration::from_mins(limit.minutes) + MARGIN;
        let requests = match priority {
            Priority::Change => limit.requests,
            Priority::Routine => limit.requests / 10 * 9,
        };
        self.0.lock().entry(limit.route).or_default().try_acquire(requests, period, Instant::now())
    }
}
