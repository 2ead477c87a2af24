//! Builds and runs a copy of the source in which each safety rule has a switch. An environment variable chooses the
//! rule that is off, so one build serves for all of them.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use testbed::in_repo;

use super::rules::{self, Rule};
use super::seed::{self, Outcome};
use crate::cargo;

const COPIED: [&str; 5] = ["Cargo.toml", "Cargo.lock", "src", "tests", "xtask"];
/// A seed takes seconds, but an operator that lacks a rule might loop without letting virtual time pass.
const SEED_TIMEOUT: Duration = Duration::from_secs(600);

/// This is added to the copy's `main.rs`. [`SwitchedCopy::run`] sets the variable and reads what is printed.
const SWITCH: &str = r#"
fn is_switched_off(rule: &str) -> bool {
    eprintln!("reached the rule {rule}");
    std::env::var("GLHOOK_MUTANT").is_ok_and(|mutant| mutant == rule)
}
"#;

pub struct SwitchedCopy {
    pub tests: PathBuf,
}

/// A `Run` is the result of one seed.
pub struct Run {
    pub ending: Ending,
    /// The run consulted the switches of these rules. Switching off any other rule would change nothing in it.
    pub reached: BTreeSet<String>,
}

pub enum Ending {
    Passed,
    Failed {
        check: String,
    },
    /// The process panicked, was killed or took too long.
    Broke {
        why: String,
    },
}

impl SwitchedCopy {
    pub fn build(rules: &[Rule], profile: &str) -> Result<Self> {
        let sources = rules::switched_sources(rules)?;
        let target = cargo::target_directory()?;
        let folder = target.join("mutants");
        if folder.exists() {
            fs::remove_dir_all(&folder)?;
        }
        fs::create_dir_all(&folder)?;
        for path in COPIED {
            copy(&in_repo(path), &folder.join(path))?;
        }
        for (path, source) in sources {
            fs::write(folder.join(path), source)?;
        }
        let main = folder.join("src/main.rs");
        fs::write(&main, fs::read_to_string(&main)? + SWITCH)?;

        // The copy shares the target directory, for the compiled dependencies. Cargo names a package's output after its
        // path within the workspace and its profile, so only another profile setting keeps the copy's apart.
        let mut command = cargo::command();
        command.current_dir(&folder).env("CARGO_TARGET_DIR", &target);
        for package in ["glhook", "testbed"] {
            command.arg(format!("--config=profile.{profile}.package.{package}.codegen-units=255"));
        }
        Ok(Self { tests: cargo::build_unit_tests_with(command, profile)? })
    }

    /// Runs a seed with the rule `mutant` switched off, or with every rule on.
    pub async fn run(&self, seed: u64, mutant: Option<&str>) -> Result<Run> {
        let mut command = seed::command(&self.tests, seed);
        command.env("GLHOOK_MUTANT", mutant.unwrap_or_default());
        let Ok(output) = tokio::time::timeout(SEED_TIMEOUT, command.output()).await else {
            return Ok(Run { ending: Ending::Broke { why: "it does not end".into() }, reached: BTreeSet::new() });
        };
        let output = output?;
        let stderr = String::from_utf8_lossy(&output.stderr);
        let reached = stderr.lines().filter_map(|line| line.strip_prefix("reached the rule "));
        let ending = match Outcome::printed_in(&output).map(|outcome| outcome.failure) {
            Some(None) => Ending::Passed,
            Some(Some((check, _))) => Ending::Failed { check },
            None => {
                let panic = stderr.lines().find(|line| line.contains(" panicked at "));
                Ending::Broke { why: panic.map_or(output.status.to_string(), String::from) }
            }
        };
        Ok(Run { ending, reached: reached.map(String::from).collect() })
    }
}

fn copy(from: &Path, to: &Path) -> Result<()> {
    if !from.is_dir() {
        fs::copy(from, to).with_context(|| format!("cannot copy {}", from.display()))?;
        return Ok(());
    }
    fs::create_dir(to)?;
    for entry in fs::read_dir(from)? {
        let name = entry?.file_name();
        copy(&from.join(&name), &to.join(&name))?;
    }
    Ok(())
}
