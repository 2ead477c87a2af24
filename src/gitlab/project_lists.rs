//! GitLab's three lists of projects, which are read one page at a time and in order of ID.
//!
//! The URL of each page is built here and not taken from a `Link` header, so that a reply cannot make the client send
//! its token to another address.

use tokio::time::Instant;

use super::hook_target::path_segment;
use super::pagination::{PAGE_SIZE, Page, page_query};
use super::route_limits::RouteLimit;
use super::{Client, Feature, GitLabError, Project};

const MAX_PROJECTS: usize = 1_000_000;
/// GitLab's access level for the Maintainer role is the lowest that may manage a project's hooks.
const MAINTAINER: u8 = 40;
const SMALLEST_PAGE: usize = 3;

#[derive(Clone)]
pub enum ProjectList {
    /// This list leaves out the projects that are only shared with the group. It has only offset pagination, which
    /// skips a project if an earlier one leaves the list meanwhile.
    OfGroup { id: u64, subgroups: bool },
    /// This list has the personal projects of the user with this name or ID.
    OfUser(String),
    /// This list has the projects on which the token's user is at least Maintainer.
    Maintained,
    /// This list has every project that the token can see, which includes all public ones.
    Visible,
}

impl ProjectList {
    /// Returns the feature without which GitLab ignores the filter of [`ListForm::SimpleActive`] on this list.
    pub fn active_filter(&self) -> Feature {
        match self {
            Self::OfGroup { .. } => Feature::ActiveFilterOnGroups,
            Self::OfUser(_) | Self::Maintained | Self::Visible => Feature::ActiveFilter,
        }
    }

    fn limit(&self) -> RouteLimit {
        match self {
            Self::OfGroup { .. } => RouteLimit::GROUP_PROJECTS,
            Self::OfUser(_) => RouteLimit::USER_PROJECTS,
            Self::Maintained | Self::Visible => RouteLimit::PROJECTS,
        }
    }
}

/// A `ListForm` says which projects a list has, and how much it tells of each. A project is active unless it or a group
/// above it is archived or marked for deletion.
#[derive(Clone, Copy, PartialEq)]
pub enum ListForm {
    Full,
    /// The simple form costs GitLab less than half as much, but does not say whether a project is archived or marked
    /// for deletion.
    Simple,
    SimpleActive,
    FullInactive,
}

/// A `PageSize` is the number of projects to ask for in one request.
#[derive(Clone, Copy, PartialEq)]
pub struct PageSize(usize);

impl Default for PageSize {
    fn default() -> Self {
        Self(PAGE_SIZE)
    }
}

impl PageSize {
    /// Halves the size if a smaller page could avoid `error`, and returns whether it did.
    pub fn shrink_after(&mut self, error: &GitLabError) -> bool {
        let can_help = matches!(error, GitLabError::TimedOut | GitLabError::TooLarge(_)) && self.0 > SMALLEST_PAGE;
        if can_help {
            self.0 /= 2;
        }
        can_help
    }

    /// Undoes one halving.
    pub fn grow(&mut self) {
        let mut larger = PAGE_SIZE;
        while larger / 2 > self.0 {
            larger /= 2;
        }
        self.0 = larger;
    }
}

pub struct ProjectPage {
    pub projects: Vec<Project>,
    /// This is true if the page took so long that one of twice its size might not arrive in time.
    pub was_slow: bool,
    has_next: bool,
}

impl ProjectPage {
    pub fn size_in_memory(&self) -> usize {
        self.projects.iter().map(Project::size_in_memory).sum()
    }
}

/// A `ProjectPager` holds the position in one list of projects. Its caller gets each page from
/// [`Client::project_page`], and then calls [`Self::pass`]. The size may differ from one page to the next.
pub struct ProjectPager {
    list: ProjectList,
    form: ListForm,
    projects_passed: usize,
    /// These are the IDs of the first and the last project on the latest page.
    latest_ids: Option<(u64, u64)>,
    is_finished: bool,
}

