//! `glhook test` asks GitLab to send a sample event to a hook's receiver, and reports how the receiver answered.

use std::process::ExitCode;

use anyhow::{Result, bail, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser};

use crate::api::Event;
use crate::cli::args::gitlab::GitLabArgs;
use crate::cli::args::targets::HookArgs;
use crate::cli::output::{self, GREEN, RED, line};
use crate::cli::retry::with_rate_limit_retries;
use crate::engine::redact_delivery_url::{hide_addresses, hide_url_variables};
use crate::engine::{UNLICENSED_WARNING, advice_for_no_sample, delivery_advice, template_not_object_error};
use crate::gitlab::{DeliveryError, HookScope, Hooks, LogEntry, TestOutcome};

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

/// Returns the parser for `--trigger`. It also takes each event in GitLab's spelling, which ends in `_events`. Events
/// that GitLab cannot test are left out of the help but still accepted, so that `run` can say why they do not work.
fn triggers() -> PossibleValuesParser {
    let trigger = |event: Event| {
        let is_testable = Event::testable().any(|testable| testable == event);
        PossibleValue::new(event.name()).alias(format!("{}_events", event.name())).hide(!is_testable)
    };
    PossibleValuesParser::new(Event::of_projects().map(trigger))
}

pub async fn run(args: Args) -> Result<ExitCode> {
    let event = args.trigger.trim_end_matches("_events");
    ensure!(Event::testable().any(|testable| testable.name() == event), "GitLab cannot test {event} events; try push");
    let (mut hooks, hook) = args.hook.find(&args.gitlab).await?;
    let template = &hook.settings.custom_webhook_template;
    match with_rate_limit_retries(async || hooks.test(hook.id, template, event).await).await? {
        TestOutcome::Delivered => {
            output::print(&line(GREEN, &format!("hook {}: the receiver accepted a {event} test", hook.id)))?;
            warn_of_licence(&hooks).await;
            Ok(ExitCode::SUCCESS)
        }
        TestOutcome::Failed { said, entries } => {
            let cause = describe_failure(&said, entries.first(), &hook.url);
            output::print(&line(RED, &format!("hook {}: the {event} test failed: {cause}", hook.id)))?;
            Ok(output::receiver_failed())
        }
        TestOutcome::SilentMode => bail!("no test was sent, because {}", delivery_advice::SILENT_MODE),
        // GitLab makes up a push for any project, so a missing sample cannot be the cause.
        TestOutcome::NotSent { said } if event == "push" && hooks.target().scope == HookScope::Project => {
            bail!("no test was sent; GitLab says: {}", hide_url_variables(&said, &hook.url))
        }
        TestOutcome::NotSent { said } => {
            let said = hide_url_variables(&said, &hook.url);
            let advice = advice_for_no_sample(event);
            bail!("no test was sent ({said}); if GitLab has nothing there to make a {event} sample from, {advice}")
        }
        TestOutcome::UnknownTrigger => bail!("this release or edition of GitLab cannot test {event} events; try push"),
        TestOutcome::Unloggable => Err(template_not_object_error().into()),
    }
}

/// Warns unless a group is known to have the licence for hooks, because a group hook passes a test without it.
async fn warn_of_licence(hooks: &Hooks) {
    if hooks.target().scope != HookScope::Group {
        return;
    }
    match hooks.client().fires_group_hooks(hooks.target()).await {
        Some(true) => {}
        Some(false) => output::warning(UNLICENSED_WARNING),
        None => output::warning(delivery_advice::LICENCE_UNKNOWN),
    }
}

/// Describes a failed test from GitLab's message, and from the receiver's HTTP status if the delivery log shows it.
fn describe_failure(message: &str, log_entry: Option<&LogEntry>, hook_url: &str) -> String {
    match (message.trim(), log_entry.and_then(LogEntry::status)) {
        ("", Some(status)) => format!("the receiver answered {status}, with no body"),
        ("", None) => "the receiver refused it with no body, and the delivery log does not show its status".into(),
        (body, Some(status)) => format!("{} (status {status})", hide_addresses(body, hook_url)),
        (message, None) => match DeliveryError::of(message) {
            Some(error @ (DeliveryError::UnparsableUrl | DeliveryError::Timeout)) => {
                delivery_advice::explain(error).into()
            }
            Some(DeliveryError::NotConnected) | None => hide_url_variables(message, hook_url),
        },
    }
}
