//! Reading and checking 10,000 manifests, beside PyYAML's C loader, which only parses them.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use testbed::in_repo;
use testbed::process::{Scratch, run};

use super::python;
use super::table::row;

const MANIFESTS: usize = 10_000;
const RUNS: usize = 5;
const PYYAML: &str = "6.0.3";
const PARSE: &str = "import sys, yaml\nfor _ in yaml.load_all(open(sys.argv[1], 'rb'), yaml.CSafeLoader): pass";

pub fn compare(glhook: &Path) -> Result<()> {
    let example = std::fs::read_to_string(in_repo("deploy/examples/project-webhook.yaml"))?;
    let (secret, webhook) = example.split_once("---\n").context("the example has no Secret")?;
    let copy = |number| {
        webhook.replacen("name: ci", &format!("name: ci-{number}"), 1).replace("/shop", &format!("/p{number}"))
    };
    let folder = Scratch::new()?;
    let file =
        folder.write("hooks.yaml", Vec::from_iter((0..MANIFESTS).map(copy).chain([secret.into()])).join("---\n"))?;

    let python = python::with_package("PyYAML", PYYAML)?.join("python");
    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    // In turn, so that a busy spell on the host falls on both.
    for _ in 0..RUNS {
        ours.push(processor_seconds(&[glhook.as_ref(), "validate".as_ref(), "-f".as_ref(), file.as_ref()])?);
        theirs.push(processor_seconds(&[python.as_ref(), "-c".as_ref(), PARSE.as_ref(), file.as_ref()])?);
    }
    let (ours, theirs) = (median(ours), median(theirs));
    let measure = format!("Processor time to read and check 10,000 manifests, against a parse by PyYAML {PYYAML}");
    row(&measure, format!("{ours:.2} s against {theirs:.2} s"), "no more");
    Ok(())
}

/// User and system time together.
fn processor_seconds(command: &[&OsStr]) -> Result<f64> {
    let script = r#"TIMEFORMAT='%U %S'; { time "$@" 2>/dev/null; } 2>&1"#;
    let times = run(Command::new("bash").args(["-c", script, "bash"]).args(command).env("LC_NUMERIC", "C"), "")?;
    Ok(times.split_whitespace().map(str::parse::<f64>).sum::<Result<f64, _>>()?)
}

fn median(mut times: Vec<f64>) -> f64 {
    times.sort_by(f64::total_cmp);
    times[times.len() / 2]
}
