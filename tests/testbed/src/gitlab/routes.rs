//! The REST API: authentication, routing, and each endpoint's answer.

use serde_json::{Value, json};

use super::access::authenticate;
use super::delivery::{self, Delivery, Trigger};
use super::hook::SaveError;
use super::params::{self, Params};
use super::replies::{crash, no_record, no_route, page};
use super::{Hook, Parent, Reply, Request, State, Token, error, limits, listings, message};

/// A reply, or a delivery to make first, outside the state's lock.
pub enum Routed {
    Reply(Reply),
    Test(Delivery),
    Resend(Delivery),
}

fn segments(state: &State, request: &Request) -> Option<Vec<String>> {
    let path = request.path().strip_prefix(&state.settings.relative_root)?.strip_prefix("/api/v4/")?;
    let decode = |segment| percent_encoding::percent_decode_str(segment).decode_utf8_lossy().into_owned();
    Some(path.split('/').map(decode).collect())
}

pub fn parent_of(state: &State, request: &Request) -> Option<Parent> {
    let segments = segments(state, request)?;
    if segments.first()? == "hooks" { Some(Parent::Instance) } else { state.find(segments.first()?, segments.get(1)?) }
}

pub fn route(state: &mut State, request: &Request) -> Result<Routed, Reply> {
    let token = authenticate(state, request)?;
    route_for(&token, state, request).map_err(|refusal| token.translate(refusal))
}

fn route_for(token: &Token, state: &mut State, request: &Request) -> Result<Routed, Reply> {
    if let Some(id) = request.path().strip_prefix("/_stored/") {
        let hook = state.all_hooks().find(|hook| hook.id.to_string() == id).ok_or_else(no_record)?;
        return Ok(Routed::Reply(Reply::json(200, hook.render_hidden())));
    }
    if request.path().strip_prefix(&state.settings.relative_root) == Some("/api/graphql") {
        return Ok(Routed::Reply(graphql(state, request)));
    }
    let segments = segments(state, request).ok_or_else(no_route)?;
    let segments: Vec<_> = segments.iter().map(String::as_str).collect();
    let method = request.method.as_str();
    let [collection @ ("projects" | "groups"), reference, rest @ ..] = segments.as_slice() else {
        token.require_grant(method, &segments)?;
        return match &segments[..] {
            ["hooks", ..] if !token.admin => Err(message(403, "403 Forbidden")),
            ["hooks", rest @ ..] => hooks(state, Parent::Instance, rest, request),
            ["projects"] => listings::of_all(state, token, request),
            ["users", user, "projects"] => listings::of_user(state, user, request),
            _ => instance(state, token, &segments),
        }
        .map(Routed::Reply);
    };
    let about_hooks = rest.first() == Some(&"hooks");
    if about_hooks && *collection == "groups" && !state.settings.enterprise {
        return Err(no_route());
    }
    let parent = state.find(collection, reference).ok_or_else(|| token.parent_not_found(collection))?;
    require_current_path(state, request, parent, reference, rest)?;
    token.require_grant(method, &segments)?;
    let is_foreign = matches!(parent, Parent::Project(id) if state.projects[&id].foreign);
    if about_hooks && (token.developer || is_foreign && !token.admin) {
        return Err(message(403, "403 Forbidden"));
    }
    if about_hooks && request.is_write() && matches!(parent, Parent::Group(id) if state.is_group_archived(id)) {
        return Err(message(403, "403 Forbidden"));
    }
    let version = state.settings.version;
    Ok(match (method, rest, parent) {
        ("GET", [], Parent::Project(id)) => Routed::Reply(Reply::json(200, state.render_project(&state.projects[&id]))),
        ("GET", [], Parent::Group(id)) => {
            limits::per_user(state, "group_api", 400, 1)?;
            Routed::Reply(Reply::json(200, state.render_group(id)))
        }
        ("GET", ["projects"], Parent::Group(id)) => Routed::Reply(listings::of_group(state, id, request)?),
        ("GET", ["hooks", id, "events"], _) if version >= (17, 3) => {
            Routed::Reply(delivery::list(state, find(state, parent, id), request)?)
        }
        ("POST", ["hooks", id, "test", trigger], _) if version >= (16, 11) => {
            let trigger = Trigger::parse(trigger, &state.settings)?;
            let hook = find(state, parent, id)?.clone();
            Routed::Test(delivery::of_test(state, hook, trigger)?)
        }
        ("POST", ["hooks", id, "events", event, "resend"], _) if version >= (17, 4) => {
            let hook = find(state, parent, id)?.clone();
            Routed::Resend(delivery::of_resend(state, hook, event)?)
        }
        (_, ["hooks", rest @ ..], _) => {
            if let ("POST", [], Some(limit)) = (method, rest, state.settings.creations_per_minute) {
                limits::per_minute(state, "web_hook_create", parent, limit)?;
            }
            Routed::Reply(hooks(state, parent, rest, request)?)
        }
        _ => return Err(no_route()),
    })
}

