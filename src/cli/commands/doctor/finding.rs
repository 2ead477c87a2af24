//! One line of the report.

use anstyle::Style;
use serde::Serialize;
use strum::Display;

use crate::cli::output::{DIM, GREEN, RED, YELLOW, line};
use crate::text::shown;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Status {
    Ok,
    Warning,
    Failed,
    Skipped,
    Holds,
    Differs,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub name: &'static str,
    pub status: Status,
    /// What was found, and if that is wrong, what to change.
    pub message: String,
}

impl Finding {
    pub fn new(name: &'static str, status: Status, message: impl ToString) -> Self {
        Self { name, status, message: shown(&message.to_string()) }
    }

    pub fn is_bad(&self) -> bool {
        matches!(self.status, Status::Failed | Status::Differs)
    }

    pub fn render(&self) -> String {
        let style: Style = match self.status {
            Status::Ok | Status::Holds => GREEN,
            Status::Warning => YELLOW,
            Status::Failed | Status::Differs => RED,
            Status::Skipped => DIM,
        };
        line(style, &format!("{:<8} {}: {}", self.status, self.name, self.message))
    }
}
