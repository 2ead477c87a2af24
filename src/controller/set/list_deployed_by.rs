//! Listing the projects that a namespace deploys from. Trouble with one repository holds up no other.

use std::collections::BTreeSet;

use futures::StreamExt;

use super::child_planner::Children;
use super::deployed_by_membership::RepositoryResolver;
use super::matched_projects::{Listing, Membership};
use super::project_lookup_cache::{LookupCache, LookupResult, transient_error_in};
use super::project_query::ProjectQuery;
use crate::api::ProjectSelector;
use crate::controller::access::OutageDetector;
use crate::controller::environment::Clock;
use crate::engine::SyncError;
use crate::engine::gitops::DeployedRepositories;
use crate::engine::sets::Matcher;
use crate::gitlab::{AncestorCache, Client};

const CONCURRENT_LOOKUPS: usize = 8;

pub struct DeployedLister<'a> {
    pub query: &'a ProjectQuery,
    pub deployed: &'a DeployedRepositories,
    pub client: Client,
    pub ancestors: AncestorCache,
    pub outages: &'a OutageDetector<'a>,
    pub clock: Clock,
}

impl DeployedLister<'_> {
    /// Fails only if the connection does. `lookups` gains each answer as it comes, so none is lost if this is cut short.
    pub async fn list(
        &self,
        selector: &ProjectSelector,
        children: Children,
        lookups: &mut LookupCache,
    ) -> Result<Listing, SyncError> {
        let (ProjectQuery { permit, place, .. }, deployed, gitlab) = (self.query, self.deployed, self.client.address());
        let resolver = RepositoryResolver {
            gitlab,
            deployed,
            repository_refs: deployed.on(gitlab),
            matcher: Matcher::new(selector)?,
            permit,
        };
        let mut transient_error = self.look_up_due_repositories(&resolver, lookups).await?;

        let mut resolved = resolver.resolve(lookups);
        let (mut children_to_delete, mut children_to_keep) = (BTreeSet::new(), BTreeSet::new());
        for (id, child) in children {
            let membership = match resolver.membership_of(&resolved, id, &child) {
                Some(membership) => membership,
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
                Membership::Gone => _ = children_to_delete.insert(child.uid().to_owned()),
                Membership::Undetermined => {
                    // On another GitLab its ID can be a project's that is wanted here, which must not take it over.
                    resolved.matching.remove(&id);
                    children_to_keep.insert(child.uid().to_owned());
                }
            }
        }
        let listing = Listing::new(place.clone(), resolved.matching.into_values(), children_to_delete);
        Ok(Listing { children_to_keep, unresolved: resolved.unresolved, transient_error, ..listing })
    }

    /// Makes the look-ups that are due, and gives a mishap among them.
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
        let (mut results, mut transient_error) = (calls.buffer_unordered(CONCURRENT_LOOKUPS), None);
        while let Some((path, result)) = results.next().await {
            let result = result?;
            transient_error = transient_error.or_else(|| transient_error_in(&result).cloned());
            lookups.record(path, result, self.clock.now().instant);
        }
        Ok(transient_error)
    }

    /// The outer failure is the connection's, and the inner one the project's.
    async fn look_up(&self, reference: &str) -> Result<LookupResult, SyncError> {
        let error = match self.ancestors.find_project(&self.client, reference).await {
            Ok(project) => return Ok(Ok(project)),
            Err(cause) => SyncError::from(cause),
        };
        match self.outages.diagnose(&self.query.session, error.clone()).await.outage {
            Some(_) => Err(error),
            None => Ok(Err(error)),
        }
    }
}
