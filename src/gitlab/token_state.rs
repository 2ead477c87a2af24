//! One token at one GitLab, whichever connections name it.

use parking_lot::Mutex;

use super::Target;
use super::request_budget::Budget;
use super::route_limits::RouteLimiter;
use super::weak_map::WeakMap;

/// What all users of one token at one GitLab share.
#[derive(Default)]
pub(super) struct TokenState {
    pub budget: Budget,
    pub route_limiter: RouteLimiter,
    pub target_locks: Mutex<WeakMap<Target, tokio::sync::Mutex<()>>>,
}
