//! Finds the projects that a Set selects, either by listing them in GitLab or by looking up the repositories that the
//! input's Argo CD or Flux objects deploy from.

use std::collections::BTreeMap;

use futures::StreamExt;

use crate::api::{ProjectScope, ProjectSelector, ProjectSource, ProjectWebhookSetSpec};
use crate::cli::retry::with_retries;
use crate::engine::argocd_flux_objects::{DeployedRepositories, RepositoryRef};
use crate::engine::sets::ProjectMatcher;
use crate::engine::{Reason, ResolvedScope, SyncError};
use crate::gitlab::{AncestorCache, Client, Project};
use crate::manifest::{ManifestError, Manifests, Resource};

/// A `ProjectSearch` is a Set's project selector that has been validated and can be run against GitLab.
pub struct ProjectSearch<'a> {
    selector: &'a ProjectSelector,
    matcher: ProjectMatcher<'a>,
    source: Source<'a>,
}

/// `Source` says where a Set's candidate projects come from, before the selector's filters are applied.
enum Source<'a> {
    /// The Set's candidates are the projects that GitLab lists for a group, a user or the whole instance.
    Listed(ProjectScope<'a>),
    /// The Set has `deployedBy`, so its candidates are the repositories that Argo CD or Flux objects deploy from.
    Repositories(DeployedRepositories),
}

pub struct SearchResult {
    pub matching: Vec<Project>,
    /// GitLab returned these projects, and the Set's selector does not match them. A project that GitLab did not return
    /// is not here, and may still match: GitLab's list of projects can skip one when its pages shift while they are
    /// read.
    pub not_matching: Vec<Project>,
    /// Argo CD or Flux deploys from these repositories, but they could not be resolved to a GitLab project. Each is
    /// given as its path, with the error.
    pub unresolved: Vec<(String, SyncError)>,
}

/// Fails if a Set's `deployedBy` selects the projects that some kind of Argo CD or Flux object deploys from, and the
/// manifests have no object of that kind in the Set's namespace. Without those objects the Set would seem to match no
/// project. A suspended Set is not checked.
pub fn require_followed_objects(
    set: &Resource<ProjectWebhookSetSpec>,
    manifests: &Manifests,
) -> Result<(), ManifestError> {
    let Some(deployed_by) = set.spec.projects.deployed_by() else { return Ok(()) };
    let kind = deployed_by.kind;
    let namespace = &set.namespace;
    if set.spec.suspend || !manifests.gitops(kind, namespace).is_empty() {
        return Ok(());
    }
    Err(set.location.error(format!(
        "the input has no {kind} in the namespace {namespace}; add them with -f, from their files or from \
         `kubectl get {} -n {namespace} -o yaml`",
        kind.resource().plural
    )))
}

impl<'a> ProjectSearch<'a> {
    pub fn new(set: &'a Resource<ProjectWebhookSetSpec>, manifests: &Manifests) -> Result<Self, SyncError> {
        let selector = &set.spec.projects;
        let source = match selector.source().map_err(|why| Reason::InvalidSpec.because(why))? {
            ProjectSource::Listed(project_scope) => Source::Listed(project_scope),
            ProjectSource::DeployedBy(deployed_by) => {
                let objects = manifests.gitops(deployed_by.kind, &set.namespace);
                let by_name = objects.iter().map(|(name, summary)| (name, summary));
                Source::Repositories(DeployedRepositories::select(deployed_by, by_name)?)
            }
        };
        Ok(Self { selector, matcher: ProjectMatcher::new(selector)?, source })
    }

    /// Reads a Set's candidate projects from GitLab, and splits them by whether its selector matches. With `prunes`,
    /// subgroups are listed even if the selector leaves them out, because their projects may have hooks to remove.
    pub async fn run(&self, client: &Client, concurrency: usize, prunes: bool) -> Result<SearchResult, SyncError> {
        match &self.source {
            Source::Listed(project_scope) => self.list(client, *project_scope, prunes).await,
            Source::Repositories(repositories) => Ok(self.resolve(client, repositories, concurrency).await),
        }
    }

