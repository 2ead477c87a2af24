//! The explanations about deliveries that the operator and the command line both give.

/// This note is for a group hook whose licence GitLab does not show.
pub const LICENCE_UNKNOWN: &str = "GitLab does not say whether the group has the Premium licence without which the \
                                   hook never fires, and a test does not prove it; push a commit to check";
