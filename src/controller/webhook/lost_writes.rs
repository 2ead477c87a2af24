//! Writes to GitLab that got no clear answer, and so can still take effect.

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;

use crate::api::PendingWrites;
use crate::controller::known::Webhook;
use crate::controller::seams::Now;
use crate::gitlab;

#[derive(Clone, Debug, PartialEq)]
pub enum Writes {
    /// GitLab has refused every write that there has ever been, so there is no hook to remove.
    NoneEver,
    /// Each has landed or never will.
    Settled,
    /// Nothing is known to be lost; only, the last process stopped with work undone.
    Unfinished {
        until: Timestamp,
    },
    Lost {
        until: Timestamp,
        creates: i32,
        edits: bool,
    },
}

/// When a write that is sent now has landed or never will. Rounded up, as a status holds no fractions.
pub fn horizon(now: Now, settling_time: Duration) -> Timestamp {
    Timestamp::from_second((now.wall + settling_time).as_second() + 1).unwrap_or(Timestamp::MAX)
}

impl Writes {
    /// The worst that the object leaves open.
    pub fn recover(webhook: &Webhook, horizon: Timestamp) -> Self {
        // Deletion counts as a generation of its own.
        let is_unreported =
            webhook.status.observed_generation < webhook.generation() - i64::from(webhook.is_deleting());
        let is_unfinished = is_unreported && !webhook.recorded_places().is_empty();
        match (&webhook.status.pending_writes, is_unfinished) {
            (None, false) => Self::Settled,
            (None, true) => Self::Unfinished { until: horizon },
            (Some(pending), false) => {
                Self::Lost { until: pending.until.0.min(horizon), creates: pending.creates, edits: pending.edits }
            }
            (Some(pending), true) => {
                Self::Lost { until: horizon, creates: pending.creates.saturating_add(1), edits: pending.edits }
            }
        }
    }

    pub fn until(&self) -> Option<Timestamp> {
        match self {
            Self::NoneEver | Self::Settled => None,
            Self::Unfinished { until } | Self::Lost { until, .. } => Some(*until),
        }
    }

    pub fn is_in_doubt(&self) -> bool {
        self.until().is_some()
    }

    pub fn is_doubt_over(&self, now: Now) -> bool {
        self.until().is_some_and(|until| until <= now.wall)
    }

    pub fn may_create(&self) -> bool {
        self.creates() > 0
    }

    pub fn may_edit(&self) -> bool {
        matches!(self, Self::Lost { edits: true, .. })
    }

    fn creates(&self) -> i32 {
        match self {
            Self::NoneEver | Self::Settled => 0,
            Self::Unfinished { .. } => 1,
            Self::Lost { creates, .. } => *creates,
        }
    }

    /// After calls that came to `made`.
    pub fn note(&mut self, made: gitlab::Writes, horizon: Timestamp) {
        if made.lost_create || made.lost_edit {
            let creates = self.creates().saturating_add(made.lost_create.into());
            *self = Self::Lost { until: horizon, creates, edits: self.may_edit() || made.lost_edit };
        } else if made.any && *self == Self::NoneEver {
            *self = Self::Settled;
        }
    }

    /// After a visit that needed no create. If it `found` a hook that we did not know of, that was the lost one.
    pub fn account_for_create(&mut self, found: bool) {
        match self {
            Self::Lost { creates: creates @ 1, edits: true, .. } if found => *creates = 0,
            Self::Lost { creates: 1, .. } if found => *self = Self::Settled,
            Self::NoneEver | Self::Unfinished { .. } => *self = Self::Settled,
            _ => {}
        }
    }

    /// For the status, so that a restart does not forget them.
    pub fn pending(&self) -> Option<PendingWrites> {
        let Self::Lost { until, creates, edits } = *self else { return None };
        Some(PendingWrites { until: Time(until), creates, edits })
    }
}
