//! The instance: its settings, tokens, groups, projects and hooks.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use serde_json::{Value, json};

use super::delivery::{DeliveryQueue, LogEntry};
use super::limits::Window;
use super::queue::Jobs;
use super::{Deviation, Gateway, Hook, Token};

pub type Version = (u32, u32);

const DAY_OF_MARKING: &str = "2026-01-02";

#[derive(Clone, Debug)]
pub struct Settings {
    pub version: Version,
    /// Only the enterprise edition has group hooks.
    pub enterprise: bool,
    /// Without it they are stored, and pass tests, and never fire.
    pub group_hooks_licensed: bool,
    /// That of every namespace. It is `default` when self-managed.
    pub plan: &'static str,
    /// Off by default in GitLab; on here, since receivers are on loopback.
    pub allow_local_requests: bool,
    /// On at GitLab.com, off when self-managed.
    pub auto_disabling: bool,
    /// The feature flag that 19.0 has for signing tokens.
    pub signing_tokens: bool,
    pub hooks_per_project: usize,
    /// Hook creations a minute for each project or group.
    pub creations_per_minute: Option<u32>,
    /// The general throttle: so many requests in each period.
    pub throttle: Option<(u32, Duration)>,
    /// The sub-path that the instance is served under, such as `/gitlab`.
    pub relative_root: String,
    pub latency: Duration,
    /// So many ordinary deliveries can be under way at once.
    pub delivery_workers: usize,
    pub gateway: Gateway,
    pub deviation: Option<Deviation>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            version: (19, 4),
            enterprise: true,
            group_hooks_licensed: true,
            plan: "default",
            allow_local_requests: true,
            auto_disabling: true,
            signing_tokens: true,
            hooks_per_project: 100,
            creations_per_minute: None,
            throttle: None,
            relative_root: String::new(),
            latency: Duration::ZERO,
            delivery_workers: 4,
            gateway: Gateway::default(),
            deviation: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Parent {
    Project(u64),
    Group(u64),
    /// Its path here is `/`.
    Instance,
}

#[derive(Clone, Debug, Default)]
pub struct Project {
    pub id: u64,
    pub name: String,
    pub archived: bool,
    pub marked_for_deletion: bool,
    /// It is public, and the tokens' user is no member.
    pub foreign: bool,
    pub topics: Vec<String>,
    /// Full paths of the groups that it is shared into.
    pub shared_with: Vec<String>,
    pub path: String,
}

/// What has been done to a group.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum GroupState {
    Archived,
    MarkedForDeletion,
}

#[derive(Default)]
pub struct State {
    pub settings: Settings,
    pub tokens: HashMap<String, Token>,
    /// By the group's path.
    pub group_states: HashMap<String, GroupState>,
    pub(super) users: BTreeMap<u64, String>,
    pub(super) base_url: String,
    pub(super) projects: BTreeMap<u64, Project>,
    pub(super) groups: BTreeMap<u64, String>,
    pub(super) hooks: BTreeMap<(Parent, u64), Hook>,
    /// Each hook's deliveries, oldest first.
    pub(super) logs: HashMap<u64, Vec<LogEntry>>,
    pub(super) deliveries: DeliveryQueue,
    pub(super) log_jobs: Jobs<LogEntry>,
    pub(super) windows: HashMap<(&'static str, Option<Parent>), Window>,
    /// By lower-case path. A project's old paths stay until something takes them.
    paths: HashMap<String, Parent>,
    last_id: u64,
}

impl State {
    pub(super) fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    /// Projects that are added under this name from now on are in the user's own namespace.
    pub fn add_user(&mut self, name: &str) -> u64 {
        let id = self.next_id();
        self.users.insert(id, name.into());
        id
    }

    fn is_user(&self, namespace: &str) -> bool {
        self.users.values().any(|name| name == namespace)
    }

    pub fn has_group_that_is(&self, project: &Project, group_state: GroupState) -> bool {
        project
            .path
            .match_indices('/')
            .any(|(end, _)| self.group_states.get(&project.path[..end]) == Some(&group_state))
    }

    pub(super) fn groups_above(&self, project: &Project) -> impl Iterator<Item = u64> {
        let paths = project.path.match_indices('/').map(|(end, _)| project.path[..end].to_lowercase());
        paths.filter_map(|path| match self.paths.get(&path) {
            Some(Parent::Group(id)) => Some(*id),
            _ => None,
        })
    }

    pub fn is_archived(&self, project: &Project) -> bool {
        project.archived || self.has_group_that_is(project, GroupState::Archived)
    }

