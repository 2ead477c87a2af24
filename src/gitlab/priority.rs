//! The two priorities of work, which both the rate limiter for requests to GitLab and the controller's work queue use.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Priority {
    /// The work applies a change that somebody may be waiting for, so it goes before the periodic checks for drift.
    Change,
    /// The work is a periodic check that GitLab still matches the spec, which can wait.
    Routine,
}
