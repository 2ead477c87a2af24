//! This file defines the `status` of webhooks and connections. The operator reads a status back after a restart or an
//! upgrade, so every later release must be able to read whatever these types write.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::connection_ref::ConnectionRef;

// The operator keeps one of these for each hook, so fields that are usually absent or never grow are boxed.
/// The state of the hook in GitLab, as the operator last saw or wrote it.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct WebhookStatus {
    /// The generation that this status is about; -1 until the operator has seen the object.
    pub observed_generation: i64,
    /// The conditions Ready and Delivering, and also Reconciling or Stalled while Ready is false. A suspended object
    /// has only the condition Suspended.
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    pub conditions: Box<[Condition]>,
    /// ID of the hook in GitLab. It is only a cache: the line that glhook adds to the hook's description is what shows
    /// which object owns the hook.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i64>")]
    pub hook_id: Option<u64>,
    /// ID of the GitLab project that the hook is on.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i64>")]
    pub project_id: Option<u64>,
    /// ID of the GitLab group that the hook is on.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i64>")]
    pub group_id: Option<u64>,
    /// Link to the hook's settings page; to its project or group when only a numeric ID is known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub settings_url: Option<Box<str>>,
    /// The GitLab and the project, group or instance that the hook is on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub placement: Option<Placement>,
    /// The full path that the project or group has now, if it has been renamed or transferred from the spec's path.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub current_path: Option<Box<str>>,
    /// Keyed digest of the hook as last applied. A restarted operator compares it with the spec to tell whether
    /// anything changed meanwhile.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fingerprint: Option<String>,
    /// Present while writes to GitLab that got no clear answer may still take effect.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pending_writes: Option<Box<PendingWrites>>,
    /// The last value of the annotation glhook.dev/reconcile-requested-at that was acted on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_handled_reconcile_at: Option<Box<str>>,
    /// Whether GitLab has disabled the hook, and the results of its latest deliveries and tests.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delivery: Option<DeliveryStatus>,
    /// The first ten hooks that pruneUnmanaged would delete but leaves alone, because another object has them or could
    /// adopt them.
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    pub spared: Box<[SparedHook]>,
    /// The IDs of up to ten hooks on this project that have the mark of another object, which is not known to have a
    /// hook here. A project that is made from a template gets such copies of the template's hooks.
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    #[schemars(with = "Vec<i64>")]
    pub suspected_copies: Box<[u64]>,
    /// Settings of the spec that GitLab stores, but that cannot work as written. The Ready message has them too.
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    pub warnings: Box<[String]>,
    /// Hooks that this object's hook has replaced. Their events are off, and they stay until GitLab has had time to
    /// deliver what it had queued for them.
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    pub retired_hooks: Box<[RetiredHook]>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RetiredHook {
    /// ID of the retired hook. After a move, that hook is on the project or group that the object has left.
    #[schemars(with = "i64")]
    pub hook_id: u64,
    /// The time at which the retired hook is deleted.
    pub until: Time,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct SparedHook {
    /// ID of the hook that pruneUnmanaged leaves alone.
    #[schemars(with = "i64")]
    pub hook_id: u64,
    /// The object that owns this hook or could adopt it, as Kind/namespace/name. It is the reason why pruneUnmanaged
    /// does not delete the hook.
    pub claimant: String,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Placement {
    /// The GitLabConnection or ClusterGitLabConnection that was used to reach GitLab, as Kind/name.
    pub connection: String,
    /// Address of the GitLab.
    pub gitlab_url: String,
    /// Path or ID of the project, group or user, as the spec wrote it; / for the whole GitLab instance.
    pub reference: String,
    /// The numeric ID of the project or group whose path or ID is in the reference field.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i64>")]
    pub id: Option<u64>,
    /// The full path that the project or group had when the grants of a ClusterGitLabConnection last allowed this
    /// namespace to use it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub granted_path: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct PendingWrites {
    /// The time by which the writes to GitLab that got no clear answer have either taken effect or never will.
    pub until: Time,
    /// How many of the writes to GitLab that got no clear answer would create a hook. The object's deletion waits for
    /// them.
    pub creates: i32,
    /// Whether any write to GitLab that got no clear answer would edit the hook. If so, its tokens, headers and URL
    /// variables are sent once more afterwards.
    pub edits: bool,
}

impl Placement {
    /// Returns a reference to the connection through which the operator reached this project, group or instance. The
    /// reference includes the kind, so it cannot resolve to a connection of the other kind that has the same name.
    pub fn connection_ref(&self) -> ConnectionRef {
        let (kind, name) = self.connection.split_once('/').unwrap_or_default();
        ConnectionRef { kind: Some(kind.into()), name: name.into() }
    }

    /// Tells whether two records of where a hook is name the same project or group on the same GitLab. The IDs decide
    /// if both are known, because a project can get another path, and its path another project. The connections are not
    /// compared, because different connections can lead to the same project.
    pub fn is_same_place(&self, other: &Self) -> bool {
        match (self.id, other.id) {
            (Some(id), Some(other_id)) => self.gitlab_url == other.gitlab_url && id == other_id,
            _ => self.has_same_reference(other),
        }
    }

    /// Tells whether two records have the same path or ID from a spec, on the same GitLab.
    pub fn has_same_reference(&self, other: &Self) -> bool {
        self.gitlab_url == other.gitlab_url && self.reference.eq_ignore_ascii_case(&other.reference)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct DeliveryStatus {
    /// Whether GitLab has disabled the hook after failed deliveries, in GitLab's words: executable,
    /// temporarily_disabled or disabled.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub alert_status: Option<Box<str>>,
    /// End of the latest period for which GitLab disabled the hook after failed deliveries. It stays set until a
    /// delivery succeeds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disabled_until: Option<Box<str>>,
    /// A value of disabledUntil that GitLab still shows although a delivery has succeeded since, as it does where
    /// auto-disabling is off. It means nothing, and is ignored until it changes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stale_disabled_until: Option<Box<str>>,
    /// GitLab has said that the group lacks the licence that group hooks need, so the hook never fires.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub unlicensed: bool,
    /// GitLab does not say whether the group has the licence that group hooks need, so the hook may never fire.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub licence_unknown: bool,
    /// With delivery.monitor: how many of the latest deliveries failed in a row, up to 20.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub consecutive_failures: Option<i32>,
    /// With delivery.monitor: the receiver's status for the latest delivery, if that failed. Without an answer it is
    /// timeout or internal error.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_failure: Option<Box<str>>,
    /// With delivery.testOnChange: identifies the last test delivery that passed, as event/ID/digest. These are the
    /// type of event that was tested, the hook's ID, and the digest of the hook's settings at the time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tested: Option<String>,
    /// With delivery.resendFailed: the IDs in the hook's delivery log of the operator's own failed test deliveries,
    /// which are not sent again.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "Vec<i64>")]
    pub failed_tests: Vec<u64>,
    /// With delivery.resendFailed: how far the operator has got in the hook's delivery log. A restarted operator goes
    /// on from there, so that it reports each delivery that it gives up on, and reports none twice.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub handled_failures: Option<Box<HandledFailures>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct HandledFailures {
    /// ID of the hook whose delivery log was read.
    #[schemars(with = "i64")]
    pub hook_id: u64,
    /// Each failed delivery up to the log entry with this ID has been sent again, or reported in a NotResent Event.
    #[schemars(with = "i64")]
    pub through: u64,
}

/// What GitLab last said of itself and of the token.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct ConnectionStatus {
    /// The generation that this status is about; -1 until the operator has seen the object.
    pub observed_generation: i64,
    /// The condition Ready, and also Reconciling or Stalled while Ready is false.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
    /// GitLab's version, if the token may read it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub version: Option<String>,
    /// The user whom the token belongs to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
    /// The day on which the token expires. Absent if it never does, and for OAuth tokens.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub token_expires_at: Option<String>,
    /// True if the connection does not verify GitLab's TLS certificate.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub insecure_skip_verify: bool,
    /// The label selector of the operator that wrote this status, if the objects are divided among several operators
    /// with --selector.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reported_by: Option<String>,
}
