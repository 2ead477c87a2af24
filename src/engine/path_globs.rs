//! Matches the paths of GitLab projects and groups against globs such as `acme/team/**`. The globs come from a Set's
//! filters, and from the grants that say where a namespace may use a ClusterGitLabConnection.

use globset::{GlobBuilder, GlobSet};

use super::{Reason, SyncError};

/// `Globs` is a set of glob patterns for GitLab paths. Case is ignored, as it is in GitLab. `*` matches within one
/// segment of a path, and `**` across segments.
#[derive(Clone, Debug)]
pub struct Globs {
    whole: GlobSet,
    /// These globs match the groups that lie above a matching path. They are the patterns cut short at each slash, so
    /// the pattern `acme/team/**` gives `acme` and `acme/team`.
    prefixes: GlobSet,
}

impl Globs {
    pub fn new(patterns: &[String]) -> Result<Self, SyncError> {
        let glob = |pattern: &str| GlobBuilder::new(pattern).case_insensitive(true).literal_separator(true).build();
        let invalid = |error: globset::Error| Reason::InvalidSpec.because(format!("{error}; correct the glob"));
        let whole: Vec<_> = patterns.iter().map(|pattern| glob(pattern)).collect::<Result<_, _>>().map_err(invalid)?;
        // Each pattern is cut short at every slash, to match the groups above its paths. A cut inside braces, as in
        // `{a/b,c}`, leaves an invalid glob, which is skipped.
        let prefixes =
            patterns.iter().flat_map(|pattern| pattern.match_indices('/').flat_map(|(end, _)| glob(&pattern[..end])));
        let whole = GlobSet::new(whole).map_err(invalid)?;
        let prefixes = GlobSet::new(prefixes).map_err(invalid)?;
        Ok(Self { whole, prefixes })
    }

    pub fn is_empty(&self) -> bool {
        self.whole.is_empty()
    }

    pub fn matches(&self, path: &str) -> bool {
        self.whole.is_match(path)
    }

    /// Tells whether a glob could match the path of `group`, or that of a project or subgroup inside it.
    pub fn could_match_within(&self, group: &str) -> bool {
        self.matches(group) || self.prefixes.is_match(group)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_glob_covers_whole_segments_in_any_case() {
        let globs = Globs::new(&["acme/team-a/**".into(), "acme/tools/*".into()]).unwrap();
        struct Case {
            path: &'static str,
            matches: bool,
            could_match_within: bool,
        }
        for Case { path, matches, could_match_within } in [
            Case { path: "ACME/Team-A/shop", matches: true, could_match_within: true },
            Case { path: "acme/team-a/deep/shop", matches: true, could_match_within: true },
            Case { path: "acme/team-a", matches: false, could_match_within: true },
            Case { path: "acme", matches: false, could_match_within: true },
            Case { path: "acme/team-ab/shop", matches: false, could_match_within: false },
            Case { path: "acme/tools/deep/er", matches: false, could_match_within: false },
            Case { path: "other/acme/team-a/shop", matches: false, could_match_within: false },
        ] {
            assert_eq!(globs.matches(path), matches, "{path}");
            assert_eq!(globs.could_match_within(path), could_match_within, "{path}");
        }
    }
}
