//! Data to stdout, everything else to stderr. Colour only on a terminal, and never with `NO_COLOR`.

use std::io::{ErrorKind, Write};

use anstyle::{AnsiColor, Style};
use anyhow::Context;

use crate::text::{printable_json, shown};

pub const GREEN: Style = AnsiColor::Green.on_default();
pub const YELLOW: Style = AnsiColor::Yellow.on_default();
pub const RED: Style = AnsiColor::Red.on_default();
pub const DIM: Style = Style::new().dimmed();

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Format {
    #[value(alias = "table")]
    Text,
    Json,
}

/// A reader that has had enough is no error, and does not change the exit code.
pub fn print(text: &str) -> anyhow::Result<()> {
    let mut stdout = anstream::stdout().lock();
    match stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to stdout"),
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
    let _ = writeln!(anstream::stderr(), "{style}{label}{style:#}{}", shown(text));
}

/// "1 hook", "2 hooks".
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The exit code for "glhook and GitLab did their part, and the receiver did not".
pub fn receiver_failed() -> std::process::ExitCode {
    3.into()
}
