//! Advances the search for one Set's projects as far as it goes without waiting, and checks what it has found against
//! what the operator knows of the Set's past.

use std::collections::BTreeSet;

use super::child_template::Children;
use super::connection_change::connection_to_record;
use super::matched_projects::{Listing, describe_children};
use super::project_query::ProjectQuery;
use crate::api::{PROJECT_PATH, Placement, ProjectScope, ProjectWebhookSetSpec};
use crate::controller::access::{InstanceChange, foreign_id_error};
use crate::discovery::{Membership, Outcome, PageSharing, Pause, ProjectMatcher, Query, Search, SearchMemory, Source};
use crate::engine::{Reason, SyncError};
use crate::gitlab::Client;

const CONCURRENT_LOOKUPS: usize = 8;

pub struct SearchTurn<'a> {
    pub spec: &'a ProjectWebhookSetSpec,
    pub query: &'a ProjectQuery,
    pub client: Client,
    pub memory: &'a SearchMemory,
    pub sharing: Option<PageSharing<'a>>,
    pub children: Children,
    /// These ProjectWebhooks have the name of one of the Set's children, whether or not the Set owns them.
    pub named: Children,
}

pub enum TurnResult {
    Finished(Listing),
    /// The search goes on later. There is a listing if it has already found projects that lack a child.
    Paused(Pause, Option<Listing>),
}

impl SearchTurn<'_> {
    pub async fn run(self, search: &mut Search) -> Result<TurnResult, SyncError> {
        let query = Query {
            source: Source::of(&self.spec.projects, self.query.deployed.as_ref())?,
            matcher: ProjectMatcher::new(&self.spec.projects)?,
            permission: &self.query.permit,
            client: self.client.clone(),
            concurrency: CONCURRENT_LOOKUPS,
            earlier_namespace_id: self.query.last_place_if_same().and_then(|last| last.id),
            wants_not_matching: false,
            lists_excluded_subgroups: false,
            memory: Some(self.memory),
            sharing: self.sharing,
        };
        let children = describe_children(&self.children, &self.query.place.gitlab_url);
        let pause = search.advance(&query, &children).await?;
        let outcome = search.outcome(&query, &children);
        let Some(pause) = pause else {
            return Ok(TurnResult::Finished(self.listing(query.source, outcome.unwrap_or_default())?));
        };
        let with_new_projects = outcome.filter(|outcome| self.has_new_project(outcome));
        let listing = with_new_projects.and_then(|outcome| self.listing(query.source, outcome).ok());
        Ok(TurnResult::Paused(pause, listing))
    }

    fn has_new_project(&self, outcome: &Outcome) -> bool {
        outcome.matching.keys().any(|id| !self.named.contains_key(id))
    }

    fn listing(&self, source: Source, outcome: Outcome) -> Result<Listing, SyncError> {
        let ProjectQuery { place, last_place, .. } = self.query;
        self.require_same_gitlab(&outcome)?;
        require_some_project_seen(source, &outcome)?;
        let changes_children = self.has_new_project(&outcome) || outcome.children.values().any(Membership::is_removal);
        let connection = connection_to_record(self.spec, last_place.as_ref(), place, changes_children)?.into();
        Ok(Listing::of_outcome(Placement { connection, ..place.clone() }, outcome, &self.children))
    }

    /// Fails if the Set names its group or user by ID, the connection has moved to another address, and nothing shows
    /// that the same GitLab answers there. The evidence is a matching project that has the path of an existing child.
    fn require_same_gitlab(&self, outcome: &Outcome) -> Result<(), SyncError> {
        let InstanceChange::NeedsEvidence { earlier_url } = &self.query.instance_change else { return Ok(()) };
        let child_paths = BTreeSet::from_iter(self.named.values().filter_map(|child| child.annotation(PROJECT_PATH)));
        if outcome.matching.values().any(|project| child_paths.contains(&*project.path)) {
            return Ok(());
        }
        Err(foreign_id_error(&self.query.place, earlier_url))
    }
}

/// Fails if a list that depends on the token alone is empty, where there were several projects that cannot be seen now.
/// The token is then more likely to be wrong than all of them to be deleted.
fn require_some_project_seen(source: Source, outcome: &Outcome) -> Result<(), SyncError> {
    let depends_on_token = match source {
        Source::Listed(ProjectScope::User(_) | ProjectScope::All) => true,
        Source::Listed(ProjectScope::Group(_)) | Source::Deployed(_) => false,
    };
    let unseen = outcome.children.values().filter(|membership| **membership == Membership::Unseen).count();
    if depends_on_token && outcome.is_list_empty && unseen > 1 {
        return Err(Reason::ProjectNotFound.because(
            "the token no longer sees any of the Set's projects, so all hooks are kept; check which user the token \
             belongs to, or delete the Set",
        ));
    }
    Ok(())
}
