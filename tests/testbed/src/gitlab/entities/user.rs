use serde_json::{Value, json};

use super::{CREATED_AT, extend, fields, web_url};
use crate::gitlab::{Caller, State, Token, User, UserState};

/// `is_admin` shows to an administrator, even where Admin Mode leaves the token an ordinary user's rights.
pub fn user(state: &State, caller: &Caller, user: &User) -> Value {
    let email = format!("{}@example.com", user.username.to_lowercase());
    let mut shown = json!({
        "id": user.id,
        "username": user.username,
        "name": user.name,
        "state": match user.state {
            UserState::Active => "active",
            UserState::Blocked => "blocked",
            UserState::Deactivated => "deactivated",
        },
        "web_url": web_url(state, &user.username),
        "bot": user.bot_of.is_some(),
        "email": email,
        "commit_email": email,
        "external": user.is_external,
        "private_profile": user.private_profile,
        "preferred_language": user.language,
        "last_activity_on": CREATED_AT[..10],
        "theme_id": 3,
        "color_scheme_id": 1,
        "projects_limit": 100_000,
    });
    let constant = fields(&[
        (json!(CREATED_AT), "created_at confirmed_at"),
        (json!(true), "can_create_group can_create_project"),
        (json!(false), "locked two_factor_enabled"),
        (json!(""), "bio location linkedin twitter discord website_url github job_title organization"),
        (json!([]), "identities scim_identities"),
        (json!(null), "public_email avatar_url pronouns work_information local_time last_sign_in_at"),
        (json!(null), "current_sign_in_at shared_runners_minutes_limit extra_shared_runners_minutes_limit"),
    ]);
    extend(&mut shown, constant);
    if caller.user.is_admin {
        extend(&mut shown, json!({"is_admin": user.is_admin, "namespace_id": user.id, "using_license_seat": false}));
        extend(&mut shown, fields(&[(json!(null), "note created_by")]));
    }
    shown
}

pub fn token(token: &Token) -> Value {
    json!({
        "id": token.id,
        "name": token.name,
        "description": null,
        "user_id": token.user.unwrap_or(1),
        "scopes": token.effective_scopes(),
        "revoked": token.revoked,
        "active": !token.revoked && !token.has_expired(),
        "created_at": CREATED_AT,
        "expires_at": token.expires_at,
        "last_used_at": CREATED_AT,
        "last_used_ips": ["127.0.0.1"],
    })
}
