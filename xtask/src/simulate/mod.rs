//! `cargo xtask simulate`: seeds of the deterministic simulation, which is in `tests/simulation`.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result};
use futures::StreamExt;
use serde::Deserialize;

#[derive(clap::Args)]
pub struct Args {
    /// The seed, or the first of several
    #[arg(long)]
    seed: u64,
    /// How many seeds to run at least
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
    seeds: u64,
    /// Go on to further seeds until so many faults have been injected
    #[arg(long, default_value_t = 0)]
    faults: u64,
    /// Build with optimisation, which takes minutes and pays for long runs. The digests are the same
    #[arg(long)]
    optimised: bool,
    /// For a failure, print the whole history of every object
    #[arg(long)]
    whole_story: bool,
}

#[derive(Deserialize)]
struct Outcome {
    seed: u64,
    digest: u64,
    faults: BTreeMap<String, u64>,
    /// The check, and the history of its object.
    failure: Option<(String, String)>,
}

pub async fn run(args: Args) -> Result<ExitCode> {
    let tests = crate::cargo::build_unit_tests(if args.optimised { "simulation" } else { "dev" })?;
    let start = |number: u64| {
        let (tests, seed, whole_story) = (tests.clone(), args.seed.wrapping_add(number), args.whole_story);
        tokio::task::spawn_blocking(move || simulate(&tests, seed, whole_story))
    };
    let seeds = if args.faults > 0 { u64::MAX } else { args.seeds };
    let mut outcomes = futures::stream::iter(0..seeds).map(start).buffered(std::thread::available_parallelism()?.get());

    let (mut fault_counts, mut digest) = (BTreeMap::<String, u64>::new(), DefaultHasher::new());
    let (mut ran, mut failed) = (0, 0);
    while let Some(outcome) = outcomes.next().await {
        let outcome = outcome??;
        ran += 1;
        outcome.digest.hash(&mut digest);
        outcome.faults.into_iter().for_each(|(fault, count)| *fault_counts.entry(fault).or_default() += count);
        if let Some((check, story)) = outcome.failure {
            failed += 1;
            println!("{story}seed {} FAILED: {check}\n", outcome.seed);
        }
        if ran >= args.seeds && fault_counts.values().sum::<u64>() >= args.faults {
            break;
        }
    }
    let kinds = Vec::from_iter(fault_counts.iter().map(|(fault, count)| format!("{count} {fault}"))).join(", ");
    println!("{} faults: {kinds}", fault_counts.values().sum::<u64>());
    let seeds = if ran == 1 { format!("seed {}", args.seed) } else { format!("{ran} seeds from {}", args.seed) };
    println!("{seeds}: {} passed, {failed} failed, digest {:016x}", ran - failed, digest.finish());
    Ok(ExitCode::from(u8::from(failed > 0)))
}

/// A process for each seed, so that no run can leave anything to the next.
fn simulate(tests: &Path, seed: u64, whole_story: bool) -> Result<Outcome> {
    let mut command = Command::new(tests);
    command.args(["--exact", "simulation::every_check_holds", "--nocapture"]).env("GLHOOK_SEEDS", format!("[{seed}]"));
    if whole_story {
        command.env("GLHOOK_WHOLE_STORY", "1");
    }
    let output = command.output()?;
    let outcome = output.stdout.split(|byte| *byte == b'\n').find_map(|line| serde_json::from_slice(line).ok());
    outcome.with_context(|| format!("seed {seed} did not finish:\n{}", String::from_utf8_lossy(&output.stderr)))
}
