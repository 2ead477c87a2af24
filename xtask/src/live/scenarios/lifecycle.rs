//! Scenarios in which the spec stays the same, while time passes, the operator dies or somebody edits the hook.

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use crate::live::gitlab::id_of;
use crate::live::project::Project;
use crate::live::sandbox::{RunningOperator, Sandbox};
use crate::live::webhook::{LITERAL_HEADER, Webhook};

const WRITE_METHODS: [&str; 3] = ["POST", "PUT", "DELETE"];
/// Newer releases let a user create five hooks a minute on one project.
const HOOKS_PER_PROJECT: usize = 4;

pub async fn quiet(sandbox: &Sandbox<'_>) -> Result<()> {
    let project = sandbox.group.add_project("shop").await?;
    let webhook = sandbox.webhook("ci", &project);
    sandbox.glhook_on(&webhook.manifests(), &["apply"]).await?;
    let created = project.only_hook().await?;

    sandbox.glhook_on(&webhook.manifests(), &["plan"]).await?;
    let requests = sandbox.glhook_on(&webhook.manifests(), &["apply", "--verbose"]).await?.stderr;
    ensure!(requests.contains("GET"), "apply --verbose logs no request");
    ensure!(!WRITE_METHODS.iter().any(|method| requests.contains(method)), "the second apply wrote to GitLab");

    // The operator has the same owner ID and token as the command line, so it takes the hook over as it is.
    let operator = sandbox.start_operator().await?;
    sandbox.apply_and_wait(&webhook).await?;
    let ready = sandbox.wait_for_reason(&webhook, "Synced").await?;
    expect_only_reads(&operator).await?;
    drop(operator);
    let restarted = sandbox.start_operator().await?;
    expect_only_reads(&restarted).await.context("after a restart")?;

    let object = sandbox.wait_for_reason(&webhook, "Synced").await?;
    ensure!(object == ready, "the status changed from {} to {}", ready["status"], object["status"]);
    let hook = project.only_hook().await?;
    ensure!(hook == created, "the hook changed from {created} to {hook}");
    sandbox.expect_delivery(&project, &webhook).await.map(drop)
}

async fn expect_only_reads(operator: &RunningOperator<'_>) -> Result<()> {
    operator.wait_for_checks().await?;
    for method in WRITE_METHODS {
        ensure!(operator.requests(method).await? == 0.0, "the operator sent a {method} request");
    }
    Ok(())
}

pub async fn drift(sandbox: &Sandbox<'_>) -> Result<()> {
    let gitlab = sandbox.gitlab;
    let project = sandbox.group.add_project("shop").await?;
    let _operator = sandbox.start_operator().await?;
    let webhook = sandbox.webhook("ci", &project);
    sandbox.apply_and_wait(&webhook).await?;
    let intact = project.only_hook().await?;
    let expect_repair = async || {
        let hook = gitlab.wait_for(async || hook_like(&intact, &project).await).await?;
        sandbox.expect_delivery(&project, &webhook).await?;
        anyhow::Ok(project.hook_route(hook))
    };

    let hook = project.hook_route(id_of(&intact)?);
    gitlab.put(&hook, json!({"push_events": false, "issues_events": true})).await?;
    let hook = expect_repair().await.context("after its events were edited")?;
    gitlab.delete(&format!("{hook}/custom_headers/{LITERAL_HEADER}")).await?;
    let hook = expect_repair().await.context("after a header was removed")?;
    // With a new URL, GitLab drops the token, the headers and the variables.
    gitlab.put(&hook, json!({"url": format!("{}/elsewhere", sandbox.inbox.url)})).await?;
    let hook = expect_repair().await.context("after its URL was edited")?;
    gitlab.delete(&hook).await?;
    expect_repair().await.context("after the hook was deleted").map(drop)
}

/// Returns the ID of the project's only hook, if it equals `intact` in all that the scenario edits.
async fn hook_like(intact: &Value, project: &Project<'_>) -> Result<u64> {
    let hook = project.only_hook().await?;
    for field in ["url", "push_events", "issues_events", "url_variables"] {
        ensure!(hook[field] == intact[field], "the hook's {field} is {}", hook[field]);
    }
    // A header that was put back may come at another place in the list.
    let count_headers = |hook: &Value| hook["custom_headers"].as_array().map(Vec::len);
    ensure!(count_headers(&hook) == count_headers(intact), "the hook's headers are {}", hook["custom_headers"]);
    id_of(&hook)
}

pub async fn crash(sandbox: &Sandbox<'_>) -> Result<()> {
    let projects = [sandbox.group.add_project("shop").await?, sandbox.group.add_project("cart").await?];
    let webhooks_of = |index: usize| -> [Webhook; HOOKS_PER_PROJECT] {
        std::array::from_fn(|number| sandbox.webhook(&format!("ci-{index}-{number}"), &projects[index]))
    };
    let webhooks = [webhooks_of(0), webhooks_of(1)];
    for webhook in webhooks.as_flattened() {
        sandbox.apply(webhook).await?;
    }

    // At this pace the hooks are made one after another, so the kill falls among them.
    sandbox.set_requests_per_second(4).await?;
    let operator = sandbox.start_operator().await?;
    let has_created_a_hook = async || {
        ensure!(operator.requests("POST").await? > 0.0, "the operator has created no hook");
        Ok(())
    };
    testbed::wait_for(sandbox.gitlab.timeout, has_created_a_hook).await?;
    drop(operator);
    let objects = sandbox.kube.list("ProjectWebhook").await?;
    if objects.iter().all(|object| object["status"]["hookId"].is_u64()) {
        bail!("the operator had finished before it was killed, so this proves nothing");
    }

    sandbox.set_requests_per_second(20).await?;
    let _operator = sandbox.start_operator().await?;
    for (project, webhooks) in projects.iter().zip(&webhooks) {
        // A create that was under way at the kill can take effect late. Its object may then keep either hook.
        let has_one_hook_each = async || {
            let mut ids = Vec::new();
            for webhook in webhooks {
                ids.extend(sandbox.wait_for_reason(webhook, "Synced").await?["status"]["hookId"].as_u64());
            }
            ids.sort_unstable();
            project.has_hooks(&ids).await
        };
        sandbox.gitlab.wait_for(has_one_hook_each).await?;
        let commit = project.push().await?;
        for webhook in webhooks {
            sandbox.wait_for_delivery(&commit, webhook).await?;
        }
    }
    Ok(())
}
