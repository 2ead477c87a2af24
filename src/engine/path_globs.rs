//! Globs over paths such as `acme/team/**`.

use globset::{GlobBuilder, GlobSet};

use super::{Reason, SyncError};

/// Case is ignored, as in GitLab. `*` stays within one segment and `**` crosses them.
#[derive(Clone, Debug)]
pub struct Globs {
    whole: GlobSet,
    /// Every leading run of segments of every glob.
    leading: GlobSet,
}

impl Globs {
    pub fn new(patterns: &[String]) -> Result<Self, SyncError> {
        let glob = |pattern: &str| GlobBuilder::new(pattern).case_insensitive(true).literal_separator(true).build();
        let invalid = |error: globset::Error| Reason::InvalidSpec.because(format!("{error}; correct the glob"));
        let whole: Vec<_> = patterns.iter().map(|pattern| glob(pattern)).collect::<Result<_, _>>().map_err(invalid)?;
        // A cut inside braces is no glob, and is passed over.
        let leading =
            patterns.iter().flat_map(|pattern| pattern.match_indices('/').flat_map(|(end, _)| glob(&pattern[..end])));
        Ok(Self { whole: GlobSet::new(whole).map_err(invalid)?, leading: GlobSet::new(leading).map_err(invalid)? })
    }

    pub fn is_empty(&self) -> bool {
        self.whole.is_empty()
    }

    pub fn matches(&self, path: &str) -> bool {
        self.whole.is_match(path)
    }

    /// Whether `group`, or something inside it, could match.
    pub fn reaches_into(&self, group: &str) -> bool {
        self.matches(group) || self.leading.is_match(group)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_glob_covers_whole_segments_in_any_case() {
        let globs = Globs::new(&["acme/team-a/**".into(), "acme/tools/*".into()]).unwrap();
        for (path, matches, reaches) in [
            ("ACME/Team-A/shop", true, true),
            ("acme/team-a/deep/shop", true, true),
            ("acme/team-a", false, true),
            ("acme", false, true),
            ("acme/team-ab/shop", false, false),
            ("acme/tools/deep/er", false, false),
            ("other/acme/team-a/shop", false, false),
        ] {
            assert_eq!((globs.matches(path), globs.reaches_into(path)), (matches, reaches), "{path}");
        }
    }
}
