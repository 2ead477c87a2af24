//! Runs one seed of the simulation. Each gets a process of its own, so that no run can leave anything to the next.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Output;

use serde::Deserialize;
use tokio::process::Command;

#[derive(Deserialize)]
pub struct Outcome {
    pub seed: u64,
    pub digest: u64,
    pub faults: BTreeMap<String, u64>,
    /// A failure is the check that failed, and the history of its object.
    pub failure: Option<(String, String)>,
}

impl Outcome {
    /// Returns `None` if the process did not get to the end of its seed.
    pub fn printed_in(output: &Output) -> Option<Self> {
        output.stdout.split(|byte| *byte == b'\n').find_map(|line| serde_json::from_slice(line).ok())
    }
}

/// Returns the command that runs `seed`. `tests` is the program that holds glhook's unit tests.
pub fn command(tests: &Path, seed: u64) -> Command {
    let mut command = Command::new(tests);
    command.args(["--exact", "simulation::every_check_holds", "--nocapture"]).env("GLHOOK_SEEDS", format!("[{seed}]"));
    command.kill_on_drop(true);
    command
}
