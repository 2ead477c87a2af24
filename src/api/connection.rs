//! This file defines the resources `GitLabConnection` and `ClusterGitLabConnection`. Both hold the address of a GitLab
//! and the credentials for it. The cluster-scoped kind also has grants, which say which namespaces may use it for what.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::LabelSelector;
use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::cel_rules::{NAMED_VALUE_RULES, UNIQUE_HEADERS, rules};
use super::destination_schema::destination_schema;
use super::status::ConnectionStatus;
use super::value_source::{KeyRef, SecretSource, TextSource, ValueRef};

/// A connection may not set these headers, because they control how HTTP transfers the request, or they tell GitLab
/// which user makes it.
pub const RESERVED_HEADERS: [&str; 17] = [
    "accept-encoding",
    "connection",
    "content-encoding",
    "content-length",
    "content-type",
    "expect",
    "host",
    "job-token",
    "keep-alive",
    "private-token",
    "proxy-connection",
    "sudo",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "x-http-method-override",
];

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
    /// PEM certificates to trust when connecting to GitLab, besides the system's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ca_bundle: Option<TextSource>,
    /// A TLS client certificate to present to GitLab or its gateway. A renewed certificate is used at once.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub client_certificate: Option<ClientCertificate>,
    /// Headers for a gateway in front of GitLab. They are kept as secret as the token. If one is named Authorization,
    /// the token is sent in the header PRIVATE-TOKEN instead.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 20), extend("x-kubernetes-validations" = rules(&[UNIQUE_HEADERS])))]
    pub headers: Vec<Header>,
    /// Accepts any TLS certificate from GitLab, so anybody who can intercept the connection can read the token. Prefer
    /// caBundle.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub insecure_skip_verify: bool,
    /// The maximum number of requests per second to GitLab. The requests of all connections with the same GitLab and
    /// token are counted together.
    #[serde(default = "default_requests_per_second")]
    #[schemars(range(min = 1, max = 1_000_000))]
    pub requests_per_second: i32,
}

/// The address of a GitLab, a token for it, and who may use them. The Secrets and ConfigMaps that it names are in the
/// operator's namespace.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema, CustomResource)]
#[kube(group = "glhook.dev", version = "v1alpha1", kind = "ClusterGitLabConnection", status = "ConnectionStatus")]
#[kube(doc = "A GitLab and a token, lent to namespaces by grants.", shortname = "cglc")]
pub struct ClusterGitLabConnectionSpec {
    #[serde(flatten)]
    pub connection: GitLabConnectionSpec,
    /// Which namespaces may use this connection, and for which projects and groups. A namespace that no entry matches
    /// has no access.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 1000))]
    pub grants: Vec<Grant>,
}

impl GitLabConnectionSpec {
    /// Returns a reference to every value that the connection takes from a Secret or a ConfigMap.
    pub fn references(&self) -> impl Iterator<Item = ValueRef<'_>> {
        let headers = self.headers.iter().flat_map(|header| &header.value_from).map(SecretSource::reference);
        let certificate_keys = self.client_certificate.iter().flat_map(|client| [&client.chain, &client.key]);
        let ca_bundle = self.ca_bundle.iter().map(TextSource::reference);
        headers.chain([self.token.reference()]).chain(certificate_keys.map(ValueRef::Secret)).chain(ca_bundle)
    }
}

// A manifest names a client certificate only by its TLS Secret. Deserializing expands that name into references to the
// Secret's keys `tls.crt` and `tls.key`, so that they can be read like any other secret value.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(from = "TlsSecret", into = "TlsSecret")]
#[schemars(with = "TlsSecret")]
pub struct ClientCertificate {
    pub chain: KeyRef,
    pub key: KeyRef,
}

#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct TlsSecret {
    /// Name of the Secret that holds the client certificate in the keys tls.crt and tls.key, as cert-manager writes it.
    #[schemars(length(min = 1, max = 253), pattern(r"^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$"))]
    secret_name: String,
}

impl From<TlsSecret> for ClientCertificate {
    fn from(TlsSecret { secret_name }: TlsSecret) -> Self {
        let key_ref = |key: &str| KeyRef { name: secret_name.clone(), key: key.into() };
        Self { chain: key_ref("tls.crt"), key: key_ref("tls.key") }
    }
}

impl From<ClientCertificate> for TlsSecret {
    fn from(certificate: ClientCertificate) -> Self {
        Self { secret_name: certificate.key.name }
    }
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules(&[
    NAMED_VALUE_RULES[0],
    NAMED_VALUE_RULES[1],
    (
        &format!("!(self.name.lowerAscii() in {RESERVED_HEADERS:?})"),
        "this header frames the request or carries the token, and is glhook's own to set; remove it",
    ),
])))]
pub struct Header {
    /// Name of the HTTP header.
    #[schemars(length(min = 1, max = 255), pattern(r"^[-._a-zA-Z0-9]+$"))]
    pub name: String,
    /// The header's value, written out. Use valueFrom for a secret.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 8192))]
    pub value: Option<String>,
    /// Text to put before the value that valueFrom refers to, such as "Basic ".
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 2047))]
    pub prefix: Option<String>,
    /// Takes the header's value from a Secret, in place of value.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value_from: Option<SecretSource>,
}

#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules(&[(
    "has(self.namespaces) != has(self.namespaceSelector)",
    "set exactly one of namespaces and namespaceSelector",
), (
    "has(self.paths) || has(self.allowSystemHooks) && self.allowSystemHooks",
    "paths is required, unless allowSystemHooks is true",
)])))]
pub struct Grant {
    /// Globs over the names of the namespaces that may use the connection under this grant.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = 100), inner(length(min = 1, max = 253)))]
    pub namespaces: Vec<String>,
    /// Selects, by their labels, the namespaces that may use the connection under this grant.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub namespace_selector: Option<LabelSelector>,
    /// The projects and groups whose hooks this grant's namespaces may manage, as globs over their current full paths,
    /// case ignored. * stays within one path segment and ** crosses them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = 100), inner(length(min = 1, max = 1024)))]
    pub paths: Vec<String>,
    /// Where hooks under this grant may deliver, each as a scheme, a host and an optional port, such as
    /// https://*.example.com. * stands for one or more labels of a name. Without a port, only the scheme's default port
    /// is allowed. A URL is judged with its variables filled in. Default: anywhere.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 50), extend("items" = destination_schema()))]
    pub destinations: Option<Vec<String>>,
    /// Whether this grant's namespaces may set pruneUnmanaged, which deletes hooks that glhook does not manage.
    /// Default: false.
    #[serde(default)]
    pub allow_prune: bool,
    /// Whether this grant's namespaces may use the connection for SystemWebhooks. Those receive events about every
    /// user, group and project, so no glob in paths allows them. Default: false.
    #[serde(default)]
    pub allow_system_hooks: bool,
}

fn gitlab_com() -> String {
    "https://gitlab.com".into()
}

const fn default_requests_per_second() -> i32 {
    20
}
