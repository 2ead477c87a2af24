//! The hooks of projects, groups and the instance.

use serde_json::{Value, json};

use super::members::require_manager;
use super::{Context, Routed};
use crate::gitlab::delivery::{self, Trigger};
use crate::gitlab::hook::SaveError;
use crate::gitlab::limits::Limit;
use crate::gitlab::params::{self, Params};
use crate::gitlab::replies::{crash, forbidden, no_content, no_record, no_route, page};
use crate::gitlab::{Hook, Parent, Reply, Request, State, error, message};

/// `rest` is the path after `/hooks`.
pub(super) fn route(context: &mut Context, parent: Parent, rest: &[&str]) -> Result<Routed, Reply> {
    require_manager(context, parent)?;
    let request = context.request;
    // Not even an administrator can write to the hooks of an archived group.
    if request.is_write() && matches!(parent, Parent::Group(id) if context.state.is_group_archived(id)) {
        return Err(forbidden());
    }
    let version = context.state.settings.version;
    Ok(match (request.method.as_str(), rest) {
        ("GET", [id, "events"]) if version >= (17, 3) => {
            Routed::Reply(delivery::list(context.state, find(context.state, parent, id), request)?)
        }
        ("POST", [id]) if parent == Parent::Instance => {
            Routed::SystemHookTest(delivery::of_system_hook_test(context.state, find(context.state, parent, id)?)?)
        }
        ("POST", [id, "test", trigger]) if version >= (16, 11) => {
            let trigger = Trigger::parse(trigger, &context.state.settings)?;
            let hook = find(context.state, parent, id)?.clone();
            context.require_within(Limit::Tests(parent))?;
            Routed::Test(delivery::of_test(context.state, hook, trigger, &context.caller.user)?)
        }
        ("POST", [id, "events", event, "resend"]) if version >= (17, 4) => {
            let hook = find(context.state, parent, id)?.clone();
            context.require_within(Limit::Resends(parent))?;
            Routed::Resend(delivery::of_resend(context.state, hook, event)?)
        }
        (method, _) => {
            if method == "POST" && rest.is_empty() && parent != Parent::Instance {
                context.require_within(Limit::HookCreations(parent))?;
            }
            Routed::Reply(serve(context.state, parent, rest, request)?)
        }
    })
}

fn find<'a>(state: &'a State, parent: Parent, id: &str) -> Result<&'a Hook, Reply> {
    let id = id.parse().map_err(|_| error(400, "hook_id is invalid"))?;
    state.hooks.get(&(parent, id)).ok_or_else(no_record)
}

/// Serves the endpoints that read and write hooks, whoever asks.
pub fn serve(state: &mut State, parent: Parent, rest: &[&str], request: &Request) -> Result<Reply, Reply> {
    let settings = state.settings.clone();
    let (status, hook) = match (request.method.as_str(), rest) {
        ("GET", []) => {
            let with_keys = !matches!(parent, Parent::Project(_));
            let hooks = state.hooks_of(parent).collect();
            return Ok(page(&state.base_url, request, hooks, |hook| hook.render(&settings, with_keys)));
        }
        ("GET", [id]) => return Ok(Reply::json(200, find(state, parent, id)?.render(&settings, true))),
        ("DELETE", [id]) => {
            let id = find(state, parent, id)?.id;
            state.hooks.remove(&(parent, id));
            state.logs.remove(&id);
            return Ok(no_content());
        }
        ("POST", []) => (201, create(state, parent, &request.json())?),
        ("PUT", [id]) => {
            let params = Params::parse(&request.json(), &settings, parent)?;
            let hook = find(state, parent, id)?;
            if params == Params::default() {
                return Err(error(400, "No parameters provided"));
            }
            (200, hook.updated(params, &settings).map_err(|refusal| explain(refusal, false))?)
        }
        ("PUT" | "DELETE", [id, map @ ("url_variables" | "custom_headers"), key]) => {
            (204, write_key(state, parent, id, map, key, request)?)
        }
        _ => return Err(no_route()),
    };
    let reply = if status == 204 { no_content() } else { Reply::json(status, hook.render(&settings, true)) };
    state.hooks.insert((parent, hook.id), hook);
    Ok(reply)
}

fn create(state: &mut State, parent: Parent, body: &Value) -> Result<Hook, Reply> {
    let params = Params::parse(body, &state.settings, parent)?;
    if params.url.is_none() {
        return Err(error(400, "url is missing"));
    }
    let id = state.next_id();
    let hook = Hook::create(id, parent, params, &state.settings).map_err(|refusal| explain(refusal, true))?;
    let limit = match parent {
        Parent::Project(_) => state.settings.hooks_per_project,
        Parent::Group(_) => 50,
        Parent::Instance => usize::MAX,
    };
    if state.hooks_of(parent).count() >= limit {
        return Err(error(422, format!("Maximum number of {} hooks ({limit}) exceeded", parent.noun())));
    }
    Ok(hook)
}

fn write_key(state: &State, parent: Parent, id: &str, map: &str, key: &str, request: &Request) -> Result<Hook, Reply> {
    let headers = map == "custom_headers";
    // The router reads one dot as the start of a format suffix, and has no route for two.
    let (key, suffix) = key.split_once('.').unwrap_or((key, ""));
    if suffix.contains('.') || headers && state.settings.version < (17, 1) {
        return Err(no_route());
    }
    if headers && key.len() > 255 && state.settings.version >= (19, 0) {
        return Err(error(400, "key must be less than 255 characters"));
    }
    let hook = find(state, parent, id)?;
    let mut next = hook.clone();
    let pairs = if headers { &mut next.custom_headers } else { &mut next.url_variables };
    let complaint = if request.method == "PUT" {
        let body = request.json();
        let value = params::text("value", body.get("value").ok_or_else(|| error(400, "value is missing"))?)?;
        pairs.insert(key.into(), value.unwrap_or_default());
        "Illegal key or value"
    } else {
        let (missing, complaint) = match headers {
            true => ("404 Custom header Not Found", "Could not unset custom header"),
            false => ("404 URL variable Not Found", "Could not unset variable"),
        };
        pairs.shift_remove(key).ok_or_else(|| message(404, missing))?;
        complaint
    };
    hook.saved_as(next, &state.settings).map_err(|refusal| match refusal {
        SaveError::Invalid(_) => error(422, complaint),
        SaveError::Crash => crash(),
    })
}

fn explain(refusal: SaveError, creating: bool) -> Reply {
    let SaveError::Invalid(errors) = refusal else { return crash() };
    if errors.contains_key("url") {
        error(422, "Invalid url given")
    } else if errors.contains_key("push_events_branch_filter") {
        error(422, "Invalid branch filter given")
    } else if let Some(texts) = errors.get("custom_headers") {
        error(422, format!("Custom headers validation failed: {}", texts.join(", ")))
    } else if creating {
        let subject = |name: &str| name[..1].to_uppercase() + &name[1..].replace('_', " ");
        let sentences = errors.iter().map(|(name, texts)| format!("{} {}", subject(name), texts.join(", ")));
        error(422, sentences.collect::<Vec<_>>().join(" and "))
    } else {
        message(422, json!(errors))
    }
}
