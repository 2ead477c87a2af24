//! Tracks whether this operator has learnt something about a connection that it has yet to write to the status.
//!
//! Several operators can divide the webhooks among them as shards. Every shard reconciles every connection, and two
//! shards can disagree about one. A shard overwrites the status that another has written only with a result that it has
//! not reported yet, or the two would overwrite each other for ever.

/// A `ReportState` says whether the latest result of a check or probe of a connection has been written to its status.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum ReportState {
    /// The result of the connection's latest check or probe is in its status, or needed no write.
    #[default]
    Reported,
    /// The result of the connection's latest check or probe has yet to be written to its status.
    Unreported,
}

/// A `ReportEvent` is a step of a connection's reconcile that can change its [`ReportState`], which says whether there
/// is a new result to write to the status.
#[derive(Clone, Copy, Debug)]
pub enum ReportEvent {
    /// The connection was down, and the reconcile has probed GitLab to see whether it is back.
    Probed,
    /// The reconcile has checked the connection against GitLab, or has failed to build a GitLab client for it.
    Checked,
    /// The connection is down. `is_new_error` is true if the reconciler had not yet recorded this outage's error.
    OutageSeen { is_new_error: bool },
    /// The connection's status was written, or there was nothing to write.
    StatusDone,
    /// The connection's status could not be written, and the write will be retried.
    StatusWriteFailed,
}

impl ReportState {
    /// Returns whether the connection has a result to report once `event` has happened. This is the only way in which a
    /// `ReportState` changes.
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
