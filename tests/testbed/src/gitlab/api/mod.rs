//! The API: authentication, and the routing of a request to its endpoint.

mod commits;
mod groups;
pub mod hooks;
mod input;
mod instance;
mod lifecycle;
mod listings;
mod members;
mod placement;
mod projects;
mod settings;
mod tokens;
mod users;

use self::input::Input;
use super::delivery::Delivery;
use super::entities::web_url;
use super::language::translate;
use super::limits::{self, Limit};
use super::replies::{forbidden, no_record, no_route};
use super::{Caller, Parent, Reply, Request, Role, State, message};

/// A reply, or a delivery to make first, outside the state's lock.
pub enum Routed {
    Reply(Reply),
    Test(Delivery),
    SystemHookTest(Delivery),
    Resend(Delivery),
}

/// What an endpoint works with.
struct Context<'a> {
    state: &'a mut State,
    caller: &'a Caller,
    request: &'a Request,
    input: Input,
}

impl Context<'_> {
    fn require_role(&self, parent: Parent, role: Role) -> Result<(), Reply> {
        if self.state.has_rights_of(self.caller, parent, role) { Ok(()) } else { Err(forbidden()) }
    }

    fn require_within(&mut self, limit: Limit) -> Result<(), Reply> {
        limits::require_within(self.state, self.caller, limit)
    }

    /// Finds a project or group. One that the caller cannot see gives the same 404 as one that is gone.
    fn find(&self, collection: &str, reference: &str) -> Result<Parent, Reply> {
        let found = self.state.find(collection, reference).filter(|parent| self.state.can_see(self.caller, *parent));
        found.ok_or_else(|| self.caller.token.parent_not_found(collection))
    }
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
    if request.path().strip_prefix(&state.settings.relative_root) == Some("/api/graphql") {
        return Ok(Routed::Reply(instance::graphql(state, request)));
    }
    let caller = Caller::of(state, request)?;
    if let Some(id) = request.path().strip_prefix("/_stored/") {
        let hook = state.all_hooks().find(|hook| hook.id.to_string() == id).ok_or_else(no_record)?;
        return Ok(Routed::Reply(Reply::json(200, hook.render_hidden())));
    }
    let segments = segments(state, request).ok_or_else(no_route)?;
    let segments = Vec::from_iter(segments.iter().map(String::as_str));
    match segments[..] {
        ["groups", _, "hooks", ..] | ["license"] if !state.settings.enterprise => return Err(no_route()),
        ["hooks", _, "events" | "test", ..] => return Err(no_route()),
        _ => {}
    }
    caller.token.require_scope(request, &segments)?;
    caller.require_active_account(&state.base_url)?;
    let mut context = Context { state, caller: &caller, request, input: Input::of(request) };
    let routed = match segments[..] {
        [collection @ ("projects" | "groups"), reference, ref rest @ ..] => {
            route_within(&mut context, collection, reference, rest)
        }
        _ => route_at_top(&mut context, &segments),
    };
    routed.map_err(|refusal| translate(refusal, &caller.user.language))
}

fn route_at_top(context: &mut Context, segments: &[&str]) -> Result<Routed, Reply> {
    let method = context.request.method.as_str();
    context.caller.token.require_grant(method, segments)?;
    let reply = match (method, segments) {
        (_, ["hooks", rest @ ..]) => return hooks::route(context, Parent::Instance, rest),
        ("GET", ["version" | "metadata"]) => Ok(instance::version(context)),
        ("GET", ["license"]) => instance::license(context),
        ("GET", ["application", "settings"]) => settings::get(context),
        ("PUT", ["application", "settings"]) => settings::update(context),
        ("GET", ["namespaces", reference]) => groups::namespace(context, reference),
        ("POST", ["groups"]) => groups::create(context),
        ("GET", ["projects"]) => listings::of_all(context),
        ("POST", ["projects"]) => projects::create(context),
        ("GET", ["user"]) => Ok(users::current(context)),
        ("POST", ["users"]) => users::create(context),
        ("PUT", ["users", id]) => users::update(context, id),
        ("GET", ["users", user, "projects"]) => listings::of_user(context, user),
        ("POST", ["users", id, "personal_access_tokens"]) => tokens::create_personal(context, id),
        ("POST", ["users", id, action]) => users::change_state(context, id, action),
        ("GET", ["personal_access_tokens", "self"]) => tokens::current(context),
        ("DELETE", ["personal_access_tokens", id]) => tokens::revoke_personal(context, id),
        _ => Err(no_route()),
    };
    reply.map(Routed::Reply)
}

