//! The inputs of a search for a Set's projects.

use std::collections::BTreeMap;

use super::matcher::ProjectMatcher;
use super::memory::SearchMemory;
use super::shared_pages::PageSharing;
use crate::api::{ProjectScope, ProjectSelector, ProjectSource};
use crate::engine::argocd_flux_objects::DeployedRepositories;
use crate::engine::{Reason, SyncError};
use crate::gitlab::{Client, GitLabError, Project};

/// A `Query` says which projects a Set selects, and how to ask GitLab for them.
pub struct Query<'a> {
    pub source: Source<'a>,
    pub matcher: ProjectMatcher<'a>,
    pub permission: &'a dyn Permission,
    pub client: Client,
    /// At most this many lookups are under way at a time.
    pub concurrency: usize,
    /// This is the [`Outcome::namespace_id`](super::Outcome::namespace_id) of the last search of the same group or user
    /// on the same GitLab, if the caller knows it.
    pub earlier_namespace_id: Option<u64>,
    /// A caller that does not know the Set's children sets this, to get every project that was seen and does not match.
    /// Memory then grows with the projects in GitLab, and not only with those that match.
    pub wants_not_matching: bool,
    /// With this, a group's subgroups are listed even if the Set leaves them out.
    pub lists_excluded_subgroups: bool,
    /// The search fails if it would take too much of this. With `None` there is no limit.
    pub memory: Option<&'a SearchMemory>,
    pub sharing: Option<PageSharing<'a>>,
}

impl Query<'_> {
    /// Looks up a project by its ID or path. Returns `None` if GitLab shows the token no such project.
    pub(super) async fn find_project(&self, reference: &str) -> Result<Option<Project>, GitLabError> {
        let found = self.client.find_project_within_limit(reference).await?;
        Ok(found.map(|project| self.matcher.reduced(&project)))
    }
}

/// A `Source` says where a Set's candidate projects come from, before its filters apply.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    Listed(ProjectScope<'a>),
    Deployed(&'a DeployedRepositories),
}

impl<'a> Source<'a> {
    /// Returns the source that `selector` names. `deployed` are its repositories, if it has `deployedBy`.
    pub fn of(selector: &'a ProjectSelector, deployed: Option<&'a DeployedRepositories>) -> Result<Self, SyncError> {
        match selector.source().map_err(|why| Reason::InvalidSpec.because(why))? {
            ProjectSource::Listed(scope) => Ok(Self::Listed(scope)),
            ProjectSource::DeployedBy(_) => {
                deployed.map(Self::Deployed).ok_or_else(|| Reason::InvalidSpec.because("the Set names no projects"))
            }
        }
    }
}

/// A `Permission` says which paths in GitLab a Set may use. A search never looks up any other path, and reveals none.
pub trait Permission {
    fn allows(&self, path: &str) -> bool;

    /// Tells whether some project inside the group or user's namespace at `path` could be allowed.
    fn allows_some_within(&self, path: &str) -> bool;

    /// Returns the error to report for a path that is not allowed.
    fn refusal(&self) -> SyncError;
}

/// `AnyPath` is the permission of a caller that only the token's own rights limit.
pub struct AnyPath;

impl Permission for AnyPath {
    fn allows(&self, _: &str) -> bool {
        true
    }

    fn allows_some_within(&self, _: &str) -> bool {
        true
    }

    fn refusal(&self) -> SyncError {
        Reason::NotPermitted.because("the path is not allowed")
    }
}

/// `Children` holds the children that a Set has, by the IDs of their projects.
pub type Children<'a> = BTreeMap<u64, Child<'a>>;

/// A `Child` is what a Set recorded about a project when it last matched. A tenant can edit all of it.
#[derive(Default)]
pub struct Child<'a> {
    pub path: Option<&'a str>,
    /// This is the address of the GitLab on which the project was found, if that is not the query's. The project's ID
    /// means nothing on the query's GitLab, so the project is sought there by its path.
    pub other_gitlab: Option<String>,
    /// Argo CD or Flux named the project by these paths, which can be old ones. `None` means that they are not known.
    pub repositories: Option<Vec<&'a str>>,
}
