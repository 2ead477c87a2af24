//! The three lists of projects, with their filters, order and paging.

use super::Context;
use super::input::{Input, not_allowed};
use crate::gitlab::entities::{self, Form};
use crate::gitlab::limits::Limit;
use crate::gitlab::paths::{home, leaf};
use crate::gitlab::replies::{json_list, link, not_found, page, page_size};
use crate::gitlab::roles::Grantee;
use crate::gitlab::settings::Version;
use crate::gitlab::{GroupState, Parent, Project, Reply, Role, UserState, Visibility, error};

/// Lists every project that the caller can see, all public ones included.
pub(super) fn of_all(context: &mut Context) -> Result<Reply, Reply> {
    context.require_within(Limit::Projects)?;
    let mut query = Query::parse(context, (18, 0))?;
    if context.input.flag("membership")? == Some(true) {
        query.min_role = query.min_role.or(Some(Role::Guest));
    }
    by_keyset_or_offset(context, &query, |_| true)
}

/// A private profile and a blocked user list nothing, except to that user and to administrators.
pub(super) fn of_user(context: &mut Context, reference: &str) -> Result<Reply, Reply> {
    context.require_within(Limit::UserProjects)?;
    let Context { state, caller, .. } = &*context;
    let user = state.find_user(reference).ok_or_else(|| not_found("User"))?;
    let is_open = !user.private_profile && user.state != UserState::Blocked;
    let is_shown = is_open || caller.acts_as_admin || caller.token.user == Some(user.id);
    let query = Query::parse(context, (18, 0))?;
    by_keyset_or_offset(context, &query, |project| is_shown && home(&project.path) == user.username)
}

/// This list has no keyset paging. It has the projects that are shared with the group, but not with its subgroups.
pub(super) fn of_group(context: &Context, id: u64) -> Result<Reply, Reply> {
    let Context { state, input, .. } = context;
    let with_subgroups = input.flag("include_subgroups")?.unwrap_or(false);
    let with_shared = input.flag("with_shared")?.unwrap_or(true);
    let group = &state.groups[&id].path;
    let within = format!("{group}/");
    let is_own = |project: &Project| {
        if with_subgroups { project.path.starts_with(&within) } else { home(&project.path) == group }
    };
    let is_shared = |project: &Project| {
        project.shared_with.contains(group)
            || state.grants.get(Parent::Project(project.id), Grantee::Group(id)).is_some()
    };
    let query = Query::parse(context, (18, 8))?;
    Ok(by_offset(context, &query, Form::Full, |project| is_own(project) || with_shared && is_shared(project)))
}

/// The parameters that all three lists take.
struct Query {
    simple: bool,
    archived: Option<bool>,
    active: Option<bool>,
    visibility: Option<Visibility>,
    min_role: Option<Role>,
    topics: Vec<String>,
    search: Option<String>,
    id_after: u64,
    id_before: u64,
    order_by: String,
    is_ascending: bool,
}

impl Query {
    /// A release before `active_since` ignores `active`.
    fn parse(Context { state, input, .. }: &Context, active_since: Version) -> Result<Self, Reply> {
        const ORDERS: &[&str] =
            &["created_at", "id", "name", "path", "updated_at", "last_activity_at", "similarity", "star_count"];
        let as_owner = (input.flag("owned")? == Some(true)).then_some(Role::Owner);
        Ok(Self {
            simple: input.flag("simple")?.unwrap_or(false),
            archived: input.flag("archived")?,
            active: if state.settings.version >= active_since { input.flag("active")? } else { None },
            visibility: input.visibility()?,
            min_role: as_owner.or(input.role("min_access_level")?),
            topics: input.list("topic").unwrap_or_default(),
            search: input.text("search")?.map(|text| text.to_lowercase()),
            id_after: input.number("id_after")?.unwrap_or(0),
            id_before: input.number("id_before")?.unwrap_or(u64::MAX),
            order_by: one_of(input, "order_by", ORDERS)?,
            is_ascending: one_of(input, "sort", &["desc", "asc"])? == "asc",
        })
    }

