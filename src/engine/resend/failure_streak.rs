//! Keeps a resend from being the failure at which GitLab pauses a hook, and starts to drop its events.

use crate::gitlab::Client;

/// GitLab tolerates this many failed deliveries in a row, and pauses the hook at the next failure.
const FAILURES_BEFORE_PAUSE: usize = 3;

/// A `FailureStreak` describes a hook's failed attempts since its last successful one. GitLab counts ordinary
/// deliveries, tests and resends alike.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct FailureStreak {
    /// The hook's delivery log ends with this many failures.
    pub(super) logged: usize,
    /// This many more resends have failed, or may have, which the log did not show when it was read.
    pub unlogged: usize,
    /// Only resends have failed since a success. So the receiver works, and refuses just those old deliveries.
    pub is_receiver_up: bool,
}

impl FailureStreak {
    /// This is the streak right after a success.
    pub(super) const NONE: Self = Self { logged: 0, unlogged: 0, is_receiver_up: true };

    /// Returns the streak after one more resend. A success ends any streak.
    pub fn after_resend(self, succeeded: bool) -> Self {
        if succeeded { Self::NONE } else { Self { unlogged: self.unlogged + 1, ..self } }
    }

    /// Tells whether one more failure could make GitLab pause the hook. `can_pause` is from [`Self::can_pause`].
    pub fn risks_pausing_hook(self, can_pause: Option<bool>) -> bool {
        can_pause != Some(false) && self.logged + self.unlogged >= FAILURES_BEFORE_PAUSE
    }

    /// Finds out whether this GitLab pauses hooks at all. Returns `None` if that is not known. GitLab is not asked if
    /// so many `resends` could all fail without harm.
    pub async fn can_pause(self, client: &Client, resends: usize, has_been_paused: bool) -> Option<bool> {
        if self.logged + self.unlogged + resends <= FAILURES_BEFORE_PAUSE {
            return None;
        }
        let would_have_paused = self.logged > FAILURES_BEFORE_PAUSE && !has_been_paused;
        client.has_auto_disabling().await.or(would_have_paused.then_some(false))
    }
}
