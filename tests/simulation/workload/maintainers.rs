//! What happens in GitLab: to projects, to hooks, to receivers and to the instance.

use std::time::Duration;

use serde_json::json;
use testbed::gitlab::{GitLab, GroupState, Parent, Project};
use tokio::time::Instant;

use super::helpers::People;
use super::manifests::{INTRUDER, one_in, one_of};
use crate::simulation::faults::up_to;
use crate::simulation::reference_model::{WEBHOOKS, parent_on, subject};
use crate::simulation::test_env::{PROJECTS, object_of};

/// Longer than the deletion grace.
const LONGEST_OUTAGE: Duration = Duration::from_secs(60);

impl People {
    /// None without checks, since only a check can notice what happens there.
    fn any_gitlab(&self) -> Option<&GitLab> {
        (!self.world.without_checks).then(|| &self.world.gitlabs[usize::from(one_in(3))])
    }

    fn any_project(&self) -> Option<(&GitLab, Project)> {
        let gitlab = self.any_gitlab()?;
        let projects = Vec::from_iter(gitlab.state().all_projects().cloned());
        Some((gitlab, fastrand::choice(projects)?))
    }

    pub fn change_project(&mut self) -> Option<()> {
        let number = self.fresh_number();
        let (gitlab, Project { id, path, archived, .. }) = self.any_project()?;
        self.reshape();
        let mut state = gitlab.state();
        let did = match fastrand::u8(0..4) {
            0 => {
                state.project(&path).archived = !archived;
                "archives or unarchives"
            }
            1 => {
                let objects = state.hooks_of(Parent::Project(id)).filter_map(object_of).map(String::from);
                self.world.notes.lock().disturbed.extend(objects);
                state.delete_project(&path);
                "deletes"
            }
            _ => {
                state.move_project(&path, &format!("{path}r{number}"));
                "renames"
            }
        };
        self.world.tell("", format!("somebody {did} project {id} ({path}) at {}", gitlab.url()));
        Some(())
    }

    pub fn change_group(&mut self) -> Option<()> {
        let (gitlab, fate) = (
            self.any_gitlab()?,
            one_of(&[None, None, Some(GroupState::Archived), Some(GroupState::MarkedForDeletion)]),
        );
        self.reshape();
        gitlab.state().group_states = fate.map(|fate| ("acme/team".into(), fate)).into_iter().collect();
        self.world.tell("", format!("acme/team at {} is now {fate:?}", gitlab.url()));
        Some(())
    }

    pub fn add_project(&mut self) -> Option<()> {
        let (gitlab, path) = (self.any_gitlab()?, one_of(&PROJECTS));
        let mut state = gitlab.state();
        let id = state.find("projects", path).is_none().then(|| state.add_project(path))?;
        self.reshape();
        self.world.tell("", format!("somebody adds project {id} ({path}) at {}", gitlab.url()));
        Some(())
    }

    pub fn tamper(&mut self) -> Option<()> {
        self.any_gitlab()?;
        let (instance, hook) = fastrand::choice(self.world.marked_hooks())?;
        let (method, rest, body) = one_of(&[
            ("PUT", "", json!({"url": INTRUDER})),
            ("PUT", "", json!({"token": null})),
            ("PUT", "", json!({"tag_push_events": true, "name": "theirs"})),
            ("PUT", "", json!({"description": "mine now"})),
            ("PUT", "/custom_headers/X-Theirs", json!({"value": "1"})),
            ("DELETE", "/custom_headers/Authorization", json!({})),
            ("DELETE", "", json!({})),
        ]);
        let object = object_of(&hook)?;
        self.world.tell(object, format!("a maintainer does {method} {rest} {body} on hook {}", hook.id));
        self.world.notes.lock().disturbed.insert(object.into());
        self.world.by_hand(instance, &hook, method, rest, body);
        Some(())
    }

    /// At the URL of some webhook, on its project or another.
    pub fn add_foreign_hook(&mut self) -> Option<()> {
        let (gitlab, elsewhere) = self.any_project()?;
        let webhook = self.any(&[WEBHOOKS], |webhook| webhook["spec"]["urlVariables"].is_null())?;
        let own = parent_on(&gitlab.state(), &webhook).filter(|_| fastrand::bool());
        let path = own.map_or(elsewhere.path, |parent| gitlab.state().path_of(parent));
        let id = gitlab.add_hook(&path, json!({"url": webhook["spec"]["url"], "token": "theirs"}));
        self.world
            .tell(subject(&webhook), format!("a maintainer adds hook {id} at its URL on {path} at {}", gitlab.url()));
        Some(())
    }

    /// Enough failures for GitLab to pause the hooks, or one success.
    pub async fn push(&mut self) -> Option<()> {
        let (gitlab, project) = self.any_project()?;
        let fail = fastrand::bool();
        *self.world.receivers_fail.lock() = fail;
        self.world.tell("", format!("somebody pushes to {}; receivers fail: {fail}", project.path));
        for _ in 0..if fail { 4 } else { 1 } {
            gitlab.push(&project.path, "main", "commit").await;
        }
        Some(())
    }

    pub fn go_down(&mut self) -> Option<()> {
        let (instance, outage) = (fastrand::usize(0..2), up_to(LONGEST_OUTAGE));
        self.world.faults.lock().count("Outage");
        self.world.tell("", format!("GitLab {instance} is down for {outage:.1?}"));
        self.world.notes.lock().down_until.insert(instance, Instant::now() + outage);
        Some(())
    }

    pub fn retire_or_revive_old_name(&mut self) -> Option<()> {
        self.any_gitlab()?;
        let is_retired = !self.world.notes.lock().old_name_retired;
        self.world.notes.lock().old_name_retired = is_retired;
        self.world.tell("", format!("the first GitLab's old name answers 502: {is_retired}"));
        Some(())
    }
}
