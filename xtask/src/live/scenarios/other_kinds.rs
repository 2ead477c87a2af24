//! Scenarios for the kinds other than ProjectWebhook.

use anyhow::{Context, Result, ensure};
use serde_json::json;
use testbed::kubernetes::resource;

use crate::live::sandbox::Sandbox;
use crate::live::webhook::{INTERVAL, Webhook};

pub async fn set(sandbox: &Sandbox<'_>) -> Result<()> {
    let gitlab = sandbox.gitlab;
    let first = sandbox.group.add_project("shop").await?;
    let _operator = sandbox.start_operator().await?;
    let template = Webhook::new("ProjectWebhookSet", "ci", &sandbox.inbox, json!({}));
    let spec = json!({
        "interval": INTERVAL,
        "projects": {"group": sandbox.group.path},
        "template": {"spec": template.spec()},
    });
    sandbox.kube.apply(&template.secret()).await?;
    sandbox.kube.apply(&resource(template.kind, &template.name, spec)).await?;
    gitlab.wait_for(async || first.only_hook().await).await?;
    sandbox.wait_for_reason(&template, "Synced").await?;
    sandbox.expect_delivery(&first, &template).await?;

    let second = sandbox.group.add_project("cart").await?;
    gitlab.wait_for(async || second.only_hook().await).await.context("after a project was added")?;
    gitlab.post(&format!("{}/archive", first.route), json!({})).await?;
    gitlab.wait_for(async || first.has_hooks(&[]).await).await.context("after a project was archived")?;
    sandbox.wait_for_reason(&template, "Synced").await?;
    sandbox.expect_delivery(&second, &template).await.map(drop)
}

pub async fn group_hook(sandbox: &Sandbox<'_>) -> Result<()> {
    let project = sandbox.group.add_project("shop").await?;
    let _operator = sandbox.start_operator().await?;
    let webhook = Webhook::new("GroupWebhook", "audit", &sandbox.inbox, json!({"group": sandbox.group.path}));
    sandbox.apply_and_wait(&webhook).await?;
    sandbox.expect_delivery(&project, &webhook).await.map(drop)
}

pub async fn system_hook(sandbox: &Sandbox<'_>) -> Result<()> {
    let project = sandbox.group.add_project("shop").await?;
    let _operator = sandbox.start_operator().await?;
    let webhook = Webhook::new("SystemWebhook", "audit", &sandbox.inbox, json!({}));
    sandbox.apply_and_wait(&webhook).await?;
    let delivery = sandbox.expect_delivery(&project, &webhook).await?;
    let event = delivery.header("X-Gitlab-Event");
    ensure!(event == Some("System Hook"), "the push arrived as {event:?}");
    ensure!(sandbox.env.own_system_hooks().await?.len() == 1, "the object does not have exactly one hook");

    sandbox.delete_and_wait(&webhook).await?;
    ensure!(sandbox.env.own_system_hooks().await?.is_empty(), "the hook has outlived its object");
    Ok(())
}
