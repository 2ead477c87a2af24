//! Listing the projects of a group, of a user, or of all that the token may manage.

use std::collections::{BTreeMap, BTreeSet};

use super::child_planner::Children;
use super::matched_projects::{Listing, Membership, membership, reference_on};
use super::project_query::ProjectQuery;
use crate::api::{PROJECT_PATH, ProjectScope, ProjectSelector};
use crate::controller::access::{InstanceChange, foreign_id};
use crate::controller::grants::LastSeenPath;
use crate::engine::sets::Matcher;
use crate::engine::{Reason, ResolvedScope, SyncError};
use crate::gitlab::{Client, GitLabError, HookScope, Project, Target};

pub struct ProjectLister<'a> {
    pub query: &'a ProjectQuery,
    pub client: Client,
    /// The ProjectWebhooks that have the name of a child, whosever they are.
    pub named: Children,
}

impl ProjectLister<'_> {
    /// Any failure fails the whole. `children` is asked once GitLab has answered.
    pub async fn list(
        &self,
        project_scope: ProjectScope<'_>,
        selector: &ProjectSelector,
        children: impl FnOnce() -> Children,
        last_seen: &mut LastSeenPath,
    ) -> Result<Listing, SyncError> {
        let (ProjectQuery { permit, place, .. }, client) = (self.query, &self.client);
        let matcher = Matcher::new(selector)?;
        let mut scope = self.resolve_scope(project_scope, last_seen).await?;
        let mut listed = scope.list(client, selector.include_subgroups).await?;
        self.require_same_gitlab(&listed)?;

        let ancestors = scope.ancestors();
        let membership_of = |project: Option<&Project>| membership(project, &scope, &matcher, permit);
        let complete = async |project: &mut Project| match membership_of(Some(project)) {
            Membership::Matches => ancestors.complete(client, project).await,
            _ => Ok(()),
        };
        for project in &mut listed {
            complete(project).await?;
        }

        // A listing is never the reason to drop a child: each project that is not in it is looked up itself.
        let by_id = listed.iter().map(|project| (project.id.to_string(), project));
        let by_reference =
            BTreeMap::from_iter(by_id.chain(listed.iter().map(|project| (project.path.clone(), project))));
        let (mut looked_up, mut children_to_delete, mut children_to_keep) =
            (Vec::new(), BTreeSet::new(), BTreeSet::new());
        for (id, child) in children() {
            let project = match reference_on(&place.gitlab_url, id, &child) {
                Some(reference) if by_reference.contains_key(&reference) => Some(by_reference[&reference].clone()),
                Some(reference) if let Some(mut found) = self.look_up(&scope, &reference).await? => {
                    complete(&mut found).await?;
                    looked_up.push(found.clone());
                    Some(found)
                }
                _ => None,
            };
            let has_successor = project.as_ref().is_some_and(|project| project.id != id);
            match membership_of(project.as_ref()) {
                Membership::Undetermined => _ = children_to_keep.insert(child.uid().to_owned()),
                Membership::Matches if !has_successor => {}
                Membership::Matches | Membership::Gone => _ = children_to_delete.insert(child.uid().to_owned()),
            }
        }
        self.check_deletions_are_plausible(&scope, &listed, children_to_delete.len()).await?;
        let matching =
            listed.into_iter().chain(looked_up).filter(|project| membership_of(Some(project)) == Membership::Matches);
        Ok(Listing { children_to_keep, ..Listing::new(place.clone(), matching, children_to_delete) })
    }

    /// Refuses without a call a group or user that is known to be outside the grants.
    async fn resolve_scope(
        &self,
        project_scope: ProjectScope<'_>,
        last_seen: &mut LastSeenPath,
    ) -> Result<ResolvedScope, SyncError> {
        let ProjectQuery { permit, place, .. } = self.query;
        let named = Target::new(HookScope::Group, &place.reference);
        let known_path = named.path().or(last_seen.of(&place.gitlab_url, &place.reference));
        if !matches!(project_scope, ProjectScope::All) && known_path.is_some_and(|path| !permit.reaches_into(path)) {
            return Err(permit.refusal());
        }
        let scope = ResolvedScope::find(&self.client, project_scope).await?;
        if let ResolvedScope::Group(group) = &scope {
            last_seen.note(&place.gitlab_url, &place.reference, &group.path);
            permit.reaches_into(&group.path).then_some(()).ok_or_else(|| permit.refusal())?;
        }
        Ok(scope)
    }

    fn require_same_gitlab(&self, listed: &[Project]) -> Result<(), SyncError> {
        let ProjectQuery { permit, place, instance_change: InstanceChange::NeedsEvidence { earlier_url }, .. } =
            self.query
        else {
            return Ok(());
        };
        let paths = BTreeSet::from_iter(self.named.values().filter_map(|child| child.annotation(PROJECT_PATH)));
        let is_same = listed.iter().any(|project| paths.contains(&*project.path) && permit.allows(&project.path));
        if is_same { Ok(()) } else { Err(foreign_id(place, earlier_url)) }
    }

    /// Among all that the token may manage, a project that it may only see is as good as gone.
    async fn look_up(&self, scope: &ResolvedScope, reference: &str) -> Result<Option<Project>, GitLabError> {
        let found = self.client.find_project(reference).await?;
        let Some(project) =
            found.as_ref().filter(|found| *scope == ResolvedScope::All && self.query.permit.allows(&found.path))
        else {
            return Ok(found);
        };
        match self.client.hooks(Target::new(HookScope::Project, project.id)).list().await {
            Err(GitLabError::Forbidden(_)) => Ok(None),
            listed => listed.map(|_| found),
        }
    }

    /// Fails where every project would seem to have left for one cause that is not theirs.
    async fn check_deletions_are_plausible(
        &self,
        scope: &ResolvedScope,
        listed: &[Project],
        departures: usize,
    ) -> Result<(), SyncError> {
        match scope {
            ResolvedScope::Group(group) if departures > 0 && self.client.group(group.id).await? != *group => {
                Err(Reason::GitLabUnavailable.because("the group moved while it was being listed; it is listed again"))
            }
            ResolvedScope::User(_) | ResolvedScope::All if departures > 1 && listed.is_empty() => Err(Reason::ProjectNotFound.because(
                "the token is shown none of the Set's projects any more, so every hook stays; check whose token it is, or \
                 delete the Set",
            )),
            _ => Ok(()),
        }
    }
}
