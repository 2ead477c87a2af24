//! These actions change where things are in GitLab. They free paths and take them again, and they move projects and
//! groups, also into and out of a connection's grants.

use testbed::gitlab::{GroupState, Parent, Project, State};

use super::helpers::Workload;
use super::manifests::{one_in, one_of};
use crate::simulation::accounts::Place;
use crate::simulation::reference_model::id_of;
use crate::simulation::test_env::{PROJECTS, TEAM_PATHS, TestEnv, object_of};

fn is_free(gitlab: &State, path: &str) -> bool {
    gitlab.all_projects().all(|project| project.path != path)
}

/// Renames a subgroup of one GitLab, or transfers it to another top-level group.
pub fn move_a_group(env: &TestEnv, instance: usize) -> Option<()> {
    let mut gitlab = env.gitlabs[instance].state();
    let (taken, free): (Vec<_>, Vec<_>) =
        TEAM_PATHS.into_iter().partition(|path| gitlab.find("groups", path).is_some());
    let (from, to) = (fastrand::choice(taken)?, fastrand::choice(free)?);
    gitlab.move_group(from, to);
    env.record("", format!("somebody moves the group {from} to {to} on GitLab {instance}"));
    env.bookkeeping.lock().sets_may_change = true;
    Some(())
}

impl Workload {
    pub fn change_project(&mut self) -> Option<()> {
        let number = self.fresh_number();
        let (instance, Project { id, path, archived, .. }) = self.any_project()?;
        self.note_that_sets_may_change();
        let mut gitlab = self.env.gitlabs[instance].state();
        let did = match fastrand::u8(0..4) {
            0 => {
                gitlab.project(&path).archived = !archived;
                "archives or unarchives"
            }
            1 => {
                let objects = gitlab.hooks_of(Parent::Project(id)).filter_map(object_of).map(String::from);
                self.env.bookkeeping.lock().drifted.extend(objects);
                gitlab.delete_project(&path);
                "deletes"
            }
            _ => {
                gitlab.move_project(&path, &format!("{path}r{number}"));
                "renames"
            }
        };
        drop(gitlab);
        self.env.record("", format!("somebody {did} project {id} ({path}) on GitLab {instance}"));
        if fastrand::bool() {
            self.env.observe_intent();
            self.add_project_at(instance, &path);
        }
        Some(())
    }

    /// Transfers a project that has a hook. A rotation often follows, so that the hook is written before any routine
    /// check has seen the new path.
    pub fn transfer_project(&mut self) -> Option<()> {
        self.transfer_project_of(|_| true)
    }

    /// The same for the project of a webhook whose `namespace/name` is accepted by `is_wanted`.
    pub fn transfer_project_of(&mut self, is_wanted: fn(&str) -> bool) -> Option<()> {
        self.any_gitlab()?;
        let mut hooks = self.env.marked_hooks();
        hooks.retain(|(_, hook)| matches!(hook.parent, Parent::Project(_)) && object_of(hook).is_some_and(is_wanted));
        let (instance, hook) = fastrand::choice(hooks)?;
        let mut gitlab = self.env.gitlabs[instance].state();
        let from = gitlab.path_of(hook.parent);
        let home = if from.starts_with("acme/") { one_of(&["corp", "corp", "alice"]) } else { "acme" };
        let to = format!("{home}/{}", from.rsplit('/').next()?);
        if !is_free(&gitlab, &to) || from.starts_with("hr/") {
            return None;
        }
        gitlab.move_project(&from, &to);
        drop(gitlab);
        self.note_that_sets_may_change();
        self.env.record("", format!("somebody transfers {from} to {to} on GitLab {instance}"));
        if !one_in(3) {
            self.rotate_keys(&id_of(object_of(&hook)?).namespace, "ci", &["token"]);
        }
        Some(())
    }

    pub fn add_project(&mut self) -> Option<()> {
        self.add_project_at(self.any_gitlab()?, one_of(&PROJECTS))
    }

    /// Adds a project unless another has the path. A redirect from that path ends.
    pub fn add_project_at(&self, instance: usize, path: &str) -> Option<()> {
        let mut gitlab = self.env.gitlabs[instance].state();
        if !is_free(&gitlab, path) {
            return None;
        }
        let id = gitlab.add_project(path);
        self.env.bookkeeping.lock().accounts.admit_members(&mut gitlab, Place::project(instance, id));
        self.note_that_sets_may_change();
        self.env.record("", format!("somebody adds project {id} ({path}) on GitLab {instance}"));
        Some(())
    }

    pub fn change_group(&mut self) -> Option<()> {
        let instance = self.any_gitlab()?;
        let mut gitlab = self.env.gitlabs[instance].state();
        let path = TEAM_PATHS.into_iter().find(|path| gitlab.find("groups", path).is_some())?;
        let group_state = one_of(&[None, None, Some(GroupState::Archived), Some(GroupState::MarkedForDeletion)]);
        self.note_that_sets_may_change();
        gitlab.group_states = group_state.map(|group_state| (path.into(), group_state)).into_iter().collect();
        self.env.record("", format!("{path} on GitLab {instance} is now {group_state:?}"));
        Some(())
    }

    pub fn move_group(&mut self) -> Option<()> {
        move_a_group(&self.env, self.any_gitlab()?)
    }
}
