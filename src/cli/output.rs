//! Writes a command's data to stdout, and its notes, warnings, errors and progress bar to stderr.
//!
//! Colour is used only on a terminal, and never when `NO_COLOR` is set.

use std::io::{ErrorKind, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use anstyle::{AnsiColor, Style};
use anyhow::Context;
use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;

use crate::sanitize_text::{printable_json, sanitized};

pub const GREEN: Style = AnsiColor::Green.on_default();
pub const YELLOW: Style = AnsiColor::Yellow.on_default();
pub const RED: Style = AnsiColor::Red.on_default();
pub const DIM: Style = Style::new().dimmed();

/// `IS_CLOSED` is set once a write to stdout has failed with a broken pipe.
static IS_CLOSED: AtomicBool = AtomicBool::new(false);
/// The progress bar that is now on the terminal is kept here, so that it can be hidden while other text is printed.
static BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Format {
    #[value(alias = "table")]
    Text,
    Json,
}

/// Writes `text` to stdout. A pipe that its reader has closed, as `head` does, is not an error and does not change the
/// exit code.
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

/// Returns true once the reader of stdout has closed the pipe. A command that only reads from GitLab can then stop.
pub fn is_closed() -> bool {
    IS_CLOSED.load(Ordering::Relaxed)
}

/// A `Progress` shows a progress bar on stderr until it is dropped. Nothing is shown if stderr is not a terminal.
pub struct Progress(ProgressBar);

impl Progress {
    /// Starts a progress bar that counts up to `total`. `noun` is the singular name of what is counted, such as "hook".
    pub fn of(total: usize, noun: &str) -> Self {
        let bar = ProgressBar::new(total as u64);
        let template = format!("{{wide_bar}} {{pos}}/{{len}} {noun}s, {{eta}} left");
        if let Ok(style) = ProgressStyle::with_template(&template) {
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

/// Runs `write` with the progress bar hidden, so that the bar is drawn again below the new text.
fn above_bar<T>(write: impl FnOnce() -> T) -> T {
    match &*BAR.lock() {
        Some(bar) => bar.suspend(write),
        None => write(),
    }
}

/// Writes `value` to stdout as indented JSON, with characters that are unsafe on a terminal escaped.
pub fn print_json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    print(&(printable_json(&serde_json::to_string_pretty(value)?) + "\n"))
}

/// Returns `text` as one line in `style`. Credentials in URLs are masked, and control characters are made printable so
/// that text from outside cannot send commands to the terminal.
pub fn line(style: Style, text: &str) -> String {
    format!("{style}{}{style:#}\n", sanitized(text))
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
    let _ = above_bar(|| writeln!(anstream::stderr(), "{style}{label}{style:#}{}", sanitized(text)));
}

/// Returns a count with its noun in the singular or the plural, such as "1 hook" or "2 hooks".
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Returns the first ten of `names` with commas between them, and an ellipsis if there are more.
pub fn first_few<'a>(mut names: impl Iterator<Item = &'a str>) -> String {
    let mut shown = Vec::from_iter(names.by_ref().take(10));
    if names.next().is_some() {
        shown.push("...");
    }
    shown.join(", ")
}

/// Returns exit code 3, which means that glhook and GitLab worked but a delivery to the hook's receiver failed.
pub fn receiver_failed() -> std::process::ExitCode {
    3.into()
}
