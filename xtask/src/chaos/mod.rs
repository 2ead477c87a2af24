//! `cargo xtask chaos`: two replicas, 200 webhooks and two Sets under random changes and faults.
//!
//! The seed fixes the sequence of choices. Which request meets which fault also
//! depends on timing, so a seed makes a failure likely again, not certain.

mod checks;
mod faults;
mod workload;

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use testbed::cluster::Cluster;
use testbed::gitlab::{GitLab, TOKEN};
use testbed::kubernetes::Kubernetes;
use testbed::operator::OperatorCommand;
use testbed::wait_for;

use self::checks::Checks;
use self::faults::{FaultCounts, Replicas};
use self::workload::{OBJECTS, OWNER, Workload};

/// Between two changes.
const TICK: Duration = Duration::from_millis(30);
/// Three times the operator's `--request-timeout`, and a check after that.
const SETTLING_TIME: Duration = Duration::from_secs(10);
const TIMEOUT: Duration = Duration::from_secs(300);

#[derive(clap::Args)]
pub struct Args {
    #[arg(long)]
    seed: u64,
    /// How many faults to inject at least. Each kind of process fault comes at least once
    #[arg(long, default_value_t = 1000)]
    faults: u64,
}

pub async fn run(args: Args) -> Result<()> {
    let glhook = crate::cargo::build_glhook("dev")?;
    run_under_faults(&glhook, &args)
        .await
        .with_context(|| format!("failed with --seed {} --faults {}", args.seed, args.faults))
}

async fn run_under_faults(glhook: &Path, args: &Args) -> Result<()> {
    let (cluster, gitlab) = (Cluster::with_glhook()?, GitLab::start().await?);
    let kube = Kubernetes::connect(&cluster.kubeconfig(), "default").await?;
    kube.add_connection("default", gitlab.url(), TOKEN, 1000).await?;
    let mut random = fastrand::Rng::with_seed(args.seed);
    let mut workload = Workload::start(&kube, &gitlab, random.fork()).await?;
    let mut checks = Checks::new(&gitlab);

    let flags = [
        "--leader-elect",
        "--lease-duration=4s",
        "--request-timeout=2s",
        "--drain-period=2s",
        "--owner-id",
        OWNER,
        "--allow-gitlab-url",
        gitlab.url(),
    ];
    let operator_command = OperatorCommand::new(glhook, cluster.kubeconfig_of("glhook-system", "glhook")?, &flags);
    let mut replicas = Replicas::start(operator_command, random.fork())?;
    let fault_counts = FaultCounts::default();
    faults::inject_into(&gitlab, &fault_counts, random.fork());

    let (mut changes, mut reported) = (0, Instant::now());
    while fault_counts.total() < args.faults || !replicas.has_had_every_fault() {
        tokio::time::sleep(TICK).await;
        // A change that the API server's restart cuts off is one more thing that happens.
        changes += u64::from(workload.change_something().await.is_ok());
        replicas.tick(&cluster, &fault_counts).await?;
        checks.after_each_write(&gitlab.take_calls())?;
        if reported.elapsed() > Duration::from_secs(30) {
            eprintln!("{} faults, {changes} changes, {} writes checked", fault_counts.total(), checks.writes);
            reported = Instant::now();
        }
    }

    gitlab.heal();
    let healed = Instant::now();
    wait_for(TIMEOUT, async || {
        replicas.resume_or_restart()?;
        ensure!(healed.elapsed() > SETTLING_TIME, "lost writes may still land");
        checks.after_settling(&kube, &gitlab).await
    })
    .await?;
    checks.after_each_write(&gitlab.take_calls())?;

    let api_writes = || {
        anyhow::Ok(
            cluster.api_calls()?.iter().filter(|call| call.is_write() && call.resource == "projectwebhooks").count(),
        )
    };
    let before = api_writes()?;
    wait_for(TIMEOUT, async || gitlab.call_count().checked_sub(4 * OBJECTS).context("checks have stopped")).await?;
    let late = gitlab.take_calls().into_iter().find(|call| call.is_write());
    ensure!(late.is_none() && api_writes()? == before, "it still writes when all is calm: {late:?}");
    checks.after_settling(&kube, &gitlab).await?;
    replicas.check_logs()?;

    println!(
        "seed {}: {} faults ({fault_counts}), {changes} changes, {} writes checked",
        args.seed,
        fault_counts.total(),
        checks.writes
    );
    println!("chaos: 1 passed, 0 failed");
    Ok(())
}
