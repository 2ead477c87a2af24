//! `glhook resend`

use std::process::ExitCode;

use anyhow::Result;
use jiff::Timestamp;

use super::connect::{GitLabArgs, HookArgs, paced, persistent};
use super::output::{self, GREEN, RED, line};
use crate::api::Period;
use crate::engine::{Problem, require_release, resend};
use crate::gitlab::{Error, ResendOutcome};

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

    /// With --failed: how far back to look
    #[arg(long, value_name = "DURATION", default_value = "1h", conflicts_with = "delivery")]
    since: Period,

    #[command(flatten)]
    gitlab: GitLabArgs,
}

pub async fn run(args: Args) -> Result<ExitCode> {
    let (mut hooks, hook) = args.hook.find(&args.gitlab).await?;
    require_release(hooks.client(), (17, 4), "resending").await?;
    let mut entries = Vec::from_iter(args.delivery);
    if args.failed {
        let backlog =
            persistent(async || resend::backlog(&mut hooks, hook.id, args.since.get(), Timestamp::now()).await).await?;
        if backlog.truncated {
            output::warning("the log is too long to read back that far; older failures are left out");
        }
        entries.extend(backlog.deliveries.iter().map(|delivery| delivery.entry));
        output::note(&format!("{} to send again, at five a minute.", output::counted(entries.len(), "failed event")));
    }

    let mut code = ExitCode::SUCCESS;
    for entry in entries {
        let outcome = paced(async || match hooks.resend(hook.id, entry).await {
            Err(Error::RecordNotFound) => Ok(None),
            outcome => outcome.map(Some).map_err(Problem::from),
        });
        let Some(outcome) = outcome.await? else {
            anyhow::bail!("hook {} has no delivery {entry}; see `glhook events`", hook.id)
        };
        let text = match outcome {
            ResendOutcome::Delivered(status) | ResendOutcome::Refused(status) => {
                format!("the receiver answered {status}")
            }
            ResendOutcome::NotReached => "the receiver was not reached".into(),
            ResendOutcome::UrlChanged => "not sent, because the hook's URL has changed since".into(),
            ResendOutcome::HookDisabled => {
                "not sent, because GitLab has disabled the hook; a successful `glhook test` enables it".into()
            }
        };
        let arrived = matches!(outcome, ResendOutcome::Delivered(_));
        output::print(&line(if arrived { GREEN } else { RED }, &format!("delivery {entry}: {text}")))?;
        if !arrived {
            code = output::receiver_failed();
        }
        if matches!(outcome, ResendOutcome::HookDisabled) {
            break;
        }
    }
    Ok(code)
}
