//! Conditions as kstatus reads them.

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use serde::Serialize;

use crate::api::{ConnectionStatus, SetStatus, WebhookStatus};
use crate::engine::{Reason, SyncError};
use crate::text::{clipped, shown};

pub const READY: &str = "Ready";
pub const STALLED: &str = "Stalled";
pub const SUSPENDED: &str = "Suspended";
pub const DELIVERING: &str = "Delivering";

/// The reasons of the `Delivering` condition. Their names are an interface: users and alerts match on them.
#[derive(Clone, Copy, Debug, PartialEq, strum::EnumString, strum::IntoStaticStr)]
pub enum DeliveringReason {
    HookEnabled,
    /// GitLab has disabled or paused the hook, and drops its events.
    HookDisabled,
    /// A child's test delivery has failed. Only a Set gives this reason, since a webhook reports it under `Ready`.
    TestFailed,
    DeliveriesFailing,
    /// The hook is a group's, and the group lacks the licence that makes GitLab fire it.
    Unlicensed,
}

impl DeliveringReason {
    /// Returns `None` if the condition's reason is not one of these.
    pub fn of(condition: &Condition) -> Option<Self> {
        condition.reason.parse().ok()
    }

    pub fn because(self, message: impl Into<String>) -> NewCondition {
        NewCondition {
            kind: DELIVERING,
            is_true: self == Self::HookEnabled,
            reason: self.into(),
            message: message.into(),
        }
    }
}

/// A condition, less its times.
pub struct NewCondition {
    pub kind: &'static str,
    pub is_true: bool,
    pub reason: &'static str,
    pub message: String,
}

pub fn not_ready(error: &SyncError) -> Vec<NewCondition> {
    let new_condition =
        |kind, is_true| NewCondition { kind, is_true, reason: error.reason.into(), message: error.message.clone() };
    vec![
        new_condition(READY, false),
        new_condition(if error.reason.is_stalled() { STALLED } else { "Reconciling" }, true),
    ]
}

/// Ready with this reason and message, unless there is a problem.
pub fn readiness(error: Option<&SyncError>, reason: &'static str, message: impl Into<String>) -> Vec<NewCondition> {
    match error {
        Some(error) => not_ready(error),
        None => vec![NewCondition { kind: READY, is_true: true, reason, message: message.into() }],
    }
}

/// There is no Ready, since nothing is known. kstatus takes that as Current, so a pipeline does not wait.
pub fn suspended() -> Vec<NewCondition> {
    let message = "no calls are made; set spec.suspend to false to resume".into();
    vec![NewCondition { kind: SUSPENDED, is_true: true, reason: SUSPENDED, message }]
}

pub trait Status: Serialize + PartialEq {
    fn conditions(&self) -> &[Condition];
    fn observed_generation(&self) -> i64;
    fn set_conditions(&mut self, generation: i64, conditions: Vec<Condition>);

    fn condition(&self, kind: &str) -> Option<&Condition> {
        self.conditions().iter().find(|condition| condition.type_ == kind)
    }

    fn is(&self, kind: &str) -> bool {
        self.condition(kind).is_some_and(|condition| condition.status == "True")
    }

    /// Why it is not Ready.
    fn not_ready_reason(&self) -> Option<Reason> {
        self.condition(READY)?.reason.parse().ok()
    }

    fn is_failing_with(&self, reason: Reason) -> bool {
        self.not_ready_reason() == Some(reason)
    }
}

macro_rules! status {
    ($($status:ty),*) => {$(
        impl Status for $status {
            fn conditions(&self) -> &[Condition] {
                &self.conditions
            }
            fn observed_generation(&self) -> i64 {
                self.observed_generation
            }
            fn set_conditions(&mut self, generation: i64, conditions: Vec<Condition>) {
                (self.observed_generation, self.conditions) = (generation, conditions.into());
            }
        }
    )*};
}
status!(ConnectionStatus, WebhookStatus, SetStatus);

/// A condition's time moves only when its status does.
pub fn merge(
    previous: &impl Status,
    new_conditions: Vec<NewCondition>,
    generation: i64,
    now: Timestamp,
) -> Vec<Condition> {
    let condition = |new_condition: NewCondition| {
        let status = if new_condition.is_true { "True" } else { "False" };
        let unchanged = previous.condition(new_condition.kind).filter(|before| before.status == status);
        Condition {
            type_: new_condition.kind.into(),
            status: status.into(),
            reason: new_condition.reason.into(),
            message: clipped(&shown(&new_condition.message), 1024),
            observed_generation: Some(generation),
            last_transition_time: unchanged.map_or(Time(now), |before| before.last_transition_time.clone()),
        }
    };
    new_conditions.into_iter().map(condition).collect()
}

/// The conditions whose turn is worth an Event: those that came true, and those with a new reason to be false.
pub fn transitions<'a>(before: &impl Status, after: &'a impl Status) -> Vec<&'a Condition> {
    let is_news = |now: &&Condition| {
        let then = before.condition(&now.type_);
        if now.status == "True" {
            return then.is_some_and(|then| then.status != "True");
        }
        let in_progress = [Reason::TestPending, Reason::ChildrenNotReady].map(<&str>::from).contains(&&*now.reason);
        !in_progress && then.is_none_or(|then| then.reason != now.reason)
    };
    [READY, DELIVERING].into_iter().filter_map(|kind| after.condition(kind)).filter(is_news).collect()
}
