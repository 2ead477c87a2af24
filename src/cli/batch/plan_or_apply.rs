//! What `plan` and `apply` share: from manifests to a report.

use std::process::ExitCode;

use anyhow::Result;

use super::converge::Converger;
use super::input_hook::{HookBuilder, Mode, Values};
use super::load::{Load, Loader};
use super::prune::Pruner;
use super::report::{self, Entry};
use super::workers::{Ending, Workers};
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
    report::or_refusal(args.input.output, work(args, mode).await)
}

async fn work(args: &BatchArgs, mode: Mode) -> Result<ExitCode> {
    let (mut manifests, owner) = (args.input.read_hooks()?, &args.work.owner_id);
    args.secrets.give_to(&mut manifests)?;
    let may_prune = manifests.doubts.is_empty();
    if args.prune && !may_prune {
        output::warning("nothing is pruned, since what was skipped may stand for a hook");
    }
    let (prunes, (client, key)) = (args.prune && may_prune, &args.gitlab.connect()?);
    let values = if mode == Mode::Write { Values::All } else { Values::WhereGiven };
    let builder = HookBuilder { manifests: &manifests, owner, values, gitlab: Some(client.address()) };
    let loader = Loader { builder, client, concurrency: args.work.concurrency.into(), removes: prunes };
    let Load { items, mut entries, mut departures } = loader.load().await?;
    let version = with_retries(async || client.version().await).await?;
    engine::require_supported(version.as_ref())?;

    let converger = Converger { client, key, version, mode, items: &items, prunes };
    let (mut workers, mut done) = (Workers::new(args.work.concurrency)?, Vec::new());
    for (item, ending) in workers.run(&items, "hook", async |item| converger.converge(item).await).await {
        match ending {
            Ending::Done((converged, reports)) => {
                done.push((item, converged));
                entries.extend(reports);
            }
            Ending::CutShort => entries.push(Entry::of_cut_short(&item.place, mode)),
        }
    }
    // After a signal `done` lacks objects of the input, whose hooks would seem to be nobody's.
    let is_whole = may_prune && !workers.is_stopped();
    if is_whole && prunes {
        entries.extend(departures.look_up_strays(&loader.builder, client, &done).await);
    }
    let pruner = is_whole.then(|| Pruner::new(client, owner, mode, &done, &departures));
    if let Some(pruner) = pruner.as_ref().filter(|_| prunes) {
        entries.extend(pruner.run(&mut workers).await);
    }
    report::print(&entries, mode, args.input.output)?;
    if let Some(pruner) = pruner.filter(|_| !prunes && mode == Mode::Preview) {
        pruner.note_what_would_go(&done);
    }
    let has_changes = mode == Mode::Preview && entries.iter().any(Entry::is_change);
    let code = if entries.iter().any(Entry::failed) { 1 } else { 2 * u8::from(has_changes) };
    Ok(workers.exit_code().unwrap_or(code.into()))
}
