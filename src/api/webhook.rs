//! This file defines the resources `ProjectWebhook`, `GroupWebhook` and `SystemWebhook`, and the hook settings that all
//! three share with the template of a Set.

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use strum::{EnumIter, IntoEnumIterator, IntoStaticStr};

use super::cel_rules::{NAMED_VALUE_RULES, UNIQUE_HEADERS, rules};
use super::connection_ref::ConnectionRef;
use super::duration::Period;
use super::path_or_id::PathOrId;
use super::status::WebhookStatus;
use super::value_source::{SecretSource, TextSource, ValueRef, ValueSource};

/// The hook that the project should have.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema, CustomResource)]
#[kube(group = "glhook.dev", version = "v1alpha1", kind = "ProjectWebhook", namespaced, status = "WebhookStatus")]
#[kube(doc = "A webhook on a GitLab project.", shortname = "pwh")]
#[serde(rename_all = "camelCase")]
pub struct ProjectWebhookSpec {
    /// The connection to GitLab to use. Omitted: the namespace's GitLabConnection named default, else the
    /// ClusterGitLabConnection named default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub connection_ref: Option<ConnectionRef>,
    /// Full path or numeric ID of the project. The hook stays with a project that is renamed. Changing this field moves
    /// the hook to the other project.
    pub project: PathOrId,
    #[serde(flatten)]
    pub settings: HookSettings,
}

/// The hook that the group should have.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema, CustomResource)]
#[kube(group = "glhook.dev", version = "v1alpha1", kind = "GroupWebhook", namespaced, status = "WebhookStatus")]
#[kube(
    doc = "A webhook on a GitLab group. Needs GitLab Premium; without it, use ProjectWebhookSet.",
    shortname = "gwh"
)]
#[serde(rename_all = "camelCase")]
pub struct GroupWebhookSpec {
    /// The connection to GitLab to use. Omitted: the namespace's GitLabConnection named default, else the
    /// ClusterGitLabConnection named default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub connection_ref: Option<ConnectionRef>,
    /// Full path or numeric ID of the group. Changing this field moves the hook to the other group.
    pub group: PathOrId,
    #[serde(flatten)]
    pub settings: HookSettings,
}

/// The system hook that the GitLab instance should have.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema, CustomResource)]
#[kube(group = "glhook.dev", version = "v1alpha1", kind = "SystemWebhook", namespaced, status = "WebhookStatus")]
#[kube(
    doc = "A system hook, for a whole GitLab. It hears of every user, group and project, whatever its events.",
    shortname = "swh"
)]
#[serde(rename_all = "camelCase")]
pub struct SystemWebhookSpec {
    /// The connection to GitLab to use, which needs an administrator's token. Omitted: the namespace's GitLabConnection
    /// named default, else the ClusterGitLabConnection named default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub connection_ref: Option<ConnectionRef>,
    #[serde(flatten)]
    pub settings: HookSettings,
}

/// A `WebhookSpec` is the spec of a `ProjectWebhook`, a `GroupWebhook` or a `SystemWebhook`. The three separate spec
/// types exist only to generate the CRDs, and all other code deserializes this one.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct WebhookSpec {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub connection_ref: Option<ConnectionRef>,
    /// The parent is the project or group that the hook is on, or `/` for a system hook.
    #[serde(rename = "project", alias = "group", default = "PathOrId::instance")]
    pub parent: PathOrId,
    #[serde(flatten)]
    pub settings: HookSettings,
}

