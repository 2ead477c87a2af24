//! The operator's processor time for each hook, on virtual time, where the API server is no limit.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use testbed::process::run;

use super::table::row;

const SCENARIO: &str = "simulation::fleet::scale::a_fleet_is_created_checked_and_pruned";

pub fn growth() -> Result<()> {
    let tests = crate::cargo::build_unit_tests("simulation")?;
    let (small, large) = (microseconds(&tests, 10_000)?, microseconds(&tests, 100_000)?);
    for (phase, work) in ["creating", "a round of checks", "pruning"].into_iter().enumerate() {
        let (small, large) = (small[phase], large[phase]);
        let result = format!("{small:.0} µs, {large:.0} µs: {:.2} times", large / small);
        row(&format!("Processor time for each hook at 10,000 and 100,000: {work}"), result, "1.3 times");
    }
    Ok(())
}

fn microseconds(tests: &Path, hooks: usize) -> Result<[f64; 3]> {
    eprintln!("Simulating {hooks} hooks");
    let mut command = Command::new(tests);
    let output = run(command.args(["--exact", SCENARIO, "--nocapture"]).env("GLHOOK_FLEET", hooks.to_string()), "")?;
    output.lines().find_map(|line| serde_json::from_str(line).ok()).context("the scenario printed no figures")
}
