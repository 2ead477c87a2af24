//! Access tokens: who a request is from, and what its scopes or fine-grained permissions allow.

use jiff::civil::Date;
use jiff::tz::TimeZone;
use serde_json::json;

use super::replies::{forbidden, message};
use super::{Reply, Request, State, User, UserState};

/// A token without a [`Self::user`] belongs to a default user, whom `developer`, `admin`, `blocked` and `german`
/// describe. That user is an Owner of every group, and of every project that is not `foreign`.
#[derive(Clone, Debug, Default)]
pub struct Token {
    pub id: u64,
    pub name: String,
    /// The ID from [`State::add_user`]. That user's memberships decide what the token sees.
    pub user: Option<u64>,
    /// When this is empty, the scope is `api`.
    pub scopes: Vec<String>,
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
    /// The token stops working when this day begins in UTC.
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

    pub fn of_user(user: u64) -> Self {
        Self { user: Some(user), ..Self::default() }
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

    pub(super) fn effective_scopes(&self) -> Vec<&str> {
        match &self.scopes[..] {
            [] if self.read_only => vec!["read_api"],
            [] => vec!["api"],
            scopes => scopes.iter().map(String::as_str).collect(),
        }
    }

    pub(super) fn has_scope(&self, scope: &str) -> bool {
        self.effective_scopes().contains(&scope)
    }

    pub(super) fn has_expired(&self) -> bool {
        let expiry = self.expires_at.as_ref().and_then(|day| day.parse::<Date>().ok());
        expiry.is_some_and(|day| day <= today())
    }

    /// `segments` is the path after `/api/v4`. Each part of the API takes some scopes besides the general two.
    pub(super) fn require_scope(&self, request: &Request, segments: &[&str]) -> Result<(), Reply> {
        let own: &[&str] = match segments {
            ["personal_access_tokens", "self"] => return Ok(()),
            ["version" | "metadata"] => &["read_user", "ai_features"],
            ["projects" | "groups"] | ["projects" | "groups", _] => &["ai_workflows"],
            ["groups" | "users", _, "projects"] => &["ai_workflows"],
            ["user" | "users", ..] => &["read_user"],
            _ => &[],
        };
        let for_reading = own.iter().chain(&["read_api"]).any(|scope| self.has_scope(scope));
        if self.has_scope("api") || for_reading && !request.is_write() {
            return Ok(());
        }
        let refusal = json!({
            "error": "insufficient_scope",
            "error_description": "The request requires higher privileges than provided by the access token.",
            "scope": ([own, &["api", "read_api"]].concat().join(" ")),
        });
        Err(Reply::json(403, refusal))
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
            ("GET", ["groups", _]) => "Group: Read",
            ("GET", [.., "projects"] | ["projects", _]) => "Project: Read",
            _ => "Administration",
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

    fn default_user(&self) -> User {
        let name = if self.admin { "root" } else { "glhook-bot" };
        User {
            id: 1,
            username: name.into(),
            name: name.into(),
            is_admin: self.admin,
            state: if self.blocked { UserState::Blocked } else { UserState::Active },
            language: if self.german { "de" } else { "en" }.into(),
            ..User::default()
        }
    }
}

pub(super) fn today() -> Date {
    TimeZone::UTC.to_datetime(crate::clock::now()).date()
}

/// Who a request is from.
pub(super) struct Caller {
    pub token: Token,
    pub user: User,
    /// With Admin Mode on, an administrator's classic token needs the scope `admin_mode` for this.
    pub acts_as_admin: bool,
}

impl Caller {
    pub fn of(state: &State, request: &Request) -> Result<Self, Reply> {
        let sent = request.header("PRIVATE-TOKEN").or_else(|| request.header("Authorization")?.strip_prefix("Bearer "));
        let token = sent.and_then(|sent| state.tokens.get(sent)).ok_or_else(|| message(401, "401 Unauthorized"))?;
        let invalid = |why| Err(Reply::json(401, json!({"error": "invalid_token", "error_description": why})));
        if token.has_expired() {
            return invalid("Token is expired. You can either do re-authorization or token refresh.");
        }
        if token.revoked {
            return invalid("Token was revoked. You have to re-authorize from the user.");
        }
        let user = token.user.map_or_else(|| token.default_user(), |id| state.users[&id].clone());
        let passes_admin_mode = !state.settings.admin_mode || token.has_scope("admin_mode") || token.grants.is_some();
        Ok(Self { acts_as_admin: user.is_admin && passes_admin_mode, token: token.clone(), user })
    }

    pub fn require_active_account(&self, base_url: &str) -> Result<(), Reply> {
        let reason = match self.user.state {
            UserState::Active => return Ok(()),
            UserState::Blocked => "Your account has been blocked.".into(),
            UserState::Deactivated => format!(
                "Your account has been deactivated by your administrator. Please log back in from a web browser to \
                 reactivate your account at {base_url}"
            ),
        };
        Err(message(403, format!("403 Forbidden - {reason}")))
    }

    pub fn require_admin(&self) -> Result<(), Reply> {
        if self.acts_as_admin { Ok(()) } else { Err(forbidden()) }
    }
}
