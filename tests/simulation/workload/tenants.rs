//! These actions are what tenants do with webhooks and Sets. An action returns `None` if it has no object to act on.

use serde_json::{Value, json};
use testbed::api_server::{Cascade, Object};

use super::helpers::Workload;
use super::manifests::{self, PARTS, connection_ref, merge, one_in, one_of};
use crate::simulation::reference_model::*;
use crate::simulation::replicas::SHARDS;
use crate::simulation::test_env::{Layout, NAMESPACES, PROJECTS};

fn is_child(object: &Value) -> bool {
    !owner(object).is_null()
}

impl Workload {
    fn any_webhook(&self) -> Option<Object> {
        self.any(&ALL_WEBHOOKS, |object| !subject(object).contains("/s"))
    }

    fn any_set(&self) -> Option<Object> {
        self.any(&[SETS], |_| true)
    }

    /// Sets the field at `pointer` to a random project or group, as a path or as an ID.
    fn choose_target(&self, object: &mut Value, pointer: &str) -> Option<()> {
        let paths: &[&str] =
            if object["kind"] == "ProjectWebhook" { &PROJECTS } else { &["acme", "acme", "acme/team"] };
        *object.pointer_mut(pointer)? = one_of(paths).into();
        if let Some(id) = self.look_up(object)
            && one_in(3)
        {
            *object.pointer_mut(pointer)? = id.into();
        }
        Some(())
    }

    pub fn add_webhook(&mut self) -> Option<()> {
        let subject = format!("{}/{}", one_of(&NAMESPACES), one_of(&["h0", "h1", "h2", "g0", "i0"]));
        let mut spec = manifests::settings(&subject, self.interval());
        merge(&mut spec, &json!({"connectionRef": connection_ref()}));
        let (kind, field) = match &*id_of(&subject).resource {
            SYSTEM_WEBHOOKS => return self.create(manifests::object("SystemWebhook", &subject, spec)),
            GROUP_WEBHOOKS => ("GroupWebhook", "group"),
            _ => ("ProjectWebhook", "project"),
        };
        spec[field] = "".into();
        let mut webhook = manifests::object(kind, &subject, spec);
        self.choose_target(&mut webhook, &format!("/spec/{field}"))?;
        self.create(webhook)
    }

    pub fn edit_webhook(&mut self) -> Option<()> {
        let webhook = self.any_webhook()?;
        self.patch(&webhook, json!({"spec": manifests::part(&subject(&webhook), fastrand::u8(..PARTS))}))
    }

    pub fn move_webhook(&mut self) -> Option<()> {
        let mut moved = (*self.any_webhook()?).clone();
        let field = if moved["kind"] == "GroupWebhook" { "group" } else { "project" };
        self.choose_target(&mut moved, &format!("/spec/{field}"))?;
        self.patch(&moved, json!({"spec": {field: moved["spec"][field]}}))
    }

    pub fn change_connection(&mut self) -> Option<()> {
        self.note_that_sets_may_change();
        let object = if one_in(3) { self.any_set() } else { self.any_webhook() }?;
        self.patch(&object, json!({"spec": {"connectionRef": connection_ref()}}))
    }

    pub fn suspend_or_resume(&mut self) -> Option<()> {
        let object = if one_in(3) { self.any_set() } else { self.any_webhook() }?;
        self.patch(&object, json!({"spec": {"suspend": object["spec"]["suspend"] != true}}))
    }

    pub fn request_check(&mut self) -> Option<()> {
        let object = self.any(&[WEBHOOKS, SETS], |_| true)?;
        let number = self.fresh_number();
        self.patch(
            &object,
            json!({"metadata": {"annotations": {"glhook.dev/reconcile-requested-at": number.to_string()}}}),
        )
    }

    pub fn delete_webhook(&mut self) -> Option<()> {
        let webhook = self.any(&ALL_WEBHOOKS, |_| true)?;
        if one_in(4) && !is_child(&webhook) {
            self.patch(&webhook, json!({"spec": {"deletionPolicy": "Orphan"}}))?;
        }
        self.delete(&webhook, Cascade::Background)
    }

    pub fn reshard(&mut self) -> Option<()> {
        let can_shard = self.env.layout == Layout::Sharded && !self.env.without_routine_checks;
        let object = if fastrand::bool() { self.any_set() } else { self.any_webhook() }?;
        if !can_shard {
            return None;
        }
        self.patch(&object, json!({"metadata": {"labels": {"shard": one_of(&SHARDS)}}}))
    }

