//! `cargo xtask simulate --mutants` measures how much the simulation sees. A mutant is the operator with one safety rule
//! switched off, and a seed notices it if a check fails with the rule off, and none with it on.

use std::collections::BTreeMap;
use std::fs;
use std::ops::RangeInclusive;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use testbed::in_repo;
use tokio::sync::OnceCell;

use super::rules::{self, Rule, TABLE};
use super::switched_copy::{Ending, Run, SwitchedCopy};

/// This file has the seed that last noticed each mutant. That seed is tried first, which only saves time.
const LAST_SEEDS: &str = "xtask/mutants/last-seeds.json";

enum Verdict {
    Noticed { seed: u64, check: String },
    Missed { seeds_reaching_it: usize },
}

struct Search {
    copy: SwitchedCopy,
    seeds: RangeInclusive<u64>,
    /// These are the runs with every rule on. Each is made when a mutant first needs its seed.
    baselines: Mutex<BTreeMap<u64, Arc<OnceCell<Run>>>>,
}

/// Tries the mutants in `names`, or all if it is empty, and prints a row for each.
pub async fn run(names: &[String], seeds: RangeInclusive<u64>, profile: &str) -> Result<ExitCode> {
    let rules = rules::read()?;
    for name in names {
        ensure!(rules.iter().any(|rule| rule.name == *name), "{TABLE} has no rule named {name}");
    }
    let chosen = Vec::from_iter(rules.iter().filter(|rule| names.is_empty() || names.contains(&rule.name)));
    let mut last_seeds: BTreeMap<String, u64> =
        serde_json::from_slice(&fs::read(in_repo(LAST_SEEDS))?).context(LAST_SEEDS)?;
    let search = Search { copy: SwitchedCopy::build(&rules, profile)?, seeds, baselines: Mutex::default() };

    let cores = std::thread::available_parallelism()?.get();
    let cores_for_each = cores.div_ceil(chosen.len());
    let judge = async |(rule, likely_seed): (&Rule, Option<u64>)| {
        let verdict = search.judge(&rule.name, likely_seed, cores_for_each).await?;
        println!("{}", row(rule, &verdict));
        anyhow::Ok((rule.name.clone(), verdict))
    };
    println!("| Mutant | Rule | Seed | Check that fails |\n|---|---|---|---|");
    let work = stream::iter(&chosen).map(|rule| (*rule, last_seeds.get(&rule.name).copied()));
    let verdicts: BTreeMap<_, _> = work.map(judge).buffer_unordered(cores).try_collect().await?;

    let (mut noticed, mut explained, mut missed) = (0, 0, 0);
    for rule in chosen {
        match verdicts[&rule.name] {
            Verdict::Noticed { seed, .. } => {
                noticed += 1;
                last_seeds.insert(rule.name.clone(), seed);
            }
            Verdict::Missed { .. } if rule.explanation.is_some() => explained += 1,
            Verdict::Missed { .. } => missed += 1,
        }
    }
    last_seeds.retain(|name, _| rules.iter().any(|rule| rule.name == *name));
    fs::write(in_repo(LAST_SEEDS), serde_json::to_string_pretty(&last_seeds)? + "\n")?;

    let failing_anyway = search.seeds_failing_anyway();
    for (seed, check) in &failing_anyway {
        println!("seed {seed} FAILED with every rule on, so it counts for no mutant: {check}");
    }
    let (first, last) = search.seeds.into_inner();
    println!("seeds {first} to {last}: {noticed} mutants noticed, {explained} explained, {missed} missed");
    println!(
        "To replay one: GLHOOK_MUTANT=NAME GLHOOK_SEEDS=[SEED] {} every_check_holds --nocapture",
        search.copy.tests.display()
    );
    Ok(ExitCode::from(u8::from(missed > 0 || !failing_anyway.is_empty())))
}

impl Search {
    /// Runs seeds, `concurrency` at a time, until one notices the mutant.
    async fn judge(&self, mutant: &str, likely_seed: Option<u64>, concurrency: usize) -> Result<Verdict> {
        let likely_seed = likely_seed.filter(|seed| self.seeds.contains(seed));
        let others = self.seeds.clone().filter(|seed| Some(*seed) != likely_seed);
        let seeds = stream::iter(likely_seed.into_iter().chain(others));
        let mut trials = seeds.map(async |seed| (seed, self.try_seed(mutant, seed).await)).buffered(concurrency);
        let mut seeds_reaching_it = 0;
        while let Some((seed, trial)) = trials.next().await {
            match trial? {
                Some(Ending::Failed { check }) => return Ok(Verdict::Noticed { seed, check }),
                Some(Ending::Passed) => seeds_reaching_it += 1,
                // This may be a fault of the workload that the mutant has only happened to lead to.
                Some(Ending::Broke { why }) => eprintln!("seed {seed} does not count for {mutant}: {why}"),
                None => {}
            }
        }
        Ok(Verdict::Missed { seeds_reaching_it })
    }

    /// Runs a seed with the rule off. Returns `None` instead if the seed never reaches the rule, or fails anyway.
    async fn try_seed(&self, mutant: &str, seed: u64) -> Result<Option<Ending>> {
        let baseline = self.baselines.lock().entry(seed).or_default().clone();
        let baseline = baseline.get_or_try_init(|| self.copy.run(seed, None)).await?;
        if !matches!(baseline.ending, Ending::Passed) || !baseline.reached.contains(mutant) {
            return Ok(None);
        }
        Ok(Some(self.copy.run(seed, Some(mutant)).await?.ending))
    }

    fn seeds_failing_anyway(&self) -> Vec<(u64, String)> {
        let failure = |run: &Run| match &run.ending {
            Ending::Passed => None,
            Ending::Failed { check: why } | Ending::Broke { why } => Some(why.clone()),
        };
        self.baselines.lock().iter().filter_map(|(seed, run)| Some((*seed, failure(run.get()?)?))).collect()
    }
}

fn row(rule: &Rule, verdict: &Verdict) -> String {
    let result = match (verdict, &rule.explanation) {
        // A check's name is followed by a colon and the details.
        (Verdict::Noticed { seed, check }, _) => format!("{seed} | {}", check.split(": ").next().unwrap_or(check)),
        (Verdict::Missed { .. }, Some(explanation)) => format!("none | {explanation}"),
        (Verdict::Missed { seeds_reaching_it }, None) => format!("MISSED | {seeds_reaching_it} seeds reach the rule"),
    };
    format!("| {} | {} | {result} |", rule.name, rule.rule)
}
