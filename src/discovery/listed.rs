//! Searches a group, a user's namespace or all of GitLab for a Set's projects.
//!
//! GitLab's list is read first, and each page is filtered as it comes, so that memory follows the matches. The project
//! of each child that the list lacked is then looked up on its own.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::group_marks::GroupMarks;
use super::list_reader::ListReader;
use super::lookups::{Answer, Lookups};
use super::membership::{self, Membership, Namespace, Rules, Sighting};
use super::memory::{Reservation, SearchMemory};
use super::outcome::{Outcome, waiting_error};
use super::pause::{LONGEST_WAIT, Pause, Stop};
use super::query::{Child, Children, Query};
use super::resolve_scope::{other_namespace_error, resolve_scope};
use super::scope::ResolvedScope;
use crate::api::ProjectScope;
use crate::engine::{Reason, SyncError};
use crate::gitlab::{GitLabError, HookScope, ListForm, PageSize, Project, ProjectPage, Target};

/// A search pauses for no time after this many pages, so that its caller can give other work a turn.
const PAGES_PER_TURN: usize = 10;
/// A request that GitLab answers with 429 is repeated this often before the search fails.
const RATE_LIMIT_RETRIES: u32 = 3;

#[derive(Default)]
pub struct ListedSearch {
    page_size: PageSize,
    progress: Option<Box<Progress>>,
}

struct Progress {
    scope: ResolvedScope,
    namespace_id: Option<u64>,
    reader: ListReader,
    pages: PageCounts,
    /// These are the listed projects that match, that have a child, or that the query asks for, by their IDs.
    listed: BTreeMap<u64, ListedProject>,
    /// The key is a project's ID, or its path for a child from another GitLab. The value is `None` if it is hidden.
    looked_up: Lookups<Option<Project>>,
    groups: GroupMarks,
    reservation: Option<Reservation>,
}

#[derive(Default)]
struct PageCounts {
    projects_read: usize,
    rate_limits_in_a_row: u32,
    has_slow_page: bool,
    has_just_shrunk: bool,
}

struct ListedProject {
    project: Project,
    /// GitLab has said that neither the project nor a group above it is archived or marked for deletion.
    is_active: bool,
}

/// A `Whereabouts` says how the project of a child is found on the query's GitLab.
enum Whereabouts<'a> {
    Listed(&'a ListedProject),
    /// The project is looked up by this ID or path.
    Unlisted(String),
    /// The child is from another GitLab, and the Set may not use its path.
    Forbidden,
    /// The child is from another GitLab, and does not say what its path was.
    Unknown,
}

impl ListedSearch {
    pub fn restart(&mut self) {
        let progress = self.progress.take();
        if progress.is_some_and(|progress| progress.reader.is_finished() && !progress.pages.has_slow_page) {
            self.page_size.grow();
        }
    }

    pub fn has_shrunk_its_pages(&self) -> bool {
        self.progress.as_ref().is_some_and(|progress| progress.pages.has_just_shrunk)
    }

    pub async fn advance(
        &mut self,
        query: &Query<'_>,
        scope: ProjectScope<'_>,
        children: &Children<'_>,
    ) -> Result<(), Stop> {
        let progress = match &mut self.progress {
            Some(progress) => progress,
            None => self.progress.insert(Progress::begin(query, scope).await?.into()),
        };
        let size_before = self.page_size;
        let advanced = progress.advance(query, children, &mut self.page_size).await;
        progress.pages.has_just_shrunk = self.page_size != size_before;
        progress.pages.has_slow_page |= progress.pages.has_just_shrunk;
        match advanced {
            Err(Stop::Failed(error)) if error == group_moved_error() => {
                self.progress = None;
                Err(Stop::Failed(error))
            }
            Err(Stop::Failed(error)) => Err(progress.pause_if_rate_limited(error)),
            advanced => advanced,
        }
    }

    pub fn outcome(&self, query: &Query, children: &Children) -> Option<Outcome> {
        let progress = self.progress.as_ref()?;
        progress.reader.is_finished().then(|| progress.outcome(query, children))
    }
}

impl Progress {
    async fn begin(query: &Query<'_>, scope: ProjectScope<'_>) -> Result<Self, Stop> {
        let scope = resolve_scope(query, scope).await?;
        let reader = ListReader::open(query, &scope).await?;
        let mut groups = GroupMarks::default();
        let namespace_id = match &scope {
            ResolvedScope::Group(group) => {
                groups.insert(group);
                Some(group.id)
            }
            ResolvedScope::User(_) => query.earlier_namespace_id,
            ResolvedScope::All => None,
        };
        let pages = PageCounts::default();
        Ok(Self {
            scope,
            namespace_id,
            reader,
            pages,
            listed: BTreeMap::new(),
            looked_up: Lookups::default(),
            groups,
            reservation: query.memory.map(SearchMemory::reserve),
        })
    }

