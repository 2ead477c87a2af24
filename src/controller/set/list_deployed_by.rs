//! Listing the projects that a namespace deploys from. Trouble with one repository holds up no other.

use std::collections::BTreeSet;

use futures::StreamExt;

use super::child_planner::Children;
use super::deployed_by_membership::RepositoryResolver;
use super::matched_projects::{Listing, Membership};
use super::project_lookup_cache::{Answer, LookupCache, transient_error_in};
use super::project_query::ProjectQuery;
use crate::api::ProjectSelector;
use crate::controller::access::OutageDetector;
use crate::controller::environment::Clock;
use crate::engine::SyncError;
use crate::engine::gitops::DeployedRepositories;
use crate::engine::sets::Matcher;
use crate::gitlab::{AncestorCache, Client};

const LOOK_UPS_AT_ONCE: usize = 8;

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
        let mut transient_error = self.renew(&resolver, lookups).await?;

        let mut resolution = resolver.resolve(lookups);
        let (mut departed, mut withheld) = (BTreeSet::new(), BTreeSet::new());
        for (id, child) in children {
            let membership = match resolver.judge(&resolution, id, &child) {
                Some(membership) => membership,
                None => match self.look_up(&id.to_string()).await? {
                    Ok(Some(project)) if resolver.confirm(&project) => {
                        resolution.unresolved.remove(&project.path.to_lowercase());
                        resolution.matching.insert(id, project);
                        Membership::Matches
                    }
                    Err(error) if error.reason.is_outage() => {
                        transient_error = Some(error);
                        Membership::Withheld
                    }
                    _ => Membership::Gone,
                },
            };
            match membership {
                Membership::Matches => {}
                Membership::Gone => _ = departed.insert(child.uid().to_owned()),
                Membership::Withheld => {
                    // On another GitLab its ID can be a project's that is wanted here, which must not take it over.
                    resolution.matching.remove(&id);
                    withheld.insert(child.uid().to_owned());
                }
            }
        }
        let listing = Listing::new(place.clone(), resolution.matching.into_values(), departed);
        Ok(Listing { withheld, unresolved: resolution.unresolved, transient_error, ..listing })
    }

    /// Makes the look-ups that are due, and gives a mishap among them.
    async fn renew(
        &self,
        resolver: &RepositoryResolver<'_>,
        lookups: &mut LookupCache,
    ) -> Result<Option<SyncError>, SyncError> {
        lookups.keep_only(|path| resolver.repository_refs.contains_key(path));
        let mut due = Vec::from_iter(resolver.repository_refs.values().copied());
        due.retain(|repository_ref| resolver.may_look_up(*repository_ref) && lookups.is_due(repository_ref.path));
        let calls = futures::stream::iter(due)
            .map(async |repository_ref| (repository_ref.path, self.look_up(repository_ref.path).await));
        let (mut answers, mut transient_error) = (calls.buffer_unordered(LOOK_UPS_AT_ONCE), None);
        while let Some((path, answer)) = answers.next().await {
            let answer = answer?;
            transient_error = transient_error.or_else(|| transient_error_in(&answer).cloned());
            lookups.note(path, answer, self.clock.now().instant);
        }
        Ok(transient_error)
    }

    /// The outer failure is the connection's, and the inner one the project's.
    async fn look_up(&self, reference: &str) -> Result<Answer, SyncError> {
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
