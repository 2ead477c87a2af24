//! `cargo xtask simulate`: seeds of the deterministic simulation, which is in `tests/simulation`.

mod mutants;
mod rules;
mod seed;
mod switched_copy;

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use futures::StreamExt;

use self::seed::Outcome;

#[derive(clap::Args)]
pub struct Args {
    /// The seed, or the first of several
    #[arg(long, required_unless_present = "mutants")]
    seed: Option<u64>,
    /// How many seeds to run at least [default: 1, and with --mutants the 30 of .ci/run]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    seeds: Option<u64>,
    /// Go on to further seeds until so many faults have been injected
    #[arg(long, default_value_t = 0)]
    faults: u64,
    /// Build with optimisation, which takes minutes and pays for long runs. The digests are the same
    #[arg(long)]
    optimised: bool,
    /// For a failure, print the whole history of every object
    #[arg(long)]
    whole_story: bool,
    /// Switch off each safety rule in xtask/mutants/rules.yaml, or each of these, and report which seed notices
    #[arg(long, value_name = "RULE", num_args = 0.., value_delimiter = ',', conflicts_with_all = ["faults", "whole_story"])]
    mutants: Option<Vec<String>>,
}

/// `.ci/run` runs this many seeds, from 1.
const SEEDS_IN_CI: u64 = 30;

pub async fn run(args: Args) -> Result<ExitCode> {
    let profile = if args.optimised { "simulation" } else { "dev" };
    let first = args.seed.unwrap_or(1);
    if let Some(names) = &args.mutants {
        let last = first.saturating_add(args.seeds.unwrap_or(SEEDS_IN_CI) - 1);
        return mutants::run(names, first..=last, profile).await;
    }

    let tests = crate::cargo::build_unit_tests(profile)?;
    let start = |number: u64| tokio::spawn(simulate(tests.clone(), first.wrapping_add(number), args.whole_story));
    let at_least = args.seeds.unwrap_or(1);
    let seeds = if args.faults > 0 { u64::MAX } else { at_least };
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
        if ran >= at_least && fault_counts.values().sum::<u64>() >= args.faults {
            break;
        }
    }
    let kinds = Vec::from_iter(fault_counts.iter().map(|(fault, count)| format!("{count} {fault}"))).join(", ");
    println!("{} faults: {kinds}", fault_counts.values().sum::<u64>());
    let seeds = if ran == 1 { format!("seed {first}") } else { format!("{ran} seeds from {first}") };
    println!("{seeds}: {} passed, {failed} failed, digest {:016x}", ran - failed, digest.finish());
    Ok(ExitCode::from(u8::from(failed > 0)))
}

async fn simulate(tests: PathBuf, seed: u64, whole_story: bool) -> Result<Outcome> {
    let mut command = seed::command(&tests, seed);
    if whole_story {
        command.env("GLHOOK_WHOLE_STORY", "1");
    }
    let output = command.output().await?;
    let outcome = Outcome::printed_in(&output);
    outcome.with_context(|| format!("seed {seed} did not finish:\n{}", String::from_utf8_lossy(&output.stderr)))
}