    async fn advance(&mut self, query: &Query<'_>, children: &Children<'_>, size: &mut PageSize) -> Result<(), Stop> {
        self.read_list(query, children, size).await?;
        let not_known_active = self.listed.values().filter(|listed| !listed.is_active);
        self.groups.fetch(query, not_known_active.map(|listed| &listed.project)).await?;

        let unlisted = self.unlisted(query, children);
        let scope = &self.scope;
        let look_up = async |reference: &str| look_up(query, scope, reference).await;
        self.looked_up.fetch(unlisted, query.concurrency, look_up).await?;
        let namespace = Namespace { scope, id: self.namespace_id };
        let (outside, inside): (Vec<_>, Vec<_>) =
            self.looked_up.found().flatten().partition(|project| namespace.contains(project) == Some(false));
        self.groups.fetch(query, inside.into_iter()).await?;

        // A project seems to be outside a group that was renamed or transferred after its list was read.
        if let ResolvedScope::Group(group) = scope
            && !outside.is_empty()
            && query.client.group_within_limit(group.id).await?.path != group.path
        {
            return Err(group_moved_error().into());
        }
        Ok(())
    }

    /// Waits out a rate limit once a page has been read, because a long search that began again after each rate limit
    /// might never finish.
    fn pause_if_rate_limited(&mut self, error: SyncError) -> Stop {
        let has_retries_left = self.pages.projects_read > 0 && self.pages.rate_limits_in_a_row < RATE_LIMIT_RETRIES;
        match error.retry_after {
            Some(wait) if error.reason == Reason::RateLimited && wait <= LONGEST_WAIT && has_retries_left => {
                self.pages.rate_limits_in_a_row += 1;
                Stop::pause(wait, error)
            }
            Some(_) | None => Stop::Failed(error),
        }
    }

    async fn read_list(&mut self, query: &Query<'_>, children: &Children<'_>, size: &mut PageSize) -> Result<(), Stop> {
        let from_other_gitlab = children.values().filter(|child| child.other_gitlab.is_some());
        let sought_paths = BTreeSet::from_iter(from_other_gitlab.filter_map(|child| child.path).map(str::to_lowercase));
        let has_child = |project: &Project| {
            children.contains_key(&project.id) || sought_paths.contains(&project.path.to_lowercase())
        };
        for _ in 0..PAGES_PER_TURN {
            let Some((page, form)) = self.reader.next_page(query, size).await? else { break };
            self.learn_namespace(query, &page)?;
            self.keep_projects(query, &page, form, has_child).await?;
            self.pages.projects_read += page.projects.len();
            self.pages.rate_limits_in_a_row = 0;
            self.pages.has_slow_page |= page.was_slow;
        }
        if self.reader.is_finished() { Ok(()) } else { Err(Stop::Paused(Pause { wait: Duration::ZERO, cause: None })) }
    }

    /// Takes the name and the namespace of the Set's user from a page of that user's projects. Fails if the Set's name
    /// for the user now belongs to somebody else.
    fn learn_namespace(&mut self, query: &Query, page: &ProjectPage) -> Result<(), SyncError> {
        let (ResolvedScope::User(user), Some(project)) = (&mut self.scope, page.projects.first()) else {
            return Ok(());
        };
        if let (Some(earlier), Some(id)) = (query.earlier_namespace_id, project.namespace.id)
            && earlier != id
        {
            return Err(other_namespace_error("user", user));
        }
        if let Some((name, _)) = project.path.split_once('/') {
            *user = name.into();
        }
        self.namespace_id = project.namespace.id;
        Ok(())
    }

    async fn keep_projects(
        &mut self,
        query: &Query<'_>,
        page: &ProjectPage,
        form: ListForm,
        has_child: impl Fn(&Project) -> bool,
    ) -> Result<(), SyncError> {
        for project in &page.projects {
            // Matching many long globs takes a while, and the operator's Lease is renewed on this same thread.
            tokio::task::coop::consume_budget().await;
            // GitLab lists a group's projects by its ID, so a path outside the group means that the group has moved.
            if matches!(self.scope, ResolvedScope::Group(_)) && !self.scope.contains(project, true) {
                return Err(group_moved_error());
            }
            let could_match = self.membership(query, Sighting::Seen(project)) == Membership::Matches;
            let has_child = has_child(project);
            let is_active = form == ListForm::SimpleActive;
            if could_match || has_child || query.wants_not_matching {
                self.listed.insert(project.id, ListedProject { project: query.matcher.reduced(project), is_active });
            }
            if could_match
                && !has_child
                && let Some(reservation) = &mut self.reservation
            {
                let for_groups = if is_active { 0 } else { self.groups.add_groups_above(project) };
                reservation.grow(project.size_in_memory() + for_groups)?;
            }
        }
        Ok(())
    }

    /// Returns the IDs and paths of the children's projects that the list lacked.
    fn unlisted(&self, query: &Query, children: &Children) -> BTreeSet<String> {
        let references = self.whereabouts(query, children).filter_map(|(_, whereabouts)| match whereabouts {
            Whereabouts::Unlisted(reference) => Some(reference),
            Whereabouts::Listed(_) | Whereabouts::Forbidden | Whereabouts::Unknown => None,
        });
        references.collect()
    }

