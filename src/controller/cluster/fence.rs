//! Until when this replica may write.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::Instant;

/// Checked at each write, so that a process that was frozen finds out before anything else has run.
#[derive(Clone)]
pub enum Fence {
    /// Without leader election.
    AlwaysOpen,
    OpenUntil(Arc<Mutex<Instant>>),
}

impl Fence {
    pub fn is_open(&self) -> bool {
        match self {
            Self::AlwaysOpen => true,
            Self::OpenUntil(until) => Instant::now() < *until.lock(),
        }
    }
}
