//! The heavy inputs that are made of ProjectWebhooks.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use testbed::gitlab::{GitLab, TOKEN};
use testbed::kubernetes::{resource, secret, secret_ref};
use testbed::status::condition;
use testbed::wait_for;

use super::harness::{Harness, LIFTED_BUDGET, Usage, add_projects, add_token, wait_for_hooks};
use crate::bench::environment::{NEVER, TIMEOUT, WEBHOOK, run_concurrently, webhook};

/// Each namespace has a token of its own, at the default request budget, on one GitLab that is slow and uses TLS.
pub async fn tenants(harness: &Harness, namespaces: usize) -> Result<Usage> {
    const HOOKS_EACH: usize = 5;
    let trial = harness.in_whole_cluster().await?;
    let (gitlab, certificate) = GitLab::start_with_private_ca().await?;
    gitlab.state().settings.latency = Duration::from_millis(300);
    add_projects(&gitlab, namespaces * HOOKS_EACH);
    run_concurrently(namespaces, async |tenant| {
        let kube = trial.kube.create_namespace(&format!("tenant-{tenant}")).await?;
        let values = json!({"api": add_token(&gitlab, tenant), "ca": certificate, "token": "first"});
        kube.apply(&secret("ci", values)).await?;
        let spec = json!({"url": gitlab.url(), "token": secret_ref("ci", "api"), "caBundle": secret_ref("ci", "ca")});
        kube.apply(&resource("GitLabConnection", "default", spec)).await?;
        for number in 0..HOOKS_EACH {
            kube.apply(&webhook(number, tenant * HOOKS_EACH + number, NEVER)).await?;
        }
        Ok(())
    })
    .await?;
    trial.measure(async |operator| wait_for_hooks(operator, &gitlab, namespaces * HOOKS_EACH).await).await
}

/// Every delivery in the log has failed, so `monitor` can count them only by reading the page to its end.
pub async fn payloads(harness: &Harness, hooks: usize) -> Result<Usage> {
    const DELIVERIES: usize = 20;
    let trial = harness.in_one_namespace().await?;
    let gitlab = GitLab::start().await?;
    add_projects(&gitlab, hooks);
    gitlab.serve_failed_pushes(DELIVERIES, 1_000_000);
    trial.kube.add_connection("default", gitlab.url(), TOKEN, LIFTED_BUDGET).await?;
    trial.kube.apply(&secret("ci", json!({"token": "first"}))).await?;
    run_concurrently(hooks, async |number| {
        let mut webhook = webhook(number, number, NEVER);
        webhook["spec"]["delivery"] = json!({"monitor": true});
        trial.kube.apply(&webhook).await
    })
    .await?;

    let mut log_reads = 0;
    let all_logs_are_requested = async || {
        log_reads += gitlab.take_calls().iter().filter(|call| call.request.path().ends_with("/events")).count();
        ensure!(log_reads >= hooks, "{log_reads} logs were requested");
        Ok(())
    };
    let all_failures_are_reported = async || {
        for webhook in trial.kube.list(WEBHOOK).await? {
            let is_counted = webhook["status"]["delivery"]["consecutiveFailures"] == DELIVERIES;
            let is_reported = condition(&webhook, "Delivering")["reason"] == "DeliveriesFailing";
            ensure!(is_counted && is_reported, "the failures do not show in {}", webhook["status"]);
        }
        Ok(())
    };
    trial
        .measure(async |operator| {
            wait_for(TIMEOUT, all_logs_are_requested).await?;
            wait_for(TIMEOUT, all_failures_are_reported).await?;
            wait_for_hooks(operator, &gitlab, hooks).await
        })
        .await
}

/// Each project has an old hook with another URL, which every waiting webhook might adopt until it is ruled out.
pub async fn adoption(harness: &Harness, hooks: usize) -> Result<Usage> {
    const STRAY_URL: &str = "https://old.test/hook";
    let trial = harness.in_one_namespace().await?;
    let gitlab = GitLab::start().await?;
    add_projects(&gitlab, hooks);
    trial.kube.add_connection("default", gitlab.url(), TOKEN, LIFTED_BUDGET).await?;
    trial.kube.apply(&secret("ci", json!({"token": "first", "path": "hook"}))).await?;
    let adopting = json!({"spec": {
        "url": "https://ci.test/{path}",
        "urlVariables": [{"name": "path", "valueFrom": secret_ref("ci", "path")}],
        "onConflict": "Adopt",
        "pruneUnmanaged": true,
    }});
    run_concurrently(hooks, async |number| {
        gitlab.add_hook(&format!("acme/p{number}"), json!({"url": STRAY_URL}));
        let mut webhook = webhook(number, number, NEVER);
        testbed::merge_patch(&mut webhook, &adopting);
        trial.kube.apply(&webhook).await
    })
    .await?;

    let all_strays_are_pruned = async || {
        let strays = gitlab.state().all_hooks().filter(|hook| hook.url == STRAY_URL).count();
        ensure!(strays == 0, "{strays} stray hooks are left");
        Ok(())
    };
    trial
        .measure(async |operator| {
            wait_for(TIMEOUT, all_strays_are_pruned).await?;
            wait_for_hooks(operator, &gitlab, hooks).await
        })
        .await
}
