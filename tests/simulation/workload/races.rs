//! These actions are timed to one of the operator's requests, since chance alone would seldom hit that moment. The
//! workload plans a race, and the transport to GitLab sets it off.

use testbed::api_server::Cascade;
use testbed::gitlab::Request;

use super::helpers::Workload;
use super::paths::move_a_group;
use crate::simulation::reference_model::{id_of, set_of};
use crate::simulation::test_env::{Race, TestEnv, marked_object};

impl Workload {
    pub fn move_group_during_a_listing(&mut self) -> Option<()> {
        self.any_gitlab()?;
        self.env.bookkeeping.lock().races.insert(Race::MoveGroupBeforeListing);
        Some(())
    }

    pub fn delete_webhook_during_its_create(&mut self) -> Option<()> {
        let race = if fastrand::bool() { Race::DeleteWhenCreateIsSent } else { Race::DeleteWhenCreateLands };
        self.env.bookkeeping.lock().races.insert(race);
        self.add_webhook().or_else(|| self.move_webhook())
    }
}

/// Moves a group, if that is planned and GitLab is about to list a group's projects.
pub fn before_serving(env: &TestEnv, instance: usize, request: &Request) {
    let is_listing = request.path().starts_with("/api/v4/groups/") && request.path().ends_with("/projects");
    if is_listing && env.bookkeeping.lock().races.remove(&Race::MoveGroupBeforeListing) {
        move_a_group(env, instance);
        env.observe_intent();
    }
}

/// A `RacedCreate` is a request to create a hook that must commit late, while its object is deleted.
pub struct RacedCreate {
    subject: String,
    race: Race,
}

impl RacedCreate {
    /// Sets off a planned race if the request creates the hook of a webhook that is not a Set's child.
    pub fn of(env: &TestEnv, request: &Request) -> Option<Self> {
        if request.method != "POST" || !request.path().ends_with("/hooks") {
            return None;
        }
        let body = request.json();
        let subject = marked_object(body["description"].as_str()?).filter(|subject| set_of(subject).is_none())?;
        let races = [Race::DeleteWhenCreateIsSent, Race::DeleteWhenCreateLands];
        let race = races.into_iter().find(|race| env.bookkeeping.lock().races.remove(race))?;
        let raced = Self { subject: subject.into(), race };
        if race == Race::DeleteWhenCreateIsSent {
            raced.delete_its_object(env);
        }
        Some(raced)
    }

    /// Deletes the object, if that was to wait for the create. By now a second create may have made a twin.
    pub fn has_landed(&self, env: &TestEnv) {
        if self.race == Race::DeleteWhenCreateLands {
            self.delete_its_object(env);
        }
    }

    fn delete_its_object(&self, env: &TestEnv) {
        if env.api.lock().delete(&id_of(&self.subject), Cascade::Background).is_ok() {
            env.record(&self.subject, format!("somebody deletes it ({:?})", self.race));
        }
    }
}
