//! Operators with many connections or many watched namespaces, and with no hooks.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use testbed::gitlab::GitLab;
use testbed::kubernetes::{resource, secret, secret_ref};
use testbed::operator::Operator;
use testbed::wait_for;
use tokio::time::sleep;

use super::harness::{Harness, Usage, add_token};
use crate::bench::environment::{TIMEOUT, run_concurrently};

/// Each connection has a Secret of its own, with a token of its own and the same CA certificate.
pub async fn connections(harness: &Harness, count: usize) -> Result<Usage> {
    let trial = harness.in_one_namespace().await?;
    let (gitlab, certificate) = GitLab::start_with_private_ca().await?;
    run_concurrently(count, async |number| {
        let name = format!("gitlab-{number}");
        trial.kube.apply(&secret(&name, json!({"token": add_token(&gitlab, number), "ca": certificate}))).await?;
        let spec =
            json!({"url": gitlab.url(), "token": secret_ref(&name, "token"), "caBundle": secret_ref(&name, "ca")});
        trial.kube.apply(&resource("GitLabConnection", &name, spec)).await
    })
    .await?;
    trial.measure(async |operator| wait_for_gauge(operator, "glhook_connection_ready", "gitlab-", count).await).await
}

/// The namespaces are empty, and come on top of the trial's own.
pub async fn namespaces(harness: &Harness, count: usize) -> Result<Usage> {
    let mut trial = harness.in_one_namespace().await?;
    let prefix = format!("{}-watched-", trial.kube.namespace);
    let name = |number: usize| format!("{prefix}{number}");
    run_concurrently(count, async |number| trial.kube.create_namespace(&name(number)).await.map(drop)).await?;
    trial.operator_command.args.extend((0..count).map(|number| format!("--namespace={}", name(number))));
    trial.measure(async |operator| wait_for_gauge(operator, "glhook_watching", &prefix, count).await).await
}

/// Waits until `count` samples whose labels contain `label` are 1, and then for the watches and writes that follow.
async fn wait_for_gauge(operator: &Operator, gauge: &str, label: &str, count: usize) -> Result<()> {
    wait_for(TIMEOUT, async || {
        let sum = operator.metric(gauge, &[label]).await?;
        ensure!(sum == count as f64, "{gauge} adds up to {sum}, not {count}");
        Ok(())
    })
    .await?;
    sleep(Duration::from_secs(2)).await;
    Ok(())
}
