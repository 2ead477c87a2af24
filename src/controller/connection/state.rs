//! What is known of a connection, and the status that follows from it.

use crate::api::ConnectionStatus;
use crate::controller::conditions::{self, Finding};
use crate::engine::Problem;

/// What GitLab says of itself and of the token.
#[derive(Clone, Debug)]
pub struct Facts {
    pub version: String,
    pub user: Option<String>,
    pub token_expires_at: Option<String>,
}

#[derive(Clone, Debug)]
pub enum State {
    Connected(Facts),
    /// GitLab answered, and is too old.
    Unsupported(Facts, Problem),
    Failing(Problem),
}

impl State {
    pub fn problem(&self) -> Option<&Problem> {
        match self {
            Self::Connected(_) => None,
            Self::Unsupported(_, problem) | Self::Failing(problem) => Some(problem),
        }
    }

    /// What GitLab said before stays when it cannot be asked: the expiry explains a 401.
    pub fn status(&self, stored: &ConnectionStatus) -> (ConnectionStatus, Vec<Finding>) {
        let mut status = stored.clone();
        if let Self::Connected(facts) | Self::Unsupported(facts, _) = self {
            let Facts { version, user, token_expires_at } = facts.clone();
            status = ConnectionStatus { version: Some(version), user, token_expires_at, ..status };
        }
        (status, conditions::verdict(self.problem(), "Connected", "GitLab accepts the token"))
    }
}