/// This CEL rule accepts only the names that GitLab allows for a custom header or a URL variable.
const NAME_RULE: &str = "self.name.matches('^[A-Za-z]+[0-9]*([._-][A-Za-z0-9]+)*$')";
const NAME_MESSAGE: &str = "GitLab takes a name only as letters, then digits, then groups of both joined by one of . _ - \
                           (X-K8s and key2 pass; k8s and a--b do not)";

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules(&[(
    "!has(self.customWebhookTemplate) || !has(self.customWebhookTemplateFrom)",
    "set only one of customWebhookTemplate and customWebhookTemplateFrom",
), (
    r"sets.contains(has(self.urlVariables) ? self.urlVariables.map(v, '{' + v.name + '}') : [], self.url.findAll(r'\{[A-Za-z]+[0-9]*(?:[._-][A-Za-z0-9]+)*\}'))",
    "url has a {placeholder} with no variable: add it to urlVariables",
)])))]
pub struct HookSettings {
    /// The URL to which GitLab delivers events. A {placeholder} in it is filled in from urlVariables.
    #[schemars(length(min = 1, max = 8192), extend("x-kubernetes-validations" = rules(&[(
        r"self.matches(r'^[[:space:]]*((?i:https?)://[[:^space:]]|\{)')",
        "must start with http://, https:// or a {placeholder}",
    )])))]
    pub url: String,
    /// Name of the hook, shown in GitLab. Default: the object's name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 255))]
    pub name: Option<String>,
    /// Description of the hook, shown in GitLab. glhook adds a last line, which marks the hook as its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1200))]
    pub description: Option<String>,
    /// The events to deliver, named as in GitLab's API without "_events", such as push for push_events. Those not
    /// listed are off.
    #[serde(default = "push_only")]
    #[schemars(length(max = 32))]
    pub events: Vec<Event>,
    /// Limits push events to some branches.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub branch_filter: Option<BranchFilter>,
    /// Whether GitLab verifies the receiver's certificate.
    #[serde(default = "default_true")]
    pub enable_ssl_verification: bool,
    /// JSON to send in place of GitLab's payload, with each {{field}} filled in from that payload.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4096))]
    pub custom_webhook_template: Option<String>,
    /// Takes the template for the payload from a ConfigMap or Secret, in place of customWebhookTemplate. glhook never
    /// prints a template from a Secret, but whoever may manage the hook can read it in GitLab.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub custom_webhook_template_from: Option<Box<TextSource>>,
    /// The secret token that GitLab sends with each delivery, in the header X-Gitlab-Token.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token: Option<SecretSource>,
    /// Key that signs each delivery: whsec_ and 32 bytes in base64. Needs GitLab 19.0.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signing_token: Option<Box<SecretSource>>,
    /// Headers sent with each delivery.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 20), extend("x-kubernetes-validations" = rules(&[
        UNIQUE_HEADERS,
        (
            r"self.all(h, !has(h.value) || !h.value.matches(r'^[[:space:]]|[[:space:]]$|[\r\n]|%0[AaDd]|\\[nr]'))",
            r"GitLab refuses a header value with outer whitespace, a line break, %0A, %0D, \n or \r",
        ),
    ])))]
    pub custom_headers: Vec<NamedValue>,
    /// Values for the placeholders in url. GitLab hides them, and puts them in without percent-encoding.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 20), extend("x-kubernetes-validations" = rules(&[(
        "self.all(a, self.exists_one(b, a.name == b.name))",
        "variable names must be unique",
    )])))]
    pub url_variables: Vec<NamedValue>,
    /// How often the hook is checked for changes that somebody made in GitLab.
    #[serde(default = "Period::ten_minutes")]
    pub interval: Period,
    /// Stops all calls to GitLab. Deleting a suspended object leaves its hook.
    #[serde(default)]
    pub suspend: bool,
    /// What deleting the object does: Delete removes the hook, Orphan keeps it and removes only the line in its
    /// description that marks it as glhook's.
    #[serde(default)]
    pub deletion_policy: DeletionPolicy,
    /// What to do about somebody else's hook with the same URL: Fail reports the conflict in the condition Stalled,
    /// Adopt takes the hook over unless its description marks it as another object's, and Ignore creates a second hook
    /// beside it.
    #[serde(default)]
    pub on_conflict: ConflictPolicy,
    /// Also deletes every other hook on the same project, group or instance whose description does not mark it as
    /// managed by glhook.
    #[serde(default)]
    pub prune_unmanaged: bool,
    /// Tests, monitors and resends deliveries. Each of these settings sends or reads real deliveries, so all are off by
    /// default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delivery: Option<Box<Delivery>>,
}

/// `DeletionSettings` are the two fields of a spec that decide what happens to the hook when its object is deleted.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct DeletionSettings {
    pub deletion_policy: DeletionPolicy,
    pub suspend: bool,
}

impl HookSettings {
    pub fn deletion_settings(&self) -> DeletionSettings {
        DeletionSettings { deletion_policy: self.deletion_policy, suspend: self.suspend }
    }

    /// Returns a reference to every value that the hook takes from a Secret, a ConfigMap or a Flux Receiver.
    pub fn references(&self) -> impl Iterator<Item = ValueRef<'_>> {
        let tokens = self.token.iter().chain(self.signing_token.as_deref()).map(SecretSource::reference);
        let named_values = self.custom_headers.iter().chain(&self.url_variables).filter_map(NamedValue::reference);
        let template = self.custom_webhook_template_from.as_deref().map(TextSource::reference);
        tokens.chain(named_values).chain(template)
    }
}

