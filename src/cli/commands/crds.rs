//! `glhook crds` prints glhook's CustomResourceDefinitions as YAML.

use std::process::ExitCode;

use strum::IntoEnumIterator;

use crate::api::Kind;
use crate::cli::output;
use crate::manifest::to_yaml;

pub fn run() -> anyhow::Result<ExitCode> {
    for kind in Kind::iter() {
        output::print(&format!("---\n{}", to_yaml(&kind.crd())?))?;
    }
    Ok(ExitCode::SUCCESS)
}
