//! One token at one GitLab, whichever connections name it.

use parking_lot::Mutex;

use super::Target;
use super::request_budget::Budget;
use super::route_limits::Quotas;
use super::weak_map::Registry;

/// What all users of one token at one GitLab share.
#[derive(Default)]
pub(super) struct Account {
    pub budget: Budget,
    pub quotas: Quotas,
    pub locks: Mutex<Registry<Target, tokio::sync::Mutex<()>>>,
}
