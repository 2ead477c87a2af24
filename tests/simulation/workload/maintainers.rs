//! These actions happen in GitLab: they change hooks and receivers, or take an instance down.

use std::time::Duration;

use serde_json::json;
use testbed::gitlab::{Event, Parent, Project};
use tokio::time::Instant;

use super::helpers::Workload;
use super::manifests::{TAMPERED_URL, one_in, one_of};
use crate::simulation::faults::up_to;
use crate::simulation::reference_model::{WEBHOOKS, parent_on, subject};
use crate::simulation::test_env::object_of;

/// An outage can last longer than the operator's `--deletion-grace`.
const LONGEST_OUTAGE: Duration = Duration::from_secs(60);

impl Workload {
    /// Returns the index of a random GitLab, or `None` in a run without routine checks, where the operator would notice
    /// no change.
    pub fn any_gitlab(&self) -> Option<usize> {
        (!self.env.without_routine_checks).then(|| usize::from(one_in(3)))
    }

    /// Returns a random project and the index of its GitLab. A project that has one of the operator's hooks is
    /// likelier.
    pub fn any_project(&self) -> Option<(usize, Project)> {
        let instance = self.any_gitlab()?;
        let gitlab = self.env.gitlabs[instance].state();
        let chances = |project: &Project| {
            let marked = gitlab.hooks_of(Parent::Project(project.id)).filter_map(object_of);
            vec![project.clone(); 1 + marked.count()]
        };
        Some((instance, fastrand::choice(Vec::from_iter(gitlab.all_projects().flat_map(chances)))?))
    }

    pub fn tamper(&mut self) -> Option<()> {
        self.any_gitlab()?;
        let (instance, hook) = fastrand::choice(self.env.marked_hooks())?;
        let (method, rest, body) = one_of(&[
            ("PUT", "", json!({"url": TAMPERED_URL})),
            ("PUT", "", json!({"token": null})),
            ("PUT", "", json!({"tag_push_events": true, "name": "theirs"})),
            ("PUT", "", json!({"description": "mine now"})),
            ("PUT", "/custom_headers/X-Theirs", json!({"value": "1"})),
            ("DELETE", "/custom_headers/Authorization", json!({})),
            ("DELETE", "", json!({})),
        ]);
        let object = object_of(&hook)?;
        self.env.record(object, format!("a maintainer does {method} {rest} {body} on hook {}", hook.id));
        self.env.bookkeeping.lock().note_drift(object);
        if !body["description"].is_null() {
            self.env.bookkeeping.lock().unmarked_by_hand.insert((instance, hook.id));
        }
        self.env.by_hand(instance, &hook, method, rest, body);
        Some(())
    }

    /// Adds an unmarked hook with the URL of a random webhook, on that webhook's project or on another.
    pub fn add_foreign_hook(&mut self) -> Option<()> {
        let (instance, elsewhere) = self.any_project()?;
        let gitlab = &self.env.gitlabs[instance];
        let webhook = self.any(&[WEBHOOKS], |webhook| webhook["spec"]["urlVariables"].is_null())?;
        let own = parent_on(&gitlab.state(), &webhook).filter(|_| fastrand::bool());
        let path = own.map_or(elsewhere.path, |parent| gitlab.state().path_of(parent));
        let id = gitlab.add_hook(&path, json!({"url": webhook["spec"]["url"], "token": "theirs"}));
        self.env
            .record(subject(&webhook), format!("a maintainer adds hook {id} at its URL on {path} at {}", gitlab.url()));
        Some(())
    }

    /// Pushes to a project: either often enough with failing receivers for GitLab to disable its hooks, or once with
    /// success.
    pub fn push(&mut self) -> Option<()> {
        let (instance, project) = self.any_project()?;
        let fail = fastrand::bool();
        *self.env.receivers_fail.lock() = fail;
        self.env.record("", format!("somebody pushes to {}; receivers fail: {fail}", project.path));
        let pushes = if fail { 4 } else { 1 };
        for _ in 0..pushes {
            self.env.gitlabs[instance].queue_event(&project.path, Event::push("main", "commit"));
        }
        Some(())
    }

    pub fn start_outage(&mut self) -> Option<()> {
        let instance = fastrand::usize(0..2);
        let outage = up_to(LONGEST_OUTAGE);
        self.env.faults.lock().count("Outage");
        self.env.record("", format!("GitLab {instance} is down for {outage:.1?}"));
        self.env.bookkeeping.lock().down_until.insert(instance, Instant::now() + outage);
        Some(())
    }

    pub fn toggle_first_address(&mut self) -> Option<()> {
        self.any_gitlab()?;
        let is_down = !self.env.bookkeeping.lock().first_address_is_down;
        self.env.bookkeeping.lock().first_address_is_down = is_down;
        self.env.record("", format!("the first GitLab's old name answers 502: {is_down}"));
        Some(())
    }
}
