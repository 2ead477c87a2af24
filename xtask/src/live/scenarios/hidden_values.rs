//! Scenarios for the values that GitLab never shows again. Only a delivery can prove them.

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use serde_json::json;
use sha2::Sha256;
use testbed::kubernetes::{secret, secret_ref};

use crate::live::project::mark_of;
use crate::live::sandbox::Sandbox;
use crate::live::webhook::secret_value;

pub async fn complete_hook(sandbox: &Sandbox<'_>) -> Result<()> {
    let project = sandbox.group.add_project("shop").await?;
    let _operator = sandbox.start_operator().await?;
    let webhook = sandbox.webhook("ci", &project);
    let hook = sandbox.apply_and_wait(&webhook).await?;
    sandbox.expect_delivery(&project, &webhook).await?;
    project.has_hooks(&[hook]).await
}

pub async fn rotation(sandbox: &Sandbox<'_>) -> Result<()> {
    let project = sandbox.group.add_project("shop").await?;
    let _operator = sandbox.start_operator().await?;
    let mut webhook = sandbox.webhook("ci", &project);
    // No check falls within the scenario, so it is the watch on the Secret that must bring the new values.
    webhook.fields["interval"] = json!("1000h");
    let hook = sandbox.apply_and_wait(&webhook).await?;
    sandbox.expect_delivery(&project, &webhook).await?;

    let before = project.only_hook().await?;
    webhook.token = secret_value("second-token");
    webhook.secret_header = secret_value("second-header");
    sandbox.kube.apply(&webhook.secret()).await?;
    let is_written = async || {
        ensure!(mark_of(&project.only_hook().await?) != mark_of(&before), "the hook's mark has not changed");
        Ok(())
    };
    sandbox.gitlab.wait_for(is_written).await?;
    sandbox.expect_delivery(&project, &webhook).await?;
    project.has_hooks(&[hook]).await
}

pub async fn header_removal(sandbox: &Sandbox<'_>) -> Result<()> {
    let project = sandbox.group.add_project("shop").await?;
    let _operator = sandbox.start_operator().await?;
    let mut webhook = sandbox.webhook("ci", &project);
    let hook = sandbox.apply_and_wait(&webhook).await?;
    sandbox.expect_delivery(&project, &webhook).await?;

    webhook.literal_header = None;
    sandbox.apply_and_wait(&webhook).await?;
    sandbox.expect_delivery(&project, &webhook).await?;
    project.has_hooks(&[hook]).await
}

pub async fn signing_token(sandbox: &Sandbox<'_>) -> Result<()> {
    let project = sandbox.group.add_project("shop").await?;
    let _operator = sandbox.start_operator().await?;
    let key: [u8; 32] = std::array::from_fn(|_| fastrand::u8(..));
    let token = format!("whsec_{}", BASE64_STANDARD.encode(key));
    sandbox.kube.apply(&secret("signing", json!({"token": token}))).await?;
    let mut webhook = sandbox.webhook("ci", &project);
    webhook.fields["signingToken"] = secret_ref("signing", "token");
    sandbox.apply_and_wait(&webhook).await?;

    let delivery = sandbox.expect_delivery(&project, &webhook).await?;
    let header = |name| delivery.header(name).with_context(|| format!("the delivery has no {name}"));
    let message = format!("{}.{}.{}", header("webhook-id")?, header("webhook-timestamp")?, delivery.body);
    let digest = Hmac::<Sha256>::new_from_slice(&key)?.chain_update(message).finalize().into_bytes();
    let expected = format!("v1,{}", BASE64_STANDARD.encode(digest));
    ensure!(header("webhook-signature")?.split(' ').any(|found| found == expected), "the signature is wrong");
    Ok(())
}
