//! The instance: its users, tokens, groups, projects and hooks.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde_json::Value;

use super::delivery::{DeliveryQueue, LogEntry};
use super::limits::{Counter, Window};
use super::queue::Jobs;
use super::repository::Repository;
use super::roles::Grants;
use super::{Hook, Settings, Token, User, Visibility};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Parent {
    Project(u64),
    Group(u64),
    /// Its path here is `/`.
    Instance,
}

impl Parent {
    pub(super) fn id(self) -> u64 {
        let (Self::Project(id) | Self::Group(id)) = self else { panic!("the instance has no ID") };
        id
    }

    pub(super) fn noun(self) -> &'static str {
        match self {
            Self::Project(_) => "project",
            Self::Group(_) => "group",
            Self::Instance => "system",
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Project {
    pub id: u64,
    pub name: String,
    pub archived: bool,
    /// Setting this keeps the path. [`State::mark_for_deletion`] also renames the project, as GitLab does.
    pub marked_for_deletion: bool,
    /// It is public, and the default user of tokens is no member.
    pub foreign: bool,
    pub topics: Vec<String>,
    /// Full paths of the groups that list it as shared. [`State::share`] also gives their members a role.
    pub shared_with: Vec<String>,
    pub path: String,
    pub description: Option<String>,
    pub visibility: Visibility,
    pub(super) repository: Arc<Repository>,
}

pub(super) struct Group {
    pub path: String,
    pub name: String,
    pub visibility: Visibility,
}

/// What has been done to a group.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum GroupState {
    Archived,
    MarkedForDeletion,
    ArchivedAndMarkedForDeletion,
}

impl GroupState {
    fn includes(self, other: Self) -> bool {
        self == other || self == Self::ArchivedAndMarkedForDeletion
    }
}

#[derive(Default)]
pub struct State {
    pub settings: Settings,
    pub tokens: HashMap<String, Token>,
    /// By the group's path.
    pub group_states: HashMap<String, GroupState>,
    pub(super) users: BTreeMap<u64, User>,
    /// By lower-case name.
    pub(super) usernames: BTreeMap<String, u64>,
    pub(super) grants: Grants,
    /// The first spelling of each topic, by its lower-case one.
    pub(super) topics: BTreeMap<String, String>,
    /// Every application setting that the API was sent.
    pub(super) sent_settings: BTreeMap<String, Value>,
    pub(super) base_url: String,
    pub(super) projects: BTreeMap<u64, Project>,
    pub(super) groups: BTreeMap<u64, Group>,
    pub(super) hooks: BTreeMap<(Parent, u64), Hook>,
    /// Each hook's deliveries, oldest first.
    pub(super) logs: HashMap<u64, Vec<LogEntry>>,
    pub(super) deliveries: DeliveryQueue,
    pub(super) log_jobs: Jobs<LogEntry>,
    pub(super) windows: HashMap<Counter, Window>,
    /// What is at each lower-case path now.
    pub(super) paths: BTreeMap<String, Parent>,
    /// The old paths of projects, in lower case. One stays until something takes it or a path above it.
    pub(super) redirects: BTreeMap<String, u64>,
    last_id: u64,
}

impl State {
    pub(super) fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub fn has_group_that_is(&self, project: &Project, group_state: GroupState) -> bool {
        self.is_below_group_that_is(&project.path, group_state)
    }

    fn is_below_group_that_is(&self, path: &str, group_state: GroupState) -> bool {
        path.match_indices('/').any(|(end, _)| self.group_is(&path[..end], group_state))
    }

    /// Tells the group's own state, whatever that of the groups above it.
    pub(super) fn group_is(&self, path: &str, group_state: GroupState) -> bool {
        self.group_states.get(path).is_some_and(|own| own.includes(group_state))
    }

    pub(super) fn is_group_archived(&self, id: u64) -> bool {
        let path = &self.groups[&id].path;
        self.group_is(path, GroupState::Archived) || self.is_below_group_that_is(path, GroupState::Archived)
    }

    /// Switches one of a group's states on or off, and leaves the other.
    pub(super) fn set_group_state(&mut self, path: &str, changed: GroupState, is_on: bool) {
        let is = |group_state| if group_state == changed { is_on } else { self.group_is(path, group_state) };
        match (is(GroupState::Archived), is(GroupState::MarkedForDeletion)) {
            (true, true) => self.group_states.insert(path.into(), GroupState::ArchivedAndMarkedForDeletion),
            (true, false) => self.group_states.insert(path.into(), GroupState::Archived),
            (false, true) => self.group_states.insert(path.into(), GroupState::MarkedForDeletion),
            (false, false) => self.group_states.remove(path),
        };
    }

    pub fn is_archived(&self, project: &Project) -> bool {
        project.archived || self.has_group_that_is(project, GroupState::Archived)
    }

    pub fn project(&mut self, path: &str) -> &mut Project {
        match self.parent_at(path) {
            Parent::Project(id) => self.project_mut(id),
            _ => panic!("{path} is no project"),
        }
    }

    pub(super) fn project_mut(&mut self, id: u64) -> &mut Project {
        self.projects.get_mut(&id).expect("the project exists")
    }

    pub(super) fn group_mut(&mut self, id: u64) -> &mut Group {
        self.groups.get_mut(&id).expect("the group exists")
    }

    pub fn all_projects(&self) -> impl Iterator<Item = &Project> {
        self.projects.values()
    }

    pub fn all_hooks(&self) -> impl Iterator<Item = &Hook> {
        self.hooks.values()
    }

    /// As if every delivery so far had been made so much earlier.
    pub fn age_deliveries(&mut self, by: Duration) {
        for entry in self.logs.values_mut().flatten() {
            entry.at -= by;
        }
    }

    /// Gives a hook the `disabled_until` that failures would have left.
    pub fn set_disabled_until(&mut self, hook: u64, until: Timestamp) {
        let hook = self.hooks.values_mut().find(|stored| stored.id == hook).expect("the hook exists");
        hook.failures = hook.failures.max(4);
        hook.disabled_until = Some(until);
    }

    pub fn hook_count(&self) -> usize {
        self.hooks.len()
    }

    pub fn path_of(&self, parent: Parent) -> String {
        match parent {
            Parent::Project(id) => self.projects[&id].path.clone(),
            Parent::Group(id) => self.groups[&id].path.clone(),
            Parent::Instance => "/".into(),
        }
    }

    pub fn hooks_of(&self, parent: Parent) -> impl Iterator<Item = &Hook> {
        self.hooks.range((parent, 0)..=(parent, u64::MAX)).map(|(_, hook)| hook)
    }
}
