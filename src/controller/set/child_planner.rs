//! Decides which of a Set's children to create, patch or delete while the Set is active, suspended or being deleted. It
//! does no I/O.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use serde_json::Value;

use super::child_template::{ChildTemplate, DesiredChild, ListedProject};
use super::matched_projects::{Listing, MatchedProjects};
use crate::api::{PROJECT_PATH, SET_LABEL};
use crate::controller::cache::Webhook;
use crate::controller::conditions::{DELIVERING, Status};
use crate::engine::{Reason, SyncError};

/// `Children` maps project IDs to a Set's ProjectWebhooks. The ID is read from the child's name, which cannot change,
/// and not from its spec, which anybody can edit.
pub type Children = BTreeMap<u64, Arc<Webhook>>;

/// A `SetPhase` is the state of a Set, which determines what may be written to its children.
#[derive(Clone)]
pub enum SetPhase {
    /// The Set keeps its children equal to its template and to the matching projects.
    Active(Arc<MatchedProjects>),
    /// The Set has `spec.suspend`. The only change that it passes on to its children is `template.spec.suspend`.
    Suspended,
    /// The Set is being deleted. Its finalizer holds it until every child has the template's latest `deletionPolicy`
    /// and `suspend`. The garbage collector then deletes the children.
    Deleting,
}

impl SetPhase {
    /// Returns the latest result of listing the Set's projects in GitLab, if the Set is active and has such a result.
    pub fn listing(&self) -> Option<&Listing> {
        match self {
            Self::Active(projects) => projects.listing(),
            Self::Suspended | Self::Deleting => None,
        }
    }
}

/// A `Write` is one request to the API server about one of a Set's child ProjectWebhooks.
pub enum Write {
    Create(Value),
    Patch(Arc<Webhook>, Value),
    Delete(Arc<Webhook>),
}

/// A `ChildPlanner` decides on the write that each child needs during one reconcile of a Set.
pub struct ChildPlanner<'a> {
    pub template: &'a ChildTemplate<'a>,
    pub phase: &'a SetPhase,
    /// These ProjectWebhooks have the name of one of the Set's children, whether or not the Set owns them.
    pub named: &'a Children,
    pub now: Timestamp,
    pub drain_period: Duration,
}

impl<'a> ChildPlanner<'a> {
    /// Returns the write that the Set's child for the project `id` needs, if any. `found` is the ProjectWebhook that
    /// has that child's name, which may not be the Set's.
    pub fn decide(&self, id: u64, found: Option<&Arc<Webhook>>) -> Result<Option<Write>, SyncError> {
        let listing = self.phase.listing();
        let listed = listing.and_then(|listing| {
            let project = listing.projects.get(&id)?;
            Some(ListedProject { project, source: &listing.place })
        });
        let Some(child) = found else {
            let Some(listed) = listed else { return Ok(None) };
            return Ok(Some(Write::Create(self.template.new_child(listed)?)));
        };
        let Some(desired) = self.desired(id, child, listed)? else { return Ok(None) };
        // A child is patched before it is deleted, so that it is deleted under the Set's latest `deletionPolicy`.
        if let Some(patch) = self.template.patch(child, desired) {
            return Ok(Some(Write::Patch(child.clone(), patch)));
        }
        if listed.is_none() && listing.is_some_and(|listing| self.should_delete(child, listing)) {
            return Ok(Some(Write::Delete(child.clone())));
        }
        Ok(None)
    }

