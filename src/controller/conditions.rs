//! Builds and merges status conditions. They follow the conventions of kstatus (`Ready`, `Reconciling` and `Stalled`),
//! so that Flux and other tools that use kstatus can wait for glhook's objects.

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use serde::Serialize;

use crate::api::{ConnectionStatus, SetStatus, WebhookStatus};
use crate::engine::{Reason, SyncError};
use crate::sanitize_text::{clipped, sanitized};

pub const READY: &str = "Ready";
const RECONCILING: &str = "Reconciling";
pub const STALLED: &str = "Stalled";
pub const SUSPENDED: &str = "Suspended";
pub const DELIVERING: &str = "Delivering";

/// A `DeliveringReason` is a reason of the `Delivering` condition. The names are an interface, because users and alerts
/// match on them.
#[derive(Clone, Copy, Debug, PartialEq, strum::EnumString, strum::IntoStaticStr)]
pub enum DeliveringReason {
    HookEnabled,
    /// GitLab has disabled or paused the hook, and drops its events.
    HookDisabled,
    /// The test delivery of one of a Set's ProjectWebhooks has failed. Only a Set uses this reason, since a webhook
    /// reports a failed test under `Ready`.
    TestFailed,
    DeliveriesFailing,
    /// The hook is a group's, and the group lacks the licence that makes GitLab fire it.
    Unlicensed,
    /// A setting in `spec.delivery` cannot work, so failures may go unseen or unrepaired.
    SettingFailing,
}

impl DeliveringReason {
    /// Parses the reason of a condition, and returns `None` if it is not a `DeliveringReason`.
    pub fn of(condition: &Condition) -> Option<Self> {
        condition.reason.parse().ok()
    }

    /// Returns the `Delivering` condition with this reason, which is true only for `HookEnabled`.
    pub fn because(self, message: impl Into<String>) -> NewCondition {
        NewCondition {
            kind: DELIVERING,
            is_true: self == Self::HookEnabled,
            reason: self.into(),
            message: message.into(),
        }
    }
}

/// A `NewCondition` is a condition as a reconciler computes it. [`merge`] adds its generation and transition time.
pub struct NewCondition {
    /// The kind is the condition's `type`.
    pub kind: &'static str,
    pub is_true: bool,
    pub reason: &'static str,
    pub message: String,
}

/// Returns `Ready=False`, with `Stalled=True` if the error needs a person to act, or else with `Reconciling=True`.
pub fn not_ready(error: &SyncError) -> Vec<NewCondition> {
    let new_condition =
        |kind, is_true| NewCondition { kind, is_true, reason: error.reason.into(), message: error.message.clone() };
    let progress = if error.reason.is_stalled() { STALLED } else { RECONCILING };
    vec![new_condition(READY, false), new_condition(progress, true)]
}

/// Returns the conditions for `error` if there is one, and otherwise `Ready=True` with `reason` and `message`.
pub fn readiness(error: Option<&SyncError>, reason: &'static str, message: impl Into<String>) -> Vec<NewCondition> {
    match error {
        Some(error) => not_ready(error),
        None => vec![NewCondition { kind: READY, is_true: true, reason, message: message.into() }],
    }
}

/// Returns the conditions of a suspended object. They omit `Ready`, because the state in GitLab is unknown. kstatus
/// treats an object without `Ready` as current, so a deployment pipeline does not wait for it.
pub fn suspended() -> Vec<NewCondition> {
    let message = "no calls are made; set spec.suspend to false to resume".into();
    vec![NewCondition { kind: SUSPENDED, is_true: true, reason: SUSPENDED, message }]
}

/// `Status` gives access to the conditions and the observed generation, which the status of every glhook kind has.
pub trait Status: Serialize + PartialEq {
    fn conditions(&self) -> &[Condition];
    fn observed_generation(&self) -> i64;
    fn set_conditions(&mut self, generation: i64, conditions: Vec<Condition>);

    fn condition(&self, kind: &str) -> Option<&Condition> {
        self.conditions().iter().find(|condition| condition.type_ == kind)
    }

    /// Returns true if the condition of type `kind` exists and has the status `True`.
    fn is(&self, kind: &str) -> bool {
        self.condition(kind).is_some_and(|condition| condition.status == "True")
    }

    /// Returns the reason of the `Ready` condition, if it is the reason of an error.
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
                self.observed_generation = generation;
                self.conditions = conditions.into();
            }
        }
    )*};
}
status!(ConnectionStatus, WebhookStatus, SetStatus);

/// Returns the conditions to store in place of those in `previous`. A condition keeps its `lastTransitionTime` unless
/// its status has changed, as with apimachinery's `SetStatusCondition`.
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
            message: clipped(&sanitized(&new_condition.message), 1024),
            observed_generation: Some(generation),
            last_transition_time: unchanged.map_or(Time(now), |before| before.last_transition_time.clone()),
        }
    };
    new_conditions.into_iter().map(condition).collect()
}

/// Returns the `Ready` and `Delivering` conditions of `after` that have changed in a way that deserves a Kubernetes
/// Event.
pub fn transitions<'a>(before: &impl Status, after: &'a impl Status) -> Vec<&'a Condition> {
    let current = [READY, DELIVERING].into_iter().filter_map(|kind| after.condition(kind));
    current.filter(|new| deserves_event(before.condition(&new.type_), new)).collect()
}

/// Returns true if a condition has turned from false to true, or is false for a new reason. A reason that only means
/// that work is in progress gets no Event.
fn deserves_event(old: Option<&Condition>, new: &Condition) -> bool {
    if new.status == "True" {
        return old.is_some_and(|old| old.status != "True");
    }
    let is_in_progress = matches!(new.reason.parse(), Ok(Reason::TestPending | Reason::ChildrenNotReady));
    !is_in_progress && old.is_none_or(|old| old.reason != new.reason)
}
