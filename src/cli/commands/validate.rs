//! `glhook validate` checks manifest files without calling GitLab or a cluster. Its JSON form is a public interface.

use std::process::ExitCode;

use anyhow::{Result, anyhow};
use serde_json::json;

use crate::api::ClusterGitLabConnectionSpec;
use crate::cli::args::input::{InputArgs, InvalidInput};
use crate::cli::batch::input_hook::{HookBuilder, SecretCheck};
use crate::cli::batch::report;
use crate::cli::output::{self, Format};
use crate::engine::{Destinations, Globs};
use crate::gitlab::Address;
use crate::manifest::{ManifestError, Resource};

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

/// Checks every webhook, Set and connection in the input, and returns how many there are.
fn check(input: &InputArgs) -> Result<usize> {
    let manifests = &input.read()?;
    // Building a hook takes an owner ID, which says which installation of glhook owns it. `validate` has no
    // `--owner-id`, so it uses that flag's default.
    let owner = &"cli".parse().map_err(|why: &str| anyhow!(why.to_owned()))?;
    let builder = HookBuilder { manifests, owner, secret_check: SecretCheck::IfPresent, gitlab: None };
    builder.print_warnings(None);
    let webhook_errors = manifests.webhooks.iter().filter_map(|webhook| builder.item(webhook, String::new()).err());
    let set_errors = manifests.sets.iter().filter_map(|set| builder.search(set).err());
    let connection_errors = manifests.connections.iter().filter_map(|connection| check_connection(connection).err());
    InvalidInput::fail_if_any(webhook_errors.chain(set_errors).chain(connection_errors).collect())?;
    Ok(manifests.webhooks.len() + manifests.sets.len() + manifests.connections.len())
}

/// Checks a connection's URL, and the globs and destinations in its `spec.grants`. Returns the first error.
fn check_connection(connection: &Resource<ClusterGitLabConnectionSpec>) -> Result<(), ManifestError> {
    let Resource { spec, location, .. } = connection;
    spec.connection.url.parse::<Address>().map_err(|why| location.error(format!("spec.url {why}")))?;
    for grant in &spec.grants {
        for globs in [&grant.namespaces, &grant.paths] {
            Globs::new(globs).map_err(|error| location.error(error.message))?;
        }
        if let Some(destinations) = &grant.destinations {
            Destinations::new(destinations).map_err(|error| location.error(error.message))?;
        }
    }
    Ok(())
}
