//! Conditions as kstatus reads them, and the one place where a status is written.

use std::fmt::Debug;

use jiff::Timestamp;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tracing::warn;

use super::context::Context;
use super::object::{Key, Object, Store};
use crate::api::{ConnectionStatus, SetStatus, WebhookStatus};
use crate::engine::{Problem, Reason};
use crate::text::{clipped, printable};

pub const READY: &str = "Ready";
pub const STALLED: &str = "Stalled";
pub const SUSPENDED: &str = "Suspended";
pub const DELIVERING: &str = "Delivering";

/// A condition, less its times.
pub struct Finding {
    pub kind: &'static str,
    pub holds: bool,
    pub reason: &'static str,
    pub message: String,
}

pub fn ready(reason: &'static str, message: String) -> Vec<Finding> {
    vec![Finding { kind: READY, holds: true, reason, message }]
}

pub fn not_ready(problem: &Problem) -> Vec<Finding> {
    let finding =
        |kind, holds| Finding { kind, holds, reason: problem.reason.into(), message: problem.message.clone() };
    vec![finding(READY, false), finding(if problem.reason.is_stalled() { STALLED } else { "Reconciling" }, true)]
}

/// There is no Ready, since nothing is known. kstatus takes that as Current, so a pipeline does not wait.
pub fn suspended() -> Vec<Finding> {
    let message = "no calls are made; set spec.suspend to false to resume".into();
    vec![Finding { kind: SUSPENDED, holds: true, reason: SUSPENDED, message }]
}

pub trait Status: Serialize + PartialEq + Sync {
    fn conditions(&self) -> &[Condition];
    fn observed_generation(&self) -> i64;
    fn set_conditions(&mut self, generation: i64, conditions: Vec<Condition>);

    fn condition(&self, kind: &str) -> Option<&Condition> {
        self.conditions().iter().find(|condition| condition.type_ == kind)
    }

    fn is(&self, kind: &str) -> bool {
        self.condition(kind).is_some_and(|condition| condition.status == "True")
    }

    fn is_failing_with(&self, reason: Reason) -> bool {
        self.condition(READY).is_some_and(|ready| ready.reason == <&str>::from(reason))
    }
}

impl<S, T: Status> Object<S, T> {
    /// Whether the status is of the current spec.
    pub fn is_reported(&self) -> bool {
        self.status.observed_generation() == self.generation()
    }

    pub fn is_ready(&self) -> bool {
        self.is_reported() && self.status.is(READY)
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
                (self.observed_generation, self.conditions) = (generation, conditions);
            }
        }
    )*};
}
status!(ConnectionStatus, WebhookStatus, SetStatus);

/// A condition's time moves only when its status does.
fn merge(previous: &impl Status, findings: Vec<Finding>, generation: i64, now: Timestamp) -> Vec<Condition> {
    let condition = |finding: Finding| {
        let status = if finding.holds { "True" } else { "False" };
        let unchanged = previous.condition(finding.kind).filter(|before| before.status == status);
        Condition {
            type_: finding.kind.into(),
            status: status.into(),
            reason: finding.reason.into(),
            message: clipped(&printable(&finding.message), 1024),
            observed_generation: Some(generation),
            last_transition_time: unchanged.map_or(Time(now), |before| before.last_transition_time.clone()),
        }
    };
    findings.into_iter().map(condition).collect()
}

/// Writes `status` with `findings` as its conditions, if that is a change, and
/// announces what turned. False means that it must be tried again.
pub async fn report<S, T: Status>(
    context: &Context,
    store: &Store<Object<S, T>>,
    key: &Key,
    object: &Object<S, T>,
    mut status: T,
    findings: Vec<Finding>,
) -> bool
where
    Object<S, T>: Clone + Debug + DeserializeOwned,
{
    let before = &object.status;
    status.set_conditions(
        object.generation(),
        merge(before, findings, object.generation(), crate::controller::seams::now()),
    );
    if status == *before {
        return true;
    }
    if let Err(failure) = context.cluster.write_status(store, key, object.uid(), &status).await {
        if !failure.is_outdated() {
            warn!(%failure, "cannot write the status");
        }
        return false;
    }
    for now in [READY, DELIVERING].into_iter().filter_map(|kind| status.condition(kind)) {
        let then = before.condition(&now.type_);
        let in_progress =
            [Reason::TestPending, Reason::ChildrenNotReady].iter().any(|reason| now.reason == reason.to_string());
        if now.status == "True" && then.is_some_and(|then| then.status != "True") {
            context.events.normal(key, object.uid(), &now.reason, &now.message);
        } else if now.status != "True" && !in_progress && then.is_none_or(|then| then.reason != now.reason) {
            context.events.warning(key, object.uid(), &now.reason, &now.message);
        }
    }
    true
}
