//! `glhook resend` asks GitLab to repeat one delivery from a hook's log, or all the recent ones that failed.

use std::process::ExitCode;

use anyhow::{Result, ensure};
use jiff::Timestamp;

use crate::cli::args::gitlab::GitLabArgs;
use crate::cli::args::since::Since;
use crate::cli::args::targets::HookArgs;
use crate::cli::output::{self, GREEN, RED, line};
use crate::cli::retry::{with_rate_limit_retries, with_retries};
use crate::engine::redact_delivery_url::hide_url_variables;
use crate::engine::resend::{self, CurrentHook, FailedDeliveries, FailureStreak, Search, Undelivered};
use crate::engine::{delivery_advice, require_feature};
use crate::gitlab::{AlertStatus, Feature, Hook, Hooks, ResendOutcome};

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

    /// Resend even if the payload would differ from the original, or a failure could get the hook paused
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    gitlab: GitLabArgs,
}

pub async fn run(args: Args) -> Result<ExitCode> {
    let (mut hooks, hook) = args.hook.find(&args.gitlab).await?;
    require_feature(hooks.client(), Feature::Resend, "resending").await?;
    let FailedDeliveries { deliveries, mut streak, .. } = match args.delivery {
        Some(entry) => find_one(&args, &mut hooks, &hook, entry).await?,
        None => find_failed(&args, &mut hooks, &hook).await?,
    };

    let can_pause = streak.can_pause(hooks.client(), deliveries.len(), hook.disabled_until.is_some()).await;

    let mut code = ExitCode::SUCCESS;
    let mut deliveries = deliveries.into_iter();
    for delivery in deliveries.by_ref() {
        let entry = delivery.entry;
        if !args.force
            && let Some(why) = reason_to_skip(&delivery, risks_pausing(&hook, streak, can_pause))
        {
            let message = format!("delivery {entry}: not sent, because {why}; --force sends it all the same");
            output::print(&line(RED, &message))?;
            code = output::receiver_failed();
            continue;
        }
        let outcome = with_rate_limit_retries(async || delivery.resend(&mut hooks, hook.id).await).await?;
        let arrived = matches!(outcome, ResendOutcome::Delivered(_));
        let style = if arrived { GREEN } else { RED };
        output::print(&line(style, &format!("delivery {entry}: {}", describe(&outcome, &hook.url))))?;
        if !arrived {
            code = output::receiver_failed();
        }
        match outcome {
            ResendOutcome::HookDisabled | ResendOutcome::SilentMode | ResendOutcome::Unexplained { .. } => break,
            ResendOutcome::UrlChanged => {}
            _ => streak = streak.after_resend(arrived),
        }
    }
    if deliveries.len() > 0 {
        output::note(&format!(
            "{} not tried; run this again later.",
            output::counted(deliveries.len(), "failed event")
        ));
    }
    Ok(code)
}

/// Tells whether a resend is to be held back because its failure could make GitLab pause the hook.
fn risks_pausing(hook: &Hook, streak: FailureStreak, can_pause: Option<bool>) -> bool {
    // GitLab itself refuses to resend to a hook that is paused already.
    if hook.alert_status != AlertStatus::Executable {
        return false;
    }
    // Most GitLabs never pause a hook. If this one does not say, a user who resends after an outage is trusted to have
    // repaired the receiver, until a resend fails.
    let is_first_after_outage = !streak.is_receiver_up && streak.unlogged == 0;
    if can_pause.is_none() && is_first_after_outage {
        return false;
    }
    streak.risks_pausing_hook(can_pause)
}

/// Returns why a delivery should not be resent without `--force`, if there is a reason.
fn reason_to_skip(delivery: &Undelivered, risks_pausing: bool) -> Option<String> {
    if let Some(mismatch) = &delivery.mismatch {
        return Some(mismatch.to_string());
    }
    risks_pausing.then(|| {
        "one more failure could have GitLab pause the hook; try again after a successful delivery or `glhook test`"
            .into()
    })
}

/// Finds the delivery with the ID `entry` in the hook's log. If the log is too long to search that far back, `--force`
/// lets the delivery be resent unchecked.
async fn find_one(args: &Args, hooks: &mut Hooks, hook: &Hook, entry: u64) -> Result<FailedDeliveries> {
    let current = CurrentHook::of(hook);
    let mut found = with_retries(async || resend::find_delivery(hooks, &current, entry).await).await?;
    if found.deliveries.is_empty() {
        ensure!(found.truncated, "hook {} has no delivery {entry}; see `glhook events`", hook.id);
        ensure!(args.force, "delivery {entry} is too far back in the log to be checked; --force sends it all the same");
        found.deliveries.push(Undelivered { entry, latest: entry, ..Undelivered::default() });
    }
    Ok(found)
}

/// Finds the deliveries within `--since` that have never succeeded, and tells the user how many there are.
async fn find_failed(args: &Args, hooks: &mut Hooks, hook: &Hook) -> Result<FailedDeliveries> {
    let current = CurrentHook::of(hook);
    let search =
        Search { now: Timestamp::now(), max_age: args.since.duration, handled_through: None, settled_through: None };
    let failed = with_retries(async || resend::failed_deliveries(hooks, &current, search).await).await?;
    if failed.deliveries.iter().any(|delivery| delivery.first_tried.is_none()) {
        output::warning("this GitLab does not say when a delivery was made, so --since leaves none out");
    }
    if failed.truncated {
        output::warning("the log is too long to read back that far; older failures are left out");
    }
    let count = output::counted(failed.deliveries.len(), "failed event");
    let hint = if failed.deliveries.is_empty() { "; --since looks further back" } else { ", at five a minute" };
    output::note(&format!("{count} to send again from the last {}{hint}.", args.since));
    Ok(failed)
}

fn describe(outcome: &ResendOutcome, hook_url: &str) -> String {
    match outcome {
        ResendOutcome::Delivered(status) | ResendOutcome::Refused(status) => format!("the receiver answered {status}"),
        ResendOutcome::NotReached(Some(error)) => delivery_advice::explain(*error).into(),
        ResendOutcome::NotReached(None) => "the receiver was not reached".into(),
        ResendOutcome::UrlChanged => "not sent, because the hook's URL has changed since".into(),
        ResendOutcome::SilentMode => format!("not sent, because {}", delivery_advice::SILENT_MODE),
        ResendOutcome::Unexplained { said } => {
            let said = hide_url_variables(said, hook_url);
            format!(
                "it did not arrive, and the delivery log does not show yet whether it was sent; GitLab says: {said}"
            )
        }
        ResendOutcome::HookDisabled => {
            "not sent, because GitLab has disabled the hook; a successful `glhook test` enables it".into()
        }
    }
}
