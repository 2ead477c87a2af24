//! These invariants must hold for each Set once edits and faults have stopped.

use std::collections::BTreeSet;

use parking_lot::MutexGuard;
use serde_json::{Value, json};
use testbed::api_server::{Object, is_deleting};
use testbed::gitlab::{Parent, Project, State};
use testbed::status::condition;

use super::steady_state::{DELETION, STATUS_IS_TRUE, SteadyState, is_reported, wrong_status};
use crate::simulation::accounts::{ALICE, Holder, Place};
use crate::simulation::history::{CheckResult, require};
use crate::simulation::reference_model::*;
use crate::simulation::test_env::instance_at;

const CHILDREN: &str = "a Set has the children that it should";
const TEMPLATE_APPLIED: &str = "a template reaches the children";

impl SteadyState<'_> {
    pub fn set(&self, set: &Value) -> CheckResult {
        let mut children = children(self.api, set);
        if is_deleting(set) {
            require!(children.iter().any(|child| is_deleting(child)), DELETION, subject(set), "is still there");
            return Ok(());
        }
        is_reported(set)?;
        if set["spec"]["suspend"] == true {
            return if reason(set) == "Suspended" { Ok(()) } else { Err(wrong_status(set)) };
        }
        children.retain(|child| !is_deleting(child));
        children.iter().try_for_each(|child| follows_template(set, child))?;
        let is_its_orphaned_child = |other: &&Object| {
            namespace(other) == namespace(set)
                && other["metadata"]["labels"][SET_LABEL] == set["metadata"]["name"]
                && owner(other).is_null()
                && !is_deleting(other)
        };
        let orphaned = self.api.list(WEBHOOKS).iter().find(is_its_orphaned_child).map(|orphaned| subject(orphaned));
        require!(orphaned.is_none(), CHILDREN, subject(set), "has not taken back {orphaned:?}");

        let all_ready = children.iter().all(|child| ["Synced", "Suspended"].contains(&reason(child)));
        let is_true = match reason(set) {
            "Synced" => all_ready,
            "ChildrenNotReady" | "ChildrenStalled" => {
                !all_ready || self.has_deleting_child(set) || self.has_namesake(set) || self.is_in_doubt(set, &children)
            }
            "CanariesFailing" => self.waits_for_canaries(set, &children),
            "TooManyRemovals" => self.may_hold_removals(set, &children),
            "Conflict" if self.has_lost_its_path(set) => return Ok(()),
            "ProjectNotFound" if !self.connection_is_down(set) => {
                return if self.lists_nothing(set) { Ok(()) } else { Err(wrong_status(set)) };
            }
            "NotPermitted" | "GroupNotFound" | "Conflict" if self.connection_is_down(set) => return Ok(()),
            _ => return if self.is_blocked(set) { Ok(()) } else { Err(wrong_status(set)) },
        };
        let hides_delivery_failure = children.iter().any(|child| condition(child, "Delivering")["status"] == "False")
            && condition(set, "Delivering")["status"] != "False";
        require!(!hides_delivery_failure, STATUS_IS_TRUE, subject(set), "hides the delivery trouble of a child");
        if !is_true {
            return Err(wrong_status(set));
        }
        if self.connection_is_down(set) {
            return Ok(());
        }
        self.has_a_child_for_each_project(set, &children)
    }

    fn has_deleting_child(&self, set: &Value) -> bool {
        let prefix = subject(set) + "-";
        self.api.list(WEBHOOKS).iter().any(|child| subject(child).starts_with(&prefix) && is_deleting(child))
    }

    /// Returns whether the group that the Set last listed has moved, and another group has taken its path.
    fn has_lost_its_path(&self, set: &Value) -> bool {
        let (Some(view), Some(id)) = (self.view(set), listing(set)["id"].as_u64()) else { return false };
        let listed = Place { instance: view.instance, parent: Parent::Group(id) };
        self.bookkeeping.intent.has_led_to(reference(set), listed)
            && parent_on(&view.gitlab, set).is_some_and(|group| group != listed.parent)
    }

    /// Returns whether nobody approves the Set's removals, and it has as many children to remove as it says.
    fn may_hold_removals(&self, set: &Value, children: &[Object]) -> bool {
        if self.connection_is_down(set) {
            return true;
        }
        let Some(view) = self.view(set) else { return false };
        let selector = Selector::new(self.api, &view.gitlab, set);
        let stays = |child: &&Object| {
            let mut own = view.gitlab.all_projects().filter(|project| *reference(child) == project.id);
            annotation(child, GITLAB_URL) == address(&view.connection)
                && own.any(|project| selector.matches(project) && view.lists(project))
        };
        let removable = (children.len() - children.iter().filter(stays).count()) as u64;
        let held = set["status"]["pendingRemovals"]["count"].as_u64().unwrap_or_default();
        !set["spec"]["maxRemovals"].is_null() && !self.bookkeeping.approves_removals && (1..=removable).contains(&held)
    }

    /// Returns whether a webhook that is not the Set's has the name of one of its children.
    fn has_namesake(&self, set: &Value) -> bool {
        let is_namesake = |other: &Object| set_of(&subject(other)) == Some(&subject(set)) && owner(other).is_null();
        self.api.list(WEBHOOKS).iter().any(is_namesake)
    }

    /// Returns whether the Set has canaries, and a project that may be one has no Ready child with the present template.
    fn waits_for_canaries(&self, set: &Value, children: &[Object]) -> bool {
        let has_the_edit = |child: &&Object| edit_in(&child["spec"]) == edit_in(&set["spec"]["template"]["spec"]);
        let is_failing = children.iter().filter(has_the_edit).any(|child| reason(child) != "Synced");
        !set["spec"]["canaries"].is_null() && (is_failing || self.has_namesake(set))
    }

    fn view<'a>(&'a self, set: &'a Value) -> Option<View<'a>> {
        let connection = connection_of(self.api, set)?;
        let (instance, holder) = (instance_at(address(&connection)), holder_of(self.api, &connection)?);
        Some(View { state: self, set, connection, instance, holder, gitlab: self.env.gitlabs[instance].state() })
    }

    /// Returns whether GitLab's list for the Set is empty, archived projects aside.
    fn lists_nothing(&self, set: &Value) -> bool {
        let Some(view) = self.view(set) else { return false };
        let selector = Selector::new(self.api, &view.gitlab, set);
        let mut active = view.gitlab.all_projects().filter(|project| !view.gitlab.is_archived(project));
        !active.any(|project| selector.is_in_source(project) && view.lists(project))
    }

    /// Returns whether the Set has a repository that it cannot resolve, or a child whose project it cannot judge.
    fn is_in_doubt(&self, set: &Value, children: &[Object]) -> bool {
        let Some(view) = self.view(set) else { return false };
        let has_child = |project: &&Project| children.iter().any(|child| *reference(child) == project.id);
        let is_from_elsewhere = |child: &Object| annotation(child, GITLAB_URL) != address(&view.connection);
        view.has_unresolved_repository()
            || children.iter().any(is_from_elsewhere)
            || view.gitlab.all_projects().filter(has_child).any(|project| !view.can_judge(project))
    }

    fn has_a_child_for_each_project(&self, set: &Value, children: &[Object]) -> CheckResult {
        let Some(view) = self.view(set) else { return Err(wrong_status(set)) };
        let selector = Selector::new(self.api, &view.gitlab, set);
        let mut spare: BTreeSet<_> = children.iter().filter_map(|child| reference(child).as_u64()).collect();
        for project in view.gitlab.all_projects() {
            let found = self.api.get(&id_of(&format!("{}-{}", subject(set), project.id)));
            let child = children.iter().find(|child| *reference(child) == project.id);
            let is_from_here = child.is_some_and(|child| annotation(child, GITLAB_URL) == address(&view.connection));
            if selector.matches(project) && view.lists(project) && view.is_granted(&project.path) {
                let has_the_template = |child: &Object| {
                    child["spec"]["url"] == child_url(set, project)
                        && edit_in(&child["spec"]) == edit_in(&set["spec"]["template"]["spec"])
                };
                let is_right =
                    child.is_some_and(|child| has_the_template(child) || self.waits_for_canaries(set, children));
                // The name is taken by somebody's own webhook, or by a child that waits to leave another GitLab.
                let is_name_taken =
                    found.is_some_and(|found| owner(&found).is_null() || (!is_from_here && reason(set) != "Synced"));
                let may_lack_it = self.has_deleting_child(set) || is_name_taken;
                require!(is_right || may_lack_it, CHILDREN, subject(set), "lacks a right one for {}", project.path);
            }
            if selector.matches(project) || !view.can_judge(project) {
                spare.remove(&project.id);
            } else {
                let has_to_go = is_from_here && !view.has_unresolved_repository() && reason(set) != "TooManyRemovals";
                require!(!has_to_go, CHILDREN, subject(set), "keeps that of {}", project.path);
            }
        }
        // A child from another GitLab stays until the child that replaces it has a hook.
        let may_wait = reason(set) != "Synced" || set["spec"]["template"]["spec"]["suspend"] == true;
        require!(spare.is_empty() || may_wait, CHILDREN, subject(set), "keeps those of {spare:?}");
        Ok(())
    }
}

