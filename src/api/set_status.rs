//! This file defines the `status` of a ProjectWebhookSet. Every later release must be able to read whatever these types
//! write.

use std::collections::BTreeSet;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::status::Placement;

/// A summary of the state of the Set's ProjectWebhooks.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct SetStatus {
    /// The generation that this status is about; -1 until the operator has seen the object.
    pub observed_generation: i64,
    /// The conditions Ready and Delivering, and also Reconciling or Stalled while Ready is false. A suspended object
    /// has only the condition Suspended.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// How many projects match spec.projects. A repository that an Argo CD or Flux object names, and for which no
    /// GitLab project is found, is counted too, as failing.
    pub matched: i64,
    /// How many matching projects have a hook that is Ready.
    pub ready: i64,
    /// How many matching projects have a ProjectWebhook that is suspended. Absent if none has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub suspended: Option<i64>,
    /// How many projects have a hook that reports a problem, or a ProjectWebhook that the Set cannot write or delete.
    pub failing: i64,
    /// The first five of the failing projects.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub failures: Vec<SetFailure>,
    /// How many matching projects have a hook that GitLab has disabled, or whose deliveries or test fail.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub not_delivering: Option<i64>,
    /// The GitLab on which the Set last looked for its projects, and the group, user or whole instance in which it
    /// looked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub listing: Option<Placement>,
    /// The removals that spec.maxRemovals holds back. Absent if there are none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pending_removals: Option<PendingRemovals>,
    /// What the operator keeps in order to enforce spec.maxRemovals across restarts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub removals: Option<RemovalRecord>,
    /// With spec.canaries: the IDs of the projects that have got an edit of the template ahead of the rest. Absent when
    /// no edit waits for them.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    #[schemars(with = "Vec<i64>")]
    pub canaries: BTreeSet<u64>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct PendingRemovals {
    /// How many ProjectWebhooks would be removed.
    pub count: i64,
    /// Full paths of the first five of their projects.
    pub examples: Vec<String>,
    /// The value of the annotation glhook.dev/approve-removals that lets these removals go, and no others.
    pub approval: String,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct RemovalRecord {
    /// The latest removals that needed no approval. Those of the last interval count towards spec.maxRemovals.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub recent: Vec<RecentRemovals>,
    /// IDs of the projects whose ProjectWebhooks have been counted or approved, and are yet to be deleted.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    #[schemars(with = "Vec<i64>")]
    pub allowed: BTreeSet<u64>,
    /// The removals that wait for an approval.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub held: Option<HeldRemovals>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct RecentRemovals {
    /// When the removals were allowed.
    pub time: Time,
    /// How many ProjectWebhooks they concerned.
    #[schemars(with = "i64")]
    pub count: usize,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct HeldRemovals {
    /// IDs of the projects whose ProjectWebhooks would be removed.
    #[schemars(with = "Vec<i64>")]
    pub projects: BTreeSet<u64>,
    /// How many ProjectWebhooks the Set had when it began to hold removals back. A percentage is taken of this number.
    #[schemars(with = "i64")]
    pub out_of: usize,
    /// The value that approves these removals.
    pub approval: String,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct SetFailure {
    /// Full path of the project whose hook reports a problem.
    pub project: String,
    /// Name of the project's ProjectWebhook. Empty for a repository that an Argo CD or Flux object names, and for which
    /// no GitLab project is found.
    pub name: String,
    /// Reason of the ProjectWebhook's Ready condition.
    pub reason: String,
    /// Message of the ProjectWebhook's Ready condition.
    pub message: String,
}
