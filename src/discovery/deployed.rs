//! Searches the repositories that Argo CD or Flux deploys from for a Set's projects.
//!
//! Each repository's path is looked up, and the answer is kept from one search to the next, so that a new repository
//! costs one request. Before a child goes, its project is also looked up by its ID, since those answers may be old.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::group_marks::GroupMarks;
use super::lookups::{Answer, Lookups};
use super::membership::{self, Membership, Naming, Rules, Sighting};
use super::outcome::{Outcome, waiting_error};
use super::pause::Stop;
use super::query::{Child, Children, Query};
use crate::engine::argocd_flux_objects::{DeployedRepositories, RepositoryRef};
use crate::gitlab::Project;

#[derive(Default)]
pub struct DeployedSearch {
    /// The key is a repository's path. The value is `None` if GitLab shows the token no project there.
    by_path: Lookups<Option<Project>>,
    by_id: Lookups<Option<Project>>,
    groups: GroupMarks,
}

/// `Repositories` sorts the repositories on the query's GitLab by where they lead.
struct Repositories<'a> {
    deployed: &'a DeployedRepositories,
    /// The key is the repository's path, in lower case as all paths here are.
    all: BTreeMap<&'a str, RepositoryRef<'a>>,
    /// These paths lead to the project whose ID is the key.
    paths_of: BTreeMap<u64, Vec<&'a str>>,
    /// This maps the current path of each matching project, and each path that leads to it, to its ID.
    matching_ids: BTreeMap<String, u64>,
    /// It is open whether these projects match, or the Set may not use them.
    undecided: BTreeMap<u64, Membership>,
    /// These paths lead to no project that the Set may use, or have not been looked up yet.
    unresolved: BTreeSet<&'a str>,
}

impl DeployedSearch {
    pub fn restart(&mut self, max_age: Duration) {
        self.by_path.expire(max_age);
        self.groups.expire(max_age);
        self.by_id = Lookups::default();
    }

    pub fn has_looked_up(&self, path: &str) -> bool {
        self.by_path.was_asked(path)
    }

    pub async fn advance(
        &mut self,
        query: &Query<'_>,
        deployed: &DeployedRepositories,
        children: &Children<'_>,
    ) -> Result<(), Stop> {
        let look_up = async |reference: &str| query.find_project(reference).await;
        let repositories = deployed.hosted_on(query.client.address()).into_values();
        let allowed = repositories.filter(|one| one.could_be_a_project() && query.permission.allows(one.path));
        let paths = BTreeSet::from_iter(allowed.map(|repository| repository.path.to_owned()));
        self.by_path.retain(|path| paths.contains(path));

        // The groups are looked up even if the repositories are not finished, so that those found so far get hooks.
        let fetched = self.by_path.fetch(paths, query.concurrency, look_up).await;
        let groups_fetched = self.groups.fetch(query, self.by_path.found().flatten()).await;
        fetched.and(groups_fetched)?;

        let (repositories, outcome) = self.sort(query, deployed, children);
        let unsettled =
            children.iter().filter(|(id, child)| repositories.settle(query, &outcome, **id, child).is_none());
        let ids = unsettled.map(|(id, _)| id.to_string()).collect();
        self.by_id.fetch(ids, query.concurrency, look_up).await?;
        self.groups.fetch(query, self.by_id.found().flatten()).await?;

        self.groups.retain_for(query, self.by_path.found().chain(self.by_id.found()).flatten());
        Ok(())
    }

