//! This module keeps two replicas of the real operator running for each shard, as a Deployment would.

use std::sync::Arc;
use std::time::Duration;

use clap::Parser;
use futures::FutureExt;
use tokio::time::Instant;

use super::faults::up_to;
use super::gitlab_transport::{GitLabTransport, Writers};
use super::history::Violation;
use super::kube_client;
use super::process::Process;
use super::test_env::{DRAIN_PERIOD, Layout, NAMESPACES, OWNER, TestEnv};
use crate::controller::{self, Clock, Environment, Options, Rng};
use crate::gitlab::transport::Transport;

pub const SHARDS: [&str; 2] = ["x", "y"];
const LONGEST_RESTART: Duration = Duration::from_secs(6);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const LONGEST_OVERLAP: Duration = Duration::from_secs(20);

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    options: Options,
}

pub fn options(flags: Vec<String>) -> Options {
    Flags::parse_from(flags).options
}

pub fn operator_environment(
    host: &str,
    api_server: kube::Client,
    gitlab: impl Transport + Clone + 'static,
) -> Environment {
    Environment {
        api_server,
        gitlab: Arc::new(move |_| Ok(Box::new(gitlab.clone()))),
        clock: Clock(testbed::clock::now),
        rng: Rng(|| fastrand::u64(..)),
        host: host.into(),
    }
}

pub struct Replicas {
    env: Arc<TestEnv>,
    writers: Writers,
    running: Vec<Arc<Process>>,
    /// These replicas belong to earlier revisions. Each is listed with the time at which it gets SIGTERM.
    outgoing: Vec<(Arc<Process>, Instant)>,
    revision: u32,
    started: u32,
    restart_at: Option<Instant>,
}

impl Replicas {
    pub fn new(env: Arc<TestEnv>) -> Self {
        let (running, outgoing) = (Vec::new(), Vec::new());
        Self { env, writers: Writers::default(), running, outgoing, revision: 0, started: 0, restart_at: None }
    }

    /// Terminates outgoing replicas and replaces dead ones, as the kubelet and the Deployment controller would.
    pub fn supervise(&mut self) {
        let now = Instant::now();
        self.outgoing.retain(|(process, _)| !process.is_dead());
        for (process, terminate_at) in &self.outgoing {
            if *terminate_at <= now {
                process.terminate();
            }
        }
        for dead in self.running.extract_if(.., |process| process.is_dead()) {
            self.env.record("", format!("{} has died", dead.host));
            self.restart_at = self.restart_at.max(Some(now + up_to(LONGEST_RESTART)));
        }
        if self.restart_at > Some(now) {
            return;
        }
        let shards = if self.env.layout == Layout::Sharded { 2 } else { 1 };
        for shard in 0..shards {
            let running = self.running.iter().filter(|process| process.shard == shard).count();
            for _ in running..2 {
                self.start(shard);
            }
        }
    }

    pub fn pause_one(&self) {
        let Some(process) = fastrand::choice(&self.running) else { return };
        let pause = up_to(LONGEST_PAUSE);
        self.env.record("", format!("{} is paused for {pause:.1?}", process.host));
        let state = &mut process.state.lock();
        state.paused_until = state.paused_until.max(Some(Instant::now() + pause));
    }

    pub fn kill_one(&self) {
        if let Some(process) = fastrand::choice(&self.running) {
            process.kill();
        }
    }

    /// Kills every replica. No replacement starts before `downtime` has passed.
    pub fn kill_all(&mut self, downtime: Duration) {
        let outgoing = self.outgoing.iter().map(|(process, _)| process);
        for process in self.running.iter().chain(outgoing) {
            process.kill();
        }
        self.restart_at = Some(Instant::now() + downtime);
    }

    /// Starts a rolling update. The new replicas run beside the old ones for a while, with a different label selector
    /// that selects the same objects.
    pub fn roll_out(&mut self) {
        self.revision += 1;
        self.env.record("", format!("revision {} is rolled out", self.revision));
        self.outgoing.extend(self.running.drain(..).map(|process| (process, Instant::now() + up_to(LONGEST_OVERLAP))));
    }

    fn flags(&self, shard: usize) -> Vec<String> {
        let fixed = ["glhook", "--leader-elect", "--request-timeout=5s", "--deletion-grace=30s", "--owner-id", OWNER];
        let mut flags = Vec::from(fixed.map(String::from));
        flags.push(format!("--drain-period={}s", DRAIN_PERIOD.as_secs()));
        flags.push(format!("--lease-name={}", SHARDS[shard]));
        let mut selector = Vec::new();
        if self.revision % 2 == 1 {
            selector.push("!ignored".to_owned());
        }
        match self.env.layout {
            Layout::ClusterWide => {}
            Layout::Namespaced => flags.extend(NAMESPACES.map(|name| format!("--namespace={name}"))),
            Layout::Sharded => selector.push(format!("shard={}", SHARDS[shard])),
        }
        if !selector.is_empty() {
            flags.push(format!("--selector={}", selector.join(",")));
        }
        flags
    }

    fn start(&mut self, shard: usize) {
        self.started += 1;
        let process = Arc::new(Process::new(format!("{}{}", SHARDS[shard], self.started), shard));
        self.running.push(process.clone());
        let env = self.env.clone();
        let options = options(self.flags(shard));
        let transport = GitLabTransport { env: env.clone(), process: process.clone(), writers: self.writers.clone() };
        let environment =
            operator_environment(&process.host, kube_client::client(env.clone(), process.clone()), transport);
        let signalled = process.clone();
        let stop = async move { signalled.stop.notified().await }.boxed().shared();
        tokio::task::spawn_local(async move {
            let telemetry = Default::default();
            // The operator may exit at start-up after several connection resets in a row. Any other error is a
            // violation.
            match process.run(controller::operate(options, environment, &telemetry, stop)).await {
                Some(Err(error)) if !format!("{error:#}").contains("reset") => {
                    env.record_result(Err(Violation::of("it keeps running", "operator", format!("{error:#}"))));
                }
                _ => {}
            }
        });
    }
}
