//! The fence, which stops a replica from writing to glhook's resources or to GitLab once its leader-election Lease may
//! have expired. Kubernetes Events are not fenced, since a late one does no harm.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::Instant;

/// A `Fence` holds the time until which this replica may write. It is compared with the clock before each write, so a
/// process that was frozen past its Lease writes nothing, even before its leader election has noticed the loss.
#[derive(Clone)]
pub enum Fence {
    /// Leader election is turned off, so writes are always allowed.
    AlwaysOpen,
    /// Writes are allowed until this time, which each renewal of the Lease moves forward.
    OpenUntil(Arc<Mutex<Instant>>),
}

impl Fence {
    /// Fails, with the reason as a message for the user, if this replica may not write now.
    pub fn check(&self) -> Result<(), &'static str> {
        if self.is_open() { Ok(()) } else { Err("this replica no longer holds the lease") }
    }

    pub fn is_open(&self) -> bool {
        match self {
            Self::AlwaysOpen => true,
            Self::OpenUntil(until) => Instant::now() < *until.lock(),
        }
    }
}
