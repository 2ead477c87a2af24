//! The history of a run holds a digest of all its events, the lines to show on a failure, and the first violation of an
//! invariant.

use std::fmt::{self, Display};
use std::hash::{DefaultHasher, Hash, Hasher};

use tokio::time::Instant;

const LINES_SHOWN: usize = 40;
const LINE_LENGTH: usize = 260;

#[derive(Clone, Debug)]
pub struct Violation {
    pub rule: &'static str,
    /// The subject is the object's `namespace/name`, or empty if the violation is not about a single object.
    pub subject: String,
    pub detail: String,
}

impl Violation {
    pub fn of(rule: &'static str, subject: impl Display, detail: impl Display) -> Self {
        Self { rule, subject: subject.to_string(), detail: detail.to_string() }
    }
}

impl Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {} {}", self.rule, self.subject, self.detail)
    }
}

pub type CheckResult = Result<(), Violation>;

/// Returns a [`Violation`] of the rule unless the condition holds.
macro_rules! require {
    ($condition:expr, $rule:expr, $subject:expr, $($detail:tt)*) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::simulation::history::Violation::of($rule, $subject, format!($($detail)*)));
        }
    };
}
pub(super) use require;

struct Line {
    at: f64,
    subject: String,
    text: String,
}

pub struct History {
    started: Instant,
    digest: DefaultHasher,
    lines: Vec<Line>,
    pub violation: Option<Violation>,
}

impl History {
    pub fn new() -> Self {
        Self { started: Instant::now(), digest: DefaultHasher::new(), lines: Vec::new(), violation: None }
    }

    /// Adds an event to the digest, without a line that is shown on a failure.
    pub fn trace(&mut self, event: impl Hash) {
        (self.started.elapsed(), event).hash(&mut self.digest);
    }

    /// Adds a line to the history. The line is shown for every object whose `namespace/name` starts with `subject`.
    pub fn record(&mut self, subject: impl Display, text: impl Display) {
        let line =
            Line { at: self.started.elapsed().as_secs_f64(), subject: subject.to_string(), text: text.to_string() };
        self.trace((&line.subject, &line.text));
        if self.violation.is_none() {
            self.lines.push(line);
        }
    }

    /// Keeps the violation in `result`, unless an earlier violation has been recorded.
    pub fn record_result(&mut self, result: CheckResult) {
        if self.violation.is_none() {
            self.violation = result.err();
        }
    }

    pub fn digest(&self) -> u64 {
        self.digest.finish()
    }

    /// Returns the last lines about `subject`, its Set and its namespace or cluster. With `whole`, it returns every
    /// line of the history, and truncates none.
    pub fn excerpt(&self, subject: &str, whole: bool) -> String {
        let concerns = |line: &&Line| whole || subject.starts_with(&line.subject) || line.subject.starts_with(subject);
        let lines: Vec<_> = self.lines.iter().filter(concerns).collect();
        let (count, length) = if whole { (usize::MAX, usize::MAX) } else { (LINES_SHOWN, LINE_LENGTH) };
        let show = |line: &&Line| {
            crate::sanitize_text::clipped(&format!("{:9.3}s {:8} {}", line.at, line.subject, line.text), length) + "\n"
        };
        lines[lines.len().saturating_sub(count)..].iter().map(show).collect()
    }
}
