//! Archiving, delayed deletion, restoring and removal of projects and groups.

use super::paths::below;
use super::{GroupState, Parent, State};

impl State {
    /// Archives or unarchives the project or group at `path`. The hooks of an archived group cannot be written.
    pub fn set_archived(&mut self, path: &str, is_archived: bool) {
        match self.parent_at(path) {
            Parent::Project(_) => self.project(path).archived = is_archived,
            group => self.set_group_state(&self.path_of(group), GroupState::Archived, is_archived),
        }
    }

    /// Deletes the project or group at `path` as a user does, and returns its new path,
    /// `<path>-deletion_scheduled-<id>`. It keeps its ID and its hooks, and its old path is free. The old path of a
    /// project, also of one in a marked group, redirects until it is taken.
    pub fn mark_for_deletion(&mut self, path: &str) -> String {
        let parent = self.parent_at(path);
        let suffix = self.deletion_suffix(parent);
        let marked = self.path_of(parent) + &suffix;
        self.name_mut(parent).push_str(&suffix);
        self.set_marked(parent, &marked, true);
        marked
    }

    /// Restores the marked project or group at `path`, and returns its new path. That is the one from before, with a
    /// suffix if it was taken meanwhile. A project is unarchived too.
    pub fn restore(&mut self, path: &str) -> String {
        let parent = self.parent_at(path);
        let suffix = self.deletion_suffix(parent);
        let mut restored = self.path_of(parent);
        if let Some(original) = restored.strip_suffix(&suffix) {
            let ending = if self.is_taken(original) { format!("-r{:04x}", self.next_id()) } else { String::new() };
            restored = format!("{original}{ending}");
            let name = self.name_mut(parent);
            *name = name.replace(&suffix, &ending);
        }
        self.set_marked(parent, &restored, false);
        if let Parent::Project(_) = parent {
            self.set_archived(&restored, false);
        }
        restored
    }

    /// Removes a project at once, as GitLab does when the delay has passed.
    pub fn delete_project(&mut self, path: &str) {
        let id = self.project(path).id;
        self.remove(Parent::Project(id));
    }

    /// Removes a group at once, with everything in it.
    pub fn delete_group(&mut self, path: &str) {
        self.remove_with_contents(self.parent_at(path));
    }

    pub(super) fn remove_with_contents(&mut self, parent: Parent) {
        for inside in Vec::from_iter(below(&self.paths, &self.path_of(parent)).map(|(_, inside)| *inside)) {
            self.remove(inside);
        }
        self.remove(parent);
    }

    fn deletion_suffix(&self, parent: Parent) -> String {
        let word = if self.settings.version >= (18, 0) { "deletion_scheduled" } else { "deleted" };
        format!("-{word}-{}", parent.id())
    }

    fn name_mut(&mut self, parent: Parent) -> &mut String {
        match parent {
            Parent::Project(id) => &mut self.project_mut(id).name,
            _ => &mut self.group_mut(parent.id()).name,
        }
    }

    fn set_marked(&mut self, parent: Parent, new_path: &str, is_marked: bool) {
        let path = self.path_of(parent);
        if let Parent::Project(_) = parent {
            self.move_project(&path, new_path);
            self.project(new_path).marked_for_deletion = is_marked;
        } else {
            self.move_group(&path, new_path);
            self.set_group_state(new_path, GroupState::MarkedForDeletion, is_marked);
        }
    }

    fn remove(&mut self, parent: Parent) {
        let path = self.path_of(parent);
        self.paths.remove(&path.to_lowercase());
        self.group_states.remove(&path);
        self.grants.remove_all_on(parent);
        self.remove_bots_of(parent);
        for (_, hook) in self.hooks.extract_if((parent, 0)..=(parent, u64::MAX), |_, _| true) {
            self.logs.remove(&hook.id);
        }
        match parent {
            Parent::Project(id) => drop(self.projects.remove(&id)),
            Parent::Group(id) => drop(self.groups.remove(&id)),
            Parent::Instance => {}
        }
    }
}
