//! An error in the input, with its file and line.

use std::fmt;
use std::sync::Arc;

/// A place in the input.
#[derive(Clone, Debug, PartialEq)]
pub struct Location {
    pub file: Arc<str>,
    /// 0 is the whole file.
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

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{location}: {message}")]
pub struct ManifestError {
    pub location: Location,
    pub message: String,
}
