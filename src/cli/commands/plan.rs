//! `glhook plan` shows what `apply` would change in GitLab, as `kubectl diff` does for a cluster.

use std::process::ExitCode;

use crate::cli::batch::input_hook::Mode;
use crate::cli::batch::plan_or_apply::{self, BatchArgs};

/// Show what applying manifests would change, and write nothing
#[derive(clap::Args)]
#[command(after_help = "\
Exits 0 when in sync, 2 with changes, and 1 on any error. A read_api token is enough.

Examples:
  glhook plan -f hooks/
  kustomize build overlays/prod | glhook plan -f - --owner-id prod --prune=sets")]
pub struct Args {
    #[command(flatten)]
    batch: BatchArgs,
}

pub async fn run(Args { batch }: Args) -> anyhow::Result<ExitCode> {
    plan_or_apply::run(&batch, Mode::Preview).await
}
