//! The checks at startup. They make sure that the CRDs and the RBAC permissions are in place, and find out the
//! operator's namespace and the owner ID by which it recognises its own hooks in GitLab.

use std::time::Duration;

use anyhow::{Context as _, Result, anyhow};
use kube::api::{ApiResource, ListParams};
use tracing::{info, warn};

use super::api_error::ApiServerError;
use super::client::{dynamic_api, preserve_retry_after, within_deadline};
use crate::api::Kind;
use crate::controller::cache::{MetadataOnly, core_resource};
use crate::controller::injected_io::Environment;
use crate::controller::options::Options;
use crate::controller::queue::Backoff;
use crate::engine::OwnerId;

const BACKOFF: Backoff = Backoff::doubling(Duration::from_millis(250), Duration::from_secs(10));
/// Startup fails after more than this many connection errors in a row. So many point to a wrong address or certificate,
/// and not to a transient error.
const MAX_CONNECTION_ERRORS: u32 = 5;

/// An `Installation` holds the operator's options and environment, with what it found out about the cluster at startup.
pub struct Installation {
    pub options: Options,
    pub env: Environment,
    /// The owner ID is written into each hook's description, and tells this installation's hooks from those of others.
    /// It is `--owner-id`, or else the UID of the namespace `kube-system`.
    pub owner: OwnerId,
    /// The operator's own namespace holds its Leases, and the Secrets of ClusterGitLabConnections.
    pub namespace: String,
    /// An operator that has only Roles and no ClusterRole may not watch ClusterGitLabConnections, and so does not serve
    /// them.
    pub serves_cluster_connections: bool,
}

impl Installation {
    /// Runs the startup checks. This waits for an API server that is busy or slow, and fails on errors that only a
    /// person can fix, such as a missing CRD or permission.
    pub async fn discover(options: Options, mut env: Environment) -> Result<Self> {
        env.api_server = preserve_retry_after(env.api_server);
        let namespace = options.operator_namespace.clone().unwrap_or_else(|| env.api_server.default_namespace().into());
        check_watched_namespaces(&env, &options).await?;
        let serves_cluster_connections = can_serve_cluster_connections(&env, &options, &namespace).await?;
        let owner = match options.owner_id.clone() {
            Some(owner) => owner,
            None => cluster_id(&env)
                .await
                .context("cannot read the namespace kube-system; allow that, or set --owner-id")?,
        };
        Ok(Self { options, env, owner, namespace, serves_cluster_connections })
    }
}

/// Tries to list the watched kinds in each watched namespace, until that works in one. One is enough, because what it
/// shows about the CRDs and the label selectors holds for all of them.
async fn check_watched_namespaces(env: &Environment, options: &Options) -> Result<()> {
    for namespace in options.watched_namespaces() {
        let Err(failed) = probe_namespace(env, options, namespace).await else { return Ok(()) };
        let is_one_forbidden_namespace = namespace.is_some() && failed.error.is_forbidden();
        if !is_one_forbidden_namespace {
            return Err(failed.with_advice());
        }
        // A missing permission in one namespace does not stop the operator. That namespace's watches keep trying, and
        // the other namespaces do not wait for them.
        warn!(namespace, "{}", failed.with_advice());
    }
    Ok(())
}

/// Returns whether the operator may list all that ClusterGitLabConnections need. An operator that is limited with
/// `--namespace` can do without them. For one that watches all namespaces, a missing permission is an error.
async fn can_serve_cluster_connections(env: &Environment, options: &Options, operator_namespace: &str) -> Result<bool> {
    let watches_all_namespaces = options.watched_namespaces() == [None];
    match probe_cluster_connections(env, operator_namespace).await {
        Ok(()) => Ok(true),
        Err(ProbeError { error, .. }) if error.is_forbidden() && !watches_all_namespaces => {
            info!(failure = %error, "ClusterGitLabConnections are not served");
            Ok(false)
        }
        Err(failed) => Err(failed.with_advice()),
    }
}

/// A `ProbeError` says which kind could not be listed at startup, and why.
struct ProbeError {
    kind: String,
    error: ApiServerError,
}

