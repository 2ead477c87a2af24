//! Lists the projects of a Set that selects a group, a user, or all projects that the token may manage, and decides
//! which of the Set's children are to be deleted.

use std::collections::{BTreeMap, BTreeSet};

use super::child_planner::Children;
use super::matched_projects::{Listing, Membership, membership, reference_on};
use super::project_query::ProjectQuery;
use crate::api::{PROJECT_PATH, ProjectScope, ProjectSelector};
use crate::controller::access::{InstanceChange, foreign_id_error};
use crate::controller::connection_grants::{LastSeenPath, Permit};
use crate::engine::sets::ProjectMatcher;
use crate::engine::{Reason, ResolvedScope, SyncError};
use crate::gitlab::{AncestorCache, Client, GitLabError, HookScope, Project, Target};

/// A `ProjectLister` makes the GitLab calls that list the projects of a Set which selects a group, a user or all
/// projects.
pub struct ProjectLister<'a> {
    pub query: &'a ProjectQuery,
    pub client: Client,
    /// These ProjectWebhooks have the name of one of the Set's children, whether or not the Set owns them.
    pub named: Children,
}

/// A `ProjectFilter` decides whether a project belongs to the Set.
struct ProjectFilter<'a> {
    scope: &'a ResolvedScope,
    matcher: &'a ProjectMatcher<'a>,
    permit: &'a Permit,
    ancestors: AncestorCache,
}

impl ProjectFilter<'_> {
    fn membership(&self, project: Option<&Project>) -> Membership {
        membership(project, self.scope, self.matcher, self.permit)
    }

    fn matches(&self, project: &Project) -> bool {
        self.membership(Some(project)) == Membership::Matches
    }

    /// Treats a project as pending deletion if GitLab has scheduled a group above it for deletion, so that the project
    /// stops matching the Set. Projects that do not match anyway are skipped, because each group costs a request.
    async fn inherit_deletion_mark(&self, client: &Client, project: &mut Project) -> Result<(), GitLabError> {
        if self.matches(project) {
            self.ancestors.inherit_deletion_mark(client, project).await?;
        }
        Ok(())
    }
}

/// A `ChildReview` says which of a Set's existing children are to be deleted or kept, after its projects were listed.
#[derive(Default)]
struct ChildReview {
    /// These projects have a child of the Set and were missing from GitLab's list of the Set's projects, but a separate
    /// request for each showed that they exist.
    looked_up: Vec<Project>,
    children_to_delete: BTreeSet<String>,
    children_to_keep: BTreeSet<String>,
}