fn push_only() -> Vec<Event> {
    vec![Event::Push]
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize, Serialize, JsonSchema, EnumIter, IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Event {
    Push,
    TagPush,
    Issues,
    ConfidentialIssues,
    MergeRequests,
    Note,
    ConfidentialNote,
    Job,
    Pipeline,
    WikiPage,
    Deployment,
    Releases,
    FeatureFlag,
    Emoji,
    ResourceAccessToken,
    ResourceDeployToken,
    Vulnerability,
    Milestone,
    Member,
    Subgroup,
    Project,
    RepositoryUpdate,
}

impl Event {
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// Returns the events that a project hook can deliver.
    pub fn of_projects() -> impl Iterator<Item = Self> {
        Self::iter()
            .filter(|event| !matches!(event, Self::Member | Self::Subgroup | Self::Project | Self::RepositoryUpdate))
    }

    /// Returns the events that a group hook can deliver.
    pub fn of_groups() -> impl Iterator<Item = Self> {
        Self::iter().filter(|event| !matches!(event, Self::ResourceDeployToken | Self::RepositoryUpdate))
    }

    /// These are the only events that can be turned on and off for a system hook.
    pub const OF_INSTANCES: [Self; 4] = [Self::RepositoryUpdate, Self::Push, Self::TagPush, Self::MergeRequests];

    /// Returns the events for which GitLab can send a test delivery.
    pub fn testable() -> impl Iterator<Item = Self> {
        Self::of_projects()
            .filter(|event| !matches!(event, Self::ConfidentialNote | Self::Deployment | Self::FeatureFlag))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[schemars(extend("x-kubernetes-validations" = rules(&[
    (
        "self.strategy != 'all_branches' || !has(self.pattern) || self.pattern == ''",
        "all_branches takes no pattern: remove it, or use wildcard or regex",
    ),
    (
        r"self.strategy != 'wildcard' || !has(self.pattern) || !self.pattern.matches(r'[[:^space:]][[:space:]]+[[:^space:]]|[~^:?\[\\]|[.][.]')",
        r"a wildcard pattern is a branch name with *, so it has no space, .. or any of ~^:?[\ ; use strategy regex for more",
    ),
])))]
pub struct BranchFilter {
    /// How the branch filter's pattern is read: wildcard or regex. With all_branches there is no pattern.
    #[serde(default)]
    pub strategy: Strategy,
    /// The branches whose pushes are delivered: a branch name with * as wildcard, or an RE2 expression. Empty matches
    /// every branch.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4000))]
    pub pattern: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema, IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Strategy {
    #[default]
    Wildcard,
    Regex,
    AllBranches,
}

/// A custom header or URL variable, with its value.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules(&[
    (NAME_RULE, NAME_MESSAGE),
    NAMED_VALUE_RULES[0],
    NAMED_VALUE_RULES[1],
])))]
pub struct NamedValue {
    /// Name of the header or URL variable.
    #[schemars(length(min = 1, max = 255))]
    pub name: String,
    /// The value of the header or URL variable, written out. Use valueFrom for a secret.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 2048))]
    pub value: Option<String>,
    /// Text to put before the value that valueFrom refers to, such as "Bearer ".
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 2047))]
    pub prefix: Option<String>,
    /// Takes the value of the header or URL variable from another object, such as a Secret, and keeps it secret.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value_from: Option<ValueSource>,
}

impl NamedValue {
    pub fn reference(&self) -> Option<ValueRef<'_>> {
        self.value_from.as_ref().map(ValueSource::reference)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum DeletionPolicy {
    #[default]
    Delete,
    Orphan,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum ConflictPolicy {
    #[default]
    Fail,
    Adopt,
    Ignore,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Delivery {
    /// After each change to the hook, the condition Ready waits for a successful test delivery of this event.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub test_on_change: Option<Event>,
    /// Reads the hook's delivery log at each periodic check of the hook, so that the condition Delivering shows failed
    /// deliveries. Needs GitLab 17.3.
    #[serde(default)]
    pub monitor: bool,
    /// Sends test deliveries, with backoff, to a hook that GitLab has disabled, until GitLab enables it again.
    #[serde(default)]
    pub reenable: bool,
    /// Sends again each delivery whose latest attempt failed, oldest first. Needs GitLab 17.4.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resend_failed: Option<ResendFailed>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ResendFailed {
    /// Failed deliveries that were first tried longer ago than this are not sent again.
    #[serde(default = "Period::one_hour")]
    pub max_age: Period,
    /// How many times at most one failed delivery is sent again.
    #[serde(default = "default_max_attempts")]
    #[schemars(range(min = 1, max = 100))]
    pub max_attempts: i32,
}

const fn default_max_attempts() -> i32 {
    3
}

pub(super) const fn default_true() -> bool {
    true
}
