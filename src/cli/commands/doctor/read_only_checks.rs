//! Makes the requests for the checks of `glhook doctor` that write nothing: the connection, GitLab's release, the
//! token, and the token's role on a project.

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::finding::{Finding, Status};
use super::{reply_to_finding, scratch_hook};
use crate::cli::args::targets::{explain_missing, target_of};
use crate::cli::output::counted;
use crate::engine::{self, SyncError};
use crate::gitlab::{Client, GitLabError, HookScope, Target};

/// Runs the read-only checks of `doctor` and adds their results to `findings`. It stops early after a failure that
/// would make the remaining checks fail in the same way. Returns the project, by its ID, if one was named and its hooks
/// can be read.
pub async fn check(client: &Client, project: Option<&str>, findings: &mut Vec<Finding>) -> Option<Target> {
    let version = client.version().await;
    findings.extend(reply_to_finding::connectivity(client.address(), version.as_ref().err()));
    let Ok(version) = version else { return None };
    findings.push(reply_to_finding::release(version.as_ref()));
    match client.raw_identity().await {
        Ok((token, user)) => {
            let today = TimeZone::UTC.to_datetime(Timestamp::now()).date();
            findings.extend(reply_to_finding::token(&token, &user, today));
            if user["is_admin"] == true && client.acts_as_administrator().await == Ok(false) {
                let advice = "Admin Mode is on, so the token has only an ordinary user's rights; system hooks, and a \
                              Set over projects that its user is no member of, need the scope admin_mode";
                findings.push(Finding::new("admin-mode", Status::Warning, advice));
            }
            if user["is_admin"] == true
                && let Err(error @ GitLabError::ReadOnly(_)) = client.require_no_maintenance().await
            {
                findings.push(Finding::new("maintenance", Status::Failed, SyncError::from(error)));
            }
        }
        Err(error) => findings.push(Finding::new("token", Status::Failed, SyncError::from(error))),
    }
    let Some(project) = project else {
        findings.push(Finding::new("role", Status::Skipped, "no project was named"));
        return None;
    };
    match check_role(client, project, findings).await {
        Ok(target) => Some(target),
        Err(error) => {
            findings.push(Finding::new("role", Status::Failed, error));
            None
        }
    }
}

/// Checks that the token may list the project's hooks, and warns of temporary hooks that another `doctor --probe` has
/// left there. Returns the project by its ID.
async fn check_role(client: &Client, project: &str, findings: &mut Vec<Finding>) -> anyhow::Result<Target> {
    let named = target_of(HookScope::Project, project, client.address())?;
    let mut hooks = client.hooks(named.clone());
    let listed = match engine::list_hooks(&mut hooks).await {
        Ok(listed) => listed,
        Err(error) if error == GitLabError::NoRoute.into() && named.path().is_some() => {
            anyhow::bail!(
                "a proxy in front of GitLab decodes %2F in paths; turn that off, or name projects by their IDs"
            )
        }
        Err(error) => {
            return Err(explain_missing(client, &named, error, |_| "name one of its projects").await.into());
        }
    };
    let message = format!("the token may manage hooks there, and sees {}", counted(listed.len(), "hook"));
    findings.push(Finding::new("role", Status::Ok, message));
    for hook in listed.iter().filter(|hook| scratch_hook::is_scratch_hook(hook)) {
        let message =
            format!("hook {} was made by another probe; unless that is still running, delete it in GitLab", hook.id);
        findings.push(Finding::new("leftover", Status::Warning, message));
    }
    Ok(hooks.target().clone())
}
