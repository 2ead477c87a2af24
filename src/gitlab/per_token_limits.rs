//! The state that all clients with the same token at the same GitLab share, whichever connection objects they belong
//! to. GitLab's rate limits apply to all of those clients together.

use parking_lot::Mutex;

use super::Target;
use super::request_budget::Budget;
use super::route_limits::RouteLimiter;
use super::weak_map::WeakMap;

/// A `TokenState` holds the rate limiters and the locks that all clients with one token at one GitLab share.
#[derive(Default)]
pub(super) struct TokenState {
    pub budget: Budget,
    pub route_limiter: RouteLimiter,
    /// This map holds the lock of each project, group or instance that a task has locked with `Hooks::lock`.
    pub target_locks: Mutex<WeakMap<Target, tokio::sync::Mutex<()>>>,
}
