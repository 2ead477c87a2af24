//! Finding the projects of a Set.

use std::collections::BTreeMap;

use futures::StreamExt;

use crate::api::{ProjectScope, ProjectSelector, ProjectSource, ProjectWebhookSetSpec};
use crate::cli::retry::with_retries;
use crate::engine::gitops::{DeployedRepositories, RepositoryRef};
use crate::engine::sets::Matcher;
use crate::engine::{Reason, ResolvedScope, SyncError};
use crate::gitlab::{AncestorCache, Client, Project};
use crate::manifest::{ManifestError, Manifests, Resource};

/// A Set's selector, checked.
pub struct ProjectSearch<'a> {
    selector: &'a ProjectSelector,
    matcher: Matcher<'a>,
    source: Source<'a>,
}

enum Source<'a> {
    Listed(ProjectScope<'a>),
    Repositories(DeployedRepositories),
}

#[derive(Default)]
pub struct SearchResult {
    pub matching: Vec<Project>,
    /// Those that were seen and do not match. One that is merely missing may still be there, since pages shift.
    pub others: Vec<Project>,
    /// The repositories that lead to no project, by path.
    pub unresolved: Vec<(String, SyncError)>,
}

/// With none of the objects that a Set follows, it would seem to match nothing.
pub fn require_followed_objects(
    set: &Resource<ProjectWebhookSetSpec>,
    manifests: &Manifests,
) -> Result<(), ManifestError> {
    let (followed, namespace) = (set.spec.projects.deployed_by().filter(|_| !set.spec.suspend), &set.namespace);
    match followed.map(|deployed_by| deployed_by.kind).filter(|kind| manifests.gitops(*kind, namespace).is_empty()) {
        None => Ok(()),
        Some(kind) => Err(set.location.error(format!(
            "the input has no {kind} in the namespace {namespace}; add them with -f, from their files or from \
             `kubectl get {} -n {namespace} -o yaml`",
            kind.resource().plural
        ))),
    }
}

impl<'a> ProjectSearch<'a> {
    pub fn new(set: &'a Resource<ProjectWebhookSetSpec>, manifests: &Manifests) -> Result<Self, SyncError> {
        let (selector, namespace) = (&set.spec.projects, &set.namespace);
        let source = match selector.source().map_err(|why| Reason::InvalidSpec.because(why))? {
            ProjectSource::Listed(project_scope) => Source::Listed(project_scope),
            ProjectSource::DeployedBy(deployed_by) => {
                let objects = manifests.gitops(deployed_by.kind, namespace);
                Source::Repositories(DeployedRepositories::select(
                    deployed_by,
                    objects.iter().map(|(name, one)| (name, one)),
                )?)
            }
        };
        Ok(Self { selector, matcher: Matcher::new(selector)?, source })
    }

    /// To prune, it must also see the subgroups that do not match.
    pub async fn run(&self, client: &Client, concurrency: usize, prunes: bool) -> Result<SearchResult, SyncError> {
        let mut root = match &self.source {
            Source::Listed(project_scope) => {
                with_retries(async || ResolvedScope::find(client, *project_scope).await).await?
            }
            Source::Repositories(deployments) => return Ok(self.resolve(client, deployments, concurrency).await),
        };
        let mut listed =
            with_retries(async || root.list(client, self.selector.include_subgroups || prunes).await).await?;
        let ancestors = root.ancestors();
        for project in listed.iter_mut().filter(|project| self.matcher.matches(&root, project)) {
            with_retries(async || ancestors.complete(client, project).await).await?;
        }
        let (matching, others) = listed.into_iter().partition(|project| self.matcher.matches(&root, project));
        Ok(SearchResult { matching, others, ..SearchResult::default() })
    }

    /// Whether a project that the listing lacked does match. Only a group's pages can shift.
    pub async fn has_missed(&self, client: &Client, project_id: u64) -> Result<bool, SyncError> {
        let Source::Listed(project_scope @ ProjectScope::Group(_)) = self.source else { return Ok(false) };
        let root = ResolvedScope::find(client, project_scope).await?;
        let project = root.ancestors().find_project(client, &project_id.to_string()).await?;
        Ok(project.is_some_and(|project| self.matcher.matches(&root, &project)))
    }

    /// What is likely to be a mistake in the selector.
    pub fn selector_warnings(&self, found: &SearchResult) -> Vec<String> {
        let seen = Vec::from_iter(found.matching.iter().chain(&found.others));
        let example = seen.first().map_or("acme/shop", |project| &project.path);
        let idle = self.matcher.idle_globs(&seen).into_iter();
        let idle =
            idle.map(|glob| format!("{glob} matches no project; a glob is over the full path, such as {example}"));
        let nothing =
            (found.matching.is_empty() && found.unresolved.is_empty()).then(|| "no project matches".to_owned());
        nothing.into_iter().chain(idle).collect()
    }

    async fn resolve(&self, client: &Client, deployments: &DeployedRepositories, concurrency: usize) -> SearchResult {
        let ancestors = &AncestorCache::default();
        let mentions = futures::stream::iter(deployments.on(client.address()).into_values());
        let mut answers =
            mentions.map(async |mention| (mention, look_up(client, ancestors, mention).await)).buffered(concurrency);
        let (mut projects, mut unresolved) = (BTreeMap::new(), Vec::new());
        while let Some((mention, answer)) = answers.next().await {
            match answer {
                Ok(project) => _ = projects.insert(project.id, project),
                Err(error) if self.matcher.passes_path(mention.path) => unresolved.push((mention.shown_path(), error)),
                Err(_) => {}
            }
        }
        let (matching, others) = projects.into_values().partition(|project| self.matcher.passes(project));
        SearchResult { matching, others, unresolved }
    }
}

async fn look_up(client: &Client, ancestors: &AncestorCache, mention: RepositoryRef<'_>) -> Result<Project, SyncError> {
    if !mention.could_be_a_project() {
        return Err(mention.not_found());
    }
    let found = with_retries(async || ancestors.find_project(client, mention.path).await).await;
    found.map_err(|error| mention.blame(error))?.ok_or_else(|| mention.not_found())
}
