//! `glhook apply` and gitlabform, each making the same hook on 1,000 projects.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use serde_json::json;
use testbed::gitlab::{GitLab, TOKEN};
use testbed::kubernetes::{resource, secret, secret_ref};
use testbed::process::{Scratch, run};

use super::python;
use super::table::{LATENCY, row};

const PROJECTS: usize = 1000;
const GITLABFORM: &str = "6.3.0";

pub async fn compare(glhook: &Path) -> Result<()> {
    let (gitlabform, folder) = (python::with_package("gitlabform", GITLABFORM)?.join("gitlabform"), Scratch::new()?);
    let webhook = |number| {
        let spec = json!({
            "project": format!("acme/p{number}"),
            "url": "https://ci.test/hook",
            "token": secret_ref("ci", "token"),
            "customHeaders": [{"name": "Authorization", "valueFrom": secret_ref("ci", "bearer")}],
        });
        resource("ProjectWebhook", &format!("hook-{number}"), spec)
    };
    let documents = (0..PROJECTS).map(webhook).chain([secret("ci", json!({"token": "token", "bearer": "bearer"}))]);
    let manifests =
        folder.write("hooks.yaml", Vec::from_iter(documents.map(|document| format!("---\n{document}\n"))).concat())?;
    let (ours, our_requests) =
        time(Command::new(glhook).args(["apply", "--requests-per-second=1000000", "-f"]).arg(manifests)).await?;

    eprintln!("Running gitlabform, which takes some minutes");
    let hook =
        json!({"push_events": true, "token": "token", "custom_headers": [{"key": "Authorization", "value": "bearer"}]});
    let config =
        json!({"config_version": 4, "projects_and_groups": {"acme/*": {"hooks": {"https://ci.test/hook": hook}}}});
    let config = folder.write("gitlabform.yml", config.to_string())?;
    let (theirs, their_requests) =
        time(Command::new(gitlabform).args(["--skip-version-check", "--config"]).arg(config).arg("acme")).await?;

    let result = format!(
        "{ours:.1} s and {our_requests} requests against {theirs:.0} s and {their_requests}: {:.0} times faster",
        theirs / ours
    );
    row(&format!("`glhook apply` on 1,000 projects against gitlabform {GITLABFORM}"), result, "30 times");
    Ok(())
}

/// Seconds and requests, on a GitLab with no hooks yet.
async fn time(command: &mut Command) -> Result<(f64, usize)> {
    let gitlab = GitLab::start().await?;
    gitlab.state().settings.latency = LATENCY;
    (0..PROJECTS).for_each(|number| _ = gitlab.state().add_project(&format!("acme/p{number}")));
    let started = Instant::now();
    run(command.env_clear().env("GITLAB_URL", gitlab.url()).env("GITLAB_TOKEN", TOKEN), "")?;
    let seconds = started.elapsed().as_secs_f64();
    let whole =
        gitlab.state().all_hooks().filter(|hook| hook.token.is_some() && hook.custom_headers.len() == 1).count();
    ensure!(whole == PROJECTS, "{:?} made {whole} hooks", command.get_program());
    Ok((seconds, gitlab.call_count()))
}
