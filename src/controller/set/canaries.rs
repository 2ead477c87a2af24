//! Decides which children get an edit of the template first under `spec.canaries`, and when the rest follow. It does no
//! I/O.
//!
//! Whether a child has a template is read from the child itself, so nothing has to be stored for that. Two things are
//! stored. `status.canaries` names the canaries, so that a further edit goes to the same ones although they now fail.
//! The annotation `glhook.dev/stable-template` holds the template that the rest have, for new and renamed projects.

use std::collections::BTreeSet;

use super::child_template::{ChildTemplate, Children, Revision};
use super::departures;
use super::matched_projects::Listing;
use crate::api::{HookSettings, ProjectWebhookSetSpec};
use crate::controller::cache::Webhook;
use crate::controller::conditions::{DELIVERING, SUSPENDED, Status};

/// A `Rollout` is an edit of the template that only the canaries may have so far.
pub struct Rollout {
    /// These are the project IDs of the canaries.
    pub canaries: BTreeSet<u64>,
    /// This is the Set's spec with the template that it had before the edit, if that is known.
    stable: Option<ProjectWebhookSetSpec>,
}

impl Rollout {
    /// Returns the template that the child for the project `id` is to have. `child` is `None` if it does not exist yet.
    pub fn revision_for(&self, template: &ChildTemplate, id: u64, child: Option<&Webhook>) -> Revision<'_> {
        if self.canaries.contains(&id) {
            return Revision::Current;
        }
        match (child, &self.stable) {
            (None, Some(stable)) => Revision::Stable(stable),
            (None, None) => Revision::Current,
            (Some(child), Some(stable)) if template.is_made_from(stable, id, child) => Revision::Stable(stable),
            (Some(child), _) if template.is_made_from(template.spec, id, child) => Revision::Current,
            (Some(_), _) => Revision::Unchanged,
        }
    }
}

/// A `Fitness` ranks a project as a canary, with the best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fitness {
    /// The child has the edit and is not Ready. It was a canary before the Set lost its status, as in a restore.
    FormerCanary,
    Healthy,
    /// The project has no child yet, or its child has not reported yet.
    Unknown,
    Failing,
    Suspended,
    /// The edit does not change the child, so the child says nothing about it.
    Unaffected,
}

/// A `RolloutPlanner` works out the state of a rollout during one reconcile of a Set.
pub struct RolloutPlanner<'a> {
    pub template: &'a ChildTemplate<'a>,
    pub children: &'a Children,
    pub listing: Option<&'a Listing>,
}

