//! glhook's development commands. Run them as `cargo xtask COMMAND`.

mod bench;
mod cargo;
mod chaos;
mod consumers;
mod demo;
mod gitlab;
mod image;
mod live;
mod simulate;
mod tools;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use testbed::{generated, in_repo};

// These crates are dependencies only for their features, as `Cargo.toml` explains.
use {boon as _, globset as _, tracing_subscriber as _};

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about = "glhook's development commands")]
enum Task {
    /// Show glhook at work on a real control plane and a simulated GitLab
    Demo(demo::Args),
    /// Serve the GitLab simulator alone, on loopback
    Gitlab(gitlab::Args),
    /// Measure the release binary
    Bench(bench::Args),
    /// Run two replicas under random faults, and check the guarantees
    Chaos(chaos::Args),
    /// Run the operator on virtual time under seeded edits and faults, and check the guarantees
    Simulate(simulate::Args),
    /// Run the shipped files through the real Prometheus, Flux and Argo CD
    Consumers(consumers::Args),
    /// Run the operator and the command line through the guarantees, on a throwaway GitLab
    Live(live::Args),
    /// Build the image with docker, podman or buildah
    Image(image::Args),
    /// Install or build the programs that the tests need, and print their paths
    Tools(tools::Args),
    /// Write the CRDs, install.yaml and the other generated files
    Generate,
}

#[tokio::main]
async fn main() -> Result<ExitCode> {
    let done = match Task::parse() {
        Task::Simulate(args) => return simulate::run(args).await,
        Task::Live(args) => return live::run(args).await,
        Task::Demo(args) => demo::run(args).await,
        Task::Gitlab(args) => gitlab::run(args).await,
        Task::Bench(args) => bench::run(args).await,
        Task::Chaos(args) => chaos::run(args).await,
        Task::Consumers(args) => consumers::run(args).await,
        Task::Image(args) => image::run(args).await,
        Task::Tools(args) => tools::run(args),
        Task::Generate => {
            write(generated::crds(&cargo::build_glhook("dev")?)?)?;
            write(generated::deployment()?)
        }
    };
    done.map(|()| ExitCode::SUCCESS)
}

fn write(files: Vec<generated::File>) -> Result<()> {
    for (path, contents) in files {
        let path = in_repo(&path);
        path.parent().map(std::fs::create_dir_all).transpose()?;
        std::fs::write(path, contents)?;
    }
    Ok(())
}
