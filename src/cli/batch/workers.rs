//! Runs many pieces of work concurrently. On SIGINT or SIGTERM it stops gracefully, so that the command can still
//! report what was done.

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{Instant, sleep_until};

use crate::cli::output::{self, Progress};

/// Work in progress gets this long to finish after SIGINT or SIGTERM. A second signal cancels it at once.
const GRACE: Duration = Duration::from_secs(5);

/// `Workers` limits how much work runs at once, and remembers from one batch of work to the next whether SIGINT or
/// SIGTERM has arrived.
pub struct Workers {
    concurrency: usize,
    signals: [Signal; 2],
    stopped_by: Option<SignalKind>,
    /// `skipped` counts the pieces of work that were never started because a signal had arrived.
    skipped: usize,
}

/// A `WorkOutcome` is the result of a piece of work that was started.
pub enum WorkOutcome<T> {
    Done(T),
    /// The work was cancelled after a signal, so its requests may or may not have taken effect.
    Interrupted,
}

impl Workers {
    /// Installs handlers for SIGINT and SIGTERM. From this call on, neither signal ends the process by itself.
    pub fn new(concurrency: u16) -> std::io::Result<Self> {
        let signals = [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?];
        Ok(Self { concurrency: concurrency.into(), signals, stopped_by: None, skipped: 0 })
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped_by.is_some()
    }

    /// Runs `work` on each item, with a progress bar that counts them as `noun`s. Returns the items that were started,
    /// in their original order, each with its outcome. No item is started after a signal.
    pub async fn run<'a, T, R>(
        &mut self,
        items: &'a [T],
        noun: &str,
        work: impl AsyncFn(&'a T) -> R,
    ) -> Vec<(&'a T, WorkOutcome<R>)> {
        let progress = Progress::of(items.len(), noun);
        let work = &work;
        let mut waiting = items.iter().enumerate();
        let mut running = FuturesUnordered::new();
        let mut started = 0;
        let mut results = BTreeMap::new();
        let mut deadline = None;
        loop {
            let free_slots = if self.is_stopped() { 0 } else { self.concurrency - running.len() };
            for (index, item) in waiting.by_ref().take(free_slots) {
                running.push(async move { (index, work(item).await) });
                started += 1;
            }
            tokio::select! {
                biased;
                kind = next_signal(&mut self.signals) => {
                    let is_second_signal = self.is_stopped();
                    self.stopped_by = Some(kind);
                    if is_second_signal {
                        break;
                    }
                    output::note(&format!("Stopping; {} in progress.", output::counted(running.len(), noun)));
                    deadline = Some(Instant::now() + GRACE);
                }
                () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => break,
                finished = running.next() => {
                    let Some((index, result)) = finished else { break };
                    results.insert(index, result);
                    progress.advance();
                }
            }
        }
        self.skipped += items.len() - started;
        let mut outcomes = Vec::with_capacity(started);
        for (index, item) in items[..started].iter().enumerate() {
            let outcome = results.remove(&index).map_or(WorkOutcome::Interrupted, WorkOutcome::Done);
            outcomes.push((item, outcome));
        }
        outcomes
    }

    /// Waits for `time`, or until a signal arrives.
    pub async fn sleep(&mut self, time: Duration) {
        tokio::select! {
            kind = next_signal(&mut self.signals) => self.stopped_by = Some(kind),
            () = tokio::time::sleep(time) => {}
        }
    }

    /// If a signal stopped the work, prints an error and returns the exit code that a shell uses for that signal, which
    /// is 128 plus its number. Returns `None` if no signal has arrived.
    pub fn report_interruption(&self) -> Option<ExitCode> {
        let signal = self.stopped_by?.as_raw_value();
        output::error(&format!("interrupted, with {} not begun; run the command again to finish", self.skipped));
        Some(u8::try_from(128 + signal).map_or(ExitCode::FAILURE, Into::into))
    }
}

async fn next_signal([interrupt, terminate]: &mut [Signal; 2]) -> SignalKind {
    tokio::select! {
        _ = interrupt.recv() => SignalKind::interrupt(),
        _ = terminate.recv() => SignalKind::terminate(),
    }
}
