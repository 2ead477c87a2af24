//! Scenarios with a hook that somebody else has made.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use testbed::kubernetes::{secret, secret_ref};

use crate::live::project::mark_of;
use crate::live::sandbox::Sandbox;
use crate::live::webhook::{LITERAL_HEADER, SECRET_HEADER, VARIABLE, Webhook, secret_value};

pub async fn adoption(sandbox: &Sandbox<'_>) -> Result<()> {
    let project = sandbox.group.add_project("shop").await?;
    let mut webhook = sandbox.webhook("ci", &project);
    let foreign = Webhook { token: secret_value("foreign"), literal_header: None, ..webhook.clone() };
    let hook = project.add_hook(foreign.as_hook()).await?;
    let untouched = project.only_hook().await?;

    let _operator = sandbox.start_operator().await?;
    sandbox.apply(&webhook).await?;
    sandbox.wait_for_reason(&webhook, "Conflict").await?;
    ensure!(project.only_hook().await? == untouched, "the hook was changed in spite of the Conflict");
    sandbox.expect_delivery(&project, &foreign).await.context("during the Conflict")?;

    webhook.fields["onConflict"] = json!("Adopt");
    webhook.fields["deletionPolicy"] = json!("Orphan");
    let adopted = sandbox.apply_and_wait(&webhook).await?;
    ensure!(adopted == hook, "the object has the hook {adopted}, and should have adopted {hook}");
    ensure!(mark_of(&project.only_hook().await?).is_some(), "the adopted hook has no mark");
    sandbox.expect_delivery(&project, &webhook).await.context("after the adoption")?;

    sandbox.delete_and_wait(&webhook).await?;
    project.has_hooks(&[hook]).await?;
    ensure!(mark_of(&project.only_hook().await?).is_none(), "the orphaned hook still has its mark");
    sandbox.expect_delivery(&project, &webhook).await.context("after it was orphaned").map(drop)
}

pub async fn import(sandbox: &Sandbox<'_>) -> Result<()> {
    let project = sandbox.group.add_project("shop").await?;
    let webhook = sandbox.webhook("ci", &project);
    let hook = project.add_hook(webhook.as_hook()).await?;

    let mut manifest: Value = serde_yaml::from_str(&sandbox.glhook(&["import", &project.path], 0).await?.stdout)?;
    let name = manifest["metadata"]["name"].as_str().context("import printed no manifest")?.to_owned();
    if sandbox.env.release < (19, 0) {
        // Such a GitLab cannot say whether a hook has a token, so the manual tells the user to add it.
        manifest["spec"]["token"] = secret_ref(&name, "token");
    }
    let values = json!({
        "token": webhook.token,
        format!("header-{SECRET_HEADER}"): webhook.secret_header,
        format!("header-{LITERAL_HEADER}"): webhook.literal_header,
        format!("variable-{VARIABLE}"): webhook.variable,
    });
    let manifests = [manifest, secret(&name, values)];
    sandbox.glhook_on(&manifests, &["apply"]).await?;
    sandbox.glhook_on(&manifests, &["plan"]).await?;
    project.has_hooks(&[hook]).await?;
    ensure!(mark_of(&project.only_hook().await?).is_some(), "the imported hook has no mark");
    sandbox.expect_delivery(&project, &webhook).await.map(drop)
}

pub async fn deletion(sandbox: &Sandbox<'_>) -> Result<()> {
    let project = sandbox.group.add_project("shop").await?;
    let foreign = sandbox.webhook("foreign", &project);
    let foreign_hook = project.add_hook(foreign.as_hook()).await?;

    let _operator = sandbox.start_operator().await?;
    let webhook = sandbox.webhook("ci", &project);
    let hook = sandbox.apply_and_wait(&webhook).await?;
    project.has_hooks(&[foreign_hook, hook]).await?;
    sandbox.delete_and_wait(&webhook).await?;
    project.has_hooks(&[foreign_hook]).await.context("after the object was deleted")?;

    sandbox.glhook_on(&webhook.manifests(), &["apply"]).await?;
    sandbox.expect_delivery(&project, &webhook).await?;
    sandbox.glhook_on(&webhook.manifests(), &["delete"]).await?;
    project.has_hooks(&[foreign_hook]).await.context("after glhook delete")?;
    sandbox.expect_delivery(&project, &foreign).await.map(drop)
}
