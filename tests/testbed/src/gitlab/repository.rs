//! As much of a project's Git repository as a push's payload shows.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;

pub const DEFAULT_BRANCH: &str = "main";

#[derive(Clone, Debug, Default)]
pub struct Commit {
    pub id: String,
    pub message: String,
    pub author: String,
    pub at: Timestamp,
    pub added: Vec<String>,
    pub modified: Vec<String>,
    pub removed: Vec<String>,
}

impl Commit {
    /// Makes up a commit of which a test gives only the ID.
    pub fn with_id(id: &str) -> Self {
        let (message, author) = ("Change the README".into(), "Developer".into());
        Self { id: id.into(), message, author, modified: vec!["README.md".into()], ..Self::default() }
    }

    pub fn title(&self) -> &str {
        self.message.lines().next().unwrap_or_default()
    }

    pub fn author_email(&self) -> String {
        format!("{}@example.com", self.author.to_lowercase())
    }
}

#[derive(Clone, Debug, Default)]
pub struct Branch {
    /// The oldest comes first.
    pub commits: Vec<Commit>,
    pub files: BTreeSet<String>,
}

#[derive(Clone, Debug, Default)]
pub struct Repository {
    pub branches: BTreeMap<String, Branch>,
    /// The first branch that is pushed becomes the default one.
    pub default_branch: Option<String>,
}

impl Repository {
    /// Returns what a project has that a test adds in process: one commit, whose ID is `sample`.
    pub fn sample() -> Self {
        let branch = Branch { commits: vec![Commit::with_id("sample")], files: ["README.md".into()].into() };
        Self { branches: [(DEFAULT_BRANCH.into(), branch)].into(), default_branch: Some(DEFAULT_BRANCH.into()) }
    }

    pub fn default_branch(&self) -> &str {
        self.default_branch.as_deref().unwrap_or(DEFAULT_BRANCH)
    }

    pub fn is_empty(&self) -> bool {
        self.branches.is_empty()
    }
}