impl RolloutPlanner<'_> {
    /// Returns the rollout that is under way, or `None` if every child may have the current template. `earlier` holds
    /// the templates that may be the last to have gone to all children, with the most likely first.
    pub fn plan(&self, stored_canaries: &BTreeSet<u64>, earlier: &[HookSettings]) -> Option<Rollout> {
        let current = self.template.spec;
        let wanted = current.canaries.unwrap_or_default();
        if wanted == 0 {
            return None;
        }
        // A template that no child has is out of date, for example because the annotation was copied into a manifest.
        let stable = earlier.iter().map(|settings| self.template.spec_with(settings)).find(|spec| self.is_in_use(spec));
        if stable.as_ref().is_some_and(|stable| stable.template.spec == current.template.spec) {
            return None;
        }
        let is_everywhere = self.children.iter().all(|(id, child)| self.template.is_made_from(current, *id, child));
        if is_everywhere && stored_canaries.is_empty() {
            return None;
        }

        let mut canaries = stored_canaries.clone();
        canaries.retain(|id| !self.is_leaving(*id));
        if canaries.len() < wanted {
            let more = self.candidates(&canaries, stable.is_some()).take(wanted - canaries.len());
            canaries.extend(more);
        }
        let has_passed = if canaries.is_empty() { is_everywhere } else { canaries.iter().all(|id| self.passes(*id)) };
        if has_passed { None } else { Some(Rollout { canaries, stable }) }
    }

    fn is_in_use(&self, spec: &ProjectWebhookSetSpec) -> bool {
        self.children.iter().any(|(id, child)| self.template.is_made_from(spec, *id, child))
    }

    /// Returns true if the canary has the current template and is Ready with it. With `testOnChange`, a webhook is not
    /// Ready until a test delivery has arrived.
    fn passes(&self, id: u64) -> bool {
        let template = self.template;
        self.children.get(&id).is_some_and(|child| child.is_ready() && template.is_made_from(template.spec, id, child))
    }

    /// Returns true if the listing shows that the canary for the project `id` is to go, or has gone. A canary that is
    /// only in doubt is not replaced, or each look-up that fails would send the edit to one more project.
    fn is_leaving(&self, id: u64) -> bool {
        let Some(listing) = self.listing else { return false };
        match self.children.get(&id) {
            Some(child) => departures::is_due(id, child, listing),
            None => !listing.projects.contains_key(&id),
        }
    }

    /// Returns false if there is a listing, and it does not show the project of the existing child `id` as matching.
    fn is_eligible(&self, id: u64) -> bool {
        match (self.listing, self.children.get(&id)) {
            (Some(listing), Some(child)) => departures::project_of(id, child, listing).is_some(),
            _ => true,
        }
    }

    /// Returns the IDs of the projects that could become canaries, with the best first.
    fn candidates(&self, taken: &BTreeSet<u64>, is_stable_known: bool) -> impl Iterator<Item = u64> + use<> {
        let listed = self.listing.into_iter().flat_map(|listing| listing.projects.keys());
        let ids = self.children.keys().chain(listed).filter(|id| !taken.contains(id) && self.is_eligible(**id));
        let ranked = BTreeSet::from_iter(ids.map(|id| (self.fitness(*id, is_stable_known), *id)));
        ranked.into_iter().map(|(_, id)| id)
    }

    fn fitness(&self, id: u64, is_stable_known: bool) -> Fitness {
        let Some(child) = self.children.get(&id) else { return Fitness::Unknown };
        let status = &child.status;
        if self.template.is_made_from(self.template.spec, id, child) {
            return if is_stable_known && !child.is_ready() { Fitness::FormerCanary } else { Fitness::Unaffected };
        }
        let is_not_delivering = status.condition(DELIVERING).is_some() && !status.is(DELIVERING);
        if status.is(SUSPENDED) {
            Fitness::Suspended
        } else if status.not_ready_reason().is_some() || is_not_delivering {
            Fitness::Failing
        } else if child.is_ready() {
            Fitness::Healthy
        } else {
            Fitness::Unknown
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use serde_json::{Value, from_value, json};

    use super::*;
    use crate::api::{Kind, PROJECT_PATH};
    use crate::controller::cache::{Set, from_json};
    use crate::controller::object_key_and_task::ObjectKey;

    fn settings(host: &str) -> Value {
        json!({"url": format!("https://{host}.test/"), "name": "ci"})
    }

    /// Makes a child from a description such as `old ready`: the host in its URL, and its state.
    fn child(description: &str) -> Arc<Webhook> {
        let (host, state) = description.split_once(' ').unwrap();
        let (kind, status, reason) = match state {
            "ready" => ("Ready", "True", "Synced"),
            "suspended" => ("Suspended", "True", "Suspended"),
            _ => ("Ready", "False", "TestFailed"),
        };
        let time = "2027-01-01T00:00:00Z";
        let condition =
            json!({"type": kind, "status": status, "reason": reason, "message": "", "lastTransitionTime": time});
        let metadata = json!({"annotations": {PROJECT_PATH: "acme/shop"}});
        from_json(json!({"metadata": metadata, "spec": settings(host), "status": {"conditions": [condition]}})).into()
    }

    /// The Set has two canaries, and its template has the host `new`. The children have the IDs 1, 2 and so on. The
    /// result is the canaries, or `None` if every child gets the template.
    #[test]
    fn an_edit_waits_for_healthy_children_and_stays_with_them() {
        let [old, failing, passed, broken] = ["old ready", "old failing", "new ready", "new failing"];
        for (case, children, stored, stable, expected) in [
            ("a new Set", vec![], vec![], None, None),
            ("canaries are switched on", vec![passed, broken, passed], vec![], None, None),
            ("an edit", vec![old, old, old], vec![], Some("old"), Some(vec![1, 2])),
            ("an edit that switches canaries on", vec![old, old, old], vec![], None, Some(vec![1, 2])),
            ("healthy ones first", vec!["old suspended", failing, old, old], vec![], Some("old"), Some(vec![3, 4])),
            ("failing before suspended", vec!["old suspended", failing, old], vec![], Some("old"), Some(vec![2, 3])),
            ("one has passed", vec![passed, broken, old], vec![1, 2], Some("old"), Some(vec![1, 2])),
            ("both have passed", vec![passed, passed, old], vec![1, 2], Some("old"), None),
            ("a further edit", vec!["bad failing", "bad failing", old], vec![1, 2], Some("old"), Some(vec![1, 2])),
            ("a revert", vec!["bad failing", "bad failing", broken], vec![1, 2], Some("new"), None),
            ("a stale annotation is no revert", vec![old, old, old], vec![], Some("new"), Some(vec![1, 2])),
            ("the status was lost", vec![old, old, broken, broken], vec![], Some("old"), Some(vec![3, 4])),
            ("fewer children than canaries", vec![old], vec![], Some("old"), Some(vec![1])),
            ("the only child fails", vec![broken], vec![1], Some("old"), Some(vec![1])),
            ("the only child has passed", vec![passed], vec![1], Some("old"), None),
            ("a child was edited by hand", vec![broken, broken, old], vec![], Some("new"), None),
        ] {
            let spec = json!({"projects": {"group": "acme"}, "canaries": 2, "template": {"spec": settings("new")}});
            let set: Set = from_json(json!({"metadata": {}, "spec": spec}));
            let key = ObjectKey::new(Kind::ProjectWebhookSet, "shop", "ci");
            let template = ChildTemplate::new(&key, &set, set.spec.as_ref().unwrap(), &[]);
            let children = Children::from_iter((1..).zip(children.into_iter().map(child)));
            let earlier: Vec<HookSettings> = Vec::from_iter(stable.map(|host| from_value(settings(host)).unwrap()));
            let planner = RolloutPlanner { template: &template, children: &children, listing: None };
            let rollout = planner.plan(&BTreeSet::from_iter(stored), &earlier);
            assert_eq!(rollout.map(|rollout| Vec::from_iter(rollout.canaries)), expected, "{case}");
        }
    }
}
