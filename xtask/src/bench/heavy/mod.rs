//! The part `heavy`: the inputs that cost the operator most, each at two sizes, and the figures for sizing.

mod harness;
mod sets;
mod sizing;
mod webhooks;

use std::num::NonZeroUsize;
use std::path::Path;

use anyhow::{Result, ensure};
use clap::ValueEnum;

use self::harness::{Harness, Usage};
use super::table::row;

/// Each input is measured at its size, and at this many times that.
const GROWTH: usize = 10;
const MAX_MEMORY_MIB: f64 = 64.0;
const MAX_CPU_RATIO: f64 = 12.0;

#[derive(clap::Args)]
#[group(id = "heavy")]
pub struct Args {
    /// Of the part `heavy`, measure only these rows, separated by commas
    #[arg(long, value_delimiter = ',', default_value = "payloads,globs,adoption,sizing,listings,tenants")]
    rows: Vec<Row>,
    /// Divide the sizes of the part `heavy` by this, for a quick trial
    #[arg(long, value_name = "N", default_value = "1")]
    shrink: NonZeroUsize,
}

#[derive(Clone, Copy, ValueEnum)]
enum Row {
    /// Namespaces that each have a connection and five new hooks
    Tenants,
    /// `monitor` on hooks whose pushes are 1 MB
    Payloads,
    /// Sets with 25 long globs
    Globs,
    /// Sets that each match one of 20,000 projects
    Listings,
    /// `Adopt` with `pruneUnmanaged`
    Adoption,
    /// What a connection and a watched namespace cost
    Sizing,
}

pub async fn run(glhook: &Path, args: &Args) -> Result<()> {
    let harness = Harness::new(glhook);
    let mut failures = 0;
    for row in &args.rows {
        // The rows are independent, so one that fails does not cost the others their results.
        if let Err(error) = measure(&harness, *row, args.shrink).await {
            eprintln!("Error: {error:#}");
            failures += 1;
        }
    }
    ensure!(failures == 0, "{failures} of the rows could not be measured");
    Ok(())
}

async fn measure(harness: &Harness, row: Row, shrink: NonZeroUsize) -> Result<()> {
    let shrunk = |size: usize| size.div_ceil(shrink.get());
    match row {
        Row::Tenants => {
            let input = "Namespaces, each with a connection and 5 new hooks";
            compare(input, shrunk(300), async |size| webhooks::tenants(harness, size).await).await
        }
        Row::Payloads => {
            let input = "Hooks with `monitor` whose pushes are 1 MB";
            compare(input, shrunk(40), async |size| webhooks::payloads(harness, size).await).await
        }
        Row::Globs => compare("Sets with 25 long globs", 1, async |size| sets::globs(harness, size).await).await,
        Row::Listings => {
            let projects = shrunk(20_000);
            let input = format!("Sets that each match one of {projects} projects");
            compare(&input, shrunk(30), async |size| sets::listings(harness, size, projects).await).await
        }
        Row::Adoption => {
            for hooks in [100, 400] {
                let input = "Hooks with `Adopt` and `pruneUnmanaged`";
                compare(input, shrunk(hooks), async |size| webhooks::adoption(harness, size).await).await?;
            }
            Ok(())
        }
        Row::Sizing => {
            cost_of_one("connection", shrunk(100), async |size| sizing::connections(harness, size).await).await?;
            cost_of_one("watched namespace", shrunk(15), async |size| sizing::namespaces(harness, size).await).await
        }
    }
}

/// Prints a row for `size`, and then one for the larger size with the ratio of their processor times.
async fn compare(input: &str, size: usize, measure: impl AsyncFn(usize) -> Result<Usage>) -> Result<()> {
    let verdict = |is_met| if is_met { "" } else { ": **missed**" };

    let small = measure(size).await?;
    let is_met = small.memory_mib < MAX_MEMORY_MIB && small.leases_lost == 0;
    let target = format!("under {MAX_MEMORY_MIB} MiB, no Lease lost{}", verdict(is_met));
    row(&format!("{input}: {size}"), small.to_string(), &target);

    let large = measure(GROWTH * size).await?;
    let ratio = large.cpu_time.div_duration_f64(small.cpu_time);
    let is_met = ratio <= MAX_CPU_RATIO && large.leases_lost == 0;
    let target = format!("{MAX_CPU_RATIO} times, no Lease lost{}", verdict(is_met));
    row(&format!("{input}: {}", GROWTH * size), format!("{large}; {ratio:.1} times the processor time"), &target);
    Ok(())
}

/// Prints what each further item adds between two sizes, which leaves out what the operator needs anyway.
async fn cost_of_one(item: &str, size: usize, measure: impl AsyncFn(usize) -> Result<Usage>) -> Result<()> {
    let larger_size = GROWTH * size;
    let small = measure(size).await?;
    let large = measure(larger_size).await?;
    let added = (larger_size - size) as f64;
    let memory_kib = (large.memory_mib - small.memory_mib) * 1024.0 / added;
    let files = (large.open_files as f64 - small.open_files as f64) / added;
    let result = format!(
        "{memory_kib:.0} KiB and {files:.2} open files: from {:.1} MiB and {} to {:.1} MiB and {}",
        small.memory_mib, small.open_files, large.memory_mib, large.open_files
    );
    row(&format!("Each {item}, from {size} to {larger_size}"), result, "");
    Ok(())
}
