//! What is known of the projects that a Set matches.

use std::collections::{BTreeMap, BTreeSet};

use crate::engine::Problem;
use crate::gitlab::Project;

#[derive(Default)]
pub struct Listing {
    /// By ID.
    pub projects: BTreeMap<u64, Project>,
    /// The UIDs of the children whose projects were each confirmed to match no longer. Only they are deleted.
    pub departed: BTreeSet<String>,
}

#[derive(Default)]
pub enum Projects {
    #[default]
    Unknown,
    Listed(Listing),
    /// An earlier listing is of no use then: nothing is made or deleted on old news.
    Unlistable(Problem),
}

impl Projects {
    pub fn listing(&self) -> Option<&Listing> {
        if let Self::Listed(listing) = self { Some(listing) } else { None }
    }

    pub fn problem(&self) -> Option<&Problem> {
        if let Self::Unlistable(problem) = self { Some(problem) } else { None }
    }
}
