//! Where projects and groups are: adding, renaming and transferring them, and the redirects that stay behind.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use super::repository::Repository;
use super::state::Group;
use super::{Parent, Project, State, Visibility};

/// Returns the entries whose lower-case keys are below `path`, parents first.
pub(super) fn below<'a, T>(
    map: &'a BTreeMap<String, T>,
    path: &str,
) -> impl Iterator<Item = (&'a String, &'a T)> + use<'a, T> {
    let path = path.to_lowercase();
    // In ASCII, `0` follows `/`.
    map.range(format!("{path}/")..format!("{path}0"))
}

/// Returns the last segment of a full path.
pub(super) fn leaf(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or_default()
}

/// Returns the path of the namespace that holds `path`, which is empty at the top level.
pub(super) fn home(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(home, _)| home)
}

pub(super) fn is_valid_segment(segment: &str) -> bool {
    let has_valid_characters = segment.chars().all(|it| it.is_ascii_alphanumeric() || "._-".contains(it));
    let has_reserved_ending = [".", ".git", ".atom"].iter().any(|ending| segment.ends_with(ending));
    !segment.is_empty() && !segment.starts_with('-') && has_valid_characters && !has_reserved_ending
}

impl State {
    /// Adds a project with one commit, and any missing groups above it.
    pub fn add_project(&mut self, path: &str) -> u64 {
        static SAMPLE: LazyLock<Arc<Repository>> = LazyLock::new(|| Arc::new(Repository::sample()));
        let id = self.next_id();
        self.add_groups_above(path);
        self.projects.insert(
            id,
            Project {
                id,
                name: leaf(path).into(),
                path: path.into(),
                repository: SAMPLE.clone(),
                ..Project::default()
            },
        );
        self.take_path(path, Parent::Project(id));
        id
    }

    /// Adds an empty group and any missing groups above it.
    pub fn add_group(&mut self, path: &str) -> u64 {
        self.add_groups_above(path);
        let id = self.next_id();
        self.groups.insert(id, Group { path: path.into(), name: leaf(path).into(), visibility: Visibility::Private });
        self.take_path(path, Parent::Group(id));
        id
    }

    /// Renames or transfers a project. Its old path redirects.
    pub fn move_project(&mut self, from: &str, to: &str) {
        let project = Parent::Project(self.project(from).id);
        self.add_groups_above(to);
        self.relocate(project, to);
    }

    /// Renames or transfers a group. Its old path gives 404, and the old paths of its projects redirect.
    pub fn move_group(&mut self, from: &str, to: &str) {
        if from == to {
            return;
        }
        let group = self.parent_at(from);
        self.add_groups_above(to);
        self.relocate(group, to);
        self.move_contents(from, to);
    }

    /// Moves everything that is below a group's or a user's path.
    pub(super) fn move_contents(&mut self, from: &str, to: &str) {
        for parent in Vec::from_iter(below(&self.paths, from).map(|(_, parent)| *parent)) {
            let path = format!("{to}{}", &self.path_of(parent)[from.len()..]);
            self.relocate(parent, &path);
        }
    }

    fn relocate(&mut self, parent: Parent, to: &str) {
        let from = self.path_of(parent);
        self.paths.remove(&from.to_lowercase());
        match parent {
            Parent::Project(id) => {
                self.redirects.insert(from.to_lowercase(), id);
                self.project_mut(id).path = to.into();
            }
            Parent::Group(id) => {
                if let Some(group_state) = self.group_states.remove(&from) {
                    self.group_states.insert(to.into(), group_state);
                }
                self.group_mut(id).path = to.into();
            }
            Parent::Instance => panic!("the instance cannot move"),
        }
        self.take_path(to, parent);
    }

    fn add_groups_above(&mut self, path: &str) {
        if let Some((home, _)) = path.rsplit_once('/')
            && !self.is_taken(home)
        {
            self.add_group(home);
        }
    }

    pub(super) fn is_taken(&self, path: &str) -> bool {
        self.paths.contains_key(&path.to_lowercase()) || self.user_named(path).is_some()
    }

    fn take_path(&mut self, path: &str, parent: Parent) {
        self.drop_redirects(path);
        self.paths.insert(path.to_lowercase(), parent);
    }

    /// Drops the redirect from `path`, and those from all paths below it.
    pub(super) fn drop_redirects(&mut self, path: &str) {
        self.redirects.remove(&path.to_lowercase());
        for old in Vec::from_iter(below(&self.redirects, path).map(|(old, _)| old.clone())) {
            self.redirects.remove(&old);
        }
    }

    pub(super) fn group_at(&self, path: &str) -> Option<u64> {
        let Parent::Group(id) = self.paths.get(&path.to_lowercase())? else { return None };
        Some(*id)
    }

    /// Returns the groups that hold `path`, from the top down.
    pub(super) fn groups_above(&self, path: &str) -> impl Iterator<Item = u64> {
        path.match_indices('/').filter_map(|(end, _)| self.group_at(&path[..end]))
    }

    /// Returns the display name of the group or user at `path`.
    pub(super) fn namespace_name(&self, path: &str) -> &str {
        let of_group = self.group_at(path).map(|id| self.groups[&id].name.as_str());
        of_group.or_else(|| Some(&self.user_named(path)?.name)).unwrap_or_default()
    }

    fn lookup(&self, path: &str) -> Option<Parent> {
        let path = path.to_lowercase();
        let moved = || self.redirects.get(&path).filter(|id| self.projects.contains_key(id));
        self.paths.get(&path).copied().or_else(|| moved().copied().map(Parent::Project))
    }

    pub(super) fn parent_at(&self, path: &str) -> Parent {
        let found = self.lookup(path).or((path == "/").then_some(Parent::Instance));
        found.unwrap_or_else(|| panic!("nothing is at {path}"))
    }

    /// What an API path's `:id` names under `projects` or `groups`.
    pub fn find(&self, collection: &str, reference: &str) -> Option<Parent> {
        let parent = match (reference.parse(), collection) {
            (Ok(id), "projects") => Parent::Project(id),
            (Ok(id), _) => Parent::Group(id),
            (Err(_), _) => self.lookup(reference)?,
        };
        let exists = match parent {
            Parent::Project(id) => collection == "projects" && self.projects.contains_key(&id),
            Parent::Group(id) => collection == "groups" && self.groups.contains_key(&id),
            Parent::Instance => false,
        };
        exists.then_some(parent)
    }
}
