//! Scenarios for the commands that look into GitLab and its deliveries.

use anyhow::{Context, Result, ensure};
use hyper::StatusCode;
use serde_json::Value;

use crate::live::gitlab::id_of;
use crate::live::sandbox::Sandbox;

const RECEIVER_FAILED: i32 = 3;

pub async fn doctor(sandbox: &Sandbox<'_>) -> Result<()> {
    let project = sandbox.group.add_project("shop").await?;
    let output = sandbox.glhook(&["doctor", &project.path, "--probe", "--output=json"], 0).await;
    let output = output.with_context(|| findings_to_blame(&sandbox.output()))?;
    let report: Value = serde_json::from_str(&output.stdout)?;
    let mut rules = report["rules"].as_array().into_iter().flatten();
    ensure!(rules.any(|rule| rule["status"] == "holds"), "doctor tried no rule");
    project.has_hooks(&[]).await
}

/// Lists the checks that failed and the rules that differ, from output that starts with the report of `doctor`.
fn findings_to_blame(output: &str) -> String {
    let report = serde_json::Deserializer::from_str(output).into_iter::<Value>().next();
    let report = report.and_then(Result::ok).unwrap_or_default();
    let findings = ["checks", "rules"].into_iter().filter_map(|part| report[part].as_array()).flatten();
    let bad = findings.filter(|finding| finding["status"] == "failed" || finding["status"] == "differs");
    format!("doctor found {}", Value::from_iter(bad.cloned()))
}

pub async fn test_and_resend(sandbox: &Sandbox<'_>) -> Result<()> {
    let project = sandbox.group.add_project("shop").await?;
    let webhook = sandbox.webhook("ci", &project);
    sandbox.glhook_on(&webhook.manifests(), &["apply"]).await?;

    // GitLab answers a test or a resend only after the receiver has answered, so neither needs a wait.
    let before = sandbox.inbox.deliveries().len();
    sandbox.glhook(&["test", &project.path, "ci"], 0).await?;
    webhook.check(sandbox.inbox.deliveries().get(before).context("the test has not arrived")?)?;

    sandbox.inbox.answer(StatusCode::INTERNAL_SERVER_ERROR);
    sandbox.glhook(&["test", &project.path, "ci"], RECEIVER_FAILED).await?;
    let commit = project.push().await?;
    let refused = sandbox.wait_for_delivery(&commit, &webhook).await?;
    let find_in_log = async || {
        let args = ["events", &project.path, "ci", "--status=failed", "--output=json"];
        let log: Vec<Value> = serde_json::from_str(&sandbox.glhook(&args, RECEIVER_FAILED).await?.stdout)?;
        let entry = log.iter().find(|entry| entry["request_data"]["after"] == commit);
        id_of(entry.context("the log lacks the failed push")?)
    };
    let entry = sandbox.gitlab.wait_for(find_in_log).await?;

    sandbox.inbox.answer(StatusCode::OK);
    sandbox.glhook(&["resend", &project.path, "ci", &entry.to_string()], 0).await?;
    let deliveries = sandbox.inbox.deliveries_of(&commit);
    let resent = deliveries.get(1).context("the resent push has not arrived")?;
    let key = resent.header("Idempotency-Key");
    ensure!(key.is_some() && key == refused.header("Idempotency-Key"), "the resent push has another Idempotency-Key");
    webhook.check(resent)
}
