//! `glhook delete`

use std::process::ExitCode;

use anyhow::Result;

use crate::api::DeletionPolicy;
use crate::cli::args::gitlab::GitLabArgs;
use crate::cli::args::input::{InputArgs, WorkArgs};
use crate::cli::batch::input_hook::{HookBuilder, HookParent, Mode, SecretCheck};
use crate::cli::batch::load::{LoadedInput, Loader};
use crate::cli::batch::remove::remove;
use crate::cli::batch::report::{self, Entry};
use crate::cli::batch::workers::{WorkOutcome, Workers};
use crate::cli::output;
use crate::cli::retry::with_retries;
use crate::engine::{self, Identity, Ownership};
use crate::gitlab::Client;

/// Delete this owner's hooks of the objects in manifests
#[derive(clap::Args)]
#[command(after_help = "\
It needs no Secret, and a hook that is already gone is no error. With deletionPolicy: Orphan a hook only loses its mark.

Examples:
  glhook delete -f hooks/ci.yaml --dry-run
  glhook delete -f hooks/")]
pub struct Args {
    #[command(flatten)]
    input: InputArgs,

    #[command(flatten)]
    work: WorkArgs,

    /// Show what would be deleted, and write nothing
    #[arg(long)]
    dry_run: bool,

    #[command(flatten)]
    gitlab: GitLabArgs,
}

/// Where an object may have a hook.
struct Job<'a> {
    parent: &'a HookParent,
    identity: &'a Identity,
    policy: DeletionPolicy,
    /// False for a project that a Set no longer matches, of which there is nothing to say unless it has the hook.
    is_expected: bool,
}

pub async fn run(args: Args) -> Result<ExitCode> {
    report::print_json_on_error(args.input.output, work(&args).await)
}

async fn work(args: &Args) -> Result<ExitCode> {
    let (manifests, (client, _)) = (&args.input.read_hooks()?, &args.gitlab.connect()?);
    let builder = HookBuilder {
        manifests,
        owner: &args.work.owner_id,
        secret_check: SecretCheck::Skip,
        gitlab: Some(client.address()),
    };
    let loader = Loader { builder, client, concurrency: args.work.concurrency.into(), removes: true };
    let LoadedInput { items, mut entries, stale_children } = loader.load().await?;

    let (suspended, active): (Vec<_>, Vec<_>) = items.iter().partition(|item| item.deletion_settings.suspend);
    entries.extend(suspended.into_iter().map(Entry::of_suspended));
    let of_items = active.into_iter().map(|item| Job {
        parent: &item.parent,
        identity: &item.desired.identity,
        policy: item.deletion_settings.deletion_policy,
        is_expected: true,
    });
    let of_departures = stale_children.confirmed.values().map(|left| Job {
        parent: &left.parent,
        identity: &left.child,
        policy: left.policy,
        is_expected: false,
    });
    let (jobs, mode) =
        (Vec::from_iter(of_items.chain(of_departures)), if args.dry_run { Mode::Preview } else { Mode::Write });

    let mut workers = Workers::new(args.work.concurrency)?;
    for (job, ending) in workers.run(&jobs, "hook", async |job| job.run(client, mode).await).await {
        match ending {
            WorkOutcome::Done(done) => entries.extend(done),
            WorkOutcome::Interrupted => entries.push(Entry::of_interrupted(job.parent, mode)),
        }
    }
    report::print(&entries, mode, args.input.output)?;
    Ok(workers.report_interruption().unwrap_or(u8::from(entries.iter().any(Entry::failed)).into()))
}

impl Job<'_> {
    async fn run(&self, client: &Client, mode: Mode) -> Vec<Entry> {
        let (mut hooks, mut entries) = (client.hooks(self.parent.target.clone()), Vec::new());
        let listed = match with_retries(async || engine::list(&mut hooks).await).await {
            Ok(listed) => listed,
            Err(error) if !self.is_expected && !error.reason.is_outage() => return entries,
            Err(error) => return vec![Entry::of_failure(self.parent, error)],
        };
        let marks =
            listed.iter().filter_map(|hook| Some((hook, Ownership::of(hook.description()).identity()?.clone())));
        let (ours, namesakes): (Vec<_>, Vec<_>) = marks
            .filter(|(_, whose)| whose.object == self.identity.object)
            .partition(|(_, whose)| whose == self.identity);
        for (hook, _) in &ours {
            // Only one hook is orphaned; its twins are accidents.
            let policy = if entries.is_empty() { self.policy } else { DeletionPolicy::Delete };
            let why = (policy == DeletionPolicy::Orphan).then_some("its deletionPolicy is Orphan");
            let error = remove(&mut hooks, hook, self.identity, policy, mode).await.err();
            entries.push(Entry::of_removal(self.parent, &self.identity.object, hook, policy, why).with_error(error));
        }
        if let (None, Some((hook, whose))) = (ours.first(), namesakes.first()) {
            output::warning(&format!(
                "{}: hook {} has that name and stays; to delete it, give --owner-id {}",
                whose.object, hook.id, whose.owner
            ));
        }
        entries.extend((ours.is_empty() && self.is_expected).then(|| Entry::of_gone(self.parent)));
        entries
    }
}
