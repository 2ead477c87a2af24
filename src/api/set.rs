//! One webhook on each of many projects.

use std::collections::BTreeMap;

use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::common::{ConnectionRef, Period, Reference, yes};
use super::status::SetStatus;
use super::webhook::HookSettings;

/// Which projects get a hook, and what it looks like.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema, CustomResource)]
#[kube(group = "glhook.dev", version = "v1alpha1", kind = "ProjectWebhookSet", namespaced, status = "SetStatus")]
#[kube(doc = "Owns one ProjectWebhook for each matching project of a group.", shortname = "pwhs")]
#[serde(rename_all = "camelCase")]
pub struct ProjectWebhookSetSpec {
    /// The GitLab to use. Omitted: the namespace's connection named default, else the cluster's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub connection_ref: Option<ConnectionRef>,
    /// The projects that get the hook.
    pub projects: ProjectSelector,
    /// How often the group's projects are listed.
    #[serde(default = "Period::ten_minutes")]
    pub interval: Period,
    /// Stops listing, and stops adding, changing and removing children. They go on checking their own hooks.
    #[serde(default)]
    pub suspend: bool,
    /// The ProjectWebhook that each project gets.
    pub template: Template,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ProjectSelector {
    /// Full path or numeric ID of the group. Projects that are only shared into it do not match.
    pub group: Reference,
    /// Whether projects in subgroups match.
    #[serde(default = "yes")]
    pub include_subgroups: bool,
    /// Globs over a project's full path, case ignored; one must match. Empty: every project.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100), inner(length(min = 1, max = 1024)))]
    pub include: Vec<String>,
    /// Globs over a project's full path, case ignored; none may match.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 100), inner(length(min = 1, max = 1024)))]
    pub exclude: Vec<String>,
    /// Topics that a project must all have, case ignored.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 20), inner(length(min = 1, max = 255)))]
    pub topics: Vec<String>,
    /// Whether archived projects match.
    #[serde(default)]
    pub include_archived: bool,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct Template {
    /// Metadata of each child.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub metadata: Option<TemplateMetadata>,
    /// Spec of each child. $(project.path), $(project.id) and $(project.name) are filled in within url, name,
    /// description, customWebhookTemplate and literal values.
    pub spec: HookSettings,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
pub struct TemplateMetadata {
    /// Labels of each child. Children inherit none from the Set, except those that the operator's --selector names.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,
}
