//! Lists of projects. Each is whole or an error, has the archived ones too, and is in order of ID.
//!
//! They are in the full form, since the simple one does not say whether a project is archived or marked for deletion.

use std::time::Duration;

use tokio::time::sleep;

use super::hook_target::path_segment;
use super::pagination::{OffsetPager, PAGE_SIZE};
use super::route_limits::RouteLimit;
use super::transport::Reply;
use super::{Client, GitLabError, Group, Project};

const MAX_PAGES: usize = 10_000;
const MAINTAINER: u8 = 40;
/// A little over the longest period of a [`RouteLimit`].
const LONGEST_WAIT: Duration = Duration::from_secs(660);
const RETRIES_PER_PAGE: usize = 3;

impl Client {
    /// The group's own. This route pages by offset only, so a project that is missing may still be there.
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

    /// Those in a user's own namespace, by the user's name or ID.
    pub async fn projects_of_user(&self, user: &str) -> Result<Vec<Project>, GitLabError> {
        self.list_by_keyset(RouteLimit::USER_PROJECTS, &format!("users/{}/projects?", path_segment(user))).await
    }

    /// Those whose hooks the token's user may manage. With no filter the list has every public project, which only an
    /// administrator may; and the filter gives an administrator no more than anybody else.
    pub async fn manageable_projects(&self) -> Result<Vec<Project>, GitLabError> {
        let manages_all = !self.address().is_gitlab_com() && self.is_administrator().await?;
        let filter =
            if manages_all { String::new() } else { format!("membership=true&min_access_level={MAINTAINER}&") };
        self.list_by_keyset(RouteLimit::PROJECTS, &format!("projects?{filter}")).await
    }

    /// Offsets can end at 50,000. The next page is asked for here, so no `Link` can lead the token elsewhere.
    async fn list_by_keyset(&self, limit: RouteLimit, route: &str) -> Result<Vec<Project>, GitLabError> {
        let mut projects = Vec::<Project>::new();
        for _ in 0..=MAX_PAGES {
            let after = projects.last().map_or(0, |project| project.id);
            let path = format!("{route}pagination=keyset&order_by=id&sort=asc&per_page={PAGE_SIZE}&id_after={after}");
            let more: Vec<Project> = self.get_page(limit, &path, projects.is_empty()).await?.json()?;
            match more.last() {
                None => return Ok(projects),
                Some(last) if last.id <= after => return Err(GitLabError::unexpected_reply()),
                Some(_) => projects.extend(more),
            }
        }
        Err(GitLabError::endless_list(MAX_PAGES))
    }

    /// Past the first, a rate limit is waited out: a list that began again each time might never end.
    async fn get_page(&self, limit: RouteLimit, path: &str, is_first: bool) -> Result<Reply, GitLabError> {
        let mut waits = if is_first { 0 } else { RETRIES_PER_PAGE };
        loop {
            self.wait_for_route_limit(limit).await;
            match self.get(path).await {
                Err(GitLabError::RateLimited { retry_after }) if waits > 0 && retry_after <= LONGEST_WAIT => {
                    waits -= 1;
                    self.wait(retry_after).await;
                }
                reply => return reply,
            }
        }
    }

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