/// It knows one query.
fn graphql(state: &State, request: &Request) -> Reply {
    let (body, settings) = (request.json(), &state.settings);
    let query =
        body["query"].as_str().filter(|query| query.contains("licensedFeatureAvailability(feature: GROUP_WEBHOOKS)"));
    let path =
        query.and_then(|query| query.split('"').nth(1)).filter(|_| settings.enterprise && settings.version >= (18, 11));
    let Some(path) = path else {
        return Reply::json(200, json!({"errors": [{"message": "Field doesn't exist on type 'Namespace'"}]}));
    };
    let availability = json!({"licensedFeatureAvailability": {"available": settings.group_hooks_licensed}});
    Reply::json(200, json!({"data": {"namespace": state.find("groups", path).map(|_| availability)}}))
}

fn instance(state: &State, token: &Token, segments: &[&str]) -> Result<Reply, Reply> {
    let ((major, minor), enterprise) = (state.settings.version, state.settings.enterprise);
    let body = match segments {
        ["version" | "metadata"] => json!({
            "version": format!("{major}.{minor}.0{}", if enterprise { "-ee" } else { "" }),
            "revision": "0000000",
            "enterprise": enterprise,
        }),
        ["user"] if token.admin => json!({"id": 1, "username": "root", "name": "root", "is_admin": true}),
        ["user"] => json!({"id": 1, "username": "glhook-bot", "name": "glhook-bot"}),
        ["license"] if enterprise && !token.admin => return Err(message(403, "403 Forbidden")),
        ["license"] if enterprise && !state.settings.group_hooks_licensed => Value::Null,
        ["license"] if enterprise => json!({"id": 1, "plan": "premium", "expired": false}),
        ["namespaces", path] if enterprise => json!({"full_path": path, "plan": state.settings.plan}),
        ["personal_access_tokens", "self"] if token.oauth => {
            return Err(message(
                400,
                "400 Bad request - This endpoint requires token type to be a personal access token",
            ));
        }
        ["personal_access_tokens", "self"] => json!({
            "scopes": [if token.read_only { "read_api" } else { "api" }],
            "active": true,
            "expires_at": token.expires_at,
        }),
        _ => return Err(no_route()),
    };
    Ok(Reply::json(200, body))
}

fn require_current_path(
    state: &State,
    request: &Request,
    parent: Parent,
    reference: &str,
    rest: &[&str],
) -> Result<(), Reply> {
    let Parent::Project(id) = parent else { return Ok(()) };
    if reference.parse() == Ok(id) || state.projects[&id].path.eq_ignore_ascii_case(reference) {
        return Ok(());
    }
    if request.method != "GET" {
        return Err(message(405, "Non GET methods are not allowed for moved projects"));
    }
    let rest: String = rest.iter().map(|segment| format!("/{segment}")).collect();
    let query = &request.target[request.path().len()..];
    let location = format!("{}{}/api/v4/projects/{id}{rest}{query}", state.base_url, state.settings.relative_root);
    Err(Reply::text(301, format!("This resource has been moved permanently to {location}"))
        .header("Location", location))
}

fn find<'a>(state: &'a State, parent: Parent, id: &str) -> Result<&'a Hook, Reply> {
    let id = id.parse().map_err(|_| error(400, "hook_id is invalid"))?;
    state.hooks.get(&(parent, id)).ok_or_else(no_record)
}

/// The endpoints that read and write hooks; `rest` is the path after `/hooks`.
pub fn hooks(state: &mut State, parent: Parent, rest: &[&str], request: &Request) -> Result<Reply, Reply> {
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
            return Ok(Reply::text(204, ""));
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
    let reply = if status == 204 { Reply::text(204, "") } else { Reply::json(status, hook.render(&settings, true)) };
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
    let (noun, limit) = match parent {
        Parent::Project(_) => ("project", state.settings.hooks_per_project),
        Parent::Group(_) => ("group", 50),
        Parent::Instance => ("system", usize::MAX),
    };
    if state.hooks_of(parent).count() >= limit {
        return Err(error(422, format!("Maximum number of {noun} hooks ({limit}) exceeded")));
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
