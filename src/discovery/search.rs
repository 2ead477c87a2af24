//! One search for a Set's projects, whatever its source.

use std::time::Duration;

use super::deployed::DeployedSearch;
use super::listed::ListedSearch;
use super::outcome::Outcome;
use super::pause::{Pause, Stop};
use super::query::{Children, Query, Source};
use crate::engine::SyncError;

/// A `Search` holds what has been learnt about one Set's projects. It must be given the same selector, credentials and
/// permission each time. The children and the repositories may change.
#[derive(Default)]
pub struct Search {
    listed: ListedSearch,
    deployed: DeployedSearch,
    is_finished: bool,
}

impl Search {
    /// Starts the search afresh. It keeps only the size of page that GitLab has coped with, and the lookups of
    /// repositories that are younger than `max_age`.
    pub fn restart(&mut self, max_age: Duration) {
        self.listed.restart();
        self.deployed.restart(max_age);
        self.is_finished = false;
    }

    /// Frees the projects of a search that is not going to be advanced again before a restart.
    pub fn release(&mut self) {
        self.listed.restart();
    }

    /// Makes requests until the search is finished, or has to pause. After an error it may be advanced again, and goes
    /// on from the request that failed. A finished search may be advanced with more children.
    pub async fn advance(&mut self, query: &Query<'_>, children: &Children<'_>) -> Result<Option<Pause>, SyncError> {
        self.is_finished = false;
        let advanced = match query.source {
            Source::Listed(scope) => self.listed.advance(query, scope, children).await,
            Source::Deployed(deployed) => self.deployed.advance(query, deployed, children).await,
        };
        self.is_finished = advanced.is_ok();
        match advanced {
            Ok(()) => Ok(None),
            Err(Stop::Paused(pause)) => Ok(Some(pause)),
            Err(Stop::Failed(error)) => Err(error),
        }
    }

    /// Returns what has been found. While the search is paused, that can have matching projects but lets no child go,
    /// and is `None` until GitLab's list has been read to its end.
    pub fn outcome(&self, query: &Query, children: &Children) -> Option<Outcome> {
        let mut outcome = match query.source {
            Source::Listed(_) => self.listed.outcome(query, children)?,
            Source::Deployed(deployed) => self.deployed.outcome(query, deployed, children),
        };
        if !self.is_finished {
            outcome.postpone_removals();
        }
        outcome.withhold_colliding_projects();
        Some(outcome)
    }

    /// Tells whether the search failed on a page that was too slow or too large, and would go on with smaller ones.
    pub fn has_shrunk_its_pages(&self) -> bool {
        self.listed.has_shrunk_its_pages()
    }

    /// Tells whether GitLab has been asked about the repository at `path`.
    pub fn has_looked_up(&self, path: &str) -> bool {
        self.deployed.has_looked_up(path)
    }
}
