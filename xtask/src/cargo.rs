//! Running Cargo from inside `cargo run`.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use testbed::in_repo;

pub fn command() -> Command {
    let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()));
    // What `cargo run` sets for this process would make build scripts run again.
    for (name, _) in std::env::vars_os() {
        if name.to_str().is_some_and(|name| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")) {
            cargo.env_remove(name);
        }
    }
    cargo.current_dir(in_repo(""));
    cargo
}

/// Builds the binary with a Cargo profile, and gives its path.
pub fn build_glhook(profile: &str) -> Result<PathBuf> {
    build(command(), &["build"], profile)
}

/// The same for the program that holds the binary's unit tests.
pub fn build_unit_tests(profile: &str) -> Result<PathBuf> {
    build_unit_tests_with(command(), profile)
}

/// The same with a `cargo` that has options or a working directory of its own.
pub fn build_unit_tests_with(cargo: Command, profile: &str) -> Result<PathBuf> {
    build(cargo, &["test", "--no-run"], profile)
}

pub fn target_directory() -> Result<PathBuf> {
    let output = command().args(["metadata", "--no-deps", "--format-version=1"]).stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "cargo metadata failed");
    let metadata: serde_json::Value = serde_json::from_slice(&output.stdout)?;
    metadata["target_directory"].as_str().map(PathBuf::from).context("cargo metadata names no target directory")
}

fn build(mut cargo: Command, subcommand: &[&str], profile: &str) -> Result<PathBuf> {
    // In the dev profile, the whole workspace has the features that the tests use, and so shares their build.
    let scope = if profile == "dev" { "--workspace" } else { "--package=glhook" };
    cargo.args(subcommand).args([
        scope,
        "--bin=glhook",
        "--profile",
        profile,
        "--message-format=json-render-diagnostics",
    ]);
    let output = cargo.stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "glhook does not build");
    let messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter::<serde_json::Value>();
    messages
        .flatten()
        .filter_map(|message| message["executable"].as_str().map(PathBuf::from))
        .last()
        .context("no binary was built")
}
