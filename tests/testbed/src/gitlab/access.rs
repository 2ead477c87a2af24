//! Who gets an answer, and in what form: a gateway in front, the token and its grants, and its user's language.

use serde_json::json;

use super::replies::{message, no_route};
use super::{Reply, Request, State};

#[derive(Clone, Debug, Default)]
pub struct Token {
    /// Has the scope `read_api` in place of `api`.
    pub read_only: bool,
    /// Sees projects, but has too low a role for their hooks.
    pub developer: bool,
    /// Its user is an administrator.
    pub admin: bool,
    pub oauth: bool,
    pub revoked: bool,
    /// Its user is blocked.
    pub blocked: bool,
    pub expires_at: Option<String>,
    /// A fine-grained token's permissions, such as `Webhook: Read`.
    pub grants: Option<&'static [&'static str]>,
    /// Its user's `preferred_language` is German.
    pub german: bool,
}

impl Token {
    pub fn admin() -> Self {
        Self { admin: true, ..Self::default() }
    }

    /// A fine-grained one with what glhook's manual asks for, and so no right to the version or its own user.
    pub fn fine_grained() -> Self {
        const HOOKS: &[&str] = &[
            "Webhook: Read",
            "Webhook: Create",
            "Webhook: Update",
            "Webhook: Delete",
            "Webhook: Trigger",
            "Project: Read",
            "Group: Read",
        ];
        Self { grants: Some(HOOKS), ..Self::default() }
    }

    pub(super) fn parent_not_found(&self, collection: &str) -> Reply {
        match (self.grants, collection) {
            (Some(_), _) => message(404, "404 Not Found"),
            (None, "projects") => message(404, "404 Project Not Found"),
            (None, _) => message(404, "404 Group Not Found"),
        }
    }

    /// `segments` is the path after `/api/v4`.
    pub(super) fn require_grant(&self, method: &str, segments: &[&str]) -> Result<(), Reply> {
        let parent = if segments.first() == Some(&"hooks") { &["instance", ""][..] } else { &[] };
        let needed = match (method, &[parent, segments].concat()[..]) {
            (_, ["version" | "metadata"]) => "Metadata: Read",
            (_, ["user"]) => "User: Read",
            (_, ["personal_access_tokens", ..]) => "Personal Access Token: Read",
            (_, ["license"]) => "License: Read",
            (_, ["namespaces", _]) => "Namespace: Read",
            ("GET", [_, _, "hooks", ..]) => "Webhook: Read",
            ("POST", [_, _, "hooks"]) => "Webhook: Create",
            ("POST", [_, _, "hooks", ..]) => "Webhook: Trigger",
            ("DELETE", [_, _, "hooks", _]) => "Webhook: Delete",
            (_, [_, _, "hooks", ..]) => "Webhook: Update",
            (_, ["groups", _]) => "Group: Read",
            _ => "Project: Read",
        };
        if self.grants.is_none_or(|grants| grants.contains(&needed)) {
            return Ok(());
        }
        let description = format!(
            "Access denied: This operation requires a fine-grained personal access token with the following permissions: \
             [{needed}]."
        );
        Err(Reply::json(403, json!({"error": "insufficient_granular_scope", "error_description": description})))
    }

    /// Only the messages that GitLab translates. The German is the simulator's own.
    pub(super) fn translate(&self, mut refusal: Reply) -> Reply {
        const PHRASES: &[(&str, &str)] = &[
            ("Ensure the project has", "Stelle sicher, dass das Projekt dies hat:"),
            ("Ensure the wiki is enabled and has pages.", "Das Wiki muss aktiviert sein und Seiten haben."),
            ("The hook URL has changed. This log entry cannot be retried.", "Die Hook-URL wurde geändert."),
            ("Maximum number of", "Höchstzahl von"),
            ("This endpoint has been requested too many times. Try again later.", "Zu viele Anfragen."),
            ("is too long", "ist zu lang"),
            ("must be a valid json schema", "muss ein gültiges JSON-Schema sein"),
        ];
        for (english, german) in PHRASES.iter().filter(|_| self.german) {
            refusal.body = refusal.body.replace(english, german);
        }
        refusal
    }
}

pub(super) fn authenticate(state: &State, request: &Request) -> Result<Token, Reply> {
    let sent = request.header("PRIVATE-TOKEN").or_else(|| request.header("Authorization")?.strip_prefix("Bearer "));
    let token = sent.and_then(|sent| state.tokens.get(sent)).ok_or_else(|| message(401, "401 Unauthorized"))?;
    if token.revoked {
        let description = "Token was revoked. You have to re-authorize from the user.";
        return Err(Reply::json(401, json!({"error": "invalid_token", "error_description": description})));
    }
    if token.read_only && request.is_write() {
        let description = "The request requires higher privileges than provided by the access token.";
        return Err(Reply::json(403, json!({"error": "insufficient_scope", "error_description": description})));
    }
    if token.blocked {
        return Err(message(403, "403 Forbidden - Your account has been blocked."));
    }
    Ok(token.clone())
}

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
