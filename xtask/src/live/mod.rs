//! `cargo xtask live` runs the operator and the command line through the guarantees, on a GitLab that the user names.
//!
//! It knows that GitLab only through the public REST API, and through what arrives at a receiver of its own. This file
//! sets GitLab up and puts it back. Each of the `scenarios` runs in between, in a `sandbox` of its own.

mod environment;
mod gitlab;
mod project;
mod receiver;
mod report;
mod sandbox;
mod scenarios;
mod settings;
mod warm_up;
mod webhook;

use std::net::SocketAddr;
use std::panic::AssertUnwindSafe;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, bail};
use clap::ValueEnum;
use futures::{FutureExt, StreamExt, stream};
use tokio::signal::unix::{SignalKind, signal};
use url::Url;

use self::environment::Environment;
use self::gitlab::GitLab;
use self::project::Group;
use self::receiver::Receiver;
use self::report::{Report, note};
use self::sandbox::Sandbox;
use self::scenarios::Scenario;
use self::settings::SettingsChange;

#[derive(clap::Args)]
#[command(after_help = "GITLAB_TOKEN must hold an administrator's token with the scope api.")]
pub struct Args {
    /// The address of a throwaway GitLab
    #[arg(long, value_name = "URL")]
    gitlab_url: String,
    /// The address on which the receiver listens; port 0 picks a free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:0")]
    listen: SocketAddr,
    /// The URL under which GitLab reaches the receiver [default: the address of --listen]
    #[arg(long, value_name = "URL")]
    receiver_url: Option<String>,
    /// Run only these scenarios, separated by commas
    #[arg(long, value_name = "SCENARIOS", value_delimiter = ',')]
    only: Vec<Scenario>,
    /// How many scenarios run at once
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u8).range(1..))]
    concurrency: u8,
    /// How long to wait for each thing that GitLab or glhook should do
    #[arg(long, value_name = "DURATION", default_value = "3m")]
    timeout: kube::core::Duration,
    /// glhook's drain period under the slow receiver; GitLab's queue must catch up within it
    #[arg(long, value_name = "DURATION", default_value = "20s")]
    drain_period: kube::core::Duration,
}

pub async fn run(args: Args) -> Result<ExitCode> {
    let token = std::env::var("GITLAB_TOKEN").unwrap_or_default().trim().to_owned();
    if token.is_empty() {
        bail!("set GITLAB_TOKEN to an administrator's token with the scope api");
    }
    let report = Report::new(&token);
    let gitlab = GitLab::new(base_url("--gitlab-url", &args.gitlab_url)?, token, args.timeout.into())?;
    run_on(gitlab, &args, &report).await.map_err(|error| anyhow!(report.describe(&error)))
}

async fn run_on(gitlab: GitLab, args: &Args, report: &Report) -> Result<ExitCode> {
    let receiver_url = args.receiver_url.as_deref().map(|url| base_url("--receiver-url", url)).transpose()?;
    let receiver = Receiver::start(args.listen, receiver_url).await?;
    let settings = SettingsChange::plan(&gitlab).await?;
    let name = format!("glhook-live-{:08x}", fastrand::u32(..));
    note(&settings.announcement());
    note(&format!("It will work in a new group {name} and with one system hook, and delete both at the end."));
    let env = Environment::start(name, gitlab, receiver, args.drain_period.into()).await?;
    note(&format!("{} is GitLab {}. The receiver is at {}.", env.gitlab.url, env.version, env.receiver.url));

    // Nothing in GitLab has changed so far. From here on, neither a signal nor a panic may skip the clean-up.
    let interrupted = catch_signals()?;
    let work = async {
        // A signal does not cut these two writes short, since they could then take effect after the clean-up.
        settings.apply(&env.gitlab).await?;
        let group = Group::create(&env.gitlab, &env.name, None).await?;
        tokio::select! {
            biased;
            () = interrupted => bail!("it was interrupted"),
            result = run_scenarios(&env, &group, args, report) => result,
        }
    };
    if let Err(error) = catch_panic(work).await {
        report.fail("the run", &error);
    }
    clean_up(&env, &settings, report).await;
    Ok(report.finish())
}

async fn run_scenarios(env: &Environment, group: &Group<'_>, args: &Args, report: &Report) -> Result<()> {
    warm_up::wait_for_deliveries(env, group).await?;
    let all = Scenario::value_variants().iter().copied();
    let chosen = all.filter(|scenario| args.only.is_empty() || args.only.contains(scenario));
    // The other scenarios would add to GitLab's queue, which must catch up within the drain period.
    let (last, first): (Vec<_>, Vec<_>) = chosen.partition(|scenario| scenario.slows_the_queue());
    for scenarios in [first, last] {
        let run = |scenario| run_scenario(scenario, env, group, report);
        stream::iter(scenarios).for_each_concurrent(usize::from(args.concurrency), run).await;
    }
    Ok(())
}

async fn run_scenario(scenario: Scenario, env: &Environment, group: &Group<'_>, report: &Report) {
    let name = scenario.name();
    if let Some(reason) = scenario.reason_to_skip(env) {
        return report.skip(&name, reason);
    }
    let began = Instant::now();
    let sandbox = match Sandbox::create(env, group, &name).await {
        Ok(sandbox) => sandbox,
        Err(error) => return report.fail(&name, &error),
    };
    match catch_panic(scenario.run(&sandbox)).await.and_then(|()| sandbox.check_output_for_secrets()) {
        Ok(()) => report.pass(&name, &scenario.claim(), began.elapsed()),
        Err(error) => {
            report.fail(&name, &error);
            report.show_output(&name, &sandbox.output());
        }
    }
}

/// Takes each step even if an earlier one has failed, and tries each again while GitLab is unavailable.
async fn clean_up(env: &Environment, settings: &SettingsChange, report: &Report) {
    let Environment { gitlab, name, .. } = env;
    if let Err(error) = gitlab.wait_for(async || settings.restore(gitlab).await).await {
        report.fail("restoring the settings", &error);
    }
    if let Err(error) = gitlab.wait_for(async || delete_system_hooks(env).await).await {
        report.fail(&format!("deleting the system hook of {name}"), &error);
    }
    match gitlab.wait_for(async || Group::delete(gitlab, name).await).await {
        Ok(()) => note(&format!("The group {name} is deleted. GitLab may keep it for its deletion delay.")),
        Err(error) => report.fail(&format!("deleting the group {name}"), &error),
    }
}

/// A system hook does not go with the group, so a scenario that ends early leaves it behind.
async fn delete_system_hooks(env: &Environment) -> Result<()> {
    for hook in env.own_system_hooks().await? {
        env.gitlab.delete(&format!("hooks/{}", hook["id"])).await?;
    }
    Ok(())
}

/// Keeps the usual signals from ending this process, and returns a future that is ready once one has come.
fn catch_signals() -> Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hangup.recv() => {}
        }
    })
}

async fn catch_panic(work: impl Future<Output = Result<()>>) -> Result<()> {
    AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(|_| Err(anyhow!("it panicked")))
}

/// Returns the URL without a trailing slash. The error does not repeat it, since it may hold a password.
fn base_url(flag: &str, text: &str) -> Result<String> {
    let is_plain = |url: &Url| {
        let has_credentials = !url.username().is_empty() || url.password().is_some();
        matches!(url.scheme(), "http" | "https") && !has_credentials && url.query().or(url.fragment()).is_none()
    };
    let url = Url::parse(text).ok().filter(is_plain);
    let url = url.with_context(|| format!("{flag} must be an http or https URL with no credentials or query"))?;
    Ok(url.as_str().trim_end_matches('/').to_owned())
}