    pub fn add_set(&mut self) -> Option<()> {
        let subject = format!("{}/{}", one_of(&NAMESPACES), one_of(&["s0", "s0", "s1"]));
        let template =
            json!({"metadata": {"labels": {"x": "1"}}, "spec": manifests::settings(&subject, self.interval())});
        let mut spec = json!({"projects": {"group": ""}, "interval": self.interval(), "template": template});
        merge(&mut spec, &json!({"connectionRef": connection_ref()}));
        let mut set = manifests::object("ProjectWebhookSet", &subject, spec);
        self.choose_target(&mut set, "/spec/projects/group")?;
        if one_in(4) {
            set["spec"]["projects"] = json!({"all": true});
        }
        self.note_that_sets_may_change();
        self.create(set)
    }

    pub fn edit_template(&mut self) -> Option<()> {
        let set = self.any_set()?;
        let template = match fastrand::u8(0..6) {
            0 => json!({"spec": {"suspend": set["spec"]["template"]["spec"]["suspend"] != true}}),
            1 => json!({"metadata": {"labels": {"x": one_of(&[json!("1"), json!("2"), Value::Null])}}}),
            _ => json!({"spec": manifests::part(&subject(&set), fastrand::u8(..PARTS))}),
        };
        self.patch(&set, json!({"spec": {"template": template}}))
    }

    pub fn edit_filter(&mut self) -> Option<()> {
        let exclude = one_of(&[Value::Null, json!(["acme/p1*"]), json!(["acme/team/**"])]);
        self.note_that_sets_may_change();
        self.patch(&*self.any_set()?, json!({"spec": {"projects": {"exclude": exclude}}}))
    }

    pub fn delete_set(&mut self) -> Option<()> {
        let set = self.any_set()?;
        if fastrand::bool() {
            self.patch(&set, json!({"spec": {"template": {"spec": {"deletionPolicy": "Orphan"}}}}))?;
        }
        self.note_that_sets_may_change();
        self.delete(&set, one_of(&[Cascade::Background, Cascade::Foreground, Cascade::Orphan]))
    }

    pub fn edit_child(&mut self) -> Option<()> {
        let child = self.any(&[WEBHOOKS], is_child)?;
        let set = self.any(&[SETS], |set| set["metadata"]["uid"] == owner(&child)["uid"])?;
        // Nothing restores a child's shard label once its Set is suspended or gone. The label is therefore only removed
        // if the Set is active and the run has routine checks.
        let may_leave_shard = set["spec"]["suspend"] != true && !self.env.without_routine_checks;
        match fastrand::u8(0..3) {
            0 => self.patch(&child, json!({"spec": {"events": ["tag_push"]}})),
            1 => self.patch(&child, json!({"metadata": {"labels": {"x": null}}})),
            _ if may_leave_shard => self.patch(&child, json!({"metadata": {"labels": {"shard": null}}})),
            _ => None,
        }
    }

    /// Creates a fake child of a Set, as a tenant would who wants to learn the path of a project from its ID.
    pub fn forge_child(&mut self) -> Option<()> {
        let set = self.any_set()?;
        let mut spec = manifests::settings(&subject(&set), self.interval());
        merge(&mut spec, &json!({"project": one_of(&PROJECTS), "connectionRef": set["spec"]["connectionRef"]}));
        let id = self.look_up(&manifests::object("ProjectWebhook", &subject(&set), spec.clone()))?;
        merge(&mut spec, &json!({"project": id, "url": manifests::own_urls(&subject(&set)), "urlVariables": null}));
        let mut child = manifests::object("ProjectWebhook", &format!("{}-{id}", subject(&set)), spec);
        let (name, uid) = (&set["metadata"]["name"], &set["metadata"]["uid"]);
        let owner =
            json!({"apiVersion": set["apiVersion"], "kind": set["kind"], "name": name, "uid": uid, "controller": true});
        merge(&mut child["metadata"], &json!({"ownerReferences": [owner], "labels": set["metadata"]["labels"]}));
        child["metadata"]["labels"][SET_LABEL] = name.clone();
        self.note_that_sets_may_change();
        self.create(child)
    }
}
