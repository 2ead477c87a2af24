//! These actions set up the cases in which one object's hook or name is claimed by another.

use std::time::Duration;

use serde_json::{Value, json};
use testbed::api_server::Cascade;

use super::helpers::Workload;
use super::manifests::{self, merge, one_in, one_of};
use crate::simulation::reference_model::*;
use crate::simulation::test_env::{NAMESPACES, PROJECTS, instance_at, object_of};

/// A hook that is disabled for this long stays so for the rest of the run, unless a test delivery re-enables it.
const DISABLED_FOR: Duration = Duration::from_secs(24 * 3600);

impl Workload {
    /// Renames a webhook as the manual advises: both names get `Adopt` and `Orphan`, and the old one is deleted, at
    /// once or by a later call. GitLab has sometimes disabled the old one's hook.
    pub fn rename_webhook(&mut self) -> Option<()> {
        let has_its_heir = |old: &Value| self.env.bookkeeping.lock().renamed.contains(&subject(old));
        if let Some(old) = self.any(&[WEBHOOKS], has_its_heir) {
            self.env.bookkeeping.lock().renamed.remove(&subject(&old));
            return self.delete(&old, Cascade::Background);
        }
        let old = self.any(&[WEBHOOKS], |webhook| set_of(&subject(webhook)).is_none())?;
        let handover = json!({"onConflict": "Adopt", "deletionPolicy": "Orphan"});
        let mut heir = manifests::object("ProjectWebhook", &other_name(&subject(&old)), old["spec"].clone());
        merge(&mut heir, &json!({"metadata": {"labels": old["metadata"]["labels"]}, "spec": handover}));
        self.create(heir)?;
        self.patch(&old, json!({"spec": handover}))?;
        if fastrand::bool() {
            self.disable_hook_of(&subject(&old));
        }
        if one_in(4) {
            return self.delete(&old, Cascade::Background);
        }
        self.env.bookkeeping.lock().renamed.insert(subject(&old));
        Some(())
    }

    fn disable_hook_of(&self, subject: &str) -> Option<()> {
        self.any_gitlab()?;
        let (instance, hook) =
            self.env.marked_hooks().into_iter().find(|(_, hook)| object_of(hook) == Some(subject))?;
        self.env.gitlabs[instance].state().set_disabled_until(hook.id, testbed::clock::now() + DISABLED_FOR);
        self.env.bookkeeping.lock().disabled_hooks.insert((instance, hook.id));
        self.env.record(subject, format!("GitLab disables hook {}", hook.id));
        Some(())
    }

    /// Creates a suspended webhook that is to adopt a hook.
    pub fn add_adopter(&mut self) -> Option<()> {
        let subject = format!("{}/h3", one_of(&NAMESPACES));
        let mut spec = manifests::settings(&subject, self.interval());
        merge(&mut spec, &json!({"project": one_of(&PROJECTS), "onConflict": "Adopt", "suspend": true}));
        merge(&mut spec, &json!({"url": manifests::own_urls(&subject), "urlVariables": null}));
        self.create(manifests::object("ProjectWebhook", &subject, spec))
    }

    /// Adds the hook that a suspended webhook is to adopt, and a webhook that prunes its project.
    pub fn prepare_adoption(&mut self) -> Option<()> {
        self.any_gitlab()?;
        let waits = |one: &Value| {
            one["metadata"]["name"] == "h3" && one["spec"]["suspend"] == true && one["spec"]["urlVariables"].is_null()
        };
        let adopter = self.any(&[WEBHOOKS], waits)?;
        let connection = connection_of(&self.env.api.lock(), &adopter)?;
        let gitlab = &self.env.gitlabs[instance_at(address(&connection))];
        let project = parent_on(&gitlab.state(), &adopter)?;
        let path = gitlab.state().path_of(project);
        let id = gitlab.add_hook(&path, json!({"url": adopter["spec"]["url"], "token": "theirs"}));
        self.env.record(subject(&adopter), format!("a maintainer adds hook {id} at its URL on {path}"));

        let name = format!("{}/h2", namespace(&adopter));
        let pruning = json!({
            "metadata": {"labels": adopter["metadata"]["labels"]},
            "spec": {"project": adopter["spec"]["project"], "pruneUnmanaged": true},
        });
        let mut pruner = manifests::object("ProjectWebhook", &name, manifests::settings(&name, self.interval()));
        merge(&mut pruner, &pruning);
        self.create(pruner.clone()).or_else(|| self.patch(&pruner, json!({"spec": pruning["spec"]})))
    }

    /// Creates a fake child of a Set, as a tenant would who wants to learn the path of a project from its ID.
    pub fn forge_child(&mut self) -> Option<()> {
        let set = self.any(&[SETS], |_| true)?;
        let mut child = self.named_like_a_child(&set)?;
        let (name, uid) = (&set["metadata"]["name"], &set["metadata"]["uid"]);
        let owner =
            json!({"apiVersion": set["apiVersion"], "kind": set["kind"], "name": name, "uid": uid, "controller": true});
        child["metadata"]["ownerReferences"] = json!([owner]);
        child["metadata"]["labels"][SET_LABEL] = name.clone();
        self.create_under_a_childs_name(child)
    }

    /// Creates a webhook of a tenant's own that happens to have the name of a Set's child.
    pub fn add_namesake(&mut self) -> Option<()> {
        let set = self.any(&[SETS], |_| true)?;
        self.create_under_a_childs_name(self.named_like_a_child(&set)?)
    }

    fn named_like_a_child(&self, set: &Value) -> Option<Value> {
        let mut spec = manifests::settings(&subject(set), self.interval());
        merge(&mut spec, &json!({"project": one_of(&PROJECTS), "connectionRef": set["spec"]["connectionRef"]}));
        let id = self.look_up(&manifests::object("ProjectWebhook", &subject(set), spec.clone()))?;
        merge(&mut spec, &json!({"project": id, "url": manifests::own_urls(&subject(set)), "urlVariables": null}));
        let mut child = manifests::object("ProjectWebhook", &format!("{}-{id}", subject(set)), spec);
        merge(&mut child["metadata"], &json!({"labels": set["metadata"]["labels"]}));
        Some(child)
    }

    fn create_under_a_childs_name(&self, object: Value) -> Option<()> {
        let subject = subject(&object);
        self.note_that_sets_may_change();
        self.create(object)?;
        self.env.bookkeeping.lock().intent.made_by_hand.insert(subject);
        Some(())
    }
}
