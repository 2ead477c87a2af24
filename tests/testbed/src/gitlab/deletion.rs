//! Archiving, delayed deletion, restoring and removal of projects and groups.

use super::paths::{below, leaf};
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
        let marked = self.path_of(parent) + &self.deletion_suffix(parent);
        self.set_marked(parent, &marked, true);
        marked
    }

    /// Restores the marked project or group at `path`, and returns its new path. That is the one from before, with a
    /// suffix if it was taken meanwhile. A project is unarchived too.
    pub fn restore(&mut self, path: &str) -> String {
        let parent = self.parent_at(path);
        let marked = self.path_of(parent);
        let restored = match marked.strip_suffix(&self.deletion_suffix(parent)) {
            Some(original) if self.is_taken(original) => format!("{original}-r{:04x}", self.next_id()),
            Some(original) => original.to_owned(),
            None => marked,
        };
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
        let group = self.parent_at(path);
        for parent in Vec::from_iter(below(&self.paths, path).map(|(_, parent)| *parent)) {
            self.remove(parent);
        }
        self.remove(group);
    }

    fn deletion_suffix(&self, parent: Parent) -> String {
        let (Parent::Project(id) | Parent::Group(id)) = parent else { panic!("the instance cannot be deleted") };
        if self.settings.version >= (18, 0) { format!("-deletion_scheduled-{id}") } else { format!("-deleted-{id}") }
    }

    fn set_marked(&mut self, parent: Parent, new_path: &str, is_marked: bool) {
        let path = self.path_of(parent);
        if let Parent::Project(_) = parent {
            self.move_project(&path, new_path);
            let project = self.project(new_path);
            project.name = leaf(new_path).into();
            project.marked_for_deletion = is_marked;
        } else {
            self.move_group(&path, new_path);
            self.set_group_state(new_path, GroupState::MarkedForDeletion, is_marked);
        }
    }

    fn remove(&mut self, parent: Parent) {
        let path = self.path_of(parent);
        self.paths.remove(&path.to_lowercase());
        self.group_states.remove(&path);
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
