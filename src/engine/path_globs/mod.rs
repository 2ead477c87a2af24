//! Matches the paths of GitLab projects and groups against globs such as `acme/team/**`. The globs come from a Set's
//! filters, and from the grants that say where a namespace may use a ClusterGitLabConnection.
//!
//! A glob means what it means to the `globset` crate, which the tests check. That crate is not used, because any tenant
//! may write 200 globs of 1,024 characters, and the regular expressions for those take many megabytes. Here a glob
//! takes a few bytes for each of its characters, and matching takes at most one step for each.

mod parse;
mod positions;
mod program;

use std::sync::OnceLock;

use self::parse::{Requirements, parse};
use self::positions::{Positions, Wide};
use self::program::{IndexedPath, Program};
use super::{Reason, SyncError};

/// `Globs` is a set of glob patterns for GitLab paths. Case is ignored, as it is in GitLab. `*` matches within one
/// segment of a path, and `**` across segments.
#[derive(Clone, Debug)]
pub struct Globs(Vec<Glob>);

#[derive(Clone, Debug)]
struct Glob {
    pattern: Box<str>,
    requirements: Requirements,
    /// The program is made when a path first meets the requirements, which for a long glob is usually never.
    program: OnceLock<Program>,
}

impl Glob {
    fn new(pattern: &str) -> Result<Self, SyncError> {
        let invalid =
            |why| Reason::InvalidSpec.because(format!("error parsing glob '{pattern}': {why}; correct the glob"));
        let tokens = parse(pattern).map_err(invalid)?;
        Ok(Self { pattern: pattern.into(), requirements: Requirements::of(&tokens), program: OnceLock::new() })
    }

    fn program(&self) -> &Program {
        self.program.get_or_init(|| Program::new(&parse(&self.pattern).expect("the glob has been parsed before")))
    }
}

/// A `Question` is what is asked of a glob about a path.
#[derive(Clone, Copy, PartialEq)]
enum Question {
    Matches,
    /// The glob matches the path, or does so when it is cut short at one of its slashes.
    CouldMatchWithin,
}

impl Globs {
    pub fn new(patterns: &[String]) -> Result<Self, SyncError> {
        patterns.iter().map(|pattern| Glob::new(pattern)).collect::<Result<_, _>>().map(Self)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn matches(&self, path: &str) -> bool {
        let are_met = Requirements::test_for(path);
        let candidates = self.0.iter().filter(|glob| are_met(&glob.requirements));
        any(candidates, path, Question::Matches)
    }

    /// Tells whether a glob could match the path of `group`, or that of a project or subgroup inside it. For that, each
    /// glob is also tried cut short at each slash outside braces, so `acme/team/**` gives `acme` and `acme/team`.
    pub fn could_match_within(&self, group: &str) -> bool {
        any(self.0.iter(), group, Question::CouldMatchWithin)
    }
}

fn any<'a>(globs: impl Iterator<Item = &'a Glob>, path: &str, question: Question) -> bool {
    if path.len() < u128::BITS as usize {
        any_with::<u128>(globs, path, question)
    } else {
        any_with::<Wide>(globs, path, question)
    }
}

fn any_with<'a, P: Positions>(globs: impl Iterator<Item = &'a Glob>, path: &str, question: Question) -> bool {
    let mut indexed = None;
    for glob in globs {
        let path = indexed.get_or_insert_with(|| IndexedPath::<P>::new(path));
        let answer = match question {
            Question::Matches => glob.program().matches(path),
            Question::CouldMatchWithin => glob.program().could_match_within(path),
        };
        if answer {
            return true;
        }
    }
    false
}

#[cfg(test)]
mod tests;
