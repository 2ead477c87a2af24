//! The calls that list projects. Each returns the whole list or an error, includes archived projects, and is in order
//! of ID.
//!
//! The lists are requested in GitLab's full form, because the simple form does not say whether a project is archived or
//! marked for deletion.

use std::time::Duration;

use tokio::time::sleep;

use super::hook_target::path_segment;
use super::pagination::{OffsetPager, PAGE_SIZE};
use super::reply::Reply;
use super::route_limits::RouteLimit;
use super::{Client, GitLabError, Group, Project};

const MAX_PAGES: usize = 10_000;
/// GitLab's access level for the Maintainer role is the lowest that may manage a project's hooks.
const MAINTAINER: u8 = 40;
/// When GitLab rate-limits a page of a project list, the client waits at most this long to retry, and otherwise fails.
/// GitLab counts requests to these endpoints over periods of up to ten minutes (see [`RouteLimit`]), and this is a
/// little longer.
const LONGEST_WAIT: Duration = Duration::from_secs(660);
const RETRIES_PER_PAGE: usize = 3;

impl Client {
    /// Lists the projects that belong to a group, without those that are only shared with it. This endpoint has only
    /// offset pagination, which can skip a project if the list changes meanwhile. So a project that is missing from the
    /// result may still exist.
    pub async fn projects_of(&self, group: &Group, subgroups: bool) -> Result<Vec<Project>, GitLabError> {
        let route = format!("groups/{}/projects?include_subgroups={subgroups}&with_shared=false", group.id);
        let mut pager = OffsetPager::<Project>::new(MAX_PAGES);
        while let Some(query) = pager.next_query()? {
            let path = format!("{route}&order_by=id&sort=asc&{query}");
            let reply = self.get_page(RouteLimit::GROUP_PROJECTS, &path, pager.is_at_first_page()).await?;
            pager.add_page(&reply)?;
        }
        let mut projects = pager.into_items();
        projects.sort_by_key(|project| project.id);
        projects.dedup_by_key(|project| project.id);
        Ok(projects)
    }

    /// Lists the projects in a user's personal namespace. `user` is the user's name or ID.
    pub async fn projects_of_user(&self, user: &str) -> Result<Vec<Project>, GitLabError> {
        self.list_by_keyset(RouteLimit::USER_PROJECTS, &format!("users/{}/projects?", path_segment(user))).await
    }

    /// Lists all projects whose hooks the token's user may manage.
    ///
    /// For an administrator the list is not filtered, because the membership filter would leave out the projects that
    /// the administrator is not a member of. Everybody else needs the filter, because the unfiltered list includes
    /// every public project.
    pub async fn manageable_projects(&self) -> Result<Vec<Project>, GitLabError> {
        let manages_all = !self.address().is_gitlab_com() && self.is_administrator().await?;
        let filter =
            if manages_all { String::new() } else { format!("membership=true&min_access_level={MAINTAINER}&") };
        self.list_by_keyset(RouteLimit::PROJECTS, &format!("projects?{filter}")).await
    }

    /// Lists projects with keyset pagination, because GitLab can refuse offsets beyond 50,000. The URL of each page is
    /// built here and not taken from a `Link` header, so that a reply cannot make the client send its token to another
    /// address.
    async fn list_by_keyset(&self, limit: RouteLimit, route: &str) -> Result<Vec<Project>, GitLabError> {
        let mut projects = Vec::<Project>::new();
        for _ in 0..=MAX_PAGES {
            let after = projects.last().map_or(0, |project| project.id);
            let path = format!("{route}pagination=keyset&order_by=id&sort=asc&per_page={PAGE_SIZE}&id_after={after}");
            let is_first_page = projects.is_empty();
            let page: Vec<Project> = self.get_page(limit, &path, is_first_page).await?.json()?;
            match page.last() {
                None => return Ok(projects),
                Some(last) if last.id <= after => return Err(GitLabError::unexpected_reply()),
                Some(_) => projects.extend(page),
            }
        }
        Err(GitLabError::endless_list(MAX_PAGES))
    }

    /// Reads one page of a project list. If a page after the first hits a rate limit, this waits and retries it,
    /// because a long list that was read from the start again after every rate limit might never finish.
    async fn get_page(&self, limit: RouteLimit, path: &str, is_first_page: bool) -> Result<Reply, GitLabError> {
        let mut retries_left = if is_first_page { 0 } else { RETRIES_PER_PAGE };
        loop {
            self.wait_for_route_limit(limit).await;
            match self.get(path).await {
                Err(GitLabError::RateLimited { retry_after }) if retries_left > 0 && retry_after <= LONGEST_WAIT => {
                    retries_left -= 1;
                    self.wait(retry_after).await;
                }
                reply => return reply,
            }
        }
    }

    /// Waits until `limit`, GitLab's rate limit on one API route, has room for one more request, and counts that
    /// request.
    pub(super) async fn wait_for_route_limit(&self, limit: RouteLimit) {
        while let Err(wait) = self.inner.token_state.route_limiter.try_acquire(limit) {
            self.wait(wait).await;
        }
    }

    async fn wait(&self, time: Duration) {
        (self.inner.options.on_wait)(time);
        sleep(time).await;
    }
}
