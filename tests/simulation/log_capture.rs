//! This module captures the replicas' logs, adds them to the history, and checks them like any other output.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tracing::subscriber::DefaultGuard;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use super::history::{CheckResult, require};
use super::invariants::api_writes::has_no_secret;
use super::process::Process;
use super::test_env::{Bookkeeping, TestEnv};

/// A fault this recent can explain a lost Lease. The time covers the leader's renew deadline, and its delay in noticing
/// that the deadline has passed.
const RECENTLY: Duration = Duration::from_secs(16);

/// Captures the operator's log on this thread until the guard is dropped.
pub fn capture(env: &Arc<TestEnv>) -> DefaultGuard {
    let env = env.clone();
    let lines = tracing_subscriber::fmt::layer().without_time().with_ansi(false).with_target(false);
    let lines = lines.with_writer(move || HistoryWriter(env.clone()));
    let own = Targets::new().with_target("glhook", LevelFilter::INFO);
    tracing::subscriber::set_default(tracing_subscriber::registry().with(lines).with(own))
}

struct HistoryWriter(Arc<TestEnv>);

impl io::Write for HistoryWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if let Some(process) = Process::current() {
            record_line(&self.0, &process, String::from_utf8_lossy(bytes).trim());
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn record_line(env: &TestEnv, process: &Process, line: &str) {
    let object = line.split_once("{object=").and_then(|(_, rest)| rest.split_once('/')?.1.split_once("}: "));
    let (subject, message) = object.unwrap_or(("operator", line));
    let is_about_leading = message.contains("leading") || message.contains("lost the lease");
    env.record(if is_about_leading { "" } else { subject }, format!("{} logs: {message}", process.host));
    env.record_result(has_no_secret(line).and_then(|()| is_expected(env, process, subject, line)));
    if line.contains("HookLeftBehind") {
        env.bookkeeping.lock().may_leave_hooks.insert(subject.into());
    }
    if is_about_leading {
        process.state.lock().throttled.clear();
        let Bookkeeping { recent_heirs, untold_heirs, .. } = &mut *env.bookkeeping.lock();
        untold_heirs.append(recent_heirs);
    }
}

fn is_expected(env: &TestEnv, process: &Process, subject: &str, line: &str) -> CheckResult {
    require!(!line.contains("panicked"), "nothing panics", subject, "{line}");
    if line.contains("lost the lease") {
        let state = process.state.lock();
        let faults = state.lease_faults.iter().filter(|at| at.elapsed() < RECENTLY).count();
        let resumed = state.paused_until.max(env.bookkeeping.lock().last_freeze);
        let was_paused = resumed.is_some_and(|resumed| resumed.elapsed() < RECENTLY);
        require!(faults > 1 || was_paused, "one lost request ends no term", "", "{} lost the lease", process.host);
    }
    Ok(())
}
