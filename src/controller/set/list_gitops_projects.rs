//! Lists the projects of a Set that has `deployedBy`, by looking up each repository that the namespace's Argo CD
//! Applications or Flux GitRepositories name. An error with one repository does not hold up the others.

use std::collections::BTreeSet;

use futures::StreamExt;

use super::child_planner::Children;
use super::gitops_project_matching::RepositoryResolver;
use super::matched_projects::{Listing, Membership};
use super::project_lookup_cache::{LookupCache, LookupResult, transient_error_in};
use super::project_query::ProjectQuery;
use crate::api::ProjectSelector;
use crate::controller::access::OutageDetector;
use crate::controller::injected_io::Clock;
use crate::engine::SyncError;
use crate::engine::argocd_flux_objects::DeployedRepositories;
use crate::engine::sets::ProjectMatcher;
use crate::gitlab::{AncestorCache, Client};

const CONCURRENT_LOOKUPS: usize = 8;

/// A `DeployedLister` makes the GitLab calls that find the projects of a Set whose `deployedBy` selects what Argo CD or
/// Flux deploys from.
pub struct DeployedLister<'a> {
    pub query: &'a ProjectQuery,
    pub deployed: &'a DeployedRepositories,
    pub client: Client,
    pub ancestors: AncestorCache,
    pub outages: &'a OutageDetector<'a>,
    pub clock: Clock,
}

impl DeployedLister<'_> {
    /// Lists the projects that the Set matches, and decides which of its `children` are to be deleted. A failed lookup
    /// of one repository fails the whole listing only if the whole connection is down. Each result goes into `lookups`
    /// as it arrives, so none is lost if the listing is cancelled.
    pub async fn list(
        &self,
        selector: &ProjectSelector,
        children: Children,
        lookups: &mut LookupCache,
    ) -> Result<Listing, SyncError> {
        let gitlab = self.client.address();
        let resolver = RepositoryResolver {
            gitlab,
            deployed: self.deployed,
            repository_refs: self.deployed.hosted_on(gitlab),
            matcher: ProjectMatcher::new(selector)?,
            permit: &self.query.permit,
        };
        let mut transient_error = self.look_up_due_repositories(&resolver, lookups).await?;

        let mut resolved = resolver.resolve(lookups);
        let mut children_to_delete = BTreeSet::new();
        let mut children_to_keep = BTreeSet::new();
        for (id, child) in children {
            let membership = match resolver.membership_of(&resolved, id, &child) {
                Some(membership) => membership,
                // None of the repositories that Argo CD or Flux deploys from is known to be this child's project.
                // Before the Set deletes the child, the project is looked up by its ID to make sure.
                None => match self.look_up(&id.to_string()).await? {
                    Ok(Some(project)) if resolver.is_wanted(&project) => {
                        resolved.unresolved.remove(&project.path.to_lowercase());
                        resolved.matching.insert(id, project);
                        Membership::Matches
                    }
                    Err(error) if error.reason.is_outage() => {
                        transient_error = Some(error);
                        Membership::Undetermined
                    }
                    _ => Membership::Gone,
                },
            };
            match membership {
                Membership::Matches => {}
                Membership::Gone => {
                    children_to_delete.insert(child.uid().to_owned());
                }
                Membership::Undetermined => {
                    // The child is kept as it is. If the Set made it for another GitLab, an unrelated project on the
                    // current one can have the same ID. That ID is left out of the Set's projects, so that the child is
                    // not rewritten to point at the unrelated project.
                    resolved.matching.remove(&id);
                    children_to_keep.insert(child.uid().to_owned());
                }
            }
        }
        let listing = Listing::new(self.query.place.clone(), resolved.matching.into_values(), children_to_delete);
        Ok(Listing { children_to_keep, unresolved: resolved.unresolved, transient_error, ..listing })
    }

    /// Looks up in GitLab each repository whose cached result is missing or too old, and drops the results for those
    /// that Argo CD or Flux no longer deploys from. Returns the first transient error among the lookups, if there was
    /// one.
    async fn look_up_due_repositories(
        &self,
        resolver: &RepositoryResolver<'_>,
        lookups: &mut LookupCache,
    ) -> Result<Option<SyncError>, SyncError> {
        lookups.retain(|path| resolver.repository_refs.contains_key(path));
        let mut due = Vec::from_iter(resolver.repository_refs.values().copied());
        due.retain(|repository_ref| resolver.may_look_up(*repository_ref) && lookups.is_due(repository_ref.path));
        let calls = futures::stream::iter(due)
            .map(async |repository_ref| (repository_ref.path, self.look_up(repository_ref.path).await));
        let mut results = calls.buffer_unordered(CONCURRENT_LOOKUPS);
        let mut transient_error = None;
        while let Some((path, result)) = results.next().await {
            let result = result?;
            if transient_error.is_none() {
                transient_error = transient_error_in(&result).cloned();
            }
            lookups.record(path, result, self.clock.now().instant);
        }
        Ok(transient_error)
    }

    /// Looks up one project by its path or ID. The outer error means that the whole connection is down. The inner error
    /// concerns this project alone.
    async fn look_up(&self, reference: &str) -> Result<LookupResult, SyncError> {
        let error = match self.ancestors.find_project(&self.client, reference).await {
            Ok(project) => return Ok(Ok(project)),
            Err(cause) => SyncError::from(cause),
        };
        let diagnosis = self.outages.diagnose(&self.query.session, error.clone()).await;
        match diagnosis.outage {
            Some(_) => Err(error),
            None => Ok(Err(error)),
        }
    }
}