    pub fn outcome(&self, query: &Query, deployed: &DeployedRepositories, children: &Children) -> Outcome {
        let (repositories, mut outcome) = self.sort(query, deployed, children);
        let settled = children.iter().map(|(id, child)| repositories.settle(query, &outcome, *id, child));
        for ((id, child), settled) in children.iter().zip(Vec::from_iter(settled)) {
            let membership = match (repositories.id_after_move(child), settled) {
                (Some(found), _) => outcome.found_as(*id, found),
                (None, Some(membership)) => membership,
                (None, None) => self.judge_by_id(query, &repositories, *id, child, &mut outcome),
            };
            outcome.children.insert(*id, membership);
        }
        let names = outcome.matching.values().map(|project| (project.id, repositories.names_of(project, children)));
        outcome.repositories = names.collect();
        let lookups = [self.by_path.transient_error(), self.by_id.transient_error(), self.groups.transient_error()];
        outcome.transient_error = lookups.into_iter().flatten().next().cloned();
        outcome
    }

    /// Sorts the repositories, and returns them with an outcome that says nothing of the children yet.
    fn sort<'a>(
        &self,
        query: &Query,
        deployed: &'a DeployedRepositories,
        children: &Children,
    ) -> (Repositories<'a>, Outcome) {
        let all = deployed.hosted_on(query.client.address());
        let paths_with_child = BTreeSet::from_iter(children.values().flat_map(known_paths));
        let mut paths_of = BTreeMap::<_, Vec<_>>::new();
        let mut matching_ids = BTreeMap::new();
        let mut undecided = BTreeMap::new();
        let mut unresolved = BTreeSet::new();
        let mut outcome = Outcome::default();
        for (&path, &repository) in &all {
            // A path that only waits its turn is worth reporting if it waits for a hook.
            let waiting = (!paths_with_child.contains(path)).then(waiting_error);
            let error = match self.by_path.get(path) {
                _ if !repository.could_be_a_project() => Some(repository.not_found_error()),
                _ if !query.permission.allows(path) => Some(repository.add_context(query.permission.refusal())),
                Answer::Found(Some(project)) if !query.permission.allows(&project.path) => {
                    undecided.insert(project.id, Membership::Kept);
                    Some(repository.add_context(query.permission.refusal()))
                }
                Answer::Found(Some(project)) => {
                    paths_of.entry(project.id).or_default().push(path);
                    match self.groups.sighting(query, project) {
                        Sighting::Seen(_) if query.matcher.passes_filters(project) => {
                            matching_ids.extend([path, &project.path].map(|path| (path.to_lowercase(), project.id)));
                            outcome.matching.insert(project.id, project.clone());
                            continue;
                        }
                        Sighting::Seen(_) | Sighting::InMarkedGroup | Sighting::Hidden => {
                            if query.wants_not_matching {
                                outcome.not_matching.push(project.clone());
                            }
                            continue;
                        }
                        Sighting::Failed(error) => {
                            undecided.insert(project.id, Membership::Kept);
                            Some(repository.add_context(error.clone()))
                        }
                        Sighting::Pending => {
                            undecided.insert(project.id, Membership::Pending);
                            waiting
                        }
                    }
                }
                Answer::Found(None) => Some(repository.not_found_error()),
                Answer::Failed(error) => Some(repository.add_context(error.clone())),
                Answer::Pending => match self.by_path.latest_error(path) {
                    Some(error) => Some(repository.add_context(error.clone())),
                    None => waiting,
                },
            };
            unresolved.insert(path);
            if let Some(error) = error
                && query.matcher.passes_path(path)
            {
                outcome.add_unresolved(&repository.shown_path(), error);
            }
        }
        (Repositories { deployed, all, paths_of, matching_ids, undecided, unresolved }, outcome)
    }

    /// Returns what is to become of a child whose project was looked up by its ID. If the project matches after all, it
    /// is added to `outcome`.
    fn judge_by_id(
        &self,
        query: &Query,
        repositories: &Repositories,
        id: u64,
        child: &Child,
        outcome: &mut Outcome,
    ) -> Membership {
        let mut naming = repositories.naming(outcome, id, child);
        let sighting = match self.by_id.get(&id.to_string()) {
            Answer::Found(Some(project)) => {
                if repositories.all.contains_key(&*project.path.to_lowercase()) {
                    naming = Naming::Resolved;
                }
                self.groups.sighting(query, project)
            }
            Answer::Found(None) => Sighting::Hidden,
            Answer::Failed(error) => Sighting::Failed(error),
            Answer::Pending => Sighting::Pending,
        };
        let rules = Rules { matcher: &query.matcher, permission: query.permission };
        let membership = membership::of_deployed(sighting, naming, rules);
        if let (Membership::Matches, Sighting::Seen(project)) = (&membership, sighting) {
            outcome.unresolved.remove(&project.path.to_lowercase());
            outcome.matching.insert(id, project.clone());
        }
        membership
    }
}

