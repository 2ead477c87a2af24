//! A scenario is a case that needs so many conditions at once that random actions seldom make it. It is prepared in the
//! recovery phase before a storm, so that the operator settles on it, and is set off by that storm's first actions.

use std::time::Duration;

use serde_json::{Value, json};
use testbed::api_server::{Cascade, Id, Object};

use super::helpers::Workload;
use super::manifests::{self, merge, one_of};
use super::paths::move_a_group;
use super::tenants::application;
use crate::simulation::accounts::{Holder, Place};
use crate::simulation::reference_model::*;
use crate::simulation::test_env::{ADDRESSES, BrokenLookup, OPERATOR_NAMESPACE, PROJECTS, TEAM_PATHS, instance_at};

pub type Step = fn(&mut Workload) -> Option<()>;

pub struct Scenario {
    /// This step returns `None` if the run does not allow for the scenario.
    prepare: Step,
    triggers: &'static [Step],
}

/// Each scenario has objects of its own in this namespace. Random actions edit and delete them like any other.
const TENANT: &str = "a";
const LENT_WEBHOOK: &str = "a/h4";
const FALLING_BACK_WEBHOOK: &str = "a/h5";
const LENT_SET: &str = "a/s2";
const FALLING_BACK_SET: &str = "a/s3";
const TEAM_SET: &str = "a/s4";
const DEPLOYED_SET: &str = "a/s5";
const LIMITED_SET: &str = "a/s6";
const ORPHANING_SET: &str = "a/s7";

/// The garbage collector reaches a deleted Set's children within this time.
const COLLECTION_TIME: Duration = Duration::from_secs(6);

const SCENARIOS: [Scenario; 8] = [
    Scenario { prepare: lend_a_project, triggers: &[transfer_out_of_the_grant, select_beyond_the_grant] },
    Scenario { prepare: await_an_adoption, triggers: &[Workload::prepare_adoption] },
    Scenario { prepare: hide_another_gitlab, triggers: &[delete_the_own_connection] },
    Scenario { prepare: hide_another_token, triggers: &[delete_the_own_connection] },
    Scenario { prepare: select_the_team, triggers: &[give_the_teams_path_away] },
    Scenario { prepare: deploy_a_project, triggers: &[rename_and_refuse_the_old_path] },
    Scenario { prepare: limit_removals, triggers: &[exclude_one_project, exclude_another_project] },
    Scenario { prepare: select_with_policy_delete, triggers: &[orphan_while_no_operator_runs] },
];