    async fn list(
        &self,
        client: &Client,
        project_scope: ProjectScope<'_>,
        prunes: bool,
    ) -> Result<SearchResult, SyncError> {
        let mut scope = with_retries(async || ResolvedScope::find(client, project_scope).await).await?;
        let with_subgroups = self.selector.include_subgroups || prunes;
        let mut listed = with_retries(async || scope.list(client, with_subgroups).await).await?;
        // A project stops matching if a group above it is marked for deletion, which takes more requests to find out.
        let ancestors = scope.ancestors();
        for project in listed.iter_mut().filter(|project| self.matcher.matches(&scope, project)) {
            with_retries(async || ancestors.inherit_deletion_mark(client, project).await).await?;
        }
        let (matching, not_matching) = listed.into_iter().partition(|project| self.matcher.matches(&scope, project));
        Ok(SearchResult { matching, not_matching, unresolved: Vec::new() })
    }

    /// Reads a project that was missing when a Set's projects were listed, and returns true if the selector matches it
    /// after all. Only the pages of a group's list can shift and skip a project, so for a Set that does not take its
    /// projects from a group this returns false at once.
    pub async fn has_missed(&self, client: &Client, project_id: u64) -> Result<bool, SyncError> {
        let Source::Listed(project_scope @ ProjectScope::Group(_)) = self.source else { return Ok(false) };
        let scope = ResolvedScope::find(client, project_scope).await?;
        let project = scope.ancestors().find_project(client, &project_id.to_string()).await?;
        Ok(project.is_some_and(|project| self.matcher.matches(&scope, &project)))
    }

    /// Returns a warning for each likely mistake in a Set's selector: it matches no project, or one of its globs
    /// matches none.
    pub fn selector_warnings(&self, found: &SearchResult) -> Vec<String> {
        let mut warnings = Vec::new();
        if found.matching.is_empty() && found.unresolved.is_empty() {
            warnings.push("no project matches".to_owned());
        }
        let seen = Vec::from_iter(found.matching.iter().chain(&found.not_matching));
        let example = seen.first().map_or("acme/shop", |project| &project.path);
        for glob in self.matcher.unmatched_globs(&seen) {
            warnings
                .push(format!("{glob} matches no project; a glob is matched against the full path, such as {example}"));
        }
        warnings
    }

    /// Looks up the project of each repository that Argo CD or Flux deploys from and that is on the client's GitLab,
    /// `concurrency` at a time.
    async fn resolve(&self, client: &Client, repositories: &DeployedRepositories, concurrency: usize) -> SearchResult {
        let ancestors = &AncestorCache::default();
        let mut lookups = futures::stream::iter(repositories.hosted_on(client.address()).into_values())
            .map(async |repository| (repository, look_up(client, ancestors, repository).await))
            .buffered(concurrency);
        let mut projects = BTreeMap::new();
        let mut unresolved = Vec::new();
        while let Some((repository, result)) = lookups.next().await {
            match result {
                Ok(project) => {
                    projects.insert(project.id, project);
                }
                Err(error) if self.matcher.passes_path(repository.path) => {
                    unresolved.push((repository.shown_path(), error));
                }
                // A failed lookup does not matter if the Set's globs leave out the repository's path anyway.
                Err(_) => {}
            }
        }
        let (matching, not_matching) = projects.into_values().partition(|project| self.matcher.passes_filters(project));
        SearchResult { matching, not_matching, unresolved }
    }
}

/// Returns the project of a repository. An error names the Argo CD or Flux object that refers to the repository.
async fn look_up(
    client: &Client,
    ancestors: &AncestorCache,
    repository: RepositoryRef<'_>,
) -> Result<Project, SyncError> {
    if !repository.could_be_a_project() {
        return Err(repository.not_found_error());
    }
    match with_retries(async || ancestors.find_project(client, repository.path).await).await {
        Ok(Some(project)) => Ok(project),
        Ok(None) => Err(repository.not_found_error()),
        Err(error) => Err(repository.add_context(error)),
    }
}
