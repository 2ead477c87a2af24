//! What must be found out, or be in place, before the operator can work.

use std::time::Duration;

use anyhow::{Context as _, Result, anyhow};
use kube::api::{ApiResource, ListParams};
use tracing::{info, warn};

use super::api_error::ApiServerError;
use super::client::{dynamic_api, preserve_retry_after, within_deadline};
use crate::api::Kind;
use crate::controller::cache::{MetadataOnly, core_resource};
use crate::controller::environment::Environment;
use crate::controller::options::Options;
use crate::controller::queue::Backoff;
use crate::engine::OwnerId;

const BACKOFF: Backoff = Backoff::doubling(Duration::from_millis(250), Duration::from_secs(10));
/// More in a row than this mean a wrong address or certificate, and not a bad moment.
const MAX_CONNECTION_ERRORS: u32 = 5;

pub struct Installation {
    pub options: Options,
    pub env: Environment,
    pub owner: OwnerId,
    pub namespace: String,
    /// False for an operator that has only Roles.
    pub serves_cluster_connections: bool,
}

impl Installation {
    /// Waits for an API server that is busy or slow. Fails on what only a person can mend.
    pub async fn discover(options: Options, mut env: Environment) -> Result<Self> {
        env.api_server = preserve_retry_after(env.api_server);
        let namespace = options.operator_namespace.clone().unwrap_or_else(|| env.api_server.default_namespace().into());
        for namespace_to_list in options.watched_namespaces() {
            match probe_namespace(&env, &options, namespace_to_list).await {
                // Its watches keep trying, and the other namespaces do not wait for them.
                Err(refused) if namespace_to_list.is_some() && refused.1.is_forbidden() => {
                    warn!(namespace = namespace_to_list, "{}", explain(refused))
                }
                // What one namespace has shown of the CRDs and the selectors holds for all.
                probed => {
                    probed.map_err(explain)?;
                    break;
                }
            }
        }
        let serves_cluster_connections = match probe_cluster_connections(&env, &namespace).await {
            Err((_, error)) if error.is_forbidden() && options.watched_namespaces() != [None] => {
                info!(failure = %error, "ClusterGitLabConnections are not served");
                false
            }
            result => result.map(|()| true).map_err(explain)?,
        };
        let owner = match options.owner_id.clone() {
            Some(owner) => owner,
            None => cluster_id(&env)
                .await
                .context("cannot read the namespace kube-system; allow that, or set --owner-id")?,
        };
        Ok(Self { options, env, owner, namespace, serves_cluster_connections })
    }
}

/// On failure, with the kind that could not be listed.
type Probed = Result<(), (String, ApiServerError)>;

/// It leaves SystemWebhooks out, since the CRDs and roles of 0.1.0 lack them.
async fn probe_namespace(env: &Environment, options: &Options, namespace_to_list: Option<&str>) -> Probed {
    for kind in [Kind::GitLabConnection, Kind::ProjectWebhook, Kind::GroupWebhook, Kind::ProjectWebhookSet] {
        probe(env, kind.resource(), namespace_to_list, options.selector.clone()).await?;
    }
    probe(env, core_resource("Secret"), namespace_to_list, options.secret_selector.clone()).await?;
    probe(env, core_resource("ConfigMap"), namespace_to_list, None).await
}

async fn probe_cluster_connections(env: &Environment, operator_namespace: &str) -> Probed {
    probe(env, Kind::ClusterGitLabConnection.resource(), None, None).await?;
    probe(env, core_resource("Namespace"), None, None).await?;
    probe(env, core_resource("Secret"), Some(operator_namespace), None).await?;
    probe(env, core_resource("ConfigMap"), Some(operator_namespace), None).await
}

async fn probe(
    env: &Environment,
    resource: ApiResource,
    namespace_to_list: Option<&str>,
    label_selector: Option<String>,
) -> Probed {
    let (api, params) = (
        dynamic_api::<MetadataOnly>(&env.api_server, &resource, namespace_to_list),
        ListParams { label_selector, ..ListParams::default().limit(1) },
    );
    retry_transient_errors(env, async || api.list(&params).await)
        .await
        .map(drop)
        .map_err(|error| (resource.kind, error))
}

async fn retry_transient_errors<T>(
    env: &Environment,
    call: impl AsyncFn() -> kube::Result<T>,
) -> Result<T, ApiServerError> {
    let (mut failures, mut broken) = (0, 0);
    loop {
        let error = match within_deadline(call()).await {
            Err(error @ (ApiServerError::Status { code: 429 | 500.., .. } | ApiServerError::TimedOut)) => error,
            Err(error @ ApiServerError::Other(_)) if broken < MAX_CONNECTION_ERRORS => error,
            result => return result,
        };
        warn!(failure = %error, "waiting for the API server");
        tokio::time::sleep(BACKOFF.wait(failures, error.retry_after(), env.rng.jitter())).await;
        broken = if matches!(error, ApiServerError::Other(_)) { broken + 1 } else { 0 };
        failures = failures.saturating_add(1);
    }
}

fn explain((kind, error): (String, ApiServerError)) -> anyhow::Error {
    match error.code() {
        Some(404) => anyhow!("the CRD of {kind} is not installed; run: glhook crds | kubectl apply --server-side -f -"),
        Some(401 | 403) => {
            anyhow!("{error}; give the operator the roles in deploy/install.yaml, or narrow it with --namespace")
        }
        Some(400) => anyhow!("{error}; check --selector and --secret-selector"),
        _ => anyhow!("cannot reach the Kubernetes API server: {error}; check KUBECONFIG and the network"),
    }
}

async fn cluster_id(env: &Environment) -> Result<OwnerId> {
    let namespaces = dynamic_api::<MetadataOnly>(&env.api_server, &core_resource("Namespace"), None);
    let namespace = retry_transient_errors(env, async || namespaces.get("kube-system").await).await?;
    namespace.metadata.uid.unwrap_or_default().parse().map_err(|why| anyhow!("its UID {why}"))
}
