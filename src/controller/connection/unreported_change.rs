//! Whether this shard has learnt something about a connection that it has yet to write to the status.
//!
//! Every shard reconciles every connection, and two shards can disagree about one. A shard overwrites the status that
//! another has written only with a result that it has not reported yet, or the two would overwrite each other for ever.

/// A `ReportState` says whether the latest result of a check or probe of a connection has been reported.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum ReportState {
    /// The latest result is in the status, or it needed no write.
    #[default]
    Reported,
    /// The latest result has yet to be written to the status.
    Unreported,
}

/// A `ReportEvent` is a step of a connection's reconcile that can change its [`ReportState`].
#[derive(Clone, Copy, Debug)]
pub enum ReportEvent {
    /// The reconcile has probed a session that was down.
    Probed,
    /// The reconcile has checked the connection, which includes failing to open a session for it.
    Checked,
    /// The session is down. `is_new_error` is true if the connection's health did not hold the outage's error yet.
    OutageSeen { is_new_error: bool },
    /// The status was written, or there was nothing to write.
    StatusDone,
    /// The status could not be written, and the write will be retried.
    StatusWriteFailed,
}

impl ReportState {
    /// Returns the state that follows `event`. This is the only way in which the state changes.
    pub fn after(self, event: ReportEvent) -> Self {
        match event {
            ReportEvent::Probed | ReportEvent::Checked => Self::Unreported,
            ReportEvent::OutageSeen { is_new_error: true } => Self::Unreported,
            ReportEvent::OutageSeen { is_new_error: false } | ReportEvent::StatusWriteFailed => self,
            ReportEvent::StatusDone => Self::Reported,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::ReportEvent::*;
    use super::ReportState::*;

    #[test]
    fn a_new_result_stays_unreported_until_the_status_is_done() {
        for (before, event, expected) in [
            (Reported, Probed, Unreported),
            (Unreported, Probed, Unreported),
            (Reported, Checked, Unreported),
            (Unreported, Checked, Unreported),
            (Reported, OutageSeen { is_new_error: true }, Unreported),
            (Unreported, OutageSeen { is_new_error: true }, Unreported),
            (Reported, OutageSeen { is_new_error: false }, Reported),
            (Unreported, OutageSeen { is_new_error: false }, Unreported),
            (Reported, StatusDone, Reported),
            (Unreported, StatusDone, Reported),
            (Reported, StatusWriteFailed, Reported),
            (Unreported, StatusWriteFailed, Unreported),
        ] {
            assert_eq!(before.after(event), expected, "{before:?} after {event:?}");
        }
    }
}
