//! `glhook resend`

use std::process::ExitCode;

use anyhow::{Result, ensure};
use jiff::Timestamp;

use crate::cli::args::gitlab::GitLabArgs;
use crate::cli::args::since::Since;
use crate::cli::args::targets::HookArgs;
use crate::cli::output::{self, GREEN, RED, line};
use crate::cli::retry::{with_rate_limit_retries, with_retries};
use crate::engine::require_feature;
use crate::engine::resend::{self, FailedDeliveries, Undelivered};
use crate::gitlab::{Feature, Hook, Hooks, ResendOutcome};

/// Have GitLab send deliveries again
#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("which").required(true),
    override_usage = "glhook resend [OPTIONS] <PROJECT> <HOOK> <DELIVERY|--failed>",
    after_help = "\
GitLab allows five a minute, and this keeps to that. Exits 3 when one did not arrive, and 1 on any error.

Examples:
  glhook resend acme/shop ci 4711
  glhook resend acme/shop ci --failed --since 2h"
)]
pub struct Args {
    #[command(flatten)]
    hook: HookArgs,

    /// ID of one delivery, as `glhook events` shows it
    #[arg(group = "which")]
    delivery: Option<u64>,

    /// Every delivery that has never succeeded, oldest first
    #[arg(long, group = "which")]
    failed: bool,

    /// With --failed: how far back to look, such as 2h or 1d
    #[arg(long, value_name = "DURATION", default_value = "1h", conflicts_with = "delivery")]
    since: Since,

    /// Send even what would not arrive as it was first sent, or could get the hook paused
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    gitlab: GitLabArgs,
}

pub async fn run(args: Args) -> Result<ExitCode> {
    let (mut hooks, hook) = args.hook.find(&args.gitlab).await?;
    require_feature(hooks.client(), Feature::Resend, "resending").await?;
    let FailedDeliveries { deliveries, mut streak, .. } = choose(&args, &mut hooks, &hook).await?;

    let mut code = ExitCode::SUCCESS;
    for Undelivered { key, entry, latest, mismatch, .. } in deliveries {
        let endangered = streak.endangers_the_hook().then(|| {
            "one more failure could have GitLab pause a hook whose other deliveries succeed; try again after one has".into()
        });
        let objection = mismatch.map(|mismatch| mismatch.to_string()).or(endangered).filter(|_| !args.force);
        let outcome = match objection {
            Some(objection) => Err(objection),
            None => {
                Ok(with_rate_limit_retries(async || hooks.resend(hook.id, entry, key.as_deref(), latest).await).await?)
            }
        };
        let arrived = matches!(outcome, Ok(ResendOutcome::Delivered(_)));
        output::print(&line(if arrived { GREEN } else { RED }, &format!("delivery {entry}: {}", describe(&outcome))))?;
        if !arrived {
            code = output::receiver_failed();
        }
        match outcome {
            Ok(ResendOutcome::HookDisabled) => break,
            Ok(ResendOutcome::NotSent { .. }) | Err(_) => {}
            Ok(_) => streak = streak.after_resend(arrived),
        }
    }
    Ok(code)
}

async fn choose(args: &Args, hooks: &mut Hooks, hook: &Hook) -> Result<FailedDeliveries> {
    let template = &hook.settings.custom_webhook_template;
    if let Some(entry) = args.delivery {
        let mut found = with_retries(async || resend::find(hooks, hook.id, template, entry).await).await?;
        if found.deliveries.is_empty() {
            ensure!(found.truncated, "hook {} has no delivery {entry}; see `glhook events`", hook.id);
            ensure!(
                args.force,
                "delivery {entry} is too far back in the log to be checked; --force sends it all the same"
            );
            found.deliveries.push(Undelivered { key: None, entry, latest: entry, resends: 0, mismatch: None });
        }
        return Ok(found);
    }
    let read =
        async || resend::failed_deliveries(hooks, hook.id, template, args.since.duration, Timestamp::now()).await;
    let backlog = with_retries(read).await?;
    if backlog.truncated {
        output::warning("the log is too long to read back that far; older failures are left out");
    }
    output::note(&format!(
        "{} to send again from the last {}{}.",
        output::counted(backlog.deliveries.len(), "failed event"),
        args.since,
        if backlog.deliveries.is_empty() { "; --since looks further back" } else { ", at five a minute" }
    ));
    Ok(backlog)
}

/// An error is glhook's own objection.
fn describe(outcome: &Result<ResendOutcome, String>) -> String {
    match outcome {
        Ok(ResendOutcome::Delivered(status) | ResendOutcome::Refused(status)) => {
            format!("the receiver answered {status}")
        }
        Ok(ResendOutcome::NotReached) => "the receiver was not reached".into(),
        Ok(ResendOutcome::NotSent { said }) => {
            format!("not sent, as happens when the hook's URL has changed since; GitLab says: {said}")
        }
        Ok(ResendOutcome::HookDisabled) => {
            "not sent, because GitLab has disabled the hook; a successful `glhook test` enables it".into()
        }
        Err(objection) => format!("not sent, because {objection}; --force sends it all the same"),
    }
}
