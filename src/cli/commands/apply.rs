//! `glhook apply` creates and updates hooks in GitLab to match manifest files, with no cluster or operator.

use std::process::ExitCode;

use crate::cli::batch::input_hook::Mode;
use crate::cli::batch::plan_or_apply::{self, BatchArgs};

/// Make the hooks in GitLab equal to manifests
#[derive(clap::Args)]
#[command(after_help = "\
Exits 0 when every hook is in sync, and 1 otherwise. An invalid document or a missing Secret stops it before any write.

Examples:
  glhook apply -f hooks/ --prune
  glhook apply -f hooks/*.yaml --secret-env ci/token=CI_HOOK_TOKEN --secret-file ci/signing=signing.txt
  sops --decrypt secrets.yaml | glhook apply -f hooks/ -f -")]
pub struct Args {
    #[command(flatten)]
    batch: BatchArgs,
}

pub async fn run(Args { batch }: Args) -> anyhow::Result<ExitCode> {
    plan_or_apply::run(&batch, Mode::Write).await
}
