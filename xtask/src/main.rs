//! glhook's development commands. Run them as `cargo xtask COMMAND`.

mod bench;
mod chaos;
mod demo;

use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use testbed::gitlab::{GitLab, Token};
use testbed::{generated, in_repo};

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about = "glhook's development commands")]
enum Task {
    /// Show glhook at work on a real control plane and a simulated GitLab
    Demo(demo::Args),
    /// Serve the GitLab simulator alone, on loopback
    Gitlab {
        #[arg(long)]
        port: u16,
        /// The API token to accept
        #[arg(long)]
        token: String,
        /// Full path of a project to have; repeatable
        #[arg(long, required = true)]
        project: Vec<String>,
    },
    /// Measure the release binary
    Bench(bench::Args),
    /// Run two replicas under random faults, and check the guarantees
    Chaos(chaos::Args),
    /// Write the CRDs, install.yaml and the other generated files
    Generate,
}

#[tokio::main]
async fn main() -> Result<()> {
    match Task::parse() {
        Task::Demo(args) => demo::run(args).await,
        Task::Gitlab { port, token, project } => serve_gitlab(port, token, &project).await,
        Task::Bench(args) => bench::run(args).await,
        Task::Chaos(args) => chaos::run(args).await,
        Task::Generate => {
            write(generated::crds(&build_glhook("dev")?)?)?;
            write(generated::deployment()?)
        }
    }
}

async fn serve_gitlab(port: u16, token: String, projects: &[String]) -> Result<()> {
    let gitlab = GitLab::start_on(port).await.with_context(|| format!("cannot listen on port {port}"))?;
    gitlab.state().tokens = [(token, Token::default())].into();
    for project in projects {
        gitlab.state().add_project(project);
    }
    eprintln!("A simulated GitLab is at {}. Ctrl-C stops it.", gitlab.url());
    std::future::pending().await
}

fn write(files: Vec<generated::File>) -> Result<()> {
    for (path, contents) in files {
        let path = in_repo(&path);
        path.parent().map(std::fs::create_dir_all).transpose()?;
        std::fs::write(path, contents)?;
    }
    Ok(())
}

fn cargo() -> Command {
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
fn build_glhook(profile: &str) -> Result<PathBuf> {
    let mut cargo = cargo();
    // In the dev profile, the whole workspace has the features that the tests use, and so shares their build.
    let scope = if profile == "dev" { "--workspace" } else { "--package=glhook" };
    cargo.args(["build", scope, "--bin=glhook", "--profile", profile, "--message-format=json-render-diagnostics"]);
    let output = cargo.stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "glhook does not build");
    let messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter::<serde_json::Value>();
    messages
        .flatten()
        .filter_map(|message| message["executable"].as_str().map(PathBuf::from))
        .last()
        .context("no binary was built")
}
