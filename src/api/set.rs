//! This file defines the resource `ProjectWebhookSet`, or Set for short. A Set selects GitLab projects and creates one
//! child `ProjectWebhook` for each from a template, much as a DaemonSet creates one Pod for each node.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::argocd_flux_kinds::GitOpsKind;
use super::cel_rules::rules;
use super::connection_ref::ConnectionRef;
use super::duration::Period;
use super::max_removals::MaxRemovals;
use super::path_or_id::PathOrId;
use super::set_status::SetStatus;
use super::webhook::{HookSettings, default_true};

/// Which projects get a hook, and the settings of that hook.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema, CustomResource)]
#[kube(group = "glhook.dev", version = "v1alpha1", kind = "ProjectWebhookSet", namespaced, status = "SetStatus")]
#[kube(doc = "Owns one ProjectWebhook for each matching project.", shortname = "pwhs")]
#[serde(rename_all = "camelCase")]
pub struct ProjectWebhookSetSpec {
    /// The connection to GitLab to use. Omitted: the namespace's GitLabConnection named default, else the
    /// ClusterGitLabConnection named default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub connection_ref: Option<ConnectionRef>,
    /// Selects the GitLab projects that each get a ProjectWebhook made from the template.
    pub projects: ProjectSelector,
    /// How often GitLab is asked which projects match spec.projects.
    #[serde(default = "Period::ten_minutes")]
    pub interval: Period,
    /// Stops listing projects, and stops adding, changing and removing the Set's ProjectWebhooks. Those that exist go
    /// on checking their own hooks.
    #[serde(default)]
    pub suspend: bool,
    /// How many of the Set's ProjectWebhooks may be removed within one interval: a number, or a percentage such as 25%,
    /// which is rounded down. When more are due, they stay until the annotation glhook.dev/approve-removals has the
    /// value of status.pendingRemovals.approval. It does not apply to deleting the Set. Omitted: no limit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_removals: Option<MaxRemovals>,
    /// How many of the Set's ProjectWebhooks get an edit of template.spec first. The rest get it once those are Ready.
    /// suspend and deletionPolicy never wait. Omitted or 0: all get an edit at once.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<i64>", range(min = 0, max = 1000))]
    pub canaries: Option<usize>,
    /// The ProjectWebhook that each project gets.
    pub template: Template,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules(&[(
    "[has(self.group), has(self.user), has(self.all) && self.all, has(self.deployedBy)].exists_one(given, given)",
    ONE_SOURCE,
)])))]
pub struct ProjectSelector {
    /// Full path or numeric ID of the group whose projects get a hook. Projects that are only shared into it do not
    /// match.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    group: Option<PathOrId>,
    /// Name or numeric ID of a GitLab user whose personal projects get a hook. Use it in place of group.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    user: Option<PathOrId>,
    /// Selects every project whose hooks the connection's token may manage. Use it in place of group.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    all: bool,
    /// Selects the projects that Argo CD Applications or Flux GitRepositories in this namespace name as their
    /// repositories. Use it in place of group.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    deployed_by: Option<DeployedBy>,
    /// Whether the projects in subgroups get a hook too, when projects are selected by group.
    #[serde(default = "default_true")]
    pub include_subgroups: bool,
    /// Globs over a project's full path, case ignored. A project gets a hook only if one of them matches. Empty: every
    /// project.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100), inner(length(min = 1, max = 1024)))]
    pub include: Vec<String>,
    /// Globs over a project's full path, case ignored. A project that matches any of them gets no hook.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100), inner(length(min = 1, max = 1024)))]
    pub exclude: Vec<String>,
    /// GitLab topics, case ignored. A project gets a hook only if it has all of them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 20), inner(length(min = 1, max = 255)))]
    pub topics: Vec<String>,
    /// Whether archived projects get a hook too.
    #[serde(default)]
    pub include_archived: bool,
}

const ONE_SOURCE: &str = "set exactly one of group, user, all and deployedBy";

/// A `ProjectSource` says where a Set finds its candidate projects, before filters such as `include` and `topics`
/// apply.
#[derive(Clone, Copy)]
pub enum ProjectSource<'a> {
    Listed(ProjectScope<'a>),
    DeployedBy(&'a DeployedBy),
}

/// A `ProjectScope` is a collection of projects that GitLab's API can list: those of a group, those of a user, or all.
#[derive(Clone, Copy)]
pub enum ProjectScope<'a> {
    Group(&'a PathOrId),
    User(&'a PathOrId),
    All,
}

impl ProjectScope<'_> {
    /// Returns the group or user whose projects are listed, or `/` for all projects. A Set records this value in
    /// `status.listing.reference`.
    pub fn reference(self) -> PathOrId {
        match self {
            Self::Group(reference) | Self::User(reference) => reference.clone(),
            Self::All => PathOrId::instance(),
        }
    }
}

impl ProjectSelector {
    /// Returns the one source of projects that a Set's `spec.projects` names: `group`, `user`, `all` or `deployedBy`.
    /// The CRD requires exactly one, so this fails only if the cluster has the CRD of another glhook release.
    pub fn source(&self) -> Result<ProjectSource<'_>, &'static str> {
        match (&self.group, &self.user, self.all, &self.deployed_by) {
            (Some(group), None, false, None) => Ok(ProjectSource::Listed(ProjectScope::Group(group))),
            (None, Some(user), false, None) => Ok(ProjectSource::Listed(ProjectScope::User(user))),
            (None, None, true, None) => Ok(ProjectSource::Listed(ProjectScope::All)),
            (None, None, false, Some(deployed_by)) => Ok(ProjectSource::DeployedBy(deployed_by)),
            _ => Err(ONE_SOURCE),
        }
    }

    pub fn group(&self) -> Option<&PathOrId> {
        self.group.as_ref()
    }

    pub fn deployed_by(&self) -> Option<&DeployedBy> {
        self.deployed_by.as_ref()
    }
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct DeployedBy {
    /// Kind of the objects whose repositories get a hook: Application for Argo CD, or GitRepository for Flux.
    #[schemars(extend("enum" = ["Application", "GitRepository"]))]
    pub kind: GitOpsKind,
    /// Selects the Applications or GitRepositories by their labels. Omitted: all in the namespace.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub selector: Option<LabelSelector>,
    /// Other host names by which repository URLs may refer to the connection's GitLab, such as its SSH host. A name
    /// with no port matches any port.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 20), inner(length(min = 1, max = 260)), extend("x-kubernetes-validations" = rules(&[(
        r"self.all(host, host.matches(r'^([[:word:].-]+|\[[[:xdigit:]:.]+\])(:[0-9]{1,5})?$'))",
        "each must be a host name such as ssh.example.com, with or without a port; not a URL",
    )])))]
    pub hosts: Vec<String>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct Template {
    /// Metadata of each ProjectWebhook that the Set creates.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub metadata: Option<TemplateMetadata>,
    /// Spec of each ProjectWebhook that the Set creates. $(project.path), $(project.id) and $(project.name) are filled
    /// in within url, name, description, customWebhookTemplate and literal values.
    pub spec: HookSettings,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct TemplateMetadata {
    /// Labels of each ProjectWebhook that the Set creates. It inherits no labels from the Set, except those that the
    /// operator's --selector names.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,
}
