//! Runs `glhook plan` and `glhook apply`, from the manifests to the report. They take the same steps, but only `apply`
//! writes to GitLab.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use jiff::Timestamp;

use super::adopters::Adopters;
use super::converge::Converger;
use super::input_hook::{HookBuilder, Mode, PruneScope, SecretCheck};
use super::load::{LoadedInput, Loader};
use super::prune::Pruner;
use super::prune_notes;
use super::removal_limit::RemovalsBySet;
use super::report::{self, Entry};
use super::retired_hooks::RetiredHooks;
use super::workers::{WorkOutcome, Workers};
use crate::api::period_or_zero;
use crate::cli::args::gitlab::GitLabArgs;
use crate::cli::args::input::{InputArgs, SecretArgs, WorkArgs};
use crate::cli::output;
use crate::cli::retry::with_retries;
use crate::engine::{self, Drain, Identity};

#[derive(clap::Args)]
pub struct BatchArgs {
    #[command(flatten)]
    input: InputArgs,

    #[command(flatten)]
    secrets: SecretArgs,

    #[command(flatten)]
    work: WorkArgs,

    /// Also remove hooks that the input no longer asks for; --prune alone is --prune=all
    #[arg(long, value_name = "WHICH", num_args = 0..=1, require_equals = true, default_missing_value = "all")]
    prune: Option<PruneScope>,

    /// Let --prune remove more of a Set's hooks than its maxRemovals allows
    #[arg(long, requires = "prune")]
    approve_removals: bool,

    /// How long a replaced hook stays, with its events off, so that GitLab can deliver what it has queued for it; apply
    /// waits for this once, and 0s deletes the hook at once
    #[arg(long, env = "GLHOOK_DRAIN_PERIOD", value_name = "DURATION", default_value = "30s",
          value_parser = period_or_zero)]
    drain_period: Duration,

    #[command(flatten)]
    gitlab: GitLabArgs,
}

/// Plans or applies the manifests, and returns the exit code. Nothing is written if any document is invalid.
pub async fn run(args: &BatchArgs, mode: Mode) -> Result<ExitCode> {
    report::print_json_on_error(args.input.output, plan_or_apply(args, mode).await)
}

async fn plan_or_apply(args: &BatchArgs, mode: Mode) -> Result<ExitCode> {
    let mut manifests = args.input.read_hooks()?;
    args.secrets.add_to(&mut manifests)?;
    // A skipped file or document may have declared a hook, which pruning would then delete as not being in the input.
    let nothing_was_skipped = manifests.warnings.is_empty();
    if args.prune.is_some() && !nothing_was_skipped {
        output::warning("nothing is pruned, because a file or document that was skipped may declare a hook");
    }
    let prune = if nothing_was_skipped { args.prune } else { None };
    let notes_removals = nothing_was_skipped && prune.is_none() && mode == Mode::Preview;
    let looks_for_removals = prune.is_some() || notes_removals;

    let (client, key) = &args.gitlab.connect()?;
    let owner = &args.work.owner_id;
    let secret_check = match mode {
        Mode::Write => SecretCheck::Required,
        Mode::Preview => SecretCheck::IfPresent,
    };
    let builder = HookBuilder { manifests: &manifests, owner, secret_check, gitlab: Some(client.address()) };
    let loader = Loader { builder, client, concurrency: args.work.concurrency.into(), removes: looks_for_removals };
    let LoadedInput { items, mut entries, mut stale_children } = loader.load().await?;
    let version = with_retries(async || client.version().await).await?;
    engine::require_supported(version.as_ref())?;
    loader.builder.print_warnings(version.as_ref());

    let retired = &RetiredHooks::new(Drain { period: args.drain_period, clock: Timestamp::now });
    let is_stale_child = &|child: &Identity| stale_children.confirmed.contains_key(&child.object);
    let adopters = &Adopters::new(&items, args.work.concurrency.into());
    let objects = items.iter().map(|item| &*item.desired.identity.object).collect();
    let children = items.iter().filter(|item| item.is_child()).map(|item| &*item.desired.identity.object).collect();
    let converger =
        Converger { client, key, version, mode, adopters, objects, children, prune, is_stale_child, retired };
    let mut workers = Workers::new(args.work.concurrency)?;
    let mut done = Vec::new();
    for (item, outcome) in workers.run(&items, "hook", async |item| converger.converge(item).await).await {
        match outcome {
            WorkOutcome::Done((result, item_entries)) => {
                done.push((item, result));
                entries.extend(item_entries);
            }
            WorkOutcome::Interrupted => entries.push(Entry::of_interrupted(&item.parent, mode)),
        }
    }

    // After SIGINT or SIGTERM, some objects of the manifests were never synced and are missing from `done`. Pruning
    // would take them for objects that the user has removed, and delete their hooks.
    let is_all_synced = !workers.is_stopped();
    if is_all_synced && let Some(scope) = prune {
        entries.extend(stale_children.look_up_unlisted(&loader.builder, client, &done).await);
        let pruner = Pruner::new(client, owner, mode, scope, &done, &stale_children);
        let limits = (!args.approve_removals).then(|| RemovalsBySet::new(&manifests.sets, &done));
        entries.extend(pruner.run(&mut workers, retired, limits).await);
    }
    if mode == Mode::Write {
        entries.extend(retired.wait_and_delete(client, &mut workers).await);
        // After a signal, the hooks that were to be deleted after the wait are still in GitLab.
        entries.retain(|entry| !entry.deleted_hook().is_some_and(|id| retired.contains(id)));
    }
    report::print(&entries, mode, args.input.output)?;
    retired.note_remaining();
    if is_all_synced && notes_removals {
        // A look-up that fails is no failure of this plan, which removes nothing.
        stale_children.look_up_unlisted(&loader.builder, client, &done).await;
        let pruner = Pruner::new(client, owner, mode, PruneScope::All, &done, &stale_children);
        prune_notes::print(&pruner, &done, RemovalsBySet::new(&manifests.sets, &done), &mut workers).await;
    }
    Ok(workers.report_interruption().unwrap_or(exit_code(&entries, mode)))
}

/// Returns 1 if any hook failed, 2 if a plan has changes, and 0 otherwise.
fn exit_code(entries: &[Entry], mode: Mode) -> ExitCode {
    if entries.iter().any(Entry::failed) {
        ExitCode::FAILURE
    } else if mode == Mode::Preview && entries.iter().any(Entry::is_change) {
        ExitCode::from(2)
    } else {
        ExitCode::SUCCESS
    }
}