impl ProbeError {
    /// Converts the error into a message that tells the user what to fix.
    fn with_advice(self) -> anyhow::Error {
        let Self { kind, error } = self;
        match error.code() {
            Some(404) => {
                anyhow!("the CRD of {kind} is not installed; run: glhook crds | kubectl apply --server-side -f -")
            }
            Some(401 | 403) => {
                anyhow!("{error}; give the operator the roles in deploy/install.yaml, or narrow it with --namespace")
            }
            Some(400) => anyhow!("{error}; check --selector and --secret-selector"),
            _ => anyhow!("cannot reach the Kubernetes API server: {error}; check KUBECONFIG and the network"),
        }
    }
}

/// Checks that the kinds which the operator watches can be listed in one namespace, or in all for `None`.
/// SystemWebhooks are left out, because the CRDs and roles of glhook 0.1.0 lack them, and the operator must still start
/// with those.
async fn probe_namespace(env: &Environment, options: &Options, namespace: Option<&str>) -> Result<(), ProbeError> {
    for kind in [Kind::GitLabConnection, Kind::ProjectWebhook, Kind::GroupWebhook, Kind::ProjectWebhookSet] {
        probe(env, kind.resource(), namespace, options.selector.clone()).await?;
    }
    probe(env, core_resource("Secret"), namespace, options.secret_selector.clone()).await?;
    probe(env, core_resource("ConfigMap"), namespace, None).await
}

async fn probe_cluster_connections(env: &Environment, operator_namespace: &str) -> Result<(), ProbeError> {
    probe(env, Kind::ClusterGitLabConnection.resource(), None, None).await?;
    probe(env, core_resource("Namespace"), None, None).await?;
    probe(env, core_resource("Secret"), Some(operator_namespace), None).await?;
    probe(env, core_resource("ConfigMap"), Some(operator_namespace), None).await
}

/// Lists at most one object of a kind. That proves that the kind is installed, that RBAC allows the list, and that the
/// label selector is valid.
async fn probe(
    env: &Environment,
    resource: ApiResource,
    namespace: Option<&str>,
    label_selector: Option<String>,
) -> Result<(), ProbeError> {
    let api = dynamic_api::<MetadataOnly>(&env.api_server, &resource, namespace);
    let params = ListParams { label_selector, ..ListParams::default().limit(1) };
    match retry_transient_errors(env, async || api.list(&params).await).await {
        Ok(_) => Ok(()),
        Err(error) => Err(ProbeError { kind: resource.kind, error }),
    }
}

/// Repeats a call to the API server with back-off. A timeout, a 429 and a 5xx are retried without limit, and a
/// connection error up to [`MAX_CONNECTION_ERRORS`] times in a row. Any other error is returned at once.
async fn retry_transient_errors<T>(
    env: &Environment,
    call: impl AsyncFn() -> kube::Result<T>,
) -> Result<T, ApiServerError> {
    let mut failures = 0;
    let mut connection_errors = 0;
    loop {
        let error = match within_deadline(call()).await {
            Ok(reply) => return Ok(reply),
            Err(error) => error,
        };
        match error {
            ApiServerError::Status { code: 429 | 500.., .. } | ApiServerError::TimedOut => connection_errors = 0,
            ApiServerError::Other(_) if connection_errors < MAX_CONNECTION_ERRORS => connection_errors += 1,
            _ => return Err(error),
        }
        warn!(failure = %error, "waiting for the API server");
        tokio::time::sleep(BACKOFF.wait(failures, error.retry_after(), env.rng.jitter())).await;
        failures = failures.saturating_add(1);
    }
}

/// Returns the UID of the namespace `kube-system`, which identifies the cluster and is the default for `--owner-id`,
/// the ID that marks hooks as this installation's.
async fn cluster_id(env: &Environment) -> Result<OwnerId> {
    let namespaces = dynamic_api::<MetadataOnly>(&env.api_server, &core_resource("Namespace"), None);
    let namespace = retry_transient_errors(env, async || namespaces.get("kube-system").await).await?;
    namespace.metadata.uid.unwrap_or_default().parse().map_err(|why| anyhow!("its UID {why}"))
}
