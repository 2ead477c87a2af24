//! The replicas' logs, which go into the history and are checked like any other output.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tracing::subscriber::DefaultGuard;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

use super::history::{Verdict, require};
use super::invariants::api_writes::has_no_secret;
use super::process::Process;
use super::test_env::World;

/// A little over a leader's tenure, and the time to notice its end.
const RECENTLY: Duration = Duration::from_secs(16);

/// Until the guard is dropped, on this thread.
pub fn capture(world: &Arc<World>) -> DefaultGuard {
    let world = world.clone();
    let lines = tracing_subscriber::fmt::layer().without_time().with_ansi(false).with_target(false);
    let lines = lines.with_writer(move || Line(world.clone()));
    let own = Targets::new().with_target("glhook", LevelFilter::INFO);
    tracing::subscriber::set_default(tracing_subscriber::registry().with(lines).with(own))
}

struct Line(Arc<World>);

impl io::Write for Line {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if let Some(process) = Process::current() {
            take(&self.0, &process, String::from_utf8_lossy(bytes).trim());
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn take(world: &World, process: &Process, line: &str) {
    let object = line.split_once("{object=").and_then(|(_, rest)| rest.split_once('/')?.1.split_once("}: "));
    let (subject, said) = object.unwrap_or(("operator", line));
    let is_about_leading = said.contains("leading") || said.contains("lost the lease");
    world.tell(if is_about_leading { "" } else { subject }, format!("{} logs: {said}", process.host));
    world.judge(has_no_secret(line).and_then(|()| is_expected(process, subject, line)));
    if line.contains("HookLeftBehind") {
        world.notes.lock().excused.insert(subject.into());
    }
    if is_about_leading {
        process.state.lock().throttled.clear();
    }
}

fn is_expected(process: &Process, subject: &str, line: &str) -> Verdict {
    require!(!line.contains("panicked"), "nothing panics", subject, "{line}");
    if line.contains("lost the lease") {
        let state = process.state.lock();
        let faults = state.lease_faults.iter().filter(|at| at.elapsed() < RECENTLY).count();
        let was_paused = state.paused_until.is_some_and(|until| until.elapsed() < RECENTLY);
        require!(faults > 1 || was_paused, "one lost request ends no term", "", "{} lost the lease", process.host);
    }
    Ok(())
}
