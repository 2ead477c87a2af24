//! Gives each measurement a control plane and an operator that leads, and records what that operator uses.

use std::cell::{Cell, OnceCell};
use std::convert::Infallible;
use std::fmt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use testbed::cluster::Cluster;
use testbed::gitlab::{GitLab, Token};
use testbed::kubernetes::Kubernetes;
use testbed::operator::{Operator, OperatorCommand};
use testbed::wait_for;

use crate::bench::environment::{TIMEOUT, wait_for_ready};

/// No measurement comes near this many requests a second.
pub const LIFTED_BUDGET: u32 = 1_000_000;
const SAMPLE_PERIOD: Duration = Duration::from_millis(100);

pub struct Harness {
    glhook: PathBuf,
    shared_cluster: OnceCell<Rc<Cluster>>,
    namespaces_made: Cell<usize>,
}

/// A `Trial` is the setting of one measurement.
pub struct Trial {
    /// This client works in the namespace that the operator watches, or in `default` if it watches all.
    pub kube: Kubernetes,
    pub operator_command: OperatorCommand,
    _cluster: Rc<Cluster>,
}

/// A `Usage` is what one operator used from its start. Memory and open files are at their peaks.
pub struct Usage {
    pub memory_mib: f64,
    pub cpu_time: Duration,
    pub open_files: usize,
    pub leases_lost: usize,
}

impl Harness {
    pub fn new(glhook: &Path) -> Self {
        Self { glhook: glhook.into(), shared_cluster: OnceCell::new(), namespaces_made: Cell::new(0) }
    }

    /// Prepares an operator that watches one new namespace. All such trials share a control plane.
    pub async fn in_one_namespace(&self) -> Result<Trial> {
        let cluster = match self.shared_cluster.get() {
            Some(cluster) => cluster,
            None => {
                let started = start_cluster()?;
                self.shared_cluster.get_or_init(|| started)
            }
        };
        self.namespaces_made.update(|made| made + 1);
        let namespace = format!("trial-{}", self.namespaces_made.get());
        let mut trial = self.trial(cluster.clone(), &["--namespace", &namespace]).await?;
        trial.kube = trial.kube.create_namespace(&namespace).await?;
        Ok(trial)
    }

    /// Prepares an operator that watches all namespaces. It would see the objects of earlier trials, and a new control
    /// plane starts sooner than those could be deleted.
    pub async fn in_whole_cluster(&self) -> Result<Trial> {
        self.trial(start_cluster()?, &[]).await
    }

    async fn trial(&self, cluster: Rc<Cluster>, flags: &[&str]) -> Result<Trial> {
        let kube = Kubernetes::connect(&cluster.kubeconfig(), "default").await?;
        let command = OperatorCommand::new(&self.glhook, cluster.operator_kubeconfig()?, &["--leader-elect"]);
        Ok(Trial { kube, operator_command: command.with_args(flags), _cluster: cluster })
    }
}

fn start_cluster() -> Result<Rc<Cluster>> {
    eprintln!("Starting a control plane");
    Ok(Rc::new(Cluster::with_glhook()?))
}

impl Trial {
    /// Starts the operator, and returns what it has used by the time that `wait_for_work` returns.
    pub async fn measure(&self, wait_for_work: impl AsyncFnOnce(&Operator) -> Result<()>) -> Result<Usage> {
        let began = Instant::now();
        let operator = self.operator_command.spawn()?;
        let mut open_files = 0;
        let outcome = tokio::select! {
            done = wait_for_work(&operator) => done,
            Err(error) = sample_open_files(&operator, &mut open_files) => Err(error),
        };
        let log = operator.process.log();
        let lines = Vec::from_iter(log.lines());
        outcome.with_context(|| {
            format!("the operator's log ends:\n{}\n", lines[lines.len().saturating_sub(20)..].join("\n"))
        })?;
        let usage = Usage {
            memory_mib: operator.process.peak_memory()?,
            cpu_time: operator.process.cpu_time()?,
            open_files: open_files.max(operator.process.open_files()?),
            leases_lost: log.matches("lost the lease").count(),
        };
        ensure!(usage.leases_lost > 0 || operator.is_leader().await?, "the operator does not lead, and logged no loss");
        eprintln!("The operator was done after {:.0?}", began.elapsed());
        Ok(usage)
    }
}

/// Keeps `peak` at the most files that were seen open, and fails once the operator has exited.
async fn sample_open_files(operator: &Operator, peak: &mut usize) -> Result<Infallible> {
    loop {
        // A process that has exited has no memory to report.
        operator.process.peak_memory().context("the operator has exited")?;
        *peak = operator.process.open_files()?.max(*peak);
        tokio::time::sleep(SAMPLE_PERIOD).await;
    }
}

impl fmt::Display for Usage {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let Self { memory_mib, cpu_time, open_files, leases_lost } = self;
        let seconds = cpu_time.as_secs_f64();
        write!(formatter, "{memory_mib:.1} MiB, {seconds:.2} processor seconds, {open_files} open files, ")?;
        write!(formatter, "{leases_lost} Leases lost")
    }
}

/// Returns a new token, so that a connection shares neither a request budget nor a listing with any other.
pub fn add_token(gitlab: &GitLab, number: usize) -> String {
    let token = format!("glpat-tenant-{number}");
    gitlab.state().tokens.insert(token.clone(), Token::default());
    token
}

/// Adds the projects `acme/p0` and so on.
pub fn add_projects(gitlab: &GitLab, count: usize) {
    let mut state = gitlab.state();
    for number in 0..count {
        state.add_project(&format!("acme/p{number}"));
    }
}

/// Waits until GitLab has exactly `count` hooks, and as many webhooks are Ready.
pub async fn wait_for_hooks(operator: &Operator, gitlab: &GitLab, count: usize) -> Result<()> {
    // A scrape costs the operator processor time for each object, so GitLab is watched first.
    wait_for(TIMEOUT, async || {
        let hooks = gitlab.state().hook_count();
        ensure!(hooks == count, "GitLab has {hooks} hooks, not {count}");
        Ok(())
    })
    .await?;
    wait_for_ready(operator, count).await
}