impl ProjectLister<'_> {
    /// Lists the projects that the Set matches. If any call fails, the whole listing fails. `children` is called only
    /// after GitLab has returned its list, so that it returns the Set's children as they are at that time.
    pub async fn list(
        &self,
        project_scope: ProjectScope<'_>,
        selector: &ProjectSelector,
        children: impl FnOnce() -> Children,
        last_seen: &mut LastSeenPath,
    ) -> Result<Listing, SyncError> {
        let ProjectQuery { permit, place, .. } = self.query;
        let matcher = ProjectMatcher::new(selector)?;
        let mut scope = self.resolve_scope(project_scope, last_seen).await?;
        let mut listed = scope.list(&self.client, selector.include_subgroups).await?;
        self.require_same_gitlab(&listed)?;

        let filter = ProjectFilter { scope: &scope, matcher: &matcher, permit, ancestors: scope.ancestors() };
        for project in &mut listed {
            filter.inherit_deletion_mark(&self.client, project).await?;
        }
        let review = self.review_children(children(), &listed, &filter).await?;
        self.check_deletions_are_plausible(&scope, &listed, review.children_to_delete.len()).await?;

        let matching = listed.into_iter().chain(review.looked_up).filter(|project| filter.matches(project));
        let listing = Listing::new(place.clone(), matching, review.children_to_delete);
        Ok(Listing { children_to_keep: review.children_to_keep, ..listing })
    }

    /// Looks the Set's group up in GitLab, and fails if the connection's `spec.grants` allow the Set no project in it.
    /// A group or user whose path is already known to be outside those grants is refused without a call.
    async fn resolve_scope(
        &self,
        project_scope: ProjectScope<'_>,
        last_seen: &mut LastSeenPath,
    ) -> Result<ResolvedScope, SyncError> {
        let ProjectQuery { permit, place, .. } = self.query;
        let named = Target::new(HookScope::Group, &place.reference);
        let known_path = named.path().or(last_seen.get(&place.gitlab_url, &place.reference));
        if !matches!(project_scope, ProjectScope::All)
            && known_path.is_some_and(|path| !permit.could_match_within(path))
        {
            return Err(permit.not_permitted_error());
        }
        let scope = ResolvedScope::find(&self.client, project_scope).await?;
        if let ResolvedScope::Group(group) = &scope {
            last_seen.record(&place.gitlab_url, &place.reference, &group.path);
            if !permit.could_match_within(&group.path) {
                return Err(permit.not_permitted_error());
            }
        }
        Ok(scope)
    }

    /// Fails if the Set names its group or user by ID, the connection has moved to another address, and nothing shows
    /// that the same GitLab answers there. The evidence is a listed project that has the path of an existing child and
    /// that the connection allows the Set to use.
    fn require_same_gitlab(&self, listed: &[Project]) -> Result<(), SyncError> {
        let ProjectQuery { permit, place, instance_change, .. } = self.query;
        let InstanceChange::NeedsEvidence { earlier_url } = instance_change else { return Ok(()) };
        let child_paths = BTreeSet::from_iter(self.named.values().filter_map(|child| child.annotation(PROJECT_PATH)));
        let is_evidence = |project: &Project| child_paths.contains(&*project.path) && permit.allows(&project.path);
        if listed.iter().any(is_evidence) { Ok(()) } else { Err(foreign_id_error(place, earlier_url)) }
    }

    /// Finds the project of each of the Set's existing children, and decides whether the child is to be deleted. A
    /// project's absence from GitLab's list never deletes a child by itself: each project that is missing is looked up
    /// on its own.
    async fn review_children(
        &self,
        children: Children,
        listed: &[Project],
        filter: &ProjectFilter<'_>,
    ) -> Result<ChildReview, GitLabError> {
        let by_id = listed.iter().map(|project| (project.id.to_string(), project));
        let by_path = listed.iter().map(|project| (project.path.clone(), project));
        let by_reference = BTreeMap::from_iter(by_id.chain(by_path));

        let mut review = ChildReview::default();
        for (id, child) in children {
            let project = match reference_on(&self.query.place.gitlab_url, id, &child) {
                Some(reference) if by_reference.contains_key(&reference) => Some(by_reference[&reference].clone()),
                Some(reference) => self.find_unlisted(&reference, filter, &mut review).await?,
                None => None,
            };
            // If the Set's connection now points at another GitLab, the child's project was looked up there by its
            // path, and can have another ID. The child is then deleted, and that project gets a new one.
            let has_other_id = project.as_ref().is_some_and(|project| project.id != id);
            match filter.membership(project.as_ref()) {
                Membership::Undetermined => {
                    review.children_to_keep.insert(child.uid().to_owned());
                }
                Membership::Matches if !has_other_id => {}
                Membership::Matches | Membership::Gone => {
                    review.children_to_delete.insert(child.uid().to_owned());
                }
            }
        }
        Ok(review)
    }

    /// Looks up a project that the Set has a child for but that GitLab's list of projects did not have, and adds it to
    /// `review` if it exists.
    async fn find_unlisted(
        &self,
        reference: &str,
        filter: &ProjectFilter<'_>,
        review: &mut ChildReview,
    ) -> Result<Option<Project>, GitLabError> {
        let Some(mut project) = self.look_up(filter.scope, reference).await? else { return Ok(None) };
        filter.inherit_deletion_mark(&self.client, &mut project).await?;
        review.looked_up.push(project.clone());
        Ok(Some(project))
    }

    /// Looks up one project by its ID or path. For a Set over all projects that the token may manage, a project that
    /// the token can see but whose hooks it may not list counts as not found.
    async fn look_up(&self, scope: &ResolvedScope, reference: &str) -> Result<Option<Project>, GitLabError> {
        let Some(project) = self.client.find_project(reference).await? else { return Ok(None) };
        if *scope != ResolvedScope::All || !self.query.permit.allows(&project.path) {
            return Ok(Some(project));
        }
        match self.client.hooks(Target::new(HookScope::Project, project.id)).list().await {
            Ok(_) => Ok(Some(project)),
            Err(GitLabError::Forbidden(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Fails in two cases where every project would wrongly seem to have left the Set: its group was moved or renamed
    /// while the projects were being listed, or the token suddenly sees none of several projects.
    async fn check_deletions_are_plausible(
        &self,
        scope: &ResolvedScope,
        listed: &[Project],
        deletions: usize,
    ) -> Result<(), SyncError> {
        match scope {
            ResolvedScope::Group(group) if deletions > 0 => {
                let current = self.client.group(group.id).await?;
                if current == *group {
                    return Ok(());
                }
                Err(Reason::GitLabUnavailable.because("the group moved while it was being listed; it is listed again"))
            }
            ResolvedScope::User(_) | ResolvedScope::All if deletions > 1 && listed.is_empty() => {
                Err(Reason::ProjectNotFound.because(
                    "the token no longer sees any of the Set's projects, so all hooks are kept; check which user the \
                     token belongs to, or delete the Set",
                ))
            }
            _ => Ok(()),
        }
    }
}
