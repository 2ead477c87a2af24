//! `glhook validate`. The JSON form is a public interface.

use std::process::ExitCode;

use anyhow::{Result, anyhow};
use serde_json::json;

use crate::cli::args::input::{InputArgs, InvalidInput};
use crate::cli::batch::input_hook::{HookBuilder, SecretCheck};
use crate::cli::batch::report;
use crate::cli::output::{self, Format};
use crate::engine::Globs;
use crate::gitlab::Address;

/// Check manifests, with no GitLab, token or Secret
#[derive(clap::Args)]
#[command(after_help = "\
Exits 0 when all are valid, and 1 otherwise. Secrets that are in the input are checked too.

Examples:
  glhook validate -f hooks/
  glhook validate -f *.yaml --output json")]
pub struct Args {
    #[command(flatten)]
    input: InputArgs,
}

pub fn run(Args { input }: Args) -> Result<ExitCode> {
    let checked = check(&input);
    if input.output == Format::Json {
        let errors = checked.as_ref().err().map(report::errors_in).unwrap_or_default();
        output::print_json(&json!({"valid": checked.is_ok(), "errors": errors}))?;
    }
    match checked? {
        0 => output::note("The input has none of glhook's resources."),
        count => output::note(&format!("Valid: {}.", output::counted(count, "resource"))),
    }
    Ok(ExitCode::SUCCESS)
}

/// Gives the number of resources.
fn check(input: &InputArgs) -> Result<usize> {
    let (manifests, owner) = (&input.read()?, &"cli".parse().map_err(|why: &str| anyhow!(why.to_owned()))?);
    let builder = HookBuilder { manifests, owner, secret_check: SecretCheck::IfPresent, gitlab: None };
    let of_webhooks = manifests.webhooks.iter().filter_map(|webhook| builder.item(webhook, String::new()).err());
    let of_sets = manifests.sets.iter().filter_map(|set| builder.search(set).err());
    let of_connections = manifests.connections.iter().filter_map(|connection| {
        let address = connection.spec.connection.url.parse::<Address>().err().map(|why| format!("spec.url {why}"));
        let mut globs = connection.spec.grants.iter().flat_map(|grant| [&grant.namespaces, &grant.paths]);
        let why = address.or_else(|| globs.find_map(|globs| Globs::new(globs).err()).map(|error| error.message));
        Some(connection.location.error(why?))
    });
    InvalidInput::fail_if_any(of_webhooks.chain(of_sets).chain(of_connections).collect())?;
    Ok(manifests.webhooks.len() + manifests.sets.len() + manifests.connections.len())
}
