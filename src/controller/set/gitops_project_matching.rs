//! Decides which projects belong to a Set that has `deployedBy`, from the cached lookups of the repositories that Argo
//! CD or Flux deploys from. It does no I/O.
//!
//! A Set's child is deleted only when no repository can be naming its project. A child whose repository cannot be
//! resolved to a project is kept.

use std::collections::{BTreeMap, BTreeSet};

use super::matched_projects::Membership;
use super::project_lookup_cache::{LookupCache, transient_error_in};
use crate::api::PROJECT_PATH;
use crate::controller::cache::Webhook;
use crate::controller::connection_grants::Permit;
use crate::engine::SyncError;
use crate::engine::argocd_flux_objects::{DeployedRepositories, RepositoryRef};
use crate::engine::sets::ProjectMatcher;
use crate::gitlab::{Address, Project};

/// A `RepositoryResolver` maps the repositories that Argo CD or Flux deploys from in one namespace to the projects of
/// one GitLab.
pub struct RepositoryResolver<'a> {
    pub gitlab: &'a Address,
    pub deployed: &'a DeployedRepositories,
    /// These are the repositories on the Set's GitLab that Argo CD or Flux deploys from, by their path in lower case.
    pub repository_refs: BTreeMap<&'a str, RepositoryRef<'a>>,
    pub matcher: ProjectMatcher<'a>,
    pub permit: &'a Permit,
}

/// `ResolvedRepositories` says which projects a Set's Argo CD or Flux repositories lead to, and which repositories lead
/// to none.
#[derive(Default)]
pub struct ResolvedRepositories {
    /// These projects pass the Set's filters and have paths that its connection allows it to use. The key is the
    /// project's ID.
    pub matching: BTreeMap<u64, Project>,
    /// These Argo CD or Flux repositories lead to no project that the Set may use. The key is the repository's path,
    /// and the value is the error to show in the Set's status.
    pub unresolved: BTreeMap<String, SyncError>,
    /// These are the IDs of projects that Argo CD or Flux names by an old path, and that have moved to a path which the
    /// connection does not allow the Set to use.
    moved_out: BTreeSet<u64>,
    /// This is true if the lookup of some repository's path in GitLab failed with a transient error. That path could be
    /// an old path of any project, so the Set must keep a child even if no repository is known to lead to its project.
    is_inconclusive: bool,
}

