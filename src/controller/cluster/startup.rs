//! What must be found out, or be in place, before the operator can work.

use std::time::Duration;

use anyhow::{Context as _, Result, anyhow};
use kube::api::{ApiResource, ListParams};
use tracing::{info, warn};

use super::api_error::ApiServerError;
use super::client::{api, keeping_retry_after, within_deadline};
use crate::api::Kind;
use crate::controller::cache::{MetadataOnly, builtin};
use crate::controller::environment::Environment;
use crate::controller::options::Options;
use crate::controller::queue::Backoff;
use crate::engine::OwnerId;

const BACKOFF: Backoff = Backoff::doubling(Duration::from_millis(250), Duration::from_secs(10));
/// More in a row than this mean a wrong address or certificate, and not a bad moment.
const BROKEN_CONNECTIONS: u32 = 5;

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
        env.api_server = keeping_retry_after(env.api_server);
        let namespace = options.operator_namespace.clone().unwrap_or_else(|| env.api_server.default_namespace().into());
        for scope in options.watched_namespaces() {
            match probe_scope(&env, &options, scope).await {
                // Its watches keep trying, and the other namespaces do not wait for them.
                Err(refused) if scope.is_some() && refused.1.is_forbidden() => {
                    warn!(namespace = scope, "{}", explain(refused))
                }
                // What one namespace has shown of the CRDs and the selectors holds for all.
                probed => {
                    probed.map_err(explain)?;
                    break;
                }
            }
        }
        let serves_cluster_connections = match probe_cluster_connections(&env, &namespace).await {
            Err((_, failure)) if failure.is_forbidden() && options.watched_namespaces() != [None] => {
                info!(%failure, "ClusterGitLabConnections are not served");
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
async fn probe_scope(env: &Environment, options: &Options, scope: Option<&str>) -> Probed {
    for kind in [Kind::GitLabConnection, Kind::ProjectWebhook, Kind::GroupWebhook, Kind::ProjectWebhookSet] {
        probe(env, kind.resource(), scope, options.selector.clone()).await?;
    }
    probe(env, builtin("Secret"), scope, options.secret_selector.clone()).await?;
    probe(env, builtin("ConfigMap"), scope, None).await
}

async fn probe_cluster_connections(env: &Environment, operator_namespace: &str) -> Probed {
    probe(env, Kind::ClusterGitLabConnection.resource(), None, None).await?;
    probe(env, builtin("Namespace"), None, None).await?;
    probe(env, builtin("Secret"), Some(operator_namespace), None).await?;
    probe(env, builtin("ConfigMap"), Some(operator_namespace), None).await
}

async fn probe(
    env: &Environment,
    resource: ApiResource,
    scope: Option<&str>,
    label_selector: Option<String>,
) -> Probed {
    let (api, params) = (
        api::<MetadataOnly>(&env.api_server, &resource, scope),
        ListParams { label_selector, ..ListParams::default().limit(1) },
    );
    patiently(env, async || api.list(&params).await).await.map(drop).map_err(|failure| (resource.kind, failure))
}

async fn patiently<T>(env: &Environment, call: impl AsyncFn() -> kube::Result<T>) -> Result<T, ApiServerError> {
    let (mut failures, mut broken) = (0, 0);
    loop {
        let failure = match within_deadline(call()).await {
            Err(failure @ (ApiServerError::Refused { code: 429 | 500.., .. } | ApiServerError::TimedOut)) => failure,
            Err(failure @ ApiServerError::Broken(_)) if broken < BROKEN_CONNECTIONS => failure,
            result => return result,
        };
        warn!(%failure, "waiting for the API server");
        tokio::time::sleep(BACKOFF.wait(failures, failure.retry_after(), env.rng.jitter())).await;
        broken = if matches!(failure, ApiServerError::Broken(_)) { broken + 1 } else { 0 };
        failures = failures.saturating_add(1);
    }
}

fn explain((kind, failure): (String, ApiServerError)) -> anyhow::Error {
    match failure.code() {
        Some(404) => anyhow!("the CRD of {kind} is not installed; run: glhook crds | kubectl apply --server-side -f -"),
        Some(401 | 403) => {
            anyhow!("{failure}; give the operator the roles in deploy/install.yaml, or narrow it with --namespace")
        }
        Some(400) => anyhow!("{failure}; check --selector and --secret-selector"),
        _ => anyhow!("cannot reach the Kubernetes API server: {failure}; check KUBECONFIG and the network"),
    }
}

async fn cluster_id(env: &Environment) -> Result<OwnerId> {
    let namespaces = api::<MetadataOnly>(&env.api_server, &builtin("Namespace"), None);
    let namespace = patiently(env, async || namespaces.get("kube-system").await).await?;
    namespace.metadata.uid.unwrap_or_default().parse().map_err(|why| anyhow!("its UID {why}"))
}
