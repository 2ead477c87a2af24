//! This file defines the `status` of a ProjectWebhookSet. Every later release must be able to read whatever these types
//! write.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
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
    /// How many matching projects have a hook that reports a problem.
    pub failing: i64,
    /// The first five matching projects whose hook reports a problem.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub failures: Vec<SetFailure>,
    /// How many matching projects have a hook that GitLab has disabled, or whose deliveries or test fail.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub not_delivering: Option<i64>,
    /// The GitLab on which the Set last looked for its projects, and the group, user or whole instance in which it
    /// looked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub listing: Option<Placement>,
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
