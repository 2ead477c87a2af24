//! Making and revoking personal, project and group access tokens.

use jiff::ToSpan;
use jiff::civil::Date;
use serde_json::Value;

use super::input::{Input, missing};
use super::members::{require_manager, require_no_higher_role};
use super::{Context, users};
use crate::gitlab::replies::{no_content, not_found};
use crate::gitlab::roles::Grantee;
use crate::gitlab::token::today;
use crate::gitlab::{Parent, Reply, Role, State, Token, entities, message};

pub(super) fn current(context: &Context) -> Result<Reply, Reply> {
    let token = &context.caller.token;
    if token.oauth {
        return Err(message(400, "400 Bad request - This endpoint requires token type to be a personal access token"));
    }
    Ok(Reply::json(200, entities::token(token)))
}

pub(super) fn create_personal(context: &mut Context, user: &str) -> Result<Reply, Reply> {
    let user = users::find_as_admin(context, user)?;
    let token = described_by(&context.input)?;
    Ok(Reply::json(201, issue(context.state, user, token)))
}

/// Such a token belongs to a new bot, which is a member like any other.
pub(super) fn create_for_bot(context: &mut Context, parent: Parent) -> Result<Reply, Reply> {
    require_manager(context, parent)?;
    if context.caller.user.bot_of.is_some() {
        return Err(message(400, "400 Bad request - User does not have permission to create an access token"));
    }
    let token = described_by(&context.input)?;
    let role = context.input.role("access_level")?.unwrap_or(Role::Maintainer);
    require_no_higher_role(context, parent, role)?;
    let state = &mut *context.state;
    let username = format!("{}_{}_bot_{:032x}", parent.noun(), parent.id(), state.next_id());
    let bot = state.add_user(&username);
    state.user(bot).name = token.name.clone();
    state.user(bot).bot_of = Some(parent);
    state.grants.set(parent, Grantee::User(bot), role);
    let mut shown = issue(state, bot, token);
    shown["access_level"] = (role as u8).into();
    Ok(Reply::json(201, shown))
}

pub(super) fn revoke_personal(context: &mut Context, reference: &str) -> Result<Reply, Reply> {
    let caller = context.caller;
    let id = if reference == "self" { Some(caller.token.id) } else { reference.parse().ok() };
    let may_revoke = |token: &Token| caller.acts_as_admin || token.user == caller.token.user;
    revoke(context.state, |token| Some(token.id) == id && may_revoke(token))
}

pub(super) fn revoke_of_bot(context: &mut Context, parent: Parent, reference: &str) -> Result<Reply, Reply> {
    require_manager(context, parent)?;
    let bots = context.state.users.values().filter(|user| user.bot_of == Some(parent));
    let bots = Vec::from_iter(bots.map(|bot| Some(bot.id)));
    revoke(context.state, |token| reference.parse() == Ok(token.id) && bots.contains(&token.user))
}

/// Only the API gives a token an ID, so one that a test made in process is not found.
fn revoke(state: &mut State, is_meant: impl Fn(&Token) -> bool) -> Result<Reply, Reply> {
    let token = state.tokens.values_mut().find(|token| token.id != 0 && is_meant(token));
    token.ok_or_else(|| not_found("Personal Access Token"))?.revoked = true;
    Ok(no_content())
}

fn described_by(input: &Input) -> Result<Token, Reply> {
    let name = input.required("name")?;
    let scopes = input.list("scopes").filter(|scopes| !scopes.is_empty()).ok_or_else(|| missing("scopes"))?;
    let latest = today() + 365.days();
    let expiry = input.number::<Date>("expires_at")?.unwrap_or(latest);
    if expiry > latest {
        return Err(message(400, format!("400 Bad request - Expiration date must be before {latest}")));
    }
    Ok(Token { name, scopes, expires_at: Some(expiry.to_string()), ..Token::default() })
}

/// Stores the token, and returns the only reply that has its secret.
fn issue(state: &mut State, user: u64, token: Token) -> Value {
    let token = Token { id: state.next_id(), user: Some(user), ..token };
    let secret = format!("glpat-simulated-{:010}", token.id);
    let mut shown = entities::token(&token);
    shown["token"] = secret.as_str().into();
    state.tokens.insert(secret, token);
    shown
}
