//! What the answers about a Set's repositories mean, for the Set and for each of its children. Pure.
//!
//! A child goes only when nothing names its project. One whose repository cannot be resolved stays.

use std::collections::{BTreeMap, BTreeSet};

use super::matched_projects::Membership;
use super::project_lookup_cache::{LookupCache, transient_error_in};
use crate::api::PROJECT_PATH;
use crate::controller::cache::Webhook;
use crate::controller::grants::Permit;
use crate::engine::SyncError;
use crate::engine::gitops::{DeployedRepositories, RepositoryRef};
use crate::engine::sets::Matcher;
use crate::gitlab::{Address, Project};

pub struct RepositoryResolver<'a> {
    pub gitlab: &'a Address,
    pub deployed: &'a DeployedRepositories,
    pub repository_refs: BTreeMap<&'a str, RepositoryRef<'a>>,
    pub matcher: Matcher<'a>,
    pub permit: &'a Permit,
}

#[derive(Default)]
pub struct ResolvedRepositories {
    /// Those that pass the filters and that the grant covers, by ID.
    pub matching: BTreeMap<u64, Project>,
    pub unresolved: BTreeMap<String, SyncError>,
    /// The IDs of those that have moved out of the grant.
    moved_out: BTreeSet<u64>,
    /// A path got no clear answer, and could be an old one of any project.
    is_inconclusive: bool,
}

impl RepositoryResolver<'_> {
    /// A path outside the grant costs no call, and so tells nobody what is there.
    pub fn may_look_up(&self, repository_ref: RepositoryRef) -> bool {
        repository_ref.could_be_a_project() && self.permit.allows(repository_ref.path)
    }

    pub fn resolve(&self, lookups: &LookupCache) -> ResolvedRepositories {
        let mut resolved = ResolvedRepositories::default();
        for (&path, &repository_ref) in &self.repository_refs {
            let result = lookups.get(path);
            resolved.is_inconclusive |= result.and_then(transient_error_in).is_some();
            let error = match result {
                Some(Ok(Some(project))) if self.permit.allows(&project.path) => {
                    if self.matcher.passes(project) {
                        resolved.matching.insert(project.id, project.clone());
                    }
                    continue;
                }
                Some(Ok(Some(project))) => {
                    resolved.moved_out.insert(project.id);
                    repository_ref.blame(self.permit.refusal())
                }
                Some(Err(error)) => repository_ref.blame(error.clone()),
                None if repository_ref.could_be_a_project() => repository_ref.blame(self.permit.refusal()),
                Some(Ok(None)) | None => repository_ref.not_found(),
            };
            if self.matcher.passes_path(path) {
                resolved.unresolved.insert(repository_ref.shown_path(), error);
            }
        }
        resolved
    }

    /// `None` if the child's own project must be looked up, for [`Self::is_wanted`].
    pub fn membership_of(&self, resolved: &ResolvedRepositories, id: u64, child: &Webhook) -> Option<Membership> {
        let path = child.annotation(PROJECT_PATH).unwrap_or_default().to_lowercase();
        let may_still_be_named = resolved.is_inconclusive || resolved.unresolved.contains_key(&path);
        let Some(earlier) = child.listed_on().filter(|listed_on| listed_on != self.gitlab.as_str()) else {
            return match resolved.matching.contains_key(&id) {
                true => Some(Membership::Matches),
                false => (may_still_be_named || resolved.moved_out.contains(&id)).then_some(Membership::Undetermined),
            };
        };
        // Its ID means something on another GitLab only, and its path on any.
        let is_left_there = earlier.parse().is_ok_and(|earlier| self.deployed.remain_on(&earlier, self.gitlab));
        Some(match resolved.matching.values().find(|project| project.path.eq_ignore_ascii_case(&path)) {
            Some(project) if project.id == id => Membership::Matches,
            None if may_still_be_named || is_left_there => Membership::Undetermined,
            _ => Membership::Gone,
        })
    }

    /// Whether a child's project, as it is now, is wanted after all. The answer about its path may be old.
    pub fn is_wanted(&self, project: &Project) -> bool {
        self.permit.allows(&project.path)
            && self.repository_refs.contains_key(&*project.path.to_lowercase())
            && self.matcher.passes(project)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;
    use crate::api::{GITLAB_URL, ProjectSelector};
    use crate::controller::cache::from_json;
    use crate::controller::environment::Now;
    use crate::engine::Reason::{GitLabUnavailable, Unauthorized};
    use crate::engine::gitops::GitOpsSummary;

    const HERE: &str = "https://here.test";
    const THERE: &str = "https://there.test";

    #[test]
    fn a_child_is_deleted_only_when_no_repository_can_name_its_project() {
        use Membership::*;
        let found = |id, path: &str| Some(Ok(Some(Project { id, path: path.into(), ..Project::default() })));
        // The child is of the project 7, a/shop.
        for (case, (host, path), result, listed_on, expected) in [
            ("it is named", (HERE, "a/shop"), found(7, "a/shop"), HERE, Some(Matches)),
            ("by an old path", (HERE, "a/old"), found(7, "a/shop"), HERE, Some(Matches)),
            ("another is", (HERE, "a/cart"), found(8, "a/cart"), HERE, None),
            ("another has its path", (HERE, "a/shop"), found(8, "a/shop"), HERE, None),
            ("it is hidden", (HERE, "a/shop"), Some(Ok(None)), HERE, Some(Undetermined)),
            ("it has left the grant", (HERE, "a/old"), found(7, "b/shop"), HERE, Some(Undetermined)),
            (
                "a path has no answer",
                (HERE, "a/old"),
                Some(Err(GitLabUnavailable.because(""))),
                HERE,
                Some(Undetermined),
            ),
            ("another is refused", (HERE, "a/cart"), Some(Err(Unauthorized.because(""))), HERE, None),
            ("only the connection has moved", (THERE, "a/old"), None, THERE, Some(Undetermined)),
            ("both have, to a new name", (HERE, "a/shop"), found(7, "a/shop"), THERE, Some(Matches)),
            ("both have, to a new GitLab", (HERE, "a/shop"), found(9, "a/shop"), THERE, Some(Gone)),
        ] {
            let selector: ProjectSelector = from_value(json!({"deployedBy": {"kind": "GitRepository"}})).unwrap();
            let object = GitOpsSummary::new(BTreeMap::new(), &json!({"url": format!("{host}/{path}")}), None);
            let deployed =
                &DeployedRepositories::select(selector.deployed_by().unwrap(), [(&"app".into(), &object)]).unwrap();
            let (gitlab, permit) = (&HERE.parse().unwrap(), &Permit::for_paths("a/**"));
            let matcher = Matcher::new(&selector).unwrap();
            let resolver =
                RepositoryResolver { gitlab, deployed, repository_refs: deployed.on(gitlab), matcher, permit };
            let mut lookups = LookupCache::default();
            result.into_iter().for_each(|result| lookups.record(path, result, Now::at(0).instant));
            let child =
                from_json(json!({"metadata": {"annotations": {PROJECT_PATH: "a/Shop", GITLAB_URL: listed_on}}}));
            assert_eq!(resolver.membership_of(&resolver.resolve(&lookups), 7, &child), expected, "{case}");
        }
    }
}
