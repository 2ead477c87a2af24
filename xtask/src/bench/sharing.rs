//! What hooks save by sharing a project or a Set, and how shards share a fleet. GitLab has no latency.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use testbed::kubernetes::{resource, secret_ref};
use testbed::status::has_reason;
use testbed::wait_for;
use tokio::time::sleep;

use super::environment::{
    Environment, NEVER, TIMEOUT, WEBHOOK, name, reconcile_count, run_concurrently, wait_for_ready, webhook,
};
use super::table::row;

pub async fn lists(glhook: &Path) -> Result<()> {
    const HOOKS: usize = 500;
    const INTERVALS: u64 = 10;
    let env = Environment::new(glhook, HOOKS / 5).await?;
    let _operator = env.populate(HOOKS, |number| webhook(number, number / 5, "4s")).await?;
    sleep(Duration::from_secs(4)).await;
    env.gitlab.take_calls();
    sleep(Duration::from_secs(4 * INTERVALS)).await;
    let requests = env.gitlab.call_count() as f64 / HOOKS as f64 / INTERVALS as f64;
    let measure = "Requests for each hook and interval, with five hooks on each project, tokens and no headers";
    row(measure, format!("{requests:.2}"), "0.45");
    Ok(())
}

pub async fn new_set(glhook: &Path) -> Result<()> {
    const HOOKS: usize = 2000;
    let env = Environment::new(glhook, HOOKS).await?;
    env.set_rate(20).await?;
    let _operator = env.operator_command.start().await?;
    let before = env.wait_for_last_write().await?;
    let template = json!({"spec": {"url": "https://ci.test/hook", "token": secret_ref("ci", "token")}});
    let spec = json!({"projects": {"group": "acme"}, "template": template});
    env.kube.apply(&resource("ProjectWebhookSet", "ci", spec)).await?;
    let set = async || env.kube.get("ProjectWebhookSet", "ci").await?.context("no Set");
    wait_for(TIMEOUT, async || has_reason(&set().await?, "Synced")).await?;
    ensure!(env.gitlab.state().hook_count() == HOOKS, "hooks are missing");
    let writes = (env.wait_for_last_write().await? - before) as f64 / HOOKS as f64;
    let measure = "Kubernetes writes for each hook of a new Set of 2,000, Events included, at 20 requests a second";
    row(measure, format!("{writes:.2}"), "under 2.2");
    Ok(())
}

pub async fn shards(glhook: &Path) -> Result<()> {
    const HOOKS: usize = 1000;
    const MOVED: usize = 200;
    let env = Environment::new(glhook, HOOKS).await?;
    let in_shard = |number: usize| json!({"metadata": {"labels": {"shard": (["a", "b"][number % 2])}}});
    run_concurrently(HOOKS, async |number| {
        let mut webhook = webhook(number, number, NEVER);
        testbed::merge_patch(&mut webhook, &in_shard(number));
        env.kube.apply(&webhook).await
    })
    .await?;
    let start = |shard| {
        env.operator_command.clone().with_args(&["--leader-elect", &format!("--selector=shard={shard}")]).spawn()
    };
    let operators = [start("a")?, start("b")?];
    let mut served = Vec::new();
    for operator in &operators {
        wait_for_ready(operator, HOOKS / 2).await?;
        served.push(reconcile_count(operator).await?);
    }
    let creates = env.gitlab.take_calls().iter().filter(|call| call.is_write()).count();
    let ids = || BTreeSet::from_iter(env.gitlab.state().all_hooks().map(|hook| hook.id));
    let before = ids();

    run_concurrently(MOVED, async |number| env.kube.patch(WEBHOOK, &name(2 * number), in_shard(1)).await).await?;
    wait_for_ready(&operators[0], HOOKS / 2 - MOVED).await?;
    wait_for_ready(&operators[1], HOOKS / 2 + MOVED).await?;
    env.kube.patch("Secret", "ci", json!({"stringData": {"token": "second"}})).await?;
    wait_for(TIMEOUT, async || {
        let is_rotated = env.gitlab.state().all_hooks().all(|hook| hook.token.as_deref() == Some("second"));
        is_rotated.then_some(()).context("a token is old")
    })
    .await?;
    env.wait_for_last_write().await?;
    let writes = env.gitlab.take_calls().iter().filter(|call| call.is_write()).count();
    let result = format!(
        "{} and {} served, with {creates} creates; then {} keep their hook, and a rotation is {writes} writes",
        served[0],
        served[1],
        ids().intersection(&before).count()
    );
    row("Two shards with 1,000 hooks, of which 200 then change shard", result, "each by one shard, and none lost");
    Ok(())
}
