//! A fleet in an outage and in a mass rotation, against a GitLab with no latency.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::json;
use testbed::gitlab::{Fault, Reply, TOKEN};
use testbed::operator::Operator;
use testbed::status::has_reason;
use testbed::wait_for;
use tokio::time::{sleep, sleep_until};

use super::environment::{Environment, NEVER, TIMEOUT, WEBHOOK, name, wait_for_ready, webhook};
use super::table::row;

const HOOKS: usize = 500;
const OUTAGE: Duration = Duration::from_secs(40);
const EDITS: usize = 10;

pub async fn outages(glhook: &Path) -> Result<()> {
    let env = Environment::new(glhook, HOOKS).await?;
    let operator = env.populate(HOOKS, |number| webhook(number, number, "10s")).await?;
    let target = "100 and 100, within 15 s";

    let bad_gateway = |is_on| match is_on {
        true => env.gitlab.fail(&[], Fault::Reply(Reply::text(502, "Bad Gateway"))),
        false => env.gitlab.heal(),
    };
    let result = outage(&env, &operator, "GitLabUnavailable", bad_gateway).await?;
    row("500 hooks at `interval: 10s`, and 502 for 40 s", result, target);

    let revoke = |is_on| env.gitlab.state().tokens.entry(TOKEN.into()).or_default().revoked = is_on;
    row("The same with a revoked token", outage(&env, &operator, "Unauthorized", revoke).await?, target);
    Ok(())
}

async fn outage(env: &Environment, operator: &Operator, reason: &str, switch: impl Fn(bool)) -> Result<String> {
    let requests = async || operator.metric("glhook_gitlab_requests_total", &[]).await;
    let wait_for_connection = async |reason| {
        let connection = async || env.kube.get("GitLabConnection", "default").await?.context("no connection");
        wait_for(TIMEOUT, async || has_reason(&connection().await?, reason)).await
    };
    let (writes_before, requests_before, began) = (env.wait_for_last_write().await?, requests().await?, Instant::now());
    switch(true);
    wait_for_connection(reason).await?;
    let told = began.elapsed().as_secs_f64();
    sleep_until((began + OUTAGE).into()).await;
    let requests = requests().await? - requests_before;

    switch(false);
    wait_for_connection("Connected").await?;
    wait_for(TIMEOUT, async || {
        let overdue = operator.metric("glhook_checks_overdue_seconds", &[]).await?;
        ensure!(overdue < 2.0, "checks are {overdue} s overdue");
        Ok(())
    })
    .await?;
    wait_for_ready(operator, HOOKS).await?;
    let writes = env.wait_for_last_write().await? - writes_before;
    Ok(format!("{requests} requests and {writes} Kubernetes writes; the connection says so after {told:.1} s"))
}

pub async fn edit_in_a_rotation(glhook: &Path) -> Result<()> {
    let env = Environment::new(glhook, HOOKS + 1).await?;
    let with_or_without_secret = |number| {
        let mut webhook = webhook(number, number, NEVER);
        if number == HOOKS {
            testbed::merge_patch(&mut webhook, &json!({"spec": {"token": null}}));
        }
        webhook
    };
    let _operator = env.populate(HOOKS + 1, with_or_without_secret).await?;
    env.set_rate(20).await?;
    env.wait_for_last_write().await?;

    let (began, mut slowest) = (Instant::now(), Duration::ZERO);
    env.kube.patch("Secret", "ci", json!({"stringData": {"token": "second"}})).await?;
    for edit in (0..EDITS).map(|number| format!("edit {number}")) {
        sleep(Duration::from_secs(1)).await;
        let sent = Instant::now();
        env.kube.patch(WEBHOOK, &name(HOOKS), json!({"spec": {"name": edit}})).await?;
        let write =
            async || env.gitlab.calls().into_iter().find(|call| call.request.body.contains(&edit)).context("no write");
        slowest = slowest.max(wait_for(TIMEOUT, write).await?.at - sent);
    }
    wait_for(TIMEOUT, async || {
        let rotated = env.gitlab.state().all_hooks().filter(|hook| hook.token.as_deref() == Some("second")).count();
        ensure!(rotated == HOOKS, "{rotated} are rotated");
        Ok(())
    })
    .await?;
    let result =
        format!("{:.2} s at worst; the rotation takes {:.0} s", slowest.as_secs_f64(), began.elapsed().as_secs_f64());
    row(
        "An edit in the namespace where a Secret of 500 hooks is rotated, at 20 requests a second",
        result,
        "under 2 s",
    );
    Ok(())
}
