//! This file defines the error that the command line reports for a manifest, which names a file and a line.

use std::fmt;
use std::sync::Arc;

/// A `Location` is a line in one of the input files.
#[derive(Clone, Debug, PartialEq)]
pub struct Location {
    pub file: Arc<str>,
    /// Line numbers start at 1. The number 0 means the file as a whole.
    pub line: usize,
}

impl Location {
    pub fn error(&self, message: impl ToString) -> ManifestError {
        ManifestError { location: self.clone(), message: message.to_string() }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.line == 0 { f.write_str(&self.file) } else { write!(f, "{}:{}", self.file, self.line) }
    }
}

/// A `ManifestError` tells the user what is wrong in the input files, and where.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{location}: {message}")]
pub struct ManifestError {
    pub location: Location,
    pub message: String,
}
