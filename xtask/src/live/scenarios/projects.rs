//! Scenarios in which a webhook's project changes, in the spec or in GitLab.

use anyhow::{Result, ensure};
use serde_json::json;

use crate::live::sandbox::Sandbox;

pub async fn moved(sandbox: &Sandbox<'_>) -> Result<()> {
    let old = sandbox.group.add_project("shop").await?;
    let new = sandbox.group.add_project("cart").await?;
    let _operator = sandbox.start_operator().await?;
    let hook = sandbox.apply_and_wait(&sandbox.webhook("ci", &old)).await?;
    old.has_hooks(&[hook]).await?;

    let webhook = sandbox.webhook("ci", &new);
    let hook = sandbox.apply_and_wait(&webhook).await?;
    new.has_hooks(&[hook]).await?;
    sandbox.expect_delivery(&new, &webhook).await?;
    sandbox.gitlab.wait_for(async || old.has_hooks(&[]).await).await
}

pub async fn renamed(sandbox: &Sandbox<'_>) -> Result<()> {
    let project = sandbox.group.add_project("shop").await?;
    let operator = sandbox.start_operator().await?;
    let mut webhook = sandbox.webhook("ci", &project);
    let hook = sandbox.apply_and_wait(&webhook).await?;

    sandbox.gitlab.put(&project.route, json!({"name": "store", "path": "store"})).await?;
    // The spec's path now names another project, which must not get the hook.
    let newcomer = sandbox.group.add_project("shop").await?;
    operator.wait_for_checks().await?;
    webhook.literal_header = Some("store");
    let kept = sandbox.apply_and_wait(&webhook).await?;
    ensure!(kept == hook, "the object has the hook {kept}, and should have kept {hook}");
    sandbox.expect_delivery(&project, &webhook).await?;
    project.has_hooks(&[hook]).await?;
    newcomer.has_hooks(&[]).await
}

pub async fn recreated(sandbox: &Sandbox<'_>) -> Result<()> {
    let gitlab = sandbox.gitlab;
    let deleted = sandbox.group.add_project("shop").await?;
    let _operator = sandbox.start_operator().await?;
    let webhook = sandbox.webhook("ci", &deleted);
    sandbox.apply_and_wait(&webhook).await?;

    gitlab.delete(&deleted.route).await?;
    // A GitLab that does not delay deletion frees the path in a background job.
    let project = gitlab.wait_for(async || sandbox.group.add_project("shop").await).await?;
    gitlab.wait_for(async || project.only_hook().await).await?;
    sandbox.wait_for_reason(&webhook, "Synced").await?;
    sandbox.expect_delivery(&project, &webhook).await.map(drop)
}