impl Workload {
    /// Prepares a random one of the scenarios that the run allows for, and returns the steps that set it off.
    pub fn prepare_scenario(&mut self) -> &'static [Step] {
        let mut scenarios = SCENARIOS;
        fastrand::shuffle(&mut scenarios);
        self.note_that_sets_may_change();
        let prepared = scenarios.into_iter().find(|scenario| (scenario.prepare)(self).is_some());
        self.env.observe_intent();
        prepared.map_or(&[], |scenario| scenario.triggers)
    }

    /// Returns the object unless it is being deleted.
    fn get(&self, id: &Id) -> Option<Object> {
        self.any(&[&id.resource], |object| Id::of(object) == *id)
    }

    fn own_connection(&self) -> Option<Object> {
        self.get(&Id::new(CONNECTIONS, TENANT, "default"))
    }

    /// Returns the path of a random project that is still where it began, on the GitLab of `connection`.
    fn unmoved_project(&self, connection: &Value) -> Option<&'static str> {
        let gitlab = self.env.gitlabs[instance_at(address(connection))].state();
        let is_there = |path: &&str| gitlab.all_projects().any(|project| project.path == *path && !project.archived);
        fastrand::choice(Vec::from_iter(PROJECTS.into_iter().filter(is_there)))
    }

    /// Creates the webhook `subject`, or edits it, so that its spec has these `fields`.
    fn apply_webhook(&self, subject: &str, fields: Value) -> Option<()> {
        let mut webhook = manifests::object("ProjectWebhook", subject, manifests::settings(subject, self.interval()));
        let patch = json!({"spec": fields});
        merge(&mut webhook, &patch);
        self.create(webhook).or_else(|| self.patch(&*self.get(&id_of(subject))?, patch))
    }

    /// The same for a Set. Its source of projects is among the `fields`, and never changes.
    fn apply_set(&self, subject: &str, fields: Value) -> Option<()> {
        let template = json!({"spec": manifests::settings(subject, self.interval())});
        let spec = json!({"interval": self.interval(), "template": template});
        let mut set = manifests::object("ProjectWebhookSet", subject, spec);
        let patch = json!({"spec": fields});
        merge(&mut set, &patch);
        self.note_that_sets_may_change();
        self.create(set).or_else(|| self.patch(&*self.get(&set_id(subject))?, patch))
    }

    /// Points the cluster's connection at `url`, and grants the tenant these `paths`.
    fn lend(&self, url: &str, paths: Value) -> Option<()> {
        let connection = self.get(&cluster_connection())?;
        let mut grants = Vec::from_iter(items(&connection["spec"]["grants"]).cloned());
        grants.retain(|grant| grant["namespaces"] != json!([TENANT]));
        grants.push(json!({"namespaces": [TENANT], "paths": paths, "allowPrune": true, "allowSystemHooks": true}));
        self.patch(&connection, json!({"spec": {"url": url, "grants": grants}}))
    }

    fn holder_in(&self, namespace: &str) -> Option<Holder> {
        holder_in(&self.env.api.lock(), namespace)
    }

    fn exclude(&self, set: &str, globs: Value) -> Option<()> {
        self.note_that_sets_may_change();
        self.patch(&*self.get(&set_id(set))?, json!({"spec": {"projects": {"exclude": globs}}}))
    }
}

fn cluster_reference() -> Value {
    json!({"kind": "ClusterGitLabConnection", "name": "default"})
}

fn lend_a_project(workload: &mut Workload) -> Option<()> {
    workload.any_gitlab()?;
    let connection = workload.get(&cluster_connection())?;
    let project = workload.unmoved_project(&connection)?;
    workload.lend(address(&connection), json!(["acme", "acme/**"]))?;
    workload.apply_webhook(LENT_WEBHOOK, json!({"project": project, "connectionRef": cluster_reference()}))
}

fn transfer_out_of_the_grant(workload: &mut Workload) -> Option<()> {
    workload.transfer_project_of(|subject| subject == LENT_WEBHOOK)
}

fn select_beyond_the_grant(workload: &mut Workload) -> Option<()> {
    workload.apply_set(LENT_SET, json!({"projects": {"all": true}, "connectionRef": cluster_reference()}))
}

fn await_an_adoption(workload: &mut Workload) -> Option<()> {
    workload.any_gitlab()?;
    workload.add_adopter()
}

/// Makes the tenant's connection hide a cluster connection that leads to the other GitLab.
fn hide_another_gitlab(workload: &mut Workload) -> Option<()> {
    let own = workload.own_connection()?;
    let project = workload.unmoved_project(&own)?;
    let other_gitlab = if instance_at(address(&own)) == 0 { ADDRESSES[2] } else { ADDRESSES[0] };
    workload.lend(other_gitlab, json!(["**"]))?;
    workload.apply_webhook(FALLING_BACK_WEBHOOK, json!({"project": project, "connectionRef": null}))
}

/// Makes the tenant's connection hide a cluster connection whose token sees other projects on the same GitLab.
fn hide_another_token(workload: &mut Workload) -> Option<()> {
    let own = workload.own_connection().filter(|_| workload.env.has_members)?;
    workload.lend(address(&own), json!(["**"]))?;
    let lent = workload.holder_in(OPERATOR_NAMESPACE)?;
    while [Holder::Administrator, lent].contains(&workload.holder_in(TENANT)?) {
        workload.rotate_keys(TENANT, "gitlab", &["token"])?;
        workload.env.observe_intent();
    }
    workload.apply_set(FALLING_BACK_SET, json!({"projects": {"all": true}, "connectionRef": null}))
}

