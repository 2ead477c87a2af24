//! Working through many hooks at once, and stopping on a signal so that what was done can still be told.

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{Instant, sleep_until};

use crate::cli::output::{self, Progress};

/// How long work in progress gets after a signal. A second one ends it at once.
const GRACE: Duration = Duration::from_secs(5);

pub struct Workers {
    concurrency: usize,
    signals: [Signal; 2],
    stopped_by: Option<SignalKind>,
    /// How many pieces of work were never begun.
    skipped: usize,
}

/// What came of a piece of work that was begun.
pub enum WorkOutcome<T> {
    Done(T),
    Interrupted,
}

impl Workers {
    /// From here on a signal does not end the process.
    pub fn new(concurrency: u16) -> std::io::Result<Self> {
        let signals = [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?];
        Ok(Self { concurrency: concurrency.into(), signals, stopped_by: None, skipped: 0 })
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped_by.is_some()
    }

    /// Gives those that were begun, in their order.
    pub async fn run<'a, T, R>(
        &mut self,
        all: &'a [T],
        noun: &str,
        work: impl AsyncFn(&'a T) -> R,
    ) -> Vec<(&'a T, WorkOutcome<R>)> {
        let (progress, work) = (Progress::of(all.len(), noun), &work);
        let (mut waiting, mut running) = (all.iter().enumerate(), FuturesUnordered::new());
        let (mut begun, mut done, mut deadline) = (0, BTreeMap::new(), None);
        loop {
            let room = if self.is_stopped() { 0 } else { self.concurrency - running.len() };
            for (index, one) in waiting.by_ref().take(room) {
                running.push(async move { (index, work(one).await) });
                begun += 1;
            }
            tokio::select! {
                biased;
                kind = next_signal(&mut self.signals) => {
                    if self.stopped_by.replace(kind).is_some() {
                        break;
                    }
                    output::note(&format!("Stopping; {} in progress.", output::counted(running.len(), noun)));
                    deadline = Some(Instant::now() + GRACE);
                }
                () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => break,
                ended = running.next() => {
                    let Some((index, result)) = ended else { break };
                    done.insert(index, result);
                    progress.advance();
                }
            }
        }
        self.skipped += all.len() - begun;
        all[..begun]
            .iter()
            .enumerate()
            .map(|(index, one)| (one, done.remove(&index).map_or(WorkOutcome::Interrupted, WorkOutcome::Done)))
            .collect()
    }

    /// After a signal it says so, and gives the code that a shell would for that signal.
    pub fn report_interruption(&self) -> Option<ExitCode> {
        let signal = self.stopped_by?.as_raw_value();
        output::error(&format!("interrupted, with {} not begun; run it again to finish", self.skipped));
        Some(u8::try_from(128 + signal).map_or(ExitCode::FAILURE, Into::into))
    }
}

async fn next_signal([interrupt, terminate]: &mut [Signal; 2]) -> SignalKind {
    tokio::select! {
        _ = interrupt.recv() => SignalKind::interrupt(),
        _ = terminate.recv() => SignalKind::terminate(),
    }
}
