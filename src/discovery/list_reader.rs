//! Reads the projects of a group, a user or all of GitLab one page at a time, in the cheapest form that serves.

use std::collections::VecDeque;
use std::sync::Arc;

use super::pause::Stop;
use super::query::Query;
use super::scope::ResolvedScope;
use crate::engine::{Reason, SyncError};
use crate::gitlab::{GitLabError, ListForm, PageSize, ProjectList, ProjectPage, ProjectPager};

/// A `ListReader` knows which of GitLab's lists hold a Set's candidate projects, and how far they have been read.
pub struct ListReader {
    pagers: VecDeque<ProjectPager>,
}

impl ListReader {
    pub async fn open(query: &Query<'_>, scope: &ResolvedScope) -> Result<Self, GitLabError> {
        let selector = query.matcher.selector();
        let list = match scope {
            ResolvedScope::Group(group) => ProjectList::OfGroup {
                id: group.id,
                subgroups: selector.include_subgroups || query.lists_excluded_subgroups,
            },
            ResolvedScope::User(user) => ProjectList::OfUser(user.clone()),
            ResolvedScope::All => query.client.manageable_projects().await?,
        };
        let version = query.client.version().await?;
        let can_filter = version.is_some_and(|version| version.release.has(list.active_filter()));
        let forms: &[_] = if selector.include_archived || !can_filter {
            &[ListForm::Full]
        } else if query.wants_not_matching {
            &[ListForm::SimpleActive, ListForm::FullInactive]
        } else {
            &[ListForm::SimpleActive]
        };
        Ok(Self { pagers: forms.iter().map(|form| ProjectPager::new(list.clone(), *form)).collect() })
    }

    pub fn is_finished(&self) -> bool {
        self.pagers.is_empty()
    }

    /// Returns the next page and the form of its list, or `None` after the last. `size` is halved if GitLab does not
    /// cope with the page, which the next call then asks for again.
    pub async fn next_page(
        &mut self,
        query: &Query<'_>,
        size: &mut PageSize,
    ) -> Result<Option<(Arc<ProjectPage>, ListForm)>, Stop> {
        let Some(pager) = self.pagers.front_mut() else { return Ok(None) };
        let request = async { query.client.project_page(pager, *size).await.map(Arc::new) };
        let result = match query.sharing {
            Some(sharing) => sharing.page(pager.path(*size), request).await,
            None => request.await,
        };
        let page = match result {
            Ok(page) => page,
            Err(error) if size.shrink_after(&error) => return Err(Stop::Failed(slow_page_error(pager, &error))),
            Err(error) => return Err(error.into()),
        };
        pager.pass(&page, *size)?;
        let form = pager.form();
        self.pagers.pop_front_if(|pager| pager.is_finished());
        Ok(Some((page, form)))
    }
}

fn slow_page_error(pager: &ProjectPager, error: &GitLabError) -> SyncError {
    let route = pager.route();
    Reason::GitLabUnavailable.because(format!(
        "GET /{route} failed ({error}), so the list is asked for in smaller pages; if this lasts, check GitLab's load"
    ))
}
