//! Runs the search for a Set's projects for the command line, which waits whenever that search pauses.

use tokio::time::{Instant, sleep};

use crate::api::{ProjectSelector, ProjectSource, ProjectWebhookSetSpec};
use crate::cli::retry::{announce_wait, with_retries};
use crate::discovery::{AnyPath, Children, Outcome, PageSharing, ProjectMatcher, Query, Search, SharedPages, Source};
use crate::engine::argocd_flux_objects::DeployedRepositories;
use crate::engine::{Reason, SyncError};
use crate::gitlab::Client;
use crate::manifest::{ManifestError, Manifests, Resource};

/// A `ProjectSearch` is a Set's project selector that has been validated and can be run against GitLab.
pub struct ProjectSearch<'a> {
    selector: &'a ProjectSelector,
    /// Only a Set with `deployedBy` has these repositories, which come from the input's Argo CD or Flux objects.
    deployed: Option<DeployedRepositories>,
}

/// A `SearchContext` holds what the searches of all Sets in the input have in common.
pub struct SearchContext {
    client: Client,
    concurrency: usize,
    /// This is true if the command looks for hooks on the projects that a Set does not match.
    removes: bool,
    pages: SharedPages,
    began: Instant,
}

impl SearchContext {
    pub fn new(client: &Client, concurrency: usize, removes: bool) -> Self {
        let pages = SharedPages::default();
        Self { client: client.clone(), concurrency, removes, pages, began: Instant::now() }
    }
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
        let deployed = match selector.source().map_err(|why| Reason::InvalidSpec.because(why))? {
            ProjectSource::Listed(_) => None,
            ProjectSource::DeployedBy(deployed_by) => {
                let objects = manifests.gitops(deployed_by.kind, &set.namespace);
                let by_name = objects.iter().map(|(name, summary)| (name, summary));
                Some(DeployedRepositories::select(deployed_by, by_name)?)
            }
        };
        ProjectMatcher::new(selector)?;
        Ok(Self { selector, deployed })
    }

    /// Advances `search` to its end, and returns what it has found out about the Set's projects and about `children`.
    pub async fn run(
        &self,
        context: &SearchContext,
        search: &mut Search,
        children: &Children<'_>,
    ) -> Result<Outcome, SyncError> {
        let query = Query {
            source: Source::of(self.selector, self.deployed.as_ref())?,
            matcher: ProjectMatcher::new(self.selector)?,
            permission: &AnyPath,
            client: context.client.clone(),
            concurrency: context.concurrency,
            earlier_namespace_id: None,
            wants_not_matching: true,
            lists_excluded_subgroups: context.removes,
            memory: None,
            sharing: Some(PageSharing { pages: &context.pages, credentials: 0, due_since: context.began }),
        };
        while let Some(pause) = with_retries(async || search.advance(&query, children).await).await? {
            if pause.cause.is_some_and(|cause| cause.reason == Reason::RateLimited) {
                announce_wait(pause.wait, "GitLab's rate limit");
            }
            sleep(pause.wait).await;
        }
        Ok(search.outcome(&query, children).unwrap_or_default())
    }

    /// Returns a warning for each likely mistake in a Set's selector: it matches no project, or one of its globs
    /// matches none.
    pub fn selector_warnings(&self, found: &Outcome) -> Vec<String> {
        let mut warnings = Vec::new();
        if found.matching.is_empty() && found.unresolved.is_empty() {
            warnings.push("no project matches".to_owned());
        }
        let Ok(matcher) = ProjectMatcher::new(self.selector) else { return warnings };
        let seen = Vec::from_iter(found.matching.values().chain(&found.not_matching));
        let example = seen.first().map_or("acme/shop", |project| &project.path);
        for glob in matcher.unmatched_globs(&seen) {
            warnings
                .push(format!("{glob} matches no project; a glob is matched against the full path, such as {example}"));
        }
        warnings
    }
}