impl ProjectPager {
    pub fn new(list: ProjectList, form: ListForm) -> Self {
        Self { list, form, projects_passed: 0, latest_ids: None, is_finished: false }
    }

    pub fn form(&self) -> ListForm {
        self.form
    }

    pub fn is_finished(&self) -> bool {
        self.is_finished
    }

    /// Returns the API path of the list, without a query.
    pub fn route(&self) -> String {
        match &self.list {
            ProjectList::OfGroup { id, .. } => format!("groups/{id}/projects"),
            ProjectList::OfUser(user) => format!("users/{}/projects", path_segment(user)),
            ProjectList::Maintained | ProjectList::Visible => "projects".into(),
        }
    }

    /// Returns the API path and query of the next page. Keyset pagination is used wherever GitLab has it, because
    /// GitLab can refuse offsets beyond 50,000.
    pub fn path(&self, PageSize(size): PageSize) -> String {
        let form = match self.form {
            ListForm::Full => "",
            ListForm::Simple => "simple=true&",
            ListForm::SimpleActive => "simple=true&active=true&",
            ListForm::FullInactive => "active=false&",
        };
        let keyset =
            format!("{form}pagination=keyset&order_by=id&sort=asc&per_page={size}&id_after={}", self.last_id());
        let query = match self.list {
            ProjectList::OfGroup { subgroups, .. } => {
                let page = page_query(self.projects_passed / size + 1, size);
                format!("include_subgroups={subgroups}&with_shared=false&{form}order_by=id&sort=asc&{page}")
            }
            ProjectList::Maintained => format!("membership=true&min_access_level={MAINTAINER}&{keyset}"),
            ProjectList::OfUser(_) | ProjectList::Visible => keyset,
        };
        format!("{}?{query}", self.route())
    }

    /// Moves on past `page`, which was requested with this size. Fails if the list does not move on or does not end.
    pub fn pass(&mut self, page: &ProjectPage, PageSize(size): PageSize) -> Result<(), GitLabError> {
        let (Some(first), Some(last)) = (page.projects.first(), page.projects.last()) else {
            self.is_finished = true;
            return Ok(());
        };
        if matches!(self.list, ProjectList::OfGroup { .. }) {
            if self.latest_ids == Some((first.id, last.id)) {
                return Err(GitLabError::repeating_list());
            }
            self.projects_passed = (self.projects_passed / size + 1) * size;
            self.is_finished = !page.has_next;
        } else {
            if last.id <= self.last_id() {
                return Err(GitLabError::repeating_list());
            }
            self.projects_passed += page.projects.len().max(size);
        }
        self.latest_ids = Some((first.id, last.id));
        if self.projects_passed > MAX_PROJECTS {
            return Err(GitLabError::endless_list(MAX_PROJECTS / size));
        }
        Ok(())
    }

    fn last_id(&self) -> u64 {
        self.latest_ids.map_or(0, |(_, last)| last)
    }
}

impl Client {
    /// Reads the page that `pager` is at. Fails with [`GitLabError::Rationed`] while the list's rate limit has no room.
    pub async fn project_page(&self, pager: &ProjectPager, size: PageSize) -> Result<ProjectPage, GitLabError> {
        self.take_turn_on(pager.list.limit())?;
        let began = Instant::now();
        let Page { items, has_next } = Page::parse(&self.get(&pager.path(size)).await?, size.0)?;
        let was_slow = began.elapsed() > self.inner.options.timeout / 3;
        Ok(ProjectPage { projects: items, was_slow, has_next })
    }

    /// Returns the list of the projects whose hooks the token may manage. The list by role would lack those that an
    /// administrator is not a member of.
    pub async fn manageable_projects(&self) -> Result<ProjectList, GitLabError> {
        let manages_all = !self.address().is_gitlab_com() && self.acts_as_administrator().await?;
        Ok(if manages_all { ProjectList::Visible } else { ProjectList::Maintained })
    }
}
