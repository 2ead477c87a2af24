//! Everything that a run prints. No text from GitLab or glhook is shown before the token is taken out of it.

use std::cell::Cell;
use std::io::Write;
use std::process::ExitCode;
use std::time::Duration;

const OUTPUT_LINES_SHOWN: usize = 15;
/// An error can quote a whole page from a gateway.
const CHARACTERS_SHOWN: usize = 1500;

pub struct Report {
    token: String,
    passed: Cell<u32>,
    failed: Cell<u32>,
}

/// Prints a line. Unlike `println!` it does not panic on a closed pipe, which would cut the clean-up short.
pub fn note(line: &str) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

impl Report {
    pub fn new(token: &str) -> Self {
        Self { token: token.into(), passed: Cell::new(0), failed: Cell::new(0) }
    }

    pub fn pass(&self, name: &str, claim: &str, took: Duration) {
        self.passed.update(|count| count + 1);
        note(&format!("ok       {name}: {claim} ({} s)", took.as_secs()));
    }

    pub fn skip(&self, name: &str, reason: &str) {
        note(&format!("skipped  {name}: {reason}"));
    }

    pub fn fail(&self, name: &str, error: &anyhow::Error) {
        self.failed.update(|count| count + 1);
        note(&format!("FAILED   {name}: {}", self.describe(error)));
    }

    /// Shows on stderr the end of what glhook printed in a scenario.
    pub fn show_output(&self, name: &str, output: &str) {
        let lines = Vec::from_iter(output.lines());
        for line in &lines[lines.len().saturating_sub(OUTPUT_LINES_SHOWN)..] {
            let _ = writeln!(std::io::stderr(), "    {name} | {}", self.safe_line(line));
        }
    }

    /// Returns an error with its causes, as one line.
    pub fn describe(&self, error: &anyhow::Error) -> String {
        self.safe_line(&format!("{error:#}"))
    }

    pub fn finish(&self) -> ExitCode {
        note(&format!("{} passed, {} failed", self.passed.get(), self.failed.get()));
        if self.failed.get() == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
    }

    fn safe_line(&self, text: &str) -> String {
        text.replace(&self.token, "[token]").replace(char::is_control, " ").chars().take(CHARACTERS_SHOWN).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_is_one_line_without_the_token() {
        let error = anyhow::anyhow!("bad token\nglpat-abc").context("sending glpat-abc");
        assert_eq!(Report::new("glpat-abc").describe(&error), "sending [token]: bad token [token]");
    }
}