    /// Adds a project and any missing groups above it.
    pub fn add_project(&mut self, path: &str) -> u64 {
        let id = self.next_id();
        let name = path.rsplit('/').next().unwrap_or_default().to_owned();
        self.projects.insert(id, Project { id, name, ..Project::default() });
        self.place(id, path);
        id
    }

    /// Renames or transfers a project. Its old path redirects.
    pub fn move_project(&mut self, from: &str, to: &str) {
        let id = self.project(from).id;
        self.place(id, to);
    }

    pub fn delete_project(&mut self, path: &str) {
        let id = self.project(path).id;
        self.projects.remove(&id);
        self.paths.retain(|_, parent| *parent != Parent::Project(id));
        self.hooks.retain(|(parent, _), _| *parent != Parent::Project(id));
    }

    pub fn project(&mut self, path: &str) -> &mut Project {
        match self.parent_at(path) {
            Parent::Project(id) => self.projects.get_mut(&id).expect("paths lead to live projects"),
            _ => panic!("{path} is no project"),
        }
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

    pub fn hook_count(&self) -> usize {
        self.hooks.len()
    }

    pub fn path_of(&self, parent: Parent) -> String {
        match parent {
            Parent::Project(id) => self.projects[&id].path.clone(),
            Parent::Group(id) => self.groups[&id].clone(),
            Parent::Instance => "/".into(),
        }
    }

    fn place(&mut self, id: u64, path: &str) {
        for (end, _) in path.match_indices('/') {
            let group = &path[..end];
            if !self.paths.contains_key(&group.to_lowercase()) && !self.is_user(group) {
                let id = self.next_id();
                self.groups.insert(id, group.into());
                self.paths.insert(group.to_lowercase(), Parent::Group(id));
            }
        }
        self.projects.get_mut(&id).expect("a live project").path = path.into();
        self.paths.insert(path.to_lowercase(), Parent::Project(id));
    }

    pub(super) fn parent_at(&self, path: &str) -> Parent {
        let found = self.paths.get(&path.to_lowercase()).copied().or((path == "/").then_some(Parent::Instance));
        found.unwrap_or_else(|| panic!("nothing is at {path}"))
    }

    /// What an API path's `:id` names under `projects` or `groups`.
    pub fn find(&self, collection: &str, reference: &str) -> Option<Parent> {
        let parent = match (reference.parse(), collection) {
            (Ok(id), "projects") => Parent::Project(id),
            (Ok(id), _) => Parent::Group(id),
            (Err(_), _) => *self.paths.get(&reference.to_lowercase())?,
        };
        let exists = match parent {
            Parent::Project(id) => collection == "projects" && self.projects.contains_key(&id),
            Parent::Group(id) => collection == "groups" && self.groups.contains_key(&id),
            Parent::Instance => false,
        };
        exists.then_some(parent)
    }

    pub fn hooks_of(&self, parent: Parent) -> impl Iterator<Item = &Hook> {
        self.hooks.range((parent, 0)..=(parent, u64::MAX)).map(|(_, hook)| hook)
    }

    pub(super) fn render_project(&self, project: &Project) -> Value {
        let (namespace, path) = project.path.rsplit_once('/').unwrap_or(("", &project.path));
        json!({
            "id": project.id,
            "name": project.name,
            "path": path,
            "path_with_namespace": project.path,
            "namespace": {"kind": if self.is_user(namespace) { "user" } else { "group" }, "full_path": namespace},
            "web_url": format!("{}/{}", self.base_url, project.path),
            "default_branch": "main",
            "archived": self.is_archived(project),
            "topics": project.topics,
            "marked_for_deletion_on": project.marked_for_deletion.then_some(DAY_OF_MARKING),
        })
    }

    pub(super) fn render_group(&self, id: u64) -> Value {
        let is_marked = self.group_states.get(&self.groups[&id]) == Some(&GroupState::MarkedForDeletion);
        json!({"id": id, "full_path": self.groups[&id], "marked_for_deletion_on": is_marked.then_some(DAY_OF_MARKING)})
    }

    pub(super) fn projects_in(&self, group: &str, subgroups: bool, shared: bool) -> Vec<&Project> {
        let holds = |path: &str| path == group || subgroups && path.starts_with(&format!("{group}/"));
        let listed = |project: &&Project| {
            let home = project.path.rsplit_once('/').map(|(home, _)| home);
            let shares = project.shared_with.iter().filter(|_| shared).map(String::as_str);
            home.into_iter().chain(shares).any(holds)
        };
        self.projects.values().filter(listed).collect()
    }
}
