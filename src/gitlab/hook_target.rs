//! The project, group or instance that a hook belongs to, and its path in GitLab's API.

use std::fmt;

use strum::Display;

/// A `HookScope` says whether a hook belongs to a project, to a group, or to the whole instance as a system hook.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Display)]
#[strum(serialize_all = "lowercase")]
pub enum HookScope {
    Project,
    Group,
    Instance,
}

impl HookScope {
    /// Returns whether a path in GitLab's API refers to a project, a group or the instance's system hooks. Returns
    /// `None` for any other path, such as those for the version, a user or the token.
    pub(super) fn of_api_path(path: &str) -> Option<Self> {
        if path.starts_with("projects/") {
            Some(Self::Project)
        } else if path.starts_with("groups/") {
            Some(Self::Group)
        } else if path.starts_with("hooks") {
            Some(Self::Instance)
        } else {
            None
        }
    }
}

/// A `Target` is what a hook belongs to. A project or group is referred to by its full path or its numeric ID. The
/// instance has no ID in GitLab, and is given the ID 0 here.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Target {
    pub scope: HookScope,
    reference: String,
}

impl Target {
    pub fn new(scope: HookScope, reference: impl ToString) -> Self {
        let reference = if scope == HookScope::Instance { "0".into() } else { reference.to_string() };
        Self { scope, reference }
    }

    /// Returns the group that a path in GitLab's API refers to, or `None` if the path is not a group's.
    pub(super) fn group_of_api_path(path: &str) -> Option<Self> {
        let segment = path.strip_prefix("groups/")?.split(['/', '?']).next()?;
        Some(Self::new(HookScope::Group, percent_encoding::percent_decode_str(segment).decode_utf8_lossy()))
    }

    pub fn reference(&self) -> &str {
        &self.reference
    }

    pub fn id(&self) -> Option<u64> {
        self.reference.parse().ok()
    }

    pub fn path(&self) -> Option<&str> {
        if self.id().is_some() { None } else { Some(&self.reference) }
    }

    /// Returns the API path of `rest` below this project, group or instance.
    ///
    /// A project's or group's path that consists only of dots, such as `..`, would lead to another endpoint when the
    /// URL is normalised. It is replaced by the ID 0, which no project or group has.
    pub(super) fn api_path(&self, rest: &str) -> String {
        let is_only_dots = self.reference.bytes().all(|byte| byte == b'.');
        let reference = if is_only_dots { "0" } else { &self.reference };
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

/// Percent-encodes `text`, so that it stays a single segment of a URL path.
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
