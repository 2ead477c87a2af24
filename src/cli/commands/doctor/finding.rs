//! Defines a [`Finding`], which is the result of one check and one line of `glhook doctor`'s report.

use serde::Serialize;
use strum::Display;

use crate::cli::output::{DIM, GREEN, RED, YELLOW, line};
use crate::sanitize_text::sanitized;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Status {
    Ok,
    Warning,
    Failed,
    Skipped,
    /// `--probe` tested one of glhook's assumptions about GitLab, and found that this GitLab behaves that way.
    Holds,
    /// `--probe` tested one of glhook's assumptions about GitLab, and found that this GitLab behaves differently.
    Differs,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub name: &'static str,
    pub status: Status,
    /// The message says what a check of `doctor` found and, if that is a problem, what the user should change.
    pub message: String,
}

impl Finding {
    pub fn new(name: &'static str, status: Status, message: impl ToString) -> Self {
        Self { name, status, message: sanitized(&message.to_string()) }
    }

    /// Returns true if this result of a check makes `doctor` exit with 1. A warning does not.
    pub fn is_bad(&self) -> bool {
        matches!(self.status, Status::Failed | Status::Differs)
    }

    pub fn render(&self) -> String {
        let style = match self.status {
            Status::Ok | Status::Holds => GREEN,
            Status::Warning => YELLOW,
            Status::Failed | Status::Differs => RED,
            Status::Skipped => DIM,
        };
        line(style, &format!("{:<8} {}: {}", self.status, self.name, self.message))
    }
}
