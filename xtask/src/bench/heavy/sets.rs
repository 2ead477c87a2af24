//! The heavy inputs that are made of ProjectWebhookSets. In both, Set number N matches only the project `acme/pN`.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use testbed::gitlab::{Fault, GitLab, Request, TOKEN};
use testbed::kubernetes::resource;
use testbed::operator::Operator;
use testbed::wait_for;

use super::harness::{Harness, LIFTED_BUDGET, Usage, add_projects, add_token, wait_for_hooks};
use crate::bench::environment::{NEVER, TIMEOUT, run_concurrently};

const PAGE_SIZE: usize = 100;

fn set(number: usize, mut include: Vec<String>) -> Value {
    include.push(format!("acme/p{number}"));
    let spec = json!({
        "projects": {"group": "acme", "include": include},
        "interval": NEVER,
        "template": {"spec": {"url": "https://ci.test/hook", "interval": NEVER}},
    });
    resource("ProjectWebhookSet", &format!("set-{number}"), spec)
}

/// A Set takes at most 100 globs in `include`, so the larger size has more Sets.
pub async fn globs(harness: &Harness, sets: usize) -> Result<Usage> {
    let trial = harness.in_one_namespace().await?;
    let gitlab = GitLab::start().await?;
    add_projects(&gitlab, 1000);
    trial.kube.add_connection("default", gitlab.url(), TOKEN, LIFTED_BUDGET).await?;
    run_concurrently(sets, async |number| {
        let long_globs = (0..25).map(|glob| format!("{}{number:03}{glob:02}", "a/".repeat(509)));
        trial.kube.apply(&set(number, long_globs.collect())).await
    })
    .await?;
    trial.measure(async |operator| wait_for_sets(operator, &gitlab, sets).await).await
}

/// Each Set has a namespace and a token of its own, so each reads the whole list.
pub async fn listings(harness: &Harness, sets: usize, projects: usize) -> Result<Usage> {
    ensure!(sets <= projects, "{projects} projects are too few for {sets} Sets; use a smaller --shrink");
    let trial = harness.in_whole_cluster().await?;
    let gitlab = GitLab::start().await?;
    let group = gitlab.state().add_group("acme");
    add_projects(&gitlab, projects);
    // The simulator counts all of these tokens as one user's, and each tenant would be a user of its own.
    gitlab.state().settings.api_limits.group = 0;
    gitlab.state().settings.api_limits.group_projects = 0;
    let route = format!("/api/v4/groups/{group}/projects");
    let pages = projects.div_ceil(PAGE_SIZE);
    serve_rendered_pages(&gitlab, &route, pages).await?;
    run_concurrently(sets, async |number| {
        let kube = trial.kube.create_namespace(&format!("tenant-{number}")).await?;
        kube.add_connection("default", gitlab.url(), &add_token(&gitlab, number), LIFTED_BUDGET).await?;
        kube.apply(&set(number, Vec::new())).await
    })
    .await?;

    gitlab.take_calls();
    let usage = trial.measure(async |operator| wait_for_sets(operator, &gitlab, sets).await).await?;
    let pages_read = gitlab.take_calls().iter().filter(|call| call.request.path() == route).count();
    ensure!(pages_read >= sets * pages, "{sets} Sets read only {pages_read} pages, and the list has {pages}");
    Ok(usage)
}

/// Renders each page of a group's list once, and answers from those from now on. The simulator goes through all
/// projects for each page, which would take far longer than the operator does. A request for another form of the list
/// is still served in the usual way.
async fn serve_rendered_pages(gitlab: &GitLab, route: &str, pages: usize) -> Result<()> {
    let filters = "include_subgroups=true&with_shared=false&simple=true&active=true&order_by=id&sort=asc";
    let mut replies = HashMap::new();
    for page in 1..=pages {
        let request = Request {
            method: "GET".into(),
            target: format!("{route}?{filters}&per_page={PAGE_SIZE}&page={page}"),
            headers: [("private-token".into(), TOKEN.into())].into(),
            ..Request::default()
        };
        let key = sorted_target(&request);
        let reply = gitlab.answer(request).await;
        ensure!(reply.status == 200, "the simulator refuses the list: {}", reply.body);
        replies.insert(key, reply);
    }
    gitlab.inject(move |request| replies.get(&sorted_target(request)).cloned().map(Fault::Reply));
    Ok(())
}

/// Returns the path and the parameters of a request in a form that does not depend on their order.
fn sorted_target(request: &Request) -> Vec<String> {
    let mut parts = Vec::from_iter(request.target.split(['?', '&']).map(String::from));
    parts.sort();
    parts
}

async fn wait_for_sets(operator: &Operator, gitlab: &GitLab, sets: usize) -> Result<()> {
    wait_for_hooks(operator, gitlab, sets).await?;
    for number in 0..sets {
        ensure!(gitlab.hooks(&format!("acme/p{number}")).len() == 1, "acme/p{number} lacks its hook");
    }
    wait_for(TIMEOUT, async || {
        let ready = operator.metric("glhook_objects", &["\"ProjectWebhookSet\"", "\"Synced\""]).await?;
        ensure!(ready == sets as f64, "{ready} Sets are Ready");
        Ok(())
    })
    .await
}
