//! Decides which of a Set's children to create, patch or delete while the Set is active, suspended or being deleted. It
//! does no I/O.

use std::sync::Arc;

use serde_json::Value;

use super::canaries::Rollout;
use super::child_template::{ChildTemplate, DesiredChild, ListedProject, Revision};
use super::departures::{self, Departure, Departures, Step};
use super::matched_projects::{Listing, MatchedProjects};
use crate::controller::cache::Webhook;
use crate::engine::{Reason, SyncError};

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
    Patch {
        child: Arc<Webhook>,
        patch: Value,
        /// If the API server refuses the patch, this part of it is sent alone. It has `suspend` and `deletionPolicy`,
        /// which must not depend on the rest of the template being valid.
        fallback: Option<Value>,
    },
    Delete(Arc<Webhook>, Departure),
}

/// A `ChildPlanner` decides on the write that each child needs during one reconcile of a Set.
pub struct ChildPlanner<'a> {
    pub template: &'a ChildTemplate<'a>,
    pub phase: &'a SetPhase,
    /// This is `None` if the Set has no listing, without which no child goes.
    pub departures: Option<&'a Departures<'a>>,
    /// This is `None` if every child gets the current template.
    pub rollout: Option<&'a Rollout>,
}

impl<'a> ChildPlanner<'a> {
    /// Returns the write that the Set's child for the project `id` needs, if any. `found` is the ProjectWebhook that
    /// has that child's name, which may not be the Set's.
    pub fn decide(&self, id: u64, found: Option<&Arc<Webhook>>) -> Result<Option<Write>, SyncError> {
        let template = self.template;
        let Some(child) = found else {
            let Some(listed) = self.listed(id) else { return Ok(None) };
            return Ok(Some(Write::Create(template.new_child(listed, self.revision(id, None))?)));
        };
        let is_owned = template.set.owns(child);
        let desired = match self.phase {
            // Whoever deletes a Set means all of its hooks, also one whose project was out of sight for a while.
            SetPhase::Deleting if is_owned => template.deletion_settings_for(child).keeping_hook(Some(false)),
            SetPhase::Suspended if is_owned && !child.is_deleting() => template.suspension_for(child),
            SetPhase::Deleting | SetPhase::Suspended => return Ok(None),
            // If the project matches, the Set creates its new child once the name is free.
            SetPhase::Active(_) if child.is_deleting() && is_owned => template.deletion_settings_for(child),
            SetPhase::Active(_) if child.is_deleting() => return Ok(None),
            SetPhase::Active(_) if template.may_own(child) => return self.update_or_delete(id, child),
            SetPhase::Active(_) if self.listed(id).is_some() => return Err(self.name_conflict(id)),
            SetPhase::Active(_) => return Ok(None),
        };
        Ok(self.patch(child, desired))
    }

    /// Returns the write that an active Set's existing child needs, if any.
    fn update_or_delete(&self, id: u64, child: &Arc<Webhook>) -> Result<Option<Write>, SyncError> {
        let template = self.template;
        let listing = self.phase.listing();
        let step = self.departures.and_then(|departures| departures.step(id, child));
        if let Some(Step::Delete(departure)) = step {
            // A child is patched before it is deleted, so that it is deleted under the Set's latest `deletionPolicy`.
            let desired = template.for_deletion(id, child).keeping_hook(Some(departure == Departure::Unseen));
            return Ok(self.patch(child, desired).or_else(|| Some(Write::Delete(child.clone(), departure))));
        }

        let is_listed = listing.is_some_and(|listing| departures::project_of(id, child, listing).is_some());
        let has_left = step.is_some() && listing.is_some_and(|listing| !listing.unseen_children.contains(child.uid()));
        // The Set may have annotated the child for a deletion that never came. Once the project is seen, that is stale.
        let keeps_hook = if is_listed || has_left { Some(false) } else { None };
        let revision = self.revision(id, Some(child));
        let desired = match self.listed(id) {
            Some(listed) if is_listed => template.for_listed(listed, Some(child), revision),
            Some(listed) if step == Some(Step::Reuse) => {
                template.for_listed(listed, Some(child), self.revision(id, None))
            }
            _ => Ok(template.for_unlisted(id, child, revision)),
        };
        let essentials = || template.patch(child, template.deletion_settings_for(child).keeping_hook(keeps_hook));
        match desired {
            Ok(desired) => {
                let patch = template.patch(child, desired.keeping_hook(keeps_hook));
                Ok(patch.map(|patch| Write::Patch { child: child.clone(), patch, fallback: essentials() }))
            }
            Err(error) => match essentials() {
                Some(patch) => Ok(Some(Write::Patch { child: child.clone(), patch, fallback: None })),
                None => Err(error),
            },
        }
    }

    fn patch(&self, child: &Arc<Webhook>, desired: DesiredChild) -> Option<Write> {
        let patch = self.template.patch(child, desired)?;
        Some(Write::Patch { child: child.clone(), patch, fallback: None })
    }