    fn whereabouts<'a>(
        &'a self,
        query: &'a Query,
        children: &'a Children,
    ) -> impl Iterator<Item = (u64, Whereabouts<'a>)> {
        let mut by_path = BTreeMap::new();
        if children.values().any(|child| child.other_gitlab.is_some()) {
            by_path.extend(self.listed.values().map(|listed| (listed.project.path.to_lowercase(), listed)));
        }
        let find = move |id: u64, child: &Child| {
            let (listed, reference) = match (&child.other_gitlab, child.path) {
                (None, _) => (self.listed.get(&id), id.to_string()),
                (Some(_), Some(path)) if query.permission.allows(path) => {
                    (by_path.get(&path.to_lowercase()).copied(), path.to_owned())
                }
                (Some(_), Some(_)) => return Whereabouts::Forbidden,
                (Some(_), None) => return Whereabouts::Unknown,
            };
            listed.map_or(Whereabouts::Unlisted(reference), Whereabouts::Listed)
        };
        children.iter().map(move |(id, child)| (*id, find(*id, child)))
    }

    fn outcome(&self, query: &Query, children: &Children) -> Outcome {
        let mut outcome = Outcome {
            namespace_id: self.namespace_id,
            is_list_empty: self.pages.projects_read == 0,
            transient_error: self.looked_up.transient_error().or(self.groups.transient_error()).cloned(),
            ..Outcome::default()
        };
        for listed in self.listed.values() {
            let project = &listed.project;
            let is_new = !children.contains_key(&project.id);
            match self.membership(query, self.sighting_of_listed(query, listed)) {
                Membership::Matches => _ = outcome.matching.insert(project.id, project.clone()),
                Membership::Left if query.wants_not_matching => outcome.not_matching.push(project.clone()),
                Membership::Doubtful(error) if is_new => outcome.add_unresolved(&project.path, error),
                Membership::Pending if is_new => outcome.add_unresolved(&project.path, waiting_error()),
                Membership::Left
                | Membership::Unseen
                | Membership::Kept
                | Membership::Doubtful(_)
                | Membership::Pending => {}
            }
        }
        for (id, whereabouts) in self.whereabouts(query, children) {
            let membership = self.judge_child(query, id, &whereabouts, &mut outcome);
            outcome.children.insert(id, membership);
        }
        outcome
    }

    /// Returns what is to become of the child for the project `id`. A project that the list lacked and that matches is
    /// added to `outcome`.
    fn judge_child(&self, query: &Query, id: u64, whereabouts: &Whereabouts, outcome: &mut Outcome) -> Membership {
        let sighting = match whereabouts {
            Whereabouts::Listed(listed) => self.sighting_of_listed(query, listed),
            Whereabouts::Unlisted(reference) => self.sighting_of_unlisted(query, reference),
            Whereabouts::Forbidden => return Membership::Kept,
            Whereabouts::Unknown => Sighting::Hidden,
        };
        let membership = self.membership(query, sighting);
        let (Membership::Matches, Sighting::Seen(project)) = (&membership, sighting) else { return membership };
        outcome.matching.entry(project.id).or_insert_with(|| project.clone());
        outcome.found_as(id, project.id)
    }

    fn sighting_of_listed<'a>(&'a self, query: &Query, listed: &'a ListedProject) -> Sighting<'a> {
        if listed.is_active { Sighting::Seen(&listed.project) } else { self.groups.sighting(query, &listed.project) }
    }

    fn sighting_of_unlisted(&self, query: &Query, reference: &str) -> Sighting<'_> {
        match self.looked_up.get(reference) {
            Answer::Found(Some(project)) if self.namespace().contains(project) == Some(false) => {
                Sighting::Seen(project)
            }
            Answer::Found(Some(project)) => self.groups.sighting(query, project),
            Answer::Found(None) => Sighting::Hidden,
            Answer::Failed(error) => Sighting::Failed(error),
            Answer::Pending => Sighting::Pending,
        }
    }

    fn namespace(&self) -> Namespace<'_> {
        Namespace { scope: &self.scope, id: self.namespace_id }
    }

    fn membership(&self, query: &Query, sighting: Sighting) -> Membership {
        let rules = Rules { matcher: &query.matcher, permission: query.permission };
        membership::of_listed(sighting, self.namespace(), rules)
    }
}

/// Looks up one project by its ID or path. For a Set over all that the token may manage, a project whose hooks the
/// token may not list counts as hidden, because a role can come back as access can.
async fn look_up(query: &Query<'_>, scope: &ResolvedScope, reference: &str) -> Result<Option<Project>, GitLabError> {
    let Some(project) = query.find_project(reference).await? else { return Ok(None) };
    if *scope != ResolvedScope::All || !query.permission.allows(&project.path) {
        return Ok(Some(project));
    }
    match query.client.hooks(Target::new(HookScope::Project, project.id)).list().await {
        Ok(_) => Ok(Some(project)),
        Err(GitLabError::Forbidden(_) | GitLabError::ParentNotFound(_)) => Ok(None),
        Err(error) => Err(error),
    }
}

fn group_moved_error() -> SyncError {
    Reason::GitLabUnavailable.because("the group moved while it was being listed; it is listed again")
}
