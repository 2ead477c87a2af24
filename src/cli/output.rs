//! Data to stdout, everything else to stderr. Colour only on a terminal, and never with `NO_COLOR`.

use std::io::{ErrorKind, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use anstyle::{AnsiColor, Style};
use anyhow::Context;
use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;

use crate::text::{printable_json, shown};

pub const GREEN: Style = AnsiColor::Green.on_default();
pub const YELLOW: Style = AnsiColor::Yellow.on_default();
pub const RED: Style = AnsiColor::Red.on_default();
pub const DIM: Style = Style::new().dimmed();

static IS_CLOSED: AtomicBool = AtomicBool::new(false);
/// The bar that is on the terminal. It makes way for whatever is printed.
static BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Format {
    #[value(alias = "table")]
    Text,
    Json,
}

/// A reader that has had enough is no error, and does not change the exit code.
pub fn print(text: &str) -> anyhow::Result<()> {
    let mut stdout = anstream::stdout().lock();
    match above_bar(|| stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush())) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => {
            IS_CLOSED.store(true, Ordering::Relaxed);
            Ok(())
        }
        result => result.context("cannot write to stdout"),
    }
}

/// Whether the reader has had enough, so that a command which only reads may stop.
pub fn is_closed() -> bool {
    IS_CLOSED.load(Ordering::Relaxed)
}

/// A bar on stderr, if that is a terminal, until it is dropped.
pub struct Progress(ProgressBar);

impl Progress {
    pub fn of(total: usize, noun: &str) -> Self {
        let bar = ProgressBar::new(total as u64);
        if let Ok(style) = ProgressStyle::with_template(&format!("{{wide_bar}} {{pos}}/{{len}} {noun}s, {{eta}} left"))
        {
            bar.set_style(style);
        }
        bar.tick();
        *BAR.lock() = Some(bar.clone());
        Self(bar)
    }

    pub fn advance(&self) {
        self.0.inc(1);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        BAR.lock().take();
        self.0.finish_and_clear();
    }
}

fn above_bar<T>(write: impl FnOnce() -> T) -> T {
    match &*BAR.lock() {
        Some(bar) => bar.suspend(write),
        None => write(),
    }
}

pub fn print_json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    print(&(printable_json(&serde_json::to_string_pretty(value)?) + "\n"))
}

/// One line in a style. Whatever `text` holds stays text.
pub fn line(style: Style, text: &str) -> String {
    format!("{style}{}{style:#}\n", shown(text))
}

pub fn note(text: &str) {
    to_stderr(Style::new(), "", text);
}

pub fn warning(text: &str) {
    to_stderr(YELLOW.bold(), "warning: ", text);
}

pub fn error(text: &str) {
    to_stderr(RED.bold(), "error: ", text);
}

fn to_stderr(style: Style, label: &str, text: &str) {
    let _ = above_bar(|| writeln!(anstream::stderr(), "{style}{label}{style:#}{}", shown(text)));
}

/// "1 hook", "2 hooks".
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The exit code for "glhook and GitLab did their part, and the receiver did not".
pub fn receiver_failed() -> std::process::ExitCode {
    3.into()
}