/// Routes a request about one project or group. `rest` is the path after its ID.
fn route_within(context: &mut Context, collection: &str, reference: &str, rest: &[&str]) -> Result<Routed, Reply> {
    let method = context.request.method.as_str();
    // These limits come before the look-up, so a 404 counts too.
    match (method, collection, rest) {
        ("GET", "projects", []) => context.require_within(Limit::Project)?,
        ("GET", "groups", []) => context.require_within(Limit::Group)?,
        ("GET", "groups", ["projects"]) => context.require_within(Limit::GroupProjects)?,
        _ => {}
    }
    let parent = context.find(collection, reference)?;
    require_current_path(context, parent, reference, rest)?;
    context.caller.token.require_grant(method, &[&[collection, reference], rest].concat())?;
    let reply = match (method, rest, parent) {
        (_, ["hooks", rest @ ..], _) => return hooks::route(context, parent, rest),
        ("GET", [], Parent::Project(id)) => Ok(projects::show(context, id, 200)),
        ("PUT", [], Parent::Project(id)) => projects::update(context, id),
        ("PUT", ["transfer"], Parent::Project(id)) => projects::transfer(context, id),
        ("POST", ["repository", "commits"], Parent::Project(id)) => commits::create(context, id),
        ("GET", [], Parent::Group(id)) => Ok(groups::show(context, id, 200)),
        ("PUT", [], Parent::Group(id)) => groups::update(context, id),
        ("POST", ["transfer"], Parent::Group(id)) => groups::transfer(context, id),
        ("GET", ["projects"], Parent::Group(id)) => listings::of_group(context, id),
        ("DELETE", [], _) => lifecycle::delete(context, parent),
        ("POST", ["restore"], _) => lifecycle::restore(context, parent),
        ("POST", ["archive"], _) => lifecycle::set_archived(context, parent, true),
        ("POST", ["unarchive"], _) => lifecycle::set_archived(context, parent, false),
        ("POST", ["members"], _) => members::add(context, parent),
        ("PUT", ["members", user], _) => members::update(context, parent, user),
        ("DELETE", ["members", user], _) => members::remove(context, parent, user),
        ("POST", ["share"], _) => members::share(context, parent),
        ("DELETE", ["share", group], _) => members::unshare(context, parent, group),
        ("POST", ["access_tokens"], _) => tokens::create_for_bot(context, parent),
        ("DELETE", ["access_tokens", id], _) => tokens::revoke_of_bot(context, parent, id),
        _ => Err(no_route()),
    };
    reply.map(Routed::Reply)
}

fn require_current_path(context: &Context, parent: Parent, reference: &str, rest: &[&str]) -> Result<(), Reply> {
    let Context { state, request, .. } = context;
    let Parent::Project(id) = parent else { return Ok(()) };
    if reference.parse() == Ok(id) || state.projects[&id].path.eq_ignore_ascii_case(reference) {
        return Ok(());
    }
    if request.method != "GET" {
        return Err(message(405, "Non GET methods are not allowed for moved projects"));
    }
    let rest: String = rest.iter().map(|segment| format!("/{segment}")).collect();
    let query = &request.target[request.path().len()..];
    let location = web_url(state, &format!("api/v4/projects/{id}{rest}{query}"));
    Err(Reply::text(301, format!("This resource has been moved permanently to {location}"))
        .header("Location", location))
}
