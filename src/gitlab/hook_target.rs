//! The project, group or instance that a hook is on.

use std::fmt;

use strum::Display;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Display)]
#[strum(serialize_all = "lowercase")]
pub enum HookScope {
    Project,
    Group,
    Instance,
}

impl HookScope {
    /// What an API path is about, unless that is the version, a user or the token.
    pub(super) fn of_api_path(path: &str) -> Option<Self> {
        let starts = [("projects/", Self::Project), ("groups/", Self::Group), ("hooks", Self::Instance)];
        starts.into_iter().find(|(start, _)| path.starts_with(start)).map(|(_, scope)| scope)
    }
}

/// A project or group, by full path or numeric ID; or the instance, whose ID is 0 here.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Target {
    pub scope: HookScope,
    reference: String,
}

impl Target {
    pub fn new(scope: HookScope, reference: impl ToString) -> Self {
        Self { scope, reference: if scope == HookScope::Instance { "0".into() } else { reference.to_string() } }
    }

    pub fn reference(&self) -> &str {
        &self.reference
    }

    pub fn id(&self) -> Option<u64> {
        self.reference.parse().ok()
    }

    pub fn path(&self) -> Option<&str> {
        self.id().is_none().then_some(&self.reference)
    }

    /// The API path of `rest` below it. A reference of dots alone would climb out, so it becomes an ID that nothing has.
    pub(super) fn api_path(&self, rest: &str) -> String {
        let reference = if self.reference.bytes().all(|byte| byte == b'.') { "0" } else { &self.reference };
        match self.scope {
            HookScope::Instance => rest.trim_start_matches('/').into(),
            scope => format!("{scope}s/{}{rest}", path_segment(reference)),
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.scope {
            HookScope::Instance => f.write_str("the instance"),
            scope => write!(f, "{scope} {}", self.reference),
        }
    }
}

/// `text` as a single path segment.
pub(super) fn path_segment(text: &str) -> impl fmt::Display {
    const RESERVED: &percent_encoding::AsciiSet = &percent_encoding::NON_ALPHANUMERIC.remove(b'-').remove(b'_');
    percent_encoding::utf8_percent_encode(text, RESERVED)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reference_stays_one_path_segment() {
        let path = |reference| Target::new(HookScope::Project, reference).api_path("");
        assert_eq!(path("a/b.c?d#%2F"), "projects/a%2Fb%2Ec%3Fd%23%252F");
        assert_eq!(path(".."), "projects/0");
        assert_eq!(path(""), "projects/0");
    }
}