/// A `View` is a GitLab as one Set's connection shows it.
struct View<'a> {
    state: &'a SteadyState<'a>,
    set: &'a Value,
    connection: Object,
    instance: usize,
    holder: Holder,
    gitlab: MutexGuard<'a, State>,
}

impl View<'_> {
    fn is_granted(&self, path: &str) -> bool {
        permits(&self.connection, Some(namespace(self.set)), path, false)
    }

    /// Returns whether the Set may look the project up, and gets an answer that shows it.
    fn can_judge(&self, project: &Project) -> bool {
        let place = Place::project(self.instance, project.id);
        self.is_granted(&project.path)
            && self.state.bookkeeping.accounts.sees(self.holder, &self.gitlab, place)
            && !self.state.has_broken_lookup(place)
            && !self.hides_the_users_name()
    }

    /// Returns whether the Set names a user by ID, and no listed project shows which namespace is that user's.
    fn hides_the_users_name(&self) -> bool {
        let shows_it = |project: &Project| {
            project.path.split('/').next() == Some(ALICE.name) && !project.archived && self.lists(project)
        };
        self.set["spec"]["projects"]["user"].is_u64() && !self.gitlab.all_projects().any(shows_it)
    }

    /// Returns the project that a repository's path leads the Set to.
    fn resolve(&self, path: &str) -> Option<&Project> {
        let parent = self.gitlab.find("projects", path).filter(|_| self.is_granted(path))?;
        self.gitlab.all_projects().find(|project| Parent::Project(project.id) == parent && self.can_judge(project))
    }

    fn repositories(&self) -> Vec<String> {
        if is_deployed_by(self.set) { deployed_paths(self.state.api, namespace(self.set)) } else { Vec::new() }
    }

    fn has_unresolved_repository(&self) -> bool {
        self.repositories().iter().any(|path| !is_excluded(self.set, path) && self.resolve(path).is_none())
    }

    /// Returns whether the Set can learn of a project that it selects.
    fn lists(&self, project: &Project) -> bool {
        let accounts = &self.state.bookkeeping.accounts;
        let place = Place::project(self.instance, project.id);
        let projects = &self.set["spec"]["projects"];
        if is_deployed_by(self.set) {
            let leads_to_it = |path: &String| self.resolve(path).is_some_and(|found| found.id == project.id);
            return self.repositories().iter().filter(|path| !is_excluded(self.set, path)).any(leads_to_it);
        }
        if projects["all"] == true {
            return accounts.manages(self.holder, place);
        }
        let is_private = !projects["user"].is_null() && accounts.private_profiles.contains(&self.instance);
        accounts.sees(self.holder, &self.gitlab, place) && (!is_private || self.holder == Holder::Administrator)
    }
}

/// Checks that a child has the deletion settings and the labels that its Set gives it.
fn follows_template(set: &Value, child: &Value) -> CheckResult {
    let template = &set["spec"]["template"];
    let deletion_settings = |spec: &Value| json!([spec["suspend"] == true, spec["deletionPolicy"] == "Orphan"]);
    require!(
        deletion_settings(&child["spec"]) == deletion_settings(&template["spec"]),
        TEMPLATE_APPLIED,
        subject(child),
        "has {}",
        child["spec"]
    );
    let labels = &child["metadata"]["labels"];
    let is_labelled =
        labels["x"] == template["metadata"]["labels"]["x"] && labels["shard"] == set["metadata"]["labels"]["shard"];
    require!(is_labelled, TEMPLATE_APPLIED, subject(child), "has the labels {labels}");
    Ok(())
}
