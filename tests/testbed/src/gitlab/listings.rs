//! The three lists of projects, with their filters, paging and limits.

use serde_json::Value;

use super::replies::page;
use super::{Project, Reply, Request, State, Token, error, limits, message};

/// Where offset paging of `/projects` ends.
const MAX_OFFSET: usize = 50_000;

pub fn of_group(state: &mut State, group: u64, request: &Request) -> Result<Reply, Reply> {
    limits::per_user(state, "group_projects_api", 600, 1)?;
    let (subgroups, shared) =
        (flag(request, "include_subgroups").unwrap_or(false), flag(request, "with_shared").unwrap_or(true));
    Ok(by_offset(state, request, state.projects_in(&state.groups[&group], subgroups, shared)))
}

pub fn of_user(state: &mut State, user: &str, request: &Request) -> Result<Reply, Reply> {
    limits::per_user(state, "user_projects_api", 300, 1)?;
    let found = state.users.iter().find(|(id, name)| id.to_string() == user || name.eq_ignore_ascii_case(user));
    let prefix = format!("{}/", found.ok_or_else(|| message(404, "404 User Not Found"))?.1);
    by_keyset_or_offset(state, request, |project| project.path.starts_with(&prefix))
}

/// Every public project too, unless it is filtered.
pub fn of_all(state: &mut State, token: &Token, request: &Request) -> Result<Reply, Reply> {
    limits::per_user(state, "projects_api", 2000, 10)?;
    let needs_role = request.query("min_access_level").is_some() || flag(request, "membership") == Some(true);
    by_keyset_or_offset(state, request, |project| !needs_role || !project.foreign && !token.developer)
}

fn flag(request: &Request, name: &str) -> Option<bool> {
    request.query(name).map(|value| value == "true")
}

fn number(request: &Request, name: &str) -> Option<usize> {
    request.query(name)?.parse().ok()
}

fn passes(state: &State, request: &Request, project: &Project) -> bool {
    flag(request, "archived").is_none_or(|archived| state.is_archived(project) == archived)
}

fn render(state: &State, request: &Request, project: &Project) -> Value {
    let mut rendered = state.render_project(project);
    if let (Some(true), Some(fields)) = (flag(request, "simple"), rendered.as_object_mut()) {
        fields.retain(|name, _| name != "archived" && name != "marked_for_deletion_on");
    }
    rendered
}

fn by_offset(state: &State, request: &Request, mut projects: Vec<&Project>) -> Reply {
    projects.retain(|project| passes(state, request, project));
    if request.query("sort").as_deref() != Some("asc") {
        projects.reverse();
    }
    page(&state.base_url, request, projects, |project| render(state, request, project))
}

fn by_keyset_or_offset(
    state: &State,
    request: &Request,
    is_listed: impl Fn(&&Project) -> bool,
) -> Result<Reply, Reply> {
    let size = number(request, "per_page").unwrap_or(20).min(100);
    if request.query("pagination").as_deref() != Some("keyset") {
        if number(request, "page").unwrap_or(1).saturating_mul(size) > MAX_OFFSET {
            return Err(error(
                405,
                "Offset pagination has a maximum allowed offset of 50000 for requests that return objects of type Project",
            ));
        }
        return Ok(by_offset(state, request, state.projects.values().filter(is_listed).collect()));
    }
    if [request.query("order_by"), request.query("sort")] != [Some("id".into()), Some("asc".into())] {
        return Err(error(405, "Keyset pagination is not yet available for this type of request"));
    }
    let later = state.projects.range(number(request, "id_after").unwrap_or(0) as u64 + 1..).map(|(_, project)| project);
    let found = Vec::from_iter(later.filter(is_listed).filter(|project| passes(state, request, project)).take(size));
    let reply = Reply::json(200, found.iter().map(|project| render(state, request, project)).collect());
    Ok(match found.last() {
        Some(last) => {
            reply.header("Link", format!("<{}{}?id_after={}>; rel=\"next\"", state.base_url, request.path(), last.id))
        }
        None => reply,
    })
}
