//! `glhook plan`

use std::process::ExitCode;

use super::batch::{self, BatchArgs};
use super::item::Mode;
use super::report::{self, Entry};

/// Show what applying manifests would change, and write nothing
#[derive(clap::Args)]
#[command(after_help = "\
Exits 0 when in sync, 2 with changes, and 1 on any error. A read_api token is enough.

Examples:
  glhook plan -f hooks/
  kustomize build overlays/prod | glhook plan -f - --owner-id prod")]
pub struct Args {
    #[command(flatten)]
    batch: BatchArgs,
}

pub async fn run(Args { batch }: Args) -> anyhow::Result<ExitCode> {
    let entries = batch::run(&batch, Mode::Preview).await?;
    report::print(&entries, Mode::Preview, batch.output)?;
    Ok(match (entries.iter().any(Entry::failed), entries.iter().any(Entry::is_change)) {
        (true, _) => ExitCode::FAILURE,
        (false, true) => ExitCode::from(2),
        (false, false) => ExitCode::SUCCESS,
    })
}
