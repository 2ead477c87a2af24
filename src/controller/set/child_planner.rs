//! The states of a Set, and which of its children to create, change or delete in each.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::Value;

use super::child_template::ChildTemplate;
use super::matched_projects::{Listing, MatchedProjects};
use crate::api::{PROJECT_PATH, SET_LABEL};
use crate::controller::cache::Webhook;
use crate::engine::{Reason, SyncError};

/// By project ID, which is read from the name since anybody can edit the spec.
pub type Children = BTreeMap<u64, Arc<Webhook>>;

#[derive(Clone)]
pub enum SetPhase {
    Active(Arc<MatchedProjects>),
    /// It passes on nothing but the order to stop.
    Suspended,
    /// Its finalizer holds it until every child has its last orders. The garbage collector does the rest.
    Deleting,
}

pub enum Write {
    Create(Value),
    Patch(Arc<Webhook>, Value),
    Delete(Arc<Webhook>),
}

pub struct ChildPlanner<'a> {
    pub template: &'a ChildTemplate<'a>,
    pub phase: &'a SetPhase,
    /// The objects that have the name of a child, whosever they are.
    pub named: &'a Children,
}

impl ChildPlanner<'_> {
    /// What to do for the project `id`, given the object that has its child's name.
    pub fn decide(&self, id: u64, found: Option<&Arc<Webhook>>) -> Result<Option<Write>, SyncError> {
        let template = self.template;
        let listing = if let SetPhase::Active(projects) = self.phase { projects.listing() } else { None };
        let listed = listing.and_then(|listing| Some((listing.projects.get(&id)?, &listing.place)));
        let Some(child) = found else {
            return Ok(listed.map(|listed| template.new_child(listed)).transpose()?.map(Write::Create));
        };
        let is_owned = template.set.owns(child);
        let wanted = match (self.phase, listed) {
            (SetPhase::Deleting, _) if is_owned => template.deletion_settings_for(child),
            (SetPhase::Suspended, _) if is_owned && !child.is_deleting() => template.suspension_for(child),
            (SetPhase::Deleting | SetPhase::Suspended, _) => return Ok(None),
            (SetPhase::Active(_), _) if child.is_deleting() && is_owned => template.deletion_settings_for(child),
            // If it is still wanted, it is made again once it is gone.
            (SetPhase::Active(_), _) if child.is_deleting() => return Ok(None),
            (SetPhase::Active(_), Some(_)) if !is_owned && !self.may_adopt(child) => {
                return Err(self.name_conflict(id));
            }
            (SetPhase::Active(_), None) if !is_owned && !self.may_adopt(child) => return Ok(None),
            (SetPhase::Active(_), Some(listed)) => template.for_listed(listed, Some(child))?,
            (SetPhase::Active(_), None) => template.for_unlisted(id, child),
        };
        Ok(match template.patch(child, wanted) {
            // A child that is to go gets its orders first.
            Some(patch) => Some(Write::Patch(child.clone(), patch)),
            None if listed.is_none() && listing.is_some_and(|listing| self.should_delete(child, listing)) => {
                Some(Write::Delete(child.clone()))
            }
            None => None,
        })
    }

    /// A restore and `--cascade=orphan` leave a child with its label, and with no owner or a Set of this name that is gone.
    fn may_adopt(&self, child: &Webhook) -> bool {
        let name = &*self.template.key.name;
        child.label(SET_LABEL).is_some_and(|label| label == name)
            && child.controller().is_none_or(|owner| child.is_child() && owner.name == name)
    }

    /// After a move to another GitLab, a project's old hook stays until it has its new one, as in any move.
    fn should_delete(&self, child: &Webhook, listing: &Listing) -> bool {
        if !listing.children_to_delete.contains(child.uid()) || child.is_deleting() {
            return false;
        }
        let Some(successor) = child.annotation(PROJECT_PATH).and_then(|path| listing.ids_by_path.get(path)) else {
            return true;
        };
        let is_from_here = child.listed_on().as_ref() == Some(&listing.place.gitlab_url);
        let placed = self.named.get(successor).and_then(|successor| successor.status.placement.as_ref());
        is_from_here || placed.is_some_and(|place| place.gitlab_url == listing.place.gitlab_url)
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
    use serde_json::json;

    use super::*;
    use crate::api::{GITLAB_URL, Kind, PROJECT_NAME, Placement, RECONCILE_REQUESTED_AT, SET_REQUEST};
    use crate::controller::cache::{Set, from_json};
    use crate::controller::key::ObjectKey;
    use crate::gitlab::Project;

    const ORPHAN: &str = r#"{"spec": {"template": {"spec": {"deletionPolicy": "Orphan"}}}}"#;
    const NEW_EVENTS: &str = r#"{"spec": {"template": {"spec": {"events": ["job"]}}}}"#;
    const STOP: &str = r#"{"spec": {"template": {"spec": {"suspend": true, "events": ["job"]}}}}"#;
    const REQUEST: &str = r#"{"metadata": {"annotations": {"glhook.dev/reconcile-requested-at": "now"}}}"#;
    const OWNERLESS: &str = r#"{"metadata": {"ownerReferences": null}}"#;
    const STRANGER: &str = r#"{"metadata": {"ownerReferences": null, "labels": null}}"#;
    const DELETED: &str = r#"{"metadata": {"deletionTimestamp": "2027-01-01T00:00:00Z"}}"#;
    const RELEASED: &str =
        r#"{"metadata": {"annotations": {"glhook.dev/gitlab-url": null, "glhook.dev/project-name": null}}}"#;
    const SAME: &str = "{}";

    fn shop(id: u64) -> Project {
        Project { id, name: "Shop".into(), path: "acme/shop".into(), ..Project::default() }
    }

    fn acme_on(gitlab_url: &str) -> Placement {
        serde_json::from_value(json!({"connection": "", "gitlabUrl": gitlab_url, "reference": "acme"})).unwrap()
    }

    /// With the shop at this ID, if it is listed. The child is departed unless that is its own.
    fn listed(gitlab_url: &str, shop_id: Option<u64>) -> SetPhase {
        let children_to_delete = (shop_id != Some(7)).then(|| "child".to_owned());
        SetPhase::Active(
            MatchedProjects::Listed(
                Listing::new(acme_on(gitlab_url), shop_id.map(shop), children_to_delete.into_iter().collect()).into(),
            )
            .into(),
        )
    }

    /// What is done for the child `ci-7`, listed on A, after these edits: the kind of write and the fields that change.
    fn decision(phase: &SetPhase, set_edit: &str, child_edit: Option<&str>) -> String {
        let edited = |mut object: Value, edit: &str| {
            testbed::merge_patch(&mut object, &serde_json::from_str(edit).unwrap());
            object
        };
        let key = ObjectKey::new(Kind::ProjectWebhookSet, "shop", "ci");
        let spec =
            json!({"projects": {"group": "acme"}, "template": {"spec": {"url": "https://a.test/$(project.name)"}}});
        let original = json!({"metadata": {"uid": "set"}, "spec": spec});
        let [before, set]: [Set; 2] = [SAME, set_edit].map(|edit| from_json(edited(original.clone(), edit)));
        let mut child = ChildTemplate::new(&key, &before, before.spec.as_ref().unwrap(), &[])
            .new_child((&shop(7), &acme_on("A")))
            .unwrap();
        child["metadata"]["uid"] = "child".into();
        let found = child_edit.map(|edit| Arc::new(from_json(edited(child.clone(), edit))));

        let template = ChildTemplate::new(&key, &set, set.spec.as_ref().unwrap(), &[]);
        match (ChildPlanner { template: &template, phase, named: &Children::new() }).decide(7, found.as_ref()) {
            Ok(Some(Write::Patch(_, patch))) => {
                let keys = |fields: &Value| {
                    Vec::from_iter(fields.as_object().into_iter().flat_map(|fields| fields.keys().cloned()))
                };
                let mut changed = keys(&patch["spec"]);
                changed.retain(|field| patch["spec"][field] != child["spec"][field]);
                changed.extend(keys(&patch["metadata"]).into_iter().filter(|field| field != "annotations"));
                changed.extend(keys(&patch["metadata"]["annotations"]));
                changed.join(" ")
            }
            Ok(Some(Write::Create(_))) => "create".into(),
            Ok(Some(Write::Delete(_))) => "delete".into(),
            Ok(None) => "nothing".into(),
            Err(error) => error.reason.to_string(),
        }
    }

    #[test]
    fn each_phase_makes_only_the_writes_that_it_allows() {
        let (here, gone, unlisted) =
            (&listed("A", Some(7)), &listed("A", None), &SetPhase::Active(MatchedProjects::NotListedYet.into()));
        for (case, phase, set_edit, child_edit, expected) in [
            ("all is well", here, SAME, Some(SAME), "nothing"),
            ("a new project", here, SAME, None, "create"),
            ("no listing, no child", unlisted, SAME, None, "nothing"),
            ("an edit needs no listing", unlisted, NEW_EVENTS, Some(SAME), "events"),
            ("a child that lacks its project's name still gets its orders", unlisted, STOP, Some(RELEASED), "suspend"),
            ("a project has left", gone, SAME, Some(SAME), "delete"),
            ("orders go before a deletion", gone, ORPHAN, Some(SAME), "deletionPolicy"),
            ("a restored child", here, SAME, Some(OWNERLESS), "ownerReferences"),
            ("the same, with GitLab down", unlisted, SAME, Some(OWNERLESS), "ownerReferences"),
            ("somebody else's has the name", here, SAME, Some(STRANGER), "Conflict"),
            ("and is never deleted", gone, SAME, Some(STRANGER), "nothing"),
            ("the GitLab has a new name", &listed("B", Some(7)), SAME, Some(SAME), GITLAB_URL),
            ("on another, the old child waits for the new", &listed("B", Some(9)), SAME, Some(SAME), "nothing"),
            (
                "a request is passed on",
                unlisted,
                REQUEST,
                Some(SAME),
                &format!("{RECONCILE_REQUESTED_AT} {SET_REQUEST}"),
            ),
            (
                "but not by an upgrade",
                here,
                REQUEST,
                Some(RELEASED),
                &format!("{GITLAB_URL} {PROJECT_NAME} {SET_REQUEST}"),
            ),
            ("suspended", &SetPhase::Suspended, ORPHAN, Some(SAME), "nothing"),
            ("suspended, with its children", &SetPhase::Suspended, STOP, Some(SAME), "suspend"),
            ("deleted", &SetPhase::Deleting, ORPHAN, Some(SAME), "deletionPolicy"),
            ("deleted with its children", &SetPhase::Deleting, ORPHAN, Some(DELETED), "deletionPolicy"),
            ("deleted with --cascade=orphan", &SetPhase::Deleting, ORPHAN, Some(OWNERLESS), "nothing"),
        ] {
            assert_eq!(decision(phase, set_edit, child_edit), expected, "{case}");
        }
    }
}
