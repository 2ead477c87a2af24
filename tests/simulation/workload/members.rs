//! These actions change what GitLab shows to the tokens of ordinary users, and make the look-up of a project fail for
//! good.

use std::time::Duration;

use serde_json::Value;
use testbed::api_server::{Id, is_deleting};
use testbed::gitlab::{Parent, Role};
use tokio::time::{Instant, sleep};

use super::helpers::Workload;
use super::manifests::{one_in, one_of};
use crate::simulation::accounts::{ALICE, Holder, MEMBERS, Place};
use crate::simulation::faults::up_to;
use crate::simulation::reference_model::*;
use crate::simulation::test_env::{BrokenLookup, PROJECTS, instance_at};

/// A project that is hidden briefly waits this long for its Set, and is back before a recovery phase can end.
const LONGEST_WAIT: Duration = Duration::from_secs(40);

impl Workload {
    /// Takes a member off one project or off all, makes the member a Developer there, or gives the access back.
    pub fn change_access(&mut self) -> Option<()> {
        let (instance, project) = self.any_project().filter(|_| self.env.has_members)?;
        let user = one_of(&MEMBERS);
        let mut gitlab = self.env.gitlabs[instance].state();
        let role = one_of(&[None, None, Some(Role::Developer), Some(Role::Maintainer), Some(Role::Maintainer)]);
        let mut projects = vec![project];
        if role == Some(Role::Maintainer) || one_in(3) {
            // The member stays on archived projects, and so still sees their groups, whose listings are then empty.
            projects = gitlab.all_projects().filter(|project| !project.archived).cloned().collect();
        }
        for project in &projects {
            self.env.bookkeeping.lock().accounts.set_role(
                &mut gitlab,
                user,
                Place::project(instance, project.id),
                role,
            );
        }
        self.note_that_sets_may_change();
        let ids = Vec::from_iter(projects.iter().map(|project| project.id));
        self.env.record("", format!("{} is now {role:?} on projects {ids:?} of GitLab {instance}", user.name));
        Some(())
    }

    /// Hides the project of a Set's child from every member, and shows it again soon after the Set has dropped the
    /// child. Sometimes the project's look-up fails as well.
    pub fn hide_project_briefly(&mut self) -> Option<()> {
        let child = self.any(&[WEBHOOKS], |webhook| !owner(webhook).is_null() && self.has_a_members_token(webhook))?;
        let (instance, id) = (instance_at(annotation(&child, GITLAB_URL).as_str()?), reference(&child).as_u64()?);
        let env = self.env.clone();
        let give_role = move |role| {
            let mut gitlab = env.gitlabs[instance].state();
            gitlab.find("projects", &id.to_string())?;
            for user in MEMBERS {
                env.bookkeeping.lock().accounts.set_role(&mut gitlab, user, Place::project(instance, id), role);
            }
            drop(gitlab);
            env.record("", format!("every member is now {role:?} on project {id} of GitLab {instance}"));
            env.observe_intent();
            Some(())
        };
        give_role(None);
        if one_in(3) {
            let broken = BrokenLookup { project: Place::project(instance, id), spares_id: false };
            self.env.bookkeeping.lock().broken_lookup = Some(broken);
            self.env.record("", format!("this look-up fails from now on: {broken:?}"));
        }
        self.note_that_sets_may_change();
        let env = self.env.clone();
        tokio::task::spawn_local(async move {
            let began = Instant::now();
            let is_kept = || env.api.lock().get(&Id::of(&child)).is_some_and(|child| !is_deleting(&child));
            while is_kept() && began.elapsed() < LONGEST_WAIT {
                sleep(Duration::from_secs(1)).await;
            }
            sleep(up_to(LONGEST_WAIT / 2)).await;
            give_role(Some(Role::Maintainer));
        });
        Some(())
    }

    fn has_a_members_token(&self, object: &Value) -> bool {
        let api = self.env.api.lock();
        let holder = connection_of(&api, object).and_then(|connection| holder_of(&api, &connection));
        matches!(holder, Some(Holder::Member(_)))
    }

    pub fn toggle_private_profile(&mut self) -> Option<()> {
        let instance = self.any_gitlab()?;
        self.note_that_sets_may_change();
        let private_profiles = &mut self.env.bookkeeping.lock().accounts.private_profiles;
        let is_private = !private_profiles.remove(&instance);
        if is_private {
            private_profiles.insert(instance);
        }
        self.env.gitlabs[instance].state().user(ALICE.id).private_profile = is_private;
        self.env.record("", format!("the profile of alice on GitLab {instance} is private: {is_private}"));
        Some(())
    }

    /// Makes the look-ups of one project fail, also after the fault phase, or none. The one that failed before is
    /// mended.
    pub fn break_lookup(&mut self) -> Option<()> {
        let (instance, any) = self.any_project()?;
        let gitlab = self.env.gitlabs[instance].state();
        // A project that is known by an old path has two look-ups, of which only one may fail.
        let moved =
            PROJECTS.iter().filter_map(|path| gitlab.find("projects", path).filter(|to| gitlab.path_of(*to) != *path));
        let parent = fastrand::choice(Vec::from_iter(moved)).unwrap_or(Parent::Project(any.id));
        self.note_that_sets_may_change();
        let mut bookkeeping = self.env.bookkeeping.lock();
        let broken = BrokenLookup { project: Place { instance, parent }, spares_id: fastrand::bool() };
        bookkeeping.broken_lookup = (!one_in(3)).then_some(broken);
        self.env.record("", format!("this look-up fails from now on: {:?}", bookkeeping.broken_lookup));
        Some(())
    }
}
