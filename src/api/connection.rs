//! How to reach a GitLab, and who may.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::common::{KeyRef, SecretSource, rules};
use super::status::ConnectionStatus;

/// The address of a GitLab and a token for it.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema, CustomResource)]
#[kube(group = "glhook.dev", version = "v1alpha1", kind = "GitLabConnection", namespaced, status = "ConnectionStatus")]
#[kube(doc = "A GitLab and a token, for the webhooks of one namespace.", shortname = "glc")]
#[serde(rename_all = "camelCase")]
pub struct GitLabConnectionSpec {
    /// Address of the GitLab. A sub-path, a trailing slash and a trailing /api/v4 all work.
    #[serde(default = "gitlab_com")]
    #[schemars(length(max = 2048), extend("x-kubernetes-validations" = rules(&[(
        r"self.matches(r'^https?://[^/@?#[:space:]]+(/[^?#[:space:]]*)?$')",
        "must be an http or https address such as https://gitlab.example.com, with no credentials, query or fragment",
    )])))]
    pub url: String,
    /// A personal, group, project or OAuth token with the scope api. It needs the Maintainer role for projects and
    /// Owner for groups.
    pub token: SecretSource,
    /// PEM certificates to trust besides the system's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ca_bundle: Option<CaBundle>,
    /// The most requests a second. Connections with the same GitLab and token share one budget.
    #[serde(default = "twenty")]
    #[schemars(range(min = 1, max = 1_000_000))]
    pub requests_per_second: i32,
}

/// The address of a GitLab, a token for it, and who may use them. The Secret and the CA bundle are in the
/// operator's namespace.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema, CustomResource)]
#[kube(group = "glhook.dev", version = "v1alpha1", kind = "ClusterGitLabConnection", status = "ConnectionStatus")]
#[kube(doc = "A GitLab and a token, lent to namespaces by grants.", shortname = "cglc")]
pub struct ClusterGitLabConnectionSpec {
    #[serde(flatten)]
    pub connection: GitLabConnectionSpec,
    /// Who may use this connection for what. No matching grant, no access.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1000))]
    pub grants: Vec<Grant>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules(&[(
    "has(self.configMapKeyRef) != has(self.secretKeyRef)",
    "set exactly one of configMapKeyRef and secretKeyRef",
)])))]
pub struct CaBundle {
    /// The ConfigMap key that holds the certificates.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub config_map_key_ref: Option<KeyRef>,
    /// The Secret key that holds the certificates.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret_key_ref: Option<KeyRef>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules(&[(
    "has(self.namespaces) != has(self.namespaceSelector)",
    "set exactly one of namespaces and namespaceSelector",
)])))]
pub struct Grant {
    /// Globs over the names of the namespaces that get this grant.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = 100), inner(length(min = 1, max = 253)))]
    pub namespaces: Vec<String>,
    /// Selects the namespaces that get this grant by their labels.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub namespace_selector: Option<LabelSelector>,
    /// Globs over the current full path of a project or group, case ignored. * stays within one path segment and **
    /// crosses them.
    #[schemars(length(min = 1, max = 100), inner(length(min = 1, max = 1024)))]
    pub paths: Vec<String>,
    /// Whether pruneUnmanaged may be used on these paths. Default: false.
    #[serde(default)]
    pub allow_prune: bool,
}

fn gitlab_com() -> String {
    "https://gitlab.com".into()
}

const fn twenty() -> i32 {
    20
}