fn delete_the_own_connection(workload: &mut Workload) -> Option<()> {
    workload.note_that_sets_may_change();
    workload.delete(&*workload.own_connection()?, Cascade::Background)
}

fn select_the_team(workload: &mut Workload) -> Option<()> {
    workload.any_gitlab()?;
    workload.own_connection()?;
    workload.apply_set(TEAM_SET, json!({"projects": {"group": TEAM_PATHS[0]}}))
}

fn give_the_teams_path_away(workload: &mut Workload) -> Option<()> {
    let instance = instance_at(address(&*workload.own_connection()?));
    move_a_group(&workload.env, instance)?;
    workload.env.observe_intent();
    workload.add_project_at(instance, PROJECTS[3])
}

fn deploy_a_project(workload: &mut Workload) -> Option<()> {
    workload.any_gitlab()?;
    workload.own_connection()?;
    workload.create(application(TENANT, "app0"));
    let deployed_by = json!({"kind": "Application", "hosts": [GIT_HOST]});
    workload.apply_set(DEPLOYED_SET, json!({"projects": {"deployedBy": deployed_by}}))
}

fn rename_and_refuse_the_old_path(workload: &mut Workload) -> Option<()> {
    let number = workload.fresh_number();
    let child = workload.any(&[WEBHOOKS], |webhook| set_of(&subject(webhook)) == Some(DEPLOYED_SET))?;
    let instance = instance_at(annotation(&child, GITLAB_URL).as_str()?);
    let mut gitlab = workload.env.gitlabs[instance].state();
    let parent = parent_on(&gitlab, &child)?;
    let path = gitlab.path_of(parent);
    gitlab.move_project(&path, &format!("{path}r{number}"));
    drop(gitlab);
    workload.note_that_sets_may_change();
    let broken = BrokenLookup { project: Place { instance, parent }, spares_id: true };
    workload.env.bookkeeping.lock().broken_lookup = Some(broken);
    workload.env.record("", format!("somebody renames {path}, and this look-up fails from now on: {broken:?}"));
    Some(())
}

fn limit_removals(workload: &mut Workload) -> Option<()> {
    workload.own_connection()?;
    workload.apply_set(LIMITED_SET, json!({"projects": {"group": "acme", "exclude": null}, "maxRemovals": 1}))
}

fn exclude_one_project(workload: &mut Workload) -> Option<()> {
    workload.exclude(LIMITED_SET, json!(["acme/p0*"]))
}

fn exclude_another_project(workload: &mut Workload) -> Option<()> {
    workload.exclude(LIMITED_SET, json!(["acme/p0*", one_of(&["acme/p1*", "acme/p2*"])]))
}

fn select_with_policy_delete(workload: &mut Workload) -> Option<()> {
    workload.own_connection()?;
    let template = json!({"spec": {"deletionPolicy": "Delete"}});
    workload.apply_set(ORPHANING_SET, json!({"projects": {"group": "acme"}, "template": template}))
}

/// Deletes a Set so that its children's deletions begin before they can get its last `deletionPolicy`.
fn orphan_while_no_operator_runs(workload: &mut Workload) -> Option<()> {
    let set = workload.get(&set_id(ORPHANING_SET))?;
    workload.env.faults.lock().count("Kill");
    workload.replicas.kill_all(COLLECTION_TIME);
    workload.note_that_sets_may_change();
    workload.patch(&set, json!({"spec": {"template": {"spec": {"deletionPolicy": "Orphan"}}}}))?;
    workload.delete(&set, Cascade::Foreground)
}