    /// Returns the projects of `source` that the caller can see and the filters pass, by ascending ID.
    fn projects<'a>(
        &'a self,
        context: &'a Context,
        source: impl Fn(&Project) -> bool + 'a,
    ) -> impl DoubleEndedIterator<Item = &'a Project> {
        let first = self.id_after.saturating_add(1);
        let in_range = context.state.projects.range(first..self.id_before.max(first)).map(|(_, project)| project);
        in_range.filter(move |project| source(project) && self.passes(context, project))
    }

    fn passes(&self, Context { state, caller, .. }: &Context, project: &Project) -> bool {
        let parent = Parent::Project(project.id);
        // The filter takes a project that is itself marked for deletion for archived, although its field does not.
        let is_archived = || state.is_archived(project) || project.marked_for_deletion;
        let is_active = || !is_archived() && !state.has_group_that_is(project, GroupState::MarkedForDeletion);
        let mentions =
            |text: &String| [leaf(&project.path), &project.name].iter().any(|it| it.to_lowercase().contains(text));
        self.archived.is_none_or(|wanted| is_archived() == wanted)
            && self.active.is_none_or(|wanted| is_active() == wanted)
            && self.visibility.is_none_or(|wanted| state.visibility_of(parent) == wanted)
            && self.topics.iter().all(|topic| project.topics.contains(topic))
            && self.search.as_ref().is_none_or(mentions)
            && match self.min_role {
                Some(_) => state.role_of(caller, parent) >= self.min_role,
                None => state.can_see(caller, parent),
            }
    }

    fn render(&self, Context { state, caller, .. }: &Context, project: &Project, form: Form) -> String {
        entities::project(state, caller, project, if self.simple { Form::Simple } else { form })
    }
}

/// The first of `allowed` is the default.
fn one_of(input: &Input, name: &str, allowed: &[&str]) -> Result<String, Reply> {
    let value = input.text(name)?.unwrap_or_else(|| allowed[0].into());
    if allowed.contains(&value.as_str()) { Ok(value) } else { Err(not_allowed(name)) }
}

/// Every order but by name or path is taken to be that of the IDs.
fn by_offset(context: &Context, query: &Query, form: Form, source: impl Fn(&Project) -> bool) -> Reply {
    let mut projects = Vec::from_iter(query.projects(context, source));
    match query.order_by.as_str() {
        "name" => projects.sort_by_key(|project| &project.name),
        "path" => projects.sort_by_key(|project| leaf(&project.path)),
        _ => {}
    }
    if !query.is_ascending {
        projects.reverse();
    }
    page(&context.state.base_url, context.request, projects, |project| query.render(context, project, form))
}

fn by_keyset_or_offset(context: &Context, query: &Query, source: impl Fn(&Project) -> bool) -> Result<Reply, Reply> {
    let size = page_size(context.request);
    if context.input.text("pagination")?.as_deref() != Some("keyset") {
        let offset = context.input.number::<usize>("page")?.unwrap_or(1).saturating_mul(size);
        if let Some(max) = context.state.settings.max_offset.filter(|max| offset > *max) {
            let of_projects = "for requests that return objects of type Project";
            return Err(error(405, format!("Offset pagination has a maximum allowed offset of {max} {of_projects}")));
        }
        return Ok(by_offset(context, query, Form::WithAccess, source));
    }
    if query.order_by != "id" {
        return Err(error(405, "Keyset pagination is not yet available for this type of request"));
    }
    let projects = query.projects(context, source);
    let (found, cursor) = match query.is_ascending {
        true => (Vec::from_iter(projects.take(size)), "id_after"),
        false => (Vec::from_iter(projects.rev().take(size)), "id_before"),
    };
    let reply = json_list(found.iter().map(|project| query.render(context, project, Form::WithAccess)));
    Ok(match found.last() {
        Some(last) => reply.header("Link", link(&context.state.base_url, context.request, "next", cursor, last.id)),
        None => reply,
    })
}
