//! `cargo xtask bench`: the release binary, a real API server, and the simulator.
//! `docs/performance.md` gives the method of each row.

mod command_line;
mod disruptions;
mod environment;
mod fleet;
mod heavy;
mod python;
mod reading;
mod sharing;
mod simulated;
mod table;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use testbed::tools::SOURCE_VARIABLE;

use self::fleet::Fleet;
use self::table::row;

#[derive(clap::Args)]
pub struct Args {
    /// Run only these parts, separated by commas
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "costs,scale,bad-days,sharing,heavy,simulated,reading,command-line"
    )]
    only: Vec<Part>,
    /// Measure this glhook, and build neither it nor an optimised harness. That slows the simulator, so only memory,
    /// processor time and counts are comparable with the published figures
    #[arg(long, value_name = "PATH")]
    binary: Option<PathBuf>,
    #[command(flatten)]
    heavy: heavy::Args,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Requests, writes and reads for each hook, and memory beside large Secrets
    Costs,
    /// Cold starts with 1,000 and 10,000 hooks, and the latency of an edit under load
    Scale,
    /// Outages, and an edit during a mass rotation
    BadDays,
    /// Shared lists, a new Set, and two shards
    Sharing,
    /// Many tenants, large payloads, long globs, long lists and mass adoption, each also at ten times the size
    Heavy,
    /// Processor time for each hook at 10,000 and 100,000, in the simulation
    Simulated,
    /// `glhook validate` beside PyYAML
    Reading,
    /// `glhook apply` beside gitlabform
    CommandLine,
}

pub async fn run(args: Args) -> Result<()> {
    // Unoptimised, the simulator and the bare client would be what is measured.
    if cfg!(debug_assertions) && args.binary.is_none() {
        let mut again = crate::cargo::command();
        // The published figures are for the newest Kubernetes.
        if std::env::var_os(SOURCE_VARIABLE).is_none() {
            again.env(SOURCE_VARIABLE, "go");
        }
        let status =
            again.args(["run", "--release", "--package=xtask", "--"]).args(std::env::args_os().skip(1)).status()?;
        ensure!(status.success(), "the benchmark failed");
        return Ok(());
    }
    let glhook = match &args.binary {
        // The operator runs in a folder of its own, so the path must be absolute.
        Some(path) => path.canonicalize().with_context(|| format!("cannot find --binary {}", path.display()))?,
        None => crate::cargo::build_glhook("release")?,
    };
    println!("| Measure | Result | Target |\n|---|---|---|");
    if args.only.contains(&Part::Costs) {
        costs(&glhook).await?;
    }
    if args.only.contains(&Part::Scale) {
        scale(&glhook).await?;
    }
    if args.only.contains(&Part::BadDays) {
        disruptions::outages(&glhook).await?;
        disruptions::edit_in_a_rotation(&glhook).await?;
    }
    if args.only.contains(&Part::Sharing) {
        sharing::lists(&glhook).await?;
        sharing::new_set(&glhook).await?;
        sharing::shards(&glhook).await?;
    }
    if args.only.contains(&Part::Heavy) {
        heavy::run(&glhook, &args.heavy).await?;
    }
    if args.only.contains(&Part::Simulated) {
        simulated::growth()?;
    }
    if args.only.contains(&Part::Reading) {
        reading::compare(&glhook)?;
    }
    if args.only.contains(&Part::CommandLine) {
        command_line::compare(&glhook).await?;
    }
    Ok(())
}

async fn costs(glhook: &Path) -> Result<()> {
    let reads_for_one = Fleet::new(glhook, 1).await?.cold_start().await?.1.reads;
    let crowded = Fleet::new(glhook, 1000).await?;
    crowded.add_large_secrets(200).await?;
    let crowded_memory = crowded.cold_start().await?.0.process.peak_memory()?;
    drop(crowded);

    let fleet = Fleet::new(glhook, 1000).await?;
    let (operator, create) = fleet.cold_start().await?;
    let memory = operator.process.peak_memory()?;
    let cpu = operator.process.cpu_time()?.as_secs_f64();
    row("Processor time for a cold start with 1,000 objects", format!("{cpu:.1} s"), "");
    let rotation = fleet.rotate(&operator).await?;
    let check = fleet.check(&operator).await?;
    let delete = fleet.delete().await?;
    let requests = [&create, &check, &rotation, &delete].map(|cost| format!("{:.2}", cost.requests)).join(", ");
    row("GitLab requests for each hook: create, check, secret rotation, delete", requests, "2, 1, 2, 2");
    row(
        "Kubernetes writes for each hook: create (Events aside), check",
        format!("{:.2}, {:.2}", create.writes, check.writes),
        "2, 0",
    );
    row(
        "Kubernetes reads, 1,000 hooks on one Secret against one hook",
        format!("{} against {reads_for_one}", create.reads),
        "no more",
    );
    row(
        "Peak memory added by 200 unrelated Secrets of 1 MiB",
        format!("{:+.1} MiB", crowded_memory - memory),
        "under 5 MiB",
    );
    Ok(())
}

async fn scale(glhook: &Path) -> Result<()> {
    let small = Fleet::new(glhook, 1000).await?;
    let (operator, start) = small.cold_start().await?;
    let small_memory = small.peak_memory(operator).await?;
    let (round_trips, writes) = (small.round_trips().as_secs_f64(), small.bare_writes().await?.as_secs_f64());
    let took = start.time.as_secs_f64();
    let result = format!(
        "{took:.1} s: {:.2} times the floor (GitLab {round_trips:.1} s, Kubernetes {writes:.1} s)",
        took / round_trips.max(writes)
    );
    row("Cold start, 1,000 objects", result, "1.5 times");
    drop(small);

    let large = Fleet::new(glhook, 10_000).await?;
    let (operator, start) = large.cold_start().await?;
    let took_large = start.time.as_secs_f64();
    row(
        "Cold start, 10,000 objects",
        format!("{took_large:.1} s: {:.1} times that of 1,000", took_large / took),
        "11 times",
    );
    let edits = large.edit_latencies(&operator).await?;
    let memory = format!("{small_memory:.1} MiB, {:.1} MiB", large.peak_memory(operator).await?);
    row("Peak memory at 1,000 and 10,000 hooks", memory, "30 MiB, 60 MiB");
    let percentile = |percent: usize| edits[(edits.len() * percent).div_ceil(100) - 1].as_secs_f64();
    let result = format!("p50 {:.2} s, p99 {:.2} s", percentile(50), percentile(99));
    row("An edit reaching GitLab, with 10,000 checks due and 20 requests a second", result, "p99 under 1 s");
    Ok(())
}
