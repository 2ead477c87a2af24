//! These invariants must hold for each Set once edits and faults have stopped.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use testbed::api_server::{Object, is_deleting};
use testbed::gitlab::Project;
use testbed::status::condition;

use super::steady_state::{DELETION, STATUS_IS_TRUE, SteadyState, is_reported, wrong_status};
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
            "ChildrenNotReady" | "ChildrenStalled" => !all_ready || self.has_deleting_child(set),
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

    fn has_a_child_for_each_project(&self, set: &Value, children: &[Object]) -> CheckResult {
        let Some(connection) = connection_of(self.api, set) else { return Err(wrong_status(set)) };
        let gitlab = self.env.gitlabs[instance_at(address(&connection))].state();
        let is_granted = |project: &Project| permits(&connection, Some(namespace(set)), &project.path, false);
        let mut spare: BTreeSet<_> = children.iter().filter_map(|child| reference(child).as_u64()).collect();
        for project in gitlab.all_projects() {
            let child = children.iter().find(|child| *reference(child) == project.id);
            if !is_granted(project) {
                spare.remove(&project.id);
            } else if set_matches(&gitlab, set, project) {
                let is_right = child.is_some_and(|child| child["spec"]["url"] == child_url(set, project));
                require!(
                    is_right || self.has_deleting_child(set),
                    CHILDREN,
                    subject(set),
                    "lacks a right one for {}",
                    project.path
                );
                spare.remove(&project.id);
            }
        }
        // A child from another GitLab stays until the child that replaces it has a hook.
        let may_wait = reason(set) != "Synced" || set["spec"]["template"]["spec"]["suspend"] == true;
        require!(spare.is_empty() || may_wait, CHILDREN, subject(set), "keeps those of {spare:?}");
        Ok(())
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
