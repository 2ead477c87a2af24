//! Waits until GitLab delivers to the receiver, so that no scenario fails over a stale setting or a wrong address.
//!
//! Each of GitLab's processes keeps the application settings for a minute. Until then a web worker can refuse a hook
//! that another has accepted, and a background worker can drop a delivery.

use std::time::Duration;

use anyhow::{Context, Result};
use futures::future::try_join_all;
use serde_json::json;
use testbed::wait_for;
use tokio::time::Instant;

use super::environment::Environment;
use super::project::{Group, Project};
use super::receiver::Inbox;
use super::report::note;

const NAME: &str = "warm-up";
const SETTINGS_CACHE_TIME: Duration = Duration::from_secs(60);
const DELIVERY_TIMEOUT: Duration = Duration::from_secs(30);
/// So many writes at once are likely to reach each of GitLab's web workers.
const WRITES: usize = 16;

pub async fn wait_for_deliveries(env: &Environment, group: &Group<'_>) -> Result<()> {
    let caches_expire = Instant::now() + SETTINGS_CACHE_TIME;
    let inbox = env.receiver.add_inbox(NAME);
    let project = group.add_project(NAME).await?;
    if try_delivery(env, &project, &inbox).await.is_ok() {
        return Ok(());
    }
    note("GitLab does not deliver to the receiver yet. It may keep its old settings for a minute, so this run waits.");
    // One later success would not show that every process has the new settings.
    tokio::time::sleep_until(caches_expire).await;
    let delivered = env.gitlab.wait_for(async || try_delivery(env, &project, &inbox).await).await;
    delivered
        .with_context(|| format!("GitLab does not deliver to {}; check --listen and --receiver-url", env.receiver.url))
}

async fn try_delivery(env: &Environment, project: &Project<'_>, inbox: &Inbox) -> Result<()> {
    let fields = json!({"url": format!("{}/hook", inbox.url), "push_events": true});
    // Each try has a new hook, since GitLab may have paused one whose deliveries failed.
    let hook = project.hook_route(project.add_hook(fields.clone()).await?);
    let delivered = async {
        try_join_all((0..WRITES).map(|_| env.gitlab.put(&hook, fields.clone()))).await?;
        let commit = project.push().await?;
        wait_for(DELIVERY_TIMEOUT, async || inbox.deliveries_of(&commit).pop().context("a push has not arrived")).await
    }
    .await;
    env.gitlab.delete(&hook).await?;
    delivered.map(drop)
}