    /// Returns the matching project that has the ID `id` on the GitLab of the Set's listing.
    fn listed(&self, id: u64) -> Option<ListedProject<'a>> {
        let listing = self.phase.listing()?;
        let repositories = listing.repositories.get(&id).map(String::as_str);
        Some(ListedProject { project: listing.projects.get(&id)?, source: &listing.place, repositories })
    }

    fn revision(&self, id: u64, child: Option<&Webhook>) -> Revision<'a> {
        self.rollout.map_or(Revision::Current, |rollout| rollout.revision_for(self.template, id, child))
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
    use std::time::Duration;

    use jiff::Timestamp;
    use serde_json::json;

    use super::super::child_template::Children;
    use super::*;
    use crate::api::{
        GITLAB_URL, KEEP_HOOK, Kind, PROJECT_NAME, Placement, RECONCILE_REQUESTED_AT, SET_HANDLED_REQUEST,
    };
    use crate::controller::cache::{Set, from_json};
    use crate::controller::object_key_and_task::ObjectKey;
    use crate::gitlab::Project;

    // The test cases apply these merge patches to the Set.
    const ORPHAN: &str = r#"{"spec": {"template": {"spec": {"deletionPolicy": "Orphan"}}}}"#;
    const NEW_EVENTS: &str = r#"{"spec": {"template": {"spec": {"events": ["job"]}}}}"#;
    const SUSPEND: &str = r#"{"spec": {"template": {"spec": {"suspend": true, "events": ["job"]}}}}"#;
    const BAD_LABEL: &str = r#"{"spec": {"template": {"metadata": {"labels": {"team": "Shop & Checkout"}}}}}"#;
    const BAD_PLACEHOLDER: &str = r#"{"spec": {"template": {"spec": {"suspend": true, "name": "$(project.typo)"}}}}"#;
    const REQUEST: &str = r#"{"metadata": {"annotations": {"glhook.dev/reconcile-requested-at": "now"}}}"#;

    // The test cases apply these merge patches to the Set's child.
    const OWNERLESS: &str = r#"{"metadata": {"ownerReferences": null}}"#;
    const FOREIGN: &str = r#"{"metadata": {"ownerReferences": null, "labels": null}}"#;
    const DELETED: &str = r#"{"metadata": {"deletionTimestamp": "2027-01-01T00:00:00Z"}}"#;
    const KEEPS_HOOK: &str = r#"{"metadata": {"annotations": {"glhook.dev/keep-hook": "true"}}}"#;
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
        let mut listing = Listing::new(acme_on(gitlab_url), shop_id.map(shop), children_to_delete);
        if let Some(id) = shop_id
            && id != 7
        {
            listing.successors.insert("child".into(), id);
        }
        SetPhase::Active(MatchedProjects::Listed(listing.into()).into())
    }

    /// Returns the phase of an active Set that cannot see the project of the child under test.
    fn unseen() -> SetPhase {
        let uids = BTreeSet::from(["child".to_owned()]);
        let listing = Listing { unseen_children: uids.clone(), ..Listing::new(acme_on("A"), None, uids) };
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
            .new_child(
                ListedProject { project: &shop(7), source: &acme_on("A"), repositories: None },
                Revision::Current,
            )
            .unwrap();
        child["metadata"]["uid"] = "child".into();
        let found = child_edit.map(|edit| Arc::new(from_json(edited(child.clone(), edit))));

        let template = ChildTemplate::new(&key, &set, set.spec.as_ref().unwrap(), &[]);
        let children = Children::new();
        let departures = phase.listing().map(|listing| Departures {
            listing,
            children: &children,
            allowed: None,
            circular: BTreeSet::new(),
            settings: template.spec.template.spec.deletion_settings(),
            now: Timestamp::UNIX_EPOCH,
            drain_period: Duration::ZERO,
        });
        let planner = ChildPlanner { template: &template, phase, departures: departures.as_ref(), rollout: None };
        match planner.decide(7, found.as_ref()) {
            Ok(Some(Write::Patch { patch, .. })) => Decision::Patch(changed_fields(&child, &patch)),
            Ok(Some(Write::Create(_))) => Decision::Create,
            Ok(Some(Write::Delete(..))) => Decision::Delete,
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
            ("a bad label does not hold up the Set's deletion", deleting, BAD_LABEL, Some(UNCHANGED), Nothing),
            ("a bad label does not hold up a child's deletion", gone, BAD_LABEL, Some(UNCHANGED), Delete),
            (
                "a bad placeholder does not hold up suspend",
                matching,
                BAD_PLACEHOLDER,
                Some(UNCHANGED),
                patch_of(&["suspend"]),
            ),
            ("an unseen child is annotated first", &unseen(), UNCHANGED, Some(UNCHANGED), patch_of(&[KEEP_HOOK])),
            ("an unseen child is then deleted", &unseen(), UNCHANGED, Some(KEEPS_HOOK), Delete),
            ("its project matches again", matching, UNCHANGED, Some(KEEPS_HOOK), patch_of(&[KEEP_HOOK])),
            ("its project is seen to have left", gone, UNCHANGED, Some(KEEPS_HOOK), patch_of(&[KEEP_HOOK])),
            ("its Set is deleted", deleting, UNCHANGED, Some(KEEPS_HOOK), patch_of(&[KEEP_HOOK])),
            ("nothing is known of its project", unlisted, UNCHANGED, Some(KEEPS_HOOK), Nothing),
        ] {
            assert_eq!(decision(phase, set_edit, child_edit), expected, "{case}");
        }
    }
}
