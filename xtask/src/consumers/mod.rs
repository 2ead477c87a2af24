//! `cargo xtask consumers`: the shipped files, through the real Prometheus, Flux and Argo CD. All are on loopback.

mod argocd;
mod environment;
mod flux;
mod git;
mod programs;
mod prometheus;

use anyhow::Result;
use clap::ValueEnum;

pub use self::programs::build_all as build_programs;

#[derive(clap::Args)]
pub struct Args {
    /// Run only these parts, separated by commas
    #[arg(long, value_delimiter = ',', default_value = "rules,prometheus,flux,argocd")]
    only: Vec<Part>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    /// The alerts, under promtool. It needs no cluster
    Rules,
    /// The scrape and the dashboard's queries
    Prometheus,
    /// The source and kustomize controllers
    Flux,
    /// The application controller and the repo server
    Argocd,
}

pub async fn run(args: Args) -> Result<()> {
    let glhook = || crate::cargo::build_glhook("dev");
    for part in args.only {
        match part {
            Part::Rules => prometheus::test_rules().await?,
            Part::Prometheus => prometheus::run(&glhook()?).await?,
            Part::Flux => flux::run(&glhook()?).await?,
            Part::Argocd => argocd::run(&glhook()?).await?,
        }
    }
    Ok(())
}
