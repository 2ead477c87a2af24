//! The base URL of a GitLab instance, and the URLs that are built from it.

use std::fmt;
use std::str::FromStr;

use url::Url;

use super::{HookScope, Target};

/// An `Address` is the base URL of a GitLab, without `/api/v4` or a trailing slash. It is normalised when it is parsed,
/// so different spellings of one URL are equal.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address(String);

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let url = match Url::parse(text) {
            Ok(url) if matches!(url.scheme(), "http" | "https") => url,
            _ => return Err("must be an http or https address, such as https://gitlab.example.com"),
        };
        let has_credentials = !url.username().is_empty() || url.password().is_some();
        if has_credentials || url.query().is_some() || url.fragment().is_some() {
            return Err("must have no credentials, query or fragment");
        }
        let base = url.as_str().trim_end_matches('/');
        Ok(Self(base.strip_suffix("/api/v4").unwrap_or(base).to_owned()))
    }
}

impl Address {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub(super) fn is_gitlab_com(&self) -> bool {
        let Ok(url) = Url::parse(&self.0) else { return false };
        url.domain().is_some_and(|name| name.trim_end_matches('.') == "gitlab.com")
    }

    /// Returns the full URL of `path`, which is relative to `/api` on this GitLab.
    pub(super) fn api_url(&self, path: &str) -> String {
        format!("{}/api/{path}", self.0)
    }

    /// Returns the project ID in the `Location` header with which GitLab redirects a request for a moved project. Only
    /// the ID is used, so the token is never sent to the host that the redirect names.
    pub(super) fn moved_project_id(location: &str) -> Option<u64> {
        let (_, rest) = location.split_once("/api/v4/projects/")?;
        let id = rest.split(['/', '?']).next()?;
        id.parse().ok()
    }

    /// Returns the URL of the hook's settings page in GitLab. That URL needs the path of the project or group, so if
    /// only the ID is known, this returns the URL of the project or group itself.
    pub fn settings_page(&self, target: &Target, hook: u64) -> String {
        match (target.scope, target.path()) {
            (HookScope::Project, Some(path)) => format!("{self}/{path}/-/hooks/{hook}/edit"),
            (HookScope::Group, Some(path)) => format!("{self}/groups/{path}/-/hooks/{hook}/edit"),
            (HookScope::Project, None) => format!("{self}/projects/{}", target.reference()),
            (HookScope::Group, None) => format!("{self}/-/g/{}", target.reference()),
            (HookScope::Instance, _) => format!("{self}/admin/hooks/{hook}/edit"),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_address_are_equal() {
        for text in
            ["https://GIT.example.com:443/lab", "https://git.example.com/lab/", "https://git.example.com/lab/api/v4/"]
        {
            assert_eq!(
                text.parse::<Address>().unwrap().api_url("v4/version"),
                "https://git.example.com/lab/api/v4/version"
            );
        }
        for text in
            ["git.example.com", "ftp://git.example.com", "https://me:pw@git.example.com", "https://a.example/?b"]
        {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
    }
}
