//! A gateway or proxy that stands before GitLab.

use super::replies::no_route;
use super::{Reply, Request};

/// What stands before GitLab. By default it passes everything on.
#[derive(Clone, Debug, Default)]
pub struct Gateway {
    /// It answers in GitLab's place each request whose target has this in it.
    pub refuses: Option<(&'static str, Reply)>,
    /// It wants this header with this value, and sends a request without it to its login page.
    pub requires_header: Option<(&'static str, String)>,
    /// It turns `%2F` into `/`, after which GitLab has no route.
    pub decodes_slashes: bool,
    /// It wants a `Content-Length` on every POST.
    pub requires_length: bool,
}

impl Gateway {
    pub(super) fn pass(&self, request: &Request) -> Result<(), Reply> {
        if self.requires_header.as_ref().is_some_and(|(name, value)| request.header(name) != Some(value)) {
            return Err(Reply::text(302, "<html>Sign in</html>").header("Location", "/login"));
        }
        match &self.refuses {
            Some((part, reply)) if request.target.contains(part) => Err(reply.clone()),
            _ if self.decodes_slashes && request.path().contains("%2F") => Err(no_route()),
            _ if self.requires_length && request.method == "POST" && request.header("Content-Length").is_none() => {
                Err(Reply::text(411, "<html>Length Required</html>"))
            }
            _ => Ok(()),
        }
    }
}
