//! These actions are what tenants do with webhooks and Sets. An action returns `None` if it has no object to act on.

use serde_json::{Value, json};
use testbed::api_server::{Cascade, Object};

use super::helpers::Workload;
use super::manifests::{self, PARTS, connection_ref, merge, one_in, one_of};
use crate::simulation::accounts::ALICE;
use crate::simulation::reference_model::*;
use crate::simulation::replicas::SHARDS;
use crate::simulation::test_env::{Layout, NAMESPACES, PROJECTS};

const APPROVE_REMOVALS: &str = "glhook.dev/approve-removals";
const APPLICATION_NAMES: [&str; 3] = ["app0", "app1", "app2"];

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
        let projects = &mut set["spec"]["projects"];
        match fastrand::u8(0..8) {
            0 | 1 => *projects = json!({"all": true}),
            2 => *projects = json!({"user": one_of(&[json!(ALICE.name), json!(ALICE.id), json!(ALICE.id)])}),
            3 | 4 => {
                *projects = json!({"deployedBy": {"kind": "Application", "hosts": [GIT_HOST]}});
                for name in APPLICATION_NAMES {
                    self.create(application(namespace(&set), name));
                }
            }
            _ => {}
        }
        if one_in(3) {
            set["spec"]["maxRemovals"] = one_of(&[1, 1, 2]).into();
        }
        if one_in(3) {
            set["spec"]["canaries"] = one_of(&[1, 1, 2]).into();
        }
        self.note_that_sets_may_change();
        self.create(set)
    }

    pub fn edit_template(&mut self) -> Option<()> {
        let set = self.any_set()?;
        let template = match fastrand::u8(0..6) {
            0 => json!({"spec": {"suspend": set["spec"]["template"]["spec"]["suspend"] != true}}),
            1 => json!({"metadata": {"labels": {"x": one_of(&[json!("1"), json!("2"), Value::Null])}}}),
            _ => {
                let mut spec = manifests::part(&subject(&set), fastrand::u8(..PARTS));
                if !set["spec"]["canaries"].is_null() {
                    spec["description"] = format!("edit {}", self.fresh_number()).into();
                }
                json!({"spec": spec})
            }
        };
        self.patch(&set, json!({"spec": {"template": template}}))
    }

    pub fn edit_filter(&mut self) -> Option<()> {
        let exclude = one_of(&[Value::Null, json!(["acme/p1*"]), json!(["acme/team/**"])]);
        self.note_that_sets_may_change();
        self.patch(&*self.any_set()?, json!({"spec": {"projects": {"exclude": exclude}}}))
    }

    /// Approves the removals that a Set holds back.
    pub fn approve_removals(&mut self) -> Option<()> {
        let approval = |set: &Value| set["status"]["pendingRemovals"]["approval"].clone();
        let set =
            self.any(&[SETS], |set| approval(set).is_string() && approval(set) != *annotation(set, APPROVE_REMOVALS))?;
        self.note_that_sets_may_change();
        self.env.bookkeeping.lock().safeguards.note_approval(&set);
        self.patch(&set, json!({"metadata": {"annotations": {APPROVE_REMOVALS: approval(&set)}}}))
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

    /// Creates an Argo CD Application, points it at another repository, or deletes it.
    pub fn change_application(&mut self) -> Option<()> {
        let application = application(one_of(&NAMESPACES), one_of(&APPLICATION_NAMES));
        self.note_that_sets_may_change();
        self.create(application.clone()).or_else(|| match fastrand::bool() {
            true => self.patch(&application, json!({"spec": application["spec"]})),
            false => self.delete(&application, Cascade::Background),
        })
    }
}

pub fn application(namespace: &str, name: &str) -> Value {
    let source = json!({"repoURL": format!("https://{GIT_HOST}/{}.git", one_of(&PROJECTS))});
    manifests::object("Application", &format!("{namespace}/{name}"), json!({"source": source}))
}
