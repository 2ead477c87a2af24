//! What goes wrong: in GitLab, with the replicas, and with the API server.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;
use parking_lot::Mutex;
use serde_json::json;
use testbed::cluster::Cluster;
use testbed::gitlab::{Fault, GitLab, Reply, message};
use testbed::operator::{Operator, OperatorCommand};

#[derive(Clone, Default)]
pub struct FaultCounts(Arc<Mutex<BTreeMap<&'static str, u64>>>);

impl FaultCounts {
    fn count(&self, fault: &'static str) {
        *self.0.lock().entry(fault).or_default() += 1;
    }

    pub fn total(&self) -> u64 {
        self.0.lock().values().sum()
    }
}

impl fmt::Display for FaultCounts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.0.lock().iter().map(|(fault, count)| format!("{count} {fault}"))).join(", "))
    }
}

/// Fails three writes in ten, and two reads in ten.
pub fn inject_into(gitlab: &GitLab, fault_counts: &FaultCounts, mut random: Rng) {
    let fault_counts = fault_counts.clone();
    gitlab.inject(move |request| {
        if random.u32(0..10) >= if request.method == "GET" { 2 } else { 3 } {
            return None;
        }
        let (name, fault) = match random.u32(0..100) {
            0..25 => ("dropped replies", Fault::CommitThenDrop),
            25..45 => ("late commits", Fault::CommitLate(Duration::from_millis(random.u64(100..3000)))),
            45..49 => ("hangs", Fault::Hang),
            49..53 => ("hangs", Fault::CommitThenHang),
            53..54 => ("429s", Fault::Reply(Reply::text(429, "Retry later").header("Retry-After", 1))),
            54..62 => ("429s", Fault::Reply(message(429, json!({"error": "too many times"})).header("Retry-After", 1))),
            62..82 => ("5xx replies", Fault::Reply(Reply::text(random.u16(500..505), "error"))),
            _ => {
                let body =
                    ["<html>Sign in</html>", "", "null", r#"{"id": "x"}"#, r#"[{"id": 1, "url""#][random.usize(0..5)];
                ("rubbish replies", Fault::Reply(Reply::text([200, 201, 302, 404][random.usize(0..4)], body)))
            }
        };
        fault_counts.count(name);
        Some(fault)
    });
}

/// Two operators, restarted when they end, as a kubelet would.
pub struct Replicas {
    operator_command: OperatorCommand,
    running: [Operator; 2],
    random: Rng,
    faults: usize,
    next_fault: Instant,
    /// The paused replica, and when it goes on.
    paused: Option<(usize, Instant)>,
}

impl Replicas {
    pub fn start(operator_command: OperatorCommand, random: Rng) -> Result<Self> {
        let (running, next_fault) =
            ([operator_command.spawn()?, operator_command.spawn()?], Instant::now() + Duration::from_secs(3));
        Ok(Self { operator_command, running, random, faults: 0, next_fault, paused: None })
    }

    pub fn has_had_every_fault(&self) -> bool {
        self.faults >= 3 && self.paused.is_none()
    }

    /// Now and then kills or pauses the leader, or restarts the API server.
    pub async fn tick(&mut self, cluster: &Cluster, fault_counts: &FaultCounts) -> Result<()> {
        self.resume_or_restart()?;
        if Instant::now() < self.next_fault || self.paused.is_some() {
            return Ok(());
        }
        let leader = usize::from(self.running[1].is_leader().await.unwrap_or_default());
        match if self.faults < 3 { self.faults } else { [0, 0, 0, 1, 1, 2][self.random.usize(0..6)] } {
            0 => {
                fault_counts.count("kills");
                self.replace(leader)?;
            }
            1 => {
                fault_counts.count("pauses");
                self.running[leader].process.signal("STOP")?;
                self.paused = Some((leader, Instant::now() + Duration::from_millis(self.random.u64(500..7000))));
            }
            _ => {
                fault_counts.count("API server restarts");
                cluster.kill_api_server();
                cluster.start_api_server()?;
            }
        }
        self.faults += 1;
        self.next_fault = Instant::now() + Duration::from_millis(self.random.u64(5000..20_000));
        Ok(())
    }

    pub fn resume_or_restart(&mut self) -> Result<()> {
        if let Some((replica, _)) = self.paused.take_if(|(_, until)| *until <= Instant::now()) {
            self.running[replica].process.signal("CONT")?;
        }
        for replica in 0..2 {
            if !self.running[replica].process.is_running() {
                self.replace(replica)?;
            }
        }
        Ok(())
    }

    fn replace(&mut self, replica: usize) -> Result<()> {
        self.check_logs()?;
        self.running[replica] = self.operator_command.spawn()?;
        Ok(())
    }

    pub fn check_logs(&self) -> Result<()> {
        for log in self.running.iter().map(|replica| replica.process.log()) {
            let bad = log.lines().find(|line| ["panicked", "s3cr3t", "glpat-"].iter().any(|word| line.contains(word)));
            ensure!(bad.is_none(), "the log has: {bad:?}");
        }
        Ok(())
    }
}
