//! The checks that only read.

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::finding::{Finding, Status};
use super::{diagnose, scratch_hook};
use crate::cli::args::targets::{explain_missing, target_of};
use crate::cli::output::counted;
use crate::engine::{self, SyncError};
use crate::gitlab::{Client, GitLabError, HookScope, Target};

/// It stops at a failure that the rest would only repeat. Gives the project by its ID, if its hooks can be read.
pub async fn check(client: &Client, project: Option<&str>, findings: &mut Vec<Finding>) -> Option<Target> {
    let version = client.version().await;
    findings.extend(diagnose::connectivity(client.address(), version.as_ref().err()));
    findings.push(diagnose::release(version.ok()?.as_ref()));
    match client.raw_identity().await {
        Ok((token, user)) => {
            findings.extend(diagnose::token(&token, &user, TimeZone::UTC.to_datetime(Timestamp::now()).date()))
        }
        Err(error) => findings.push(Finding::new("token", Status::Failed, SyncError::from(error))),
    }
    let Some(project) = project else {
        findings.push(Finding::new("role", Status::Skipped, "no project was named"));
        return None;
    };
    let role = role_on(client, project, findings).await;
    role.map_err(|why| findings.push(Finding::new("role", Status::Failed, why))).ok()
}

async fn role_on(client: &Client, project: &str, findings: &mut Vec<Finding>) -> anyhow::Result<Target> {
    let named = target_of(HookScope::Project, project, client.address())?;
    let mut hooks = client.hooks(named.clone());
    let listed = match engine::list(&mut hooks).await {
        Ok(listed) => listed,
        Err(error) if error == GitLabError::NoRoute.into() && named.path().is_some() => {
            anyhow::bail!("a proxy before GitLab decodes %2F in paths; turn that off, or name projects by their IDs")
        }
        Err(error) => {
            return Err(explain_missing(client, &named, error, |_| "name one of its projects").await.into());
        }
    };
    findings.push(Finding::new(
        "role",
        Status::Ok,
        format!("it may manage hooks there, and sees {}", counted(listed.len(), "hook")),
    ));
    for hook in listed.iter().filter(|hook| scratch_hook::is_scratch_hook(hook)) {
        let message = format!("hook {} is of another probe; unless that is running, delete it in GitLab", hook.id);
        findings.push(Finding::new("leftover", Status::Warning, message));
    }
    Ok(hooks.target().clone())
}