impl Repositories<'_> {
    /// Returns what is to become of a child, or `None` if its project must first be looked up by its ID. This does
    /// not apply to a child for which [`Self::id_after_move`] finds a project.
    fn settle(&self, query: &Query, outcome: &Outcome, id: u64, child: &Child) -> Option<Membership> {
        if let Some(other_gitlab) = &child.other_gitlab {
            let is_other_in_use =
                other_gitlab.parse().is_ok_and(|other| self.deployed.any_left_on(&other, query.client.address()));
            let may_be_named = is_other_in_use || self.may_still_name(query, outcome, child);
            return Some(if may_be_named { Membership::Kept } else { Membership::Left });
        }
        if outcome.matching.contains_key(&id) {
            Some(Membership::Matches)
        } else if let Some(membership) = self.undecided.get(&id) {
            Some(membership.clone())
        } else {
            self.may_still_name(query, outcome, child).then_some(Membership::Kept)
        }
    }

    /// Returns the ID of the matching project that a child from another GitLab stands for. The child's own ID means
    /// nothing here, so the project is sought by its paths.
    fn id_after_move(&self, child: &Child) -> Option<u64> {
        child.other_gitlab.as_ref()?;
        known_paths(child).find_map(|path| self.matching_ids.get(&path).copied())
    }

    /// Tells whether a repository that cannot be resolved may be the project of `child`. Any can, if the child does not
    /// say by which paths its project was named. A child whose path the Set excludes is not kept for that.
    fn may_still_name(&self, query: &Query, outcome: &Outcome, child: &Child) -> bool {
        let is_excluded = child.path.is_some_and(|path| !query.matcher.passes_path(path));
        let could_be_any = child.repositories.is_none() && !outcome.unresolved.is_empty();
        let is_named = known_paths(child).any(|path| self.unresolved.contains(&*path));
        !is_excluded && (could_be_any || is_named)
    }

    fn naming(&self, outcome: &Outcome, id: u64, child: &Child) -> Naming {
        if self.paths_of.contains_key(&id) {
            Naming::Resolved
        } else if known_paths(child).any(|path| self.unresolved.contains(&*path)) {
            Naming::Unresolved
        } else if !outcome.unresolved.is_empty() || known_paths(child).any(|path| self.all.contains_key(&*path)) {
            Naming::Uncertain
        } else {
            Naming::Unnamed
        }
    }

    /// Returns the repositories' paths that name a matching project. One that its child has recorded still counts while
    /// it cannot be resolved.
    fn names_of(&self, project: &Project, children: &Children) -> Vec<String> {
        let resolved = self.paths_of.get(&project.id).into_iter().flatten();
        let recorded = children.get(&project.id).into_iter().flat_map(|child| child.repositories.iter().flatten());
        let unresolved = recorded.filter(|path| self.unresolved.contains(**path));
        let names =
            BTreeSet::from_iter(resolved.map(|path| path.to_string()).chain(unresolved.map(|path| path.to_string())));
        names.into_iter().collect()
    }
}

/// Returns each path, in lower case, that a child has recorded for its project.
fn known_paths(child: &Child) -> impl Iterator<Item = String> {
    child.path.iter().chain(child.repositories.iter().flatten()).map(|path| path.to_lowercase())
}
