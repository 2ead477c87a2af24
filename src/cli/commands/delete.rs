//! `glhook delete` removes from GitLab the hooks of the objects in manifest files. It does what the operator's
//! finalizer does when an object is deleted.

use std::process::ExitCode;

use anyhow::Result;

use crate::api::DeletionPolicy;
use crate::cli::args::gitlab::GitLabArgs;
use crate::cli::args::input::{InputArgs, WorkArgs};
use crate::cli::batch::delete_or_orphan::remove;
use crate::cli::batch::input_hook::{HookBuilder, HookParent, Mode, SecretCheck};
use crate::cli::batch::load::{LoadedInput, Loader};
use crate::cli::batch::report::{self, Entry};
use crate::cli::batch::workers::{WorkOutcome, Workers};
use crate::cli::output;
use crate::cli::retry::with_retries;
use crate::engine::{self, Identity, Ownership};
use crate::gitlab::{Client, Hook};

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

/// A `Job` is the removal of one object's hooks from one project or group.
struct Job<'a> {
    parent: &'a HookParent,
    identity: &'a Identity,
    policy: DeletionPolicy,
    /// This flag says whether the object is expected to have a hook here. It is false on a project that a Set does not
    /// match, which is searched only in case a hook was left behind. Most such projects have none, so finding no hook
    /// there is not reported.
    is_expected: bool,
}

pub async fn run(args: Args) -> Result<ExitCode> {
    report::print_json_on_error(args.input.output, delete(&args).await)
}

async fn delete(args: &Args) -> Result<ExitCode> {
    let manifests = &args.input.read_hooks()?;
    let (client, _) = &args.gitlab.connect()?;
    let owner = &args.work.owner_id;
    let builder = HookBuilder { manifests, owner, secret_check: SecretCheck::Skip, gitlab: Some(client.address()) };
    let loader = Loader { builder, client, concurrency: args.work.concurrency.into(), removes: true };
    let LoadedInput { items, mut entries, stale_children } = loader.load().await?;

    let mut jobs = Vec::new();
    for item in &items {
        if item.deletion_settings.suspend {
            entries.push(Entry::of_suspended(item));
            continue;
        }
        let policy = item.deletion_settings.deletion_policy;
        jobs.push(Job { parent: &item.parent, identity: &item.desired.identity, policy, is_expected: true });
    }
    for stale in stale_children.confirmed.values() {
        jobs.push(Job { parent: &stale.parent, identity: &stale.child, policy: stale.policy, is_expected: false });
    }

    let mode = if args.dry_run { Mode::Preview } else { Mode::Write };
    let mut workers = Workers::new(args.work.concurrency)?;
    for (job, outcome) in workers.run(&jobs, "hook", async |job| job.run(client, mode).await).await {
        match outcome {
            WorkOutcome::Done(job_entries) => entries.extend(job_entries),
            WorkOutcome::Interrupted => entries.push(Entry::of_interrupted(job.parent, mode)),
        }
    }
    report::print(&entries, mode, args.input.output)?;
    let code = if entries.iter().any(Entry::failed) { ExitCode::FAILURE } else { ExitCode::SUCCESS };
    Ok(workers.report_interruption().unwrap_or(code))
}

impl Job<'_> {
    /// Removes one object's hooks from one project or group, and returns the entries for the report. A hook is the
    /// object's if its description names both that object and this command's `--owner-id`.
    async fn run(&self, client: &Client, mode: Mode) -> Vec<Entry> {
        let mut hooks = client.hooks(self.parent.target.clone());
        let listed = match with_retries(async || engine::list_hooks(&mut hooks).await).await {
            Ok(listed) => listed,
            // A project that a Set does not match is searched in case a hook of the Set is left there. If its hooks
            // cannot be listed, only an outage counts as a failure: the Set may exclude the project precisely because
            // the token has no role there.
            Err(error) if !self.is_expected && !error.reason.is_outage() => return Vec::new(),
            Err(error) => return vec![Entry::of_failure(self.parent, error)],
        };
        let is_ours = |hook: &&Hook| Ownership::of(hook.description()).identity() == Some(self.identity);
        let ours = Vec::from_iter(listed.iter().filter(is_ours));
        if ours.is_empty() {
            self.warn_of_other_owner(&listed);
            return if self.is_expected { vec![Entry::of_gone(self.parent)] } else { Vec::new() };
        }
        let mut entries = Vec::new();
        let may_stay = engine::hook_to_orphan(&ours, None).map(|hook| hook.id);
        for hook in ours {
            let policy = if may_stay == Some(hook.id) { self.policy } else { DeletionPolicy::Delete };
            let why = (policy == DeletionPolicy::Orphan).then_some("its deletionPolicy is Orphan");
            let error = remove(&mut hooks, hook, self.identity, policy, mode).await.err();
            entries.push(Entry::of_removal(self.parent, &self.identity.object, hook, policy, why).with_error(error));
        }
        entries
    }

    /// Warns if a hook's description names the object to be deleted, but under another owner ID, since the user has
    /// then probably forgotten `--owner-id`. The caller has found that none of `listed` belongs to the object under
    /// this command's owner ID.
    fn warn_of_other_owner(&self, listed: &[Hook]) {
        for hook in listed {
            let ownership = Ownership::of(hook.description());
            let Some(identity) = ownership.identity() else { continue };
            if identity.object == self.identity.object {
                output::warning(&format!(
                    "{}: hook {} belongs to an object of that name under another owner ID, and stays; \
                     to delete it, give --owner-id {}",
                    identity.object, hook.id, identity.owner
                ));
                return;
            }
        }
    }
}