impl RepositoryResolver<'_> {
    /// Returns true if GitLab may be asked about this repository. A path that the connection does not allow the Set to
    /// use is never looked up, so that a tenant cannot learn whether a project exists there.
    pub fn may_look_up(&self, repository_ref: RepositoryRef) -> bool {
        repository_ref.could_be_a_project() && self.permit.allows(repository_ref.path)
    }

    /// Sorts the Argo CD or Flux repositories, by their cached lookups in GitLab, into those that lead to a matching
    /// project and those that lead to no usable one. A repository that the Set's filters exclude is in neither group.
    pub fn resolve(&self, lookups: &LookupCache) -> ResolvedRepositories {
        let mut resolved = ResolvedRepositories::default();
        for (&path, &repository_ref) in &self.repository_refs {
            let result = lookups.get(path);
            resolved.is_inconclusive |= result.and_then(transient_error_in).is_some();
            let error = match result {
                Some(Ok(Some(project))) if self.permit.allows(&project.path) => {
                    if self.matcher.passes_filters(project) {
                        resolved.matching.insert(project.id, project.clone());
                    }
                    continue;
                }
                Some(Ok(Some(project))) => {
                    resolved.moved_out.insert(project.id);
                    repository_ref.add_context(self.permit.not_permitted_error())
                }
                Some(Err(error)) => repository_ref.add_context(error.clone()),
                // A repository whose path could be a project's is looked up in GitLab unless the connection forbids the
                // Set to use that path. So a missing lookup means that the path is forbidden.
                None if repository_ref.could_be_a_project() => {
                    repository_ref.add_context(self.permit.not_permitted_error())
                }
                Some(Ok(None)) | None => repository_ref.not_found_error(),
            };
            if self.matcher.passes_path(path) {
                resolved.unresolved.insert(repository_ref.shown_path(), error);
            }
        }
        resolved
    }

    /// Returns whether the project of an existing child still belongs to the Set. `None` means that the caller must
    /// look the project up by its ID, and pass it to [`Self::is_wanted`], before it deletes the child.
    pub fn membership_of(&self, resolved: &ResolvedRepositories, id: u64, child: &Webhook) -> Option<Membership> {
        let path = child.annotation(PROJECT_PATH).unwrap_or_default().to_lowercase();
        let may_still_be_named = resolved.is_inconclusive || resolved.unresolved.contains_key(&path);
        let other_gitlab = child.source_gitlab_url().filter(|listed_on| listed_on != self.gitlab.as_str());
        let Some(other_gitlab) = other_gitlab else {
            return if resolved.matching.contains_key(&id) {
                Some(Membership::Matches)
            } else if may_still_be_named || resolved.moved_out.contains(&id) {
                Some(Membership::Undetermined)
            } else {
                None
            };
        };
        // The Set made this child while its connection pointed to another GitLab, and the child's project ID is valid
        // only there. So the child's project is sought by its path among the projects that the Set matches now.
        let is_other_gitlab_in_use =
            other_gitlab.parse().is_ok_and(|other| self.deployed.any_left_on(&other, self.gitlab));
        let with_same_path = resolved.matching.values().find(|project| project.path.eq_ignore_ascii_case(&path));
        Some(match with_same_path {
            Some(project) if project.id == id => Membership::Matches,
            None if may_still_be_named || is_other_gitlab_in_use => Membership::Undetermined,
            _ => Membership::Gone,
        })
    }

    /// Returns true if a project that has just been looked up by its ID belongs to the Set. This can differ from what
    /// [`Self::resolve`] found, because the cached lookup of the project's path may be out of date.
    pub fn is_wanted(&self, project: &Project) -> bool {
        self.permit.allows(&project.path)
            && self.repository_refs.contains_key(&*project.path.to_lowercase())
            && self.matcher.passes_filters(project)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;
    use crate::api::{GITLAB_URL, ProjectSelector};
    use crate::controller::cache::from_json;
    use crate::controller::injected_io::Now;
    use crate::engine::Reason::{self, GitLabUnavailable, Unauthorized};
    use crate::engine::argocd_flux_objects::GitOpsSummary;

    /// This is the address of the GitLab that the Set's connection points to in the test below.
    const HERE: &str = "https://here.test";
    const THERE: &str = "https://there.test";

    #[test]
    fn a_child_is_deleted_only_when_no_repository_can_name_its_project() {
        use Membership::*;
        let found = |id, path: &str| Some(Ok(Some(Project { id, path: path.into(), ..Project::default() })));
        let failed = |reason: Reason| Some(Err(reason.because("")));
        // Each case asks whether a Set keeps its child for the GitLab project with ID 7 and path a/shop. Flux deploys
        // from a single repository, whose host and path the case gives.
        for (case, (host, path), lookup, listed_on, expected) in [
            ("the repository is the project", (HERE, "a/shop"), found(7, "a/shop"), HERE, Some(Matches)),
            ("the repository has the project's old path", (HERE, "a/old"), found(7, "a/shop"), HERE, Some(Matches)),
            ("the repository is another project", (HERE, "a/cart"), found(8, "a/cart"), HERE, None),
            ("another project has taken the path", (HERE, "a/shop"), found(8, "a/shop"), HERE, None),
            ("the project is hidden from the token", (HERE, "a/shop"), Some(Ok(None)), HERE, Some(Undetermined)),
            ("the project has left the grant", (HERE, "a/old"), found(7, "b/shop"), HERE, Some(Undetermined)),
            ("a lookup got no answer", (HERE, "a/old"), failed(GitLabUnavailable), HERE, Some(Undetermined)),
            ("the lookup of another project is refused", (HERE, "a/cart"), failed(Unauthorized), HERE, None),
            ("the connection has moved, the repository not", (THERE, "a/old"), None, THERE, Some(Undetermined)),
            ("both have moved to a new address", (HERE, "a/shop"), found(7, "a/shop"), THERE, Some(Matches)),
            ("both have moved to a new GitLab", (HERE, "a/shop"), found(9, "a/shop"), THERE, Some(Gone)),
        ] {
            let selector: ProjectSelector = from_value(json!({"deployedBy": {"kind": "GitRepository"}})).unwrap();
            let object = GitOpsSummary::new(BTreeMap::new(), &json!({"url": format!("{host}/{path}")}), None);
            let deployed =
                &DeployedRepositories::select(selector.deployed_by().unwrap(), [(&"app".into(), &object)]).unwrap();
            let gitlab = &HERE.parse().unwrap();
            let permit = &Permit::for_paths("a/**");
            let matcher = ProjectMatcher::new(&selector).unwrap();
            let resolver =
                RepositoryResolver { gitlab, deployed, repository_refs: deployed.hosted_on(gitlab), matcher, permit };
            let mut lookups = LookupCache::default();
            if let Some(result) = lookup {
                lookups.record(path, result, Now::at(0).instant);
            }
            let child =
                from_json(json!({"metadata": {"annotations": {PROJECT_PATH: "a/Shop", GITLAB_URL: listed_on}}}));
            assert_eq!(resolver.membership_of(&resolver.resolve(&lookups), 7, &child), expected, "{case}");
        }
    }
}