    /// Returns what an existing ProjectWebhook that is named like one of the Set's children should look like, or `None`
    /// to leave it alone.
    fn desired(
        &self,
        id: u64,
        child: &Webhook,
        listed: Option<ListedProject<'a>>,
    ) -> Result<Option<DesiredChild<'a>>, SyncError> {
        let template = self.template;
        let is_owned = template.set.owns(child);
        let is_foreign = !is_owned && !self.may_adopt(child);
        let desired = match (self.phase, listed) {
            (SetPhase::Deleting, _) if is_owned => template.deletion_settings_for(child),
            (SetPhase::Suspended, _) if is_owned && !child.is_deleting() => template.suspension_for(child),
            (SetPhase::Deleting | SetPhase::Suspended, _) => return Ok(None),
            (SetPhase::Active(_), _) if child.is_deleting() && is_owned => template.deletion_settings_for(child),
            // A ProjectWebhook that the Set does not own has the child's name, and is being deleted. If the project
            // matches, the Set creates its child once the name is free.
            (SetPhase::Active(_), _) if child.is_deleting() => return Ok(None),
            (SetPhase::Active(_), Some(_)) if is_foreign => return Err(self.name_conflict(id)),
            (SetPhase::Active(_), None) if is_foreign => return Ok(None),
            (SetPhase::Active(_), Some(listed)) => template.for_listed(listed, Some(child))?,
            (SetPhase::Active(_), None) => template.for_unlisted(id, child),
        };
        Ok(Some(desired))
    }

    /// Returns true if the Set may become the owner of a ProjectWebhook that it does not own. That object must have the
    /// Set's label, and either no controller or an earlier Set of the same name as its controller. A restore from a
    /// backup and `kubectl delete --cascade=orphan` leave children like that.
    fn may_adopt(&self, child: &Webhook) -> bool {
        let name = &*self.template.key.name;
        child.label(SET_LABEL).is_some_and(|label| label == name)
            && child.controller().is_none_or(|owner| child.is_child() && owner.name == name)
    }

    fn should_delete(&self, child: &Webhook, listing: &Listing) -> bool {
        self.deletion_time(child, listing).is_some_and(|time| time <= self.now)
    }

    /// Returns the earliest time in the future at which a child is to be deleted, if any child waits only for that.
    pub fn next_deletion(&self) -> Option<Timestamp> {
        let listing = self.phase.listing()?;
        let times = self.named.values().filter_map(|child| self.deletion_time(child, listing));
        times.filter(|time| *time > self.now).min()
    }

    /// Returns when `child` may be deleted, or `None` if the Set's listing keeps it or the time is not yet known.
    ///
    /// When the Set has moved to another GitLab, the old child waits until the new child for the same project path has
    /// its hook there, so that the project is never without a hook. It then waits for the drain period too, because its
    /// own hook goes with it, and the old GitLab may still have deliveries queued for that.
    fn deletion_time(&self, child: &Webhook, listing: &Listing) -> Option<Timestamp> {
        if !listing.children_to_delete.contains(child.uid()) || child.is_deleting() {
            return None;
        }
        let gitlab_url = &listing.place.gitlab_url;
        let is_from_this_gitlab = child.source_gitlab_url().as_ref() == Some(gitlab_url);
        let new_id = child.annotation(PROJECT_PATH).and_then(|path| listing.ids_by_path.get(path));
        let (Some(new_id), false) = (new_id, is_from_this_gitlab) else { return Some(self.now) };
        let new_status = &self.named.get(new_id)?.status;
        if new_status.placement.as_ref()?.gitlab_url != *gitlab_url {
            return None;
        }
        // A child gets this condition together with its first hook. The condition's time is rounded down to a second.
        match new_status.condition(DELIVERING) {
            Some(delivering) if !self.drain_period.is_zero() => {
                delivering.last_transition_time.0.checked_add(self.drain_period + Duration::from_secs(1)).ok()
            }
            _ => Some(self.now),
        }
    }

    fn name_conflict(&self, id: u64) -> SyncError {
        let key = self.template.child_key(id);
        Reason::Conflict.because(format!(
            "a ProjectWebhook named {} exists and is not this Set's; delete it, or rename the Set",
            key.name
        ))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use serde_json::json;

    use super::*;
    use crate::api::{GITLAB_URL, Kind, PROJECT_NAME, Placement, RECONCILE_REQUESTED_AT, SET_HANDLED_REQUEST};
    use crate::controller::cache::{Set, from_json};
    use crate::controller::object_key_and_task::ObjectKey;
    use crate::gitlab::Project;

    // The test cases apply these merge patches to the Set.
    const ORPHAN: &str = r#"{"spec": {"template": {"spec": {"deletionPolicy": "Orphan"}}}}"#;
    const NEW_EVENTS: &str = r#"{"spec": {"template": {"spec": {"events": ["job"]}}}}"#;
    const SUSPEND: &str = r#"{"spec": {"template": {"spec": {"suspend": true, "events": ["job"]}}}}"#;
    const REQUEST: &str = r#"{"metadata": {"annotations": {"glhook.dev/reconcile-requested-at": "now"}}}"#;

    // The test cases apply these merge patches to the Set's child.
    const OWNERLESS: &str = r#"{"metadata": {"ownerReferences": null}}"#;
    const FOREIGN: &str = r#"{"metadata": {"ownerReferences": null, "labels": null}}"#;
    const DELETED: &str = r#"{"metadata": {"deletionTimestamp": "2027-01-01T00:00:00Z"}}"#;
    const FROM_FIRST_RELEASE: &str =
        r#"{"metadata": {"annotations": {"glhook.dev/gitlab-url": null, "glhook.dev/project-name": null}}}"#;

    const UNCHANGED: &str = "{}";

    #[derive(Debug, PartialEq)]
    enum Decision {
        Nothing,
        Create,
        /// The child is patched, and these are the names of the spec fields, metadata fields and annotations that
        /// change.
        Patch(Vec<String>),
        Delete,
        Error(Reason),
    }

    fn patch_of(fields: &[&str]) -> Decision {
        Decision::Patch(fields.iter().map(|field| field.to_string()).collect())
    }

    fn shop(id: u64) -> Project {
        Project { id, name: "Shop".into(), path: "acme/shop".into(), ..Project::default() }
    }

    fn acme_on(gitlab_url: &str) -> Placement {
        serde_json::from_value(json!({"connection": "", "gitlabUrl": gitlab_url, "reference": "acme"})).unwrap()
    }

    /// Returns the phase of an active Set that matches only the project `acme/shop`, with the ID `shop_id`, or no
    /// project if that is `None`. The child under test is for project 7, and is to be deleted unless `shop_id` is 7.
    fn listed(gitlab_url: &str, shop_id: Option<u64>) -> SetPhase {
        let mut children_to_delete = BTreeSet::new();
        if shop_id != Some(7) {
            children_to_delete.insert("child".to_owned());
        }
        let listing = Listing::new(acme_on(gitlab_url), shop_id.map(shop), children_to_delete);
        SetPhase::Active(MatchedProjects::Listed(listing.into()).into())
    }

    fn edited(mut object: Value, edit: &str) -> Value {
        testbed::merge_patch(&mut object, &serde_json::from_str(edit).unwrap());
        object
    }

    fn changed_fields(child: &Value, patch: &Value) -> Vec<String> {
        let keys =
            |fields: &Value| Vec::from_iter(fields.as_object().into_iter().flat_map(|fields| fields.keys().cloned()));
        let mut changed = keys(&patch["spec"]);
        changed.retain(|field| patch["spec"][field] != child["spec"][field]);
        changed.extend(keys(&patch["metadata"]).into_iter().filter(|field| field != "annotations"));
        changed.extend(keys(&patch["metadata"]["annotations"]));
        changed
    }

    /// Creates the Set's child `ci-7` for project 7 on the GitLab `A`, edits the Set and the child, and returns what
    /// the planner then decides. With no `child_edit`, the child does not exist.
    fn decision(phase: &SetPhase, set_edit: &str, child_edit: Option<&str>) -> Decision {
        let key = ObjectKey::new(Kind::ProjectWebhookSet, "shop", "ci");
        let spec =
            json!({"projects": {"group": "acme"}, "template": {"spec": {"url": "https://a.test/$(project.name)"}}});
        let original = json!({"metadata": {"uid": "set"}, "spec": spec});
        let before: Set = from_json(original.clone());
        let set: Set = from_json(edited(original, set_edit));
        let mut child = ChildTemplate::new(&key, &before, before.spec.as_ref().unwrap(), &[])
            .new_child(ListedProject { project: &shop(7), source: &acme_on("A") })
            .unwrap();
        child["metadata"]["uid"] = "child".into();
        let found = child_edit.map(|edit| Arc::new(from_json(edited(child.clone(), edit))));

        let template = ChildTemplate::new(&key, &set, set.spec.as_ref().unwrap(), &[]);
        let planner = ChildPlanner {
            template: &template,
            phase,
            named: &Children::new(),
            now: Timestamp::UNIX_EPOCH,
            drain_period: Duration::ZERO,
        };
        match planner.decide(7, found.as_ref()) {
            Ok(Some(Write::Patch(_, patch))) => Decision::Patch(changed_fields(&child, &patch)),
            Ok(Some(Write::Create(_))) => Decision::Create,
            Ok(Some(Write::Delete(_))) => Decision::Delete,
            Ok(None) => Decision::Nothing,
            Err(error) => Decision::Error(error.reason),
        }
    }

    #[test]
    fn each_phase_makes_only_the_writes_that_it_allows() {
        use Decision::*;
        let matching = &listed("A", Some(7));
        let gone = &listed("A", None);
        let renamed_gitlab = &listed("B", Some(7));
        let other_gitlab = &listed("B", Some(9));
        let unlisted = &SetPhase::Active(MatchedProjects::NotListedYet.into());
        let suspended = &SetPhase::Suspended;
        let deleting = &SetPhase::Deleting;
        for (case, phase, set_edit, child_edit, expected) in [
            ("nothing has changed", matching, UNCHANGED, Some(UNCHANGED), Nothing),
            ("a new project", matching, UNCHANGED, None, Create),
            ("no child is created without a listing", unlisted, UNCHANGED, None, Nothing),
            ("an edit needs no listing", unlisted, NEW_EVENTS, Some(UNCHANGED), patch_of(&["events"])),
            (
                "a child that lacks its project's name still gets the deletion settings",
                unlisted,
                SUSPEND,
                Some(FROM_FIRST_RELEASE),
                patch_of(&["suspend"]),
            ),
            ("the project no longer matches", gone, UNCHANGED, Some(UNCHANGED), Delete),
            ("the deletion settings come first", gone, ORPHAN, Some(UNCHANGED), patch_of(&["deletionPolicy"])),
            ("a restored child", matching, UNCHANGED, Some(OWNERLESS), patch_of(&["ownerReferences"])),
            ("a restored child, with no listing", unlisted, UNCHANGED, Some(OWNERLESS), patch_of(&["ownerReferences"])),
            ("a foreign object has the name", matching, UNCHANGED, Some(FOREIGN), Error(Reason::Conflict)),
            ("a foreign object is never deleted", gone, UNCHANGED, Some(FOREIGN), Nothing),
            ("the GitLab has a new address", renamed_gitlab, UNCHANGED, Some(UNCHANGED), patch_of(&[GITLAB_URL])),
            ("on another GitLab, the old child waits for the new", other_gitlab, UNCHANGED, Some(UNCHANGED), Nothing),
            (
                "a reconcile request is passed on",
                unlisted,
                REQUEST,
                Some(UNCHANGED),
                patch_of(&[RECONCILE_REQUESTED_AT, SET_HANDLED_REQUEST]),
            ),
            (
                "an upgrade does not pass a reconcile request on",
                matching,
                REQUEST,
                Some(FROM_FIRST_RELEASE),
                patch_of(&[GITLAB_URL, PROJECT_NAME, SET_HANDLED_REQUEST]),
            ),
            ("suspended", suspended, ORPHAN, Some(UNCHANGED), Nothing),
            ("suspended with its children", suspended, SUSPEND, Some(UNCHANGED), patch_of(&["suspend"])),
            ("deleted", deleting, ORPHAN, Some(UNCHANGED), patch_of(&["deletionPolicy"])),
            ("deleted with its children", deleting, ORPHAN, Some(DELETED), patch_of(&["deletionPolicy"])),
            ("deleted with --cascade=orphan", deleting, ORPHAN, Some(OWNERLESS), Nothing),
        ] {
            assert_eq!(decision(phase, set_edit, child_edit), expected, "{case}");
        }
    }
}
