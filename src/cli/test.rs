//! `glhook test`

use std::process::ExitCode;

use anyhow::{Result, bail};
use clap::builder::PossibleValuesParser;

use super::connect::{GitLabArgs, HookArgs, paced};
use super::output::{self, GREEN, RED, line};
use crate::api::Event;
use crate::gitlab::TestOutcome;

/// Have GitLab send a hook a real delivery of sample data
#[derive(clap::Args)]
#[command(after_help = "\
Exits 3 when the receiver failed, and 1 on any error. A successful test enables a disabled hook again.

Examples:
  glhook test acme/shop ci
  glhook test --group acme 17 --trigger merge_requests")]
pub struct Args {
    #[command(flatten)]
    hook: HookArgs,

    /// The event to make a sample of
    #[arg(long, short, visible_alias = "event", value_name = "EVENT", default_value = "push", value_parser = triggers())]
    trigger: String,

    #[command(flatten)]
    gitlab: GitLabArgs,
}

/// Each also in GitLab's spelling, with `_events`.
fn triggers() -> PossibleValuesParser {
    let trigger =
        |event: Event| clap::builder::PossibleValue::new(event.name()).alias(format!("{}_events", event.name()));
    PossibleValuesParser::new(Event::of_projects().map(trigger))
}

pub async fn run(args: Args) -> Result<ExitCode> {
    let (hooks, hook) = args.hook.find(&args.gitlab).await?;
    let event = args.trigger.trim_end_matches("_events");
    match paced(async || hooks.test(hook.id, event).await).await? {
        TestOutcome::Delivered => {
            output::print(&line(GREEN, &format!("hook {}: the receiver accepted a {event} test", hook.id)))?;
            Ok(ExitCode::SUCCESS)
        }
        TestOutcome::Failed(said) => {
            output::print(&line(RED, &format!("hook {}: the {event} test failed: {said}", hook.id)))?;
            Ok(output::receiver_failed())
        }
        TestOutcome::NoSample => {
            bail!("GitLab has nothing there to make a {event} sample from, or cannot test that event; try push")
        }
    }
}
