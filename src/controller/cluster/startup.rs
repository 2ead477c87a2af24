//! What must be found out, or be in place, before the operator can work.

use anyhow::{Context as _, Result, anyhow, bail};
use kube::Client;
use kube::api::{ApiResource, ListParams};
use tracing::info;

use super::api::{Failure, api, within_deadline};
use crate::api::Kind;
use crate::controller::known::{Stamp, builtin};
use crate::controller::options::Options;
use crate::controller::seams::Seams;
use crate::engine::OwnerId;

pub struct Installation {
    pub options: Options,
    pub seams: Seams,
    pub owner: OwnerId,
    pub namespace: String,
    /// False for an operator that has only Roles.
    pub serves_cluster_connections: bool,
}

impl Installation {
    pub async fn discover(options: Options, seams: Seams) -> Result<Self> {
        let client = &seams.api_server;
        let namespace = options.operator_namespace.clone().unwrap_or_else(|| client.default_namespace().into());

        for scope in options.scopes() {
            for kind in [Kind::GitLabConnection, Kind::ProjectWebhook, Kind::GroupWebhook, Kind::ProjectWebhookSet] {
                probe(client, &kind.resource(), scope, &options.selector).await.or_else(explain)?;
            }
            probe(client, &builtin("Secret"), scope, &options.secret_selector).await.or_else(explain)?;
            probe(client, &builtin("ConfigMap"), scope, &None).await.or_else(explain)?;
        }
        let mut serves_cluster_connections = true;
        for (resource, scope) in [
            (Kind::ClusterGitLabConnection.resource(), None),
            (builtin("Namespace"), None),
            (builtin("Secret"), Some(&*namespace)),
            (builtin("ConfigMap"), Some(&*namespace)),
        ] {
            match probe(client, &resource, scope, &None).await {
                Err((_, failure)) if failure.code == Some(403) && options.scopes() != [None] => {
                    info!(%failure, "ClusterGitLabConnections are not served");
                    serves_cluster_connections = false;
                    break;
                }
                result => result.or_else(explain)?,
            }
        }
        let owner = match options.owner_id.clone() {
            Some(owner) => owner,
            None => cluster_id(client)
                .await
                .context("cannot read the namespace kube-system; allow that, or set --owner-id")?,
        };
        Ok(Self { options, seams, owner, namespace, serves_cluster_connections })
    }
}

async fn probe(
    client: &Client,
    resource: &ApiResource,
    scope: Option<&str>,
    selector: &Option<String>,
) -> Result<(), (String, Failure)> {
    let params = ListParams { label_selector: selector.clone(), ..ListParams::default().limit(1) };
    let listed = within_deadline(api::<Stamp>(client, resource, scope).list(&params)).await;
    listed.map(drop).map_err(|failure| (resource.kind.clone(), failure))
}

fn explain((kind, failure): (String, Failure)) -> Result<()> {
    match failure.code {
        Some(404) => bail!("the CRD of {kind} is not installed; run: glhook crds | kubectl apply --server-side -f -"),
        Some(401 | 403) => {
            bail!("{failure}; give the operator the roles in deploy/install.yaml, or narrow it with --namespace")
        }
        Some(400) => bail!("{failure}; check --selector and --secret-selector"),
        _ => bail!("cannot reach the Kubernetes API server: {failure}; check KUBECONFIG and the network"),
    }
}

async fn cluster_id(client: &Client) -> Result<OwnerId> {
    let namespace = within_deadline(api::<Stamp>(client, &builtin("Namespace"), None).get("kube-system")).await?;
    namespace.metadata.uid.unwrap_or_default().parse().map_err(|why| anyhow!("its UID {why}"))
}
