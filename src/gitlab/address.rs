//! Where a GitLab is.

use std::fmt;
use std::str::FromStr;

use url::Url;

use super::{HookScope, Target};

/// The base URL of a GitLab, without `/api/v4` or a trailing slash.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address(String);

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or("must be an http or https address, such as https://gitlab.example.com")?;
        if !url.username().is_empty() || url.password().is_some() || url.query().is_some() || url.fragment().is_some() {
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
        Url::parse(&self.0).is_ok_and(|url| url.domain().is_some_and(|name| name.trim_end_matches('.') == "gitlab.com"))
    }

    pub(super) fn api_url(&self, path: &str) -> String {
        format!("{}/api/{path}", self.0)
    }

    /// The project ID in the `Location` of a moved project. Only the number is
    /// used, so the token stays here wherever the redirect points.
    pub(super) fn moved_project_id(location: &str) -> Option<u64> {
        location.split_once("/api/v4/projects/")?.1.split(['/', '?']).next()?.parse().ok()
    }

    /// The hook's settings page, or the page of its project or group when the path is not known.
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
