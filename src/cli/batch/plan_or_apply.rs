//! What `plan` and `apply` share: from manifests to a report.

use std::process::ExitCode;

use anyhow::Result;

use super::converge::Converger;
use super::input_hook::{HookBuilder, Mode, SecretCheck};
use super::load::{LoadedInput, Loader};
use super::prune::Pruner;
use super::report::{self, Entry};
use super::workers::{WorkOutcome, Workers};
use crate::cli::args::gitlab::GitLabArgs;
use crate::cli::args::input::{InputArgs, SecretArgs, WorkArgs};
use crate::cli::output;
use crate::cli::retry::with_retries;
use crate::engine;

#[derive(clap::Args)]
pub struct BatchArgs {
    #[command(flatten)]
    input: InputArgs,

    #[command(flatten)]
    secrets: SecretArgs,

    #[command(flatten)]
    work: WorkArgs,

    /// Also delete this owner's hooks that are not in the input, on the projects and groups that it names
    #[arg(long)]
    prune: bool,

    #[command(flatten)]
    gitlab: GitLabArgs,
}

/// Writes nothing if any document is at fault.
pub async fn run(args: &BatchArgs, mode: Mode) -> Result<ExitCode> {
    report::print_json_on_error(args.input.output, work(args, mode).await)
}

async fn work(args: &BatchArgs, mode: Mode) -> Result<ExitCode> {
    let (mut manifests, owner) = (args.input.read_hooks()?, &args.work.owner_id);
    args.secrets.add_to(&mut manifests)?;
    let may_prune = manifests.doubts.is_empty();
    if args.prune && !may_prune {
        output::warning("nothing is pruned, since what was skipped may stand for a hook");
    }
    let (prunes, (client, key)) = (args.prune && may_prune, &args.gitlab.connect()?);
    let secret_check = if mode == Mode::Write { SecretCheck::Required } else { SecretCheck::IfPresent };
    let builder = HookBuilder { manifests: &manifests, owner, secret_check, gitlab: Some(client.address()) };
    let loader = Loader { builder, client, concurrency: args.work.concurrency.into(), removes: prunes };
    let LoadedInput { items, mut entries, mut stale_children } = loader.load().await?;
    let version = with_retries(async || client.version().await).await?;
    engine::require_supported(version.as_ref())?;

    let converger = Converger { client, key, version, mode, items: &items, prunes };
    let (mut workers, mut done) = (Workers::new(args.work.concurrency)?, Vec::new());
    for (item, ending) in workers.run(&items, "hook", async |item| converger.converge(item).await).await {
        match ending {
            WorkOutcome::Done((converged, reports)) => {
                done.push((item, converged));
                entries.extend(reports);
            }
            WorkOutcome::Interrupted => entries.push(Entry::of_interrupted(&item.parent, mode)),
        }
    }
    // After a signal `done` lacks objects of the input, whose hooks would seem to be nobody's.
    let is_whole = may_prune && !workers.is_stopped();
    if is_whole && prunes {
        entries.extend(stale_children.look_up_unlisted(&loader.builder, client, &done).await);
    }
    let pruner = is_whole.then(|| Pruner::new(client, owner, mode, &done, &stale_children));
    if let Some(pruner) = pruner.as_ref().filter(|_| prunes) {
        entries.extend(pruner.run(&mut workers).await);
    }
    report::print(&entries, mode, args.input.output)?;
    if let Some(pruner) = pruner.filter(|_| !prunes && mode == Mode::Preview) {
        pruner.note_stale_hooks(&done);
    }
    let has_changes = mode == Mode::Preview && entries.iter().any(Entry::is_change);
    let code = if entries.iter().any(Entry::failed) { 1 } else { 2 * u8::from(has_changes) };
    Ok(workers.report_interruption().unwrap_or(code.into()))
}
