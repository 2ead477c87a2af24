//! What people do meanwhile: edits, rotations, deletions, and changes in GitLab.
//!
//! Object N delivers only under `https://hooks.test/N/`, and its secrets start
//! with `s3cr3t-N-`, so a hook shows by itself whether it is as it should be.

use anyhow::Result;
use fastrand::Rng;
use serde_json::{Value, json};
use testbed::gitlab::{GitLab, Hook};
use testbed::kubernetes::{Kubernetes, resource, secret, secret_ref};

pub const OWNER: &str = "chaos";
pub const OBJECTS: usize = 200;
pub const INTRUDER: &str = "https://intruder.test/";
const PROJECTS: usize = 50;
const WEBHOOK: &str = "ProjectWebhook";
pub const SET: &str = "ProjectWebhookSet";
/// The numbers of the Sets follow those of the webhooks.
const SETS: usize = 2;
/// The projects under `acme/fleet`, which Sets match.
pub const FLEET: usize = 10;

/// The name in the hook's mark, if that is ours.
pub fn name_of(hook: &Hook) -> Option<&str> {
    hook.text("description").strip_prefix(&format!("glhook:v1 owner={OWNER} object=default/"))?.split(' ').next()
}

/// The number of the webhook whose mark the hook has, or of its Set.
pub fn object_of(hook: &Hook) -> Option<usize> {
    name_of(hook)?.split('-').nth(1)?.parse().ok()
}

/// The others never have a header, so their destination can change in place.
pub fn has_headers(object: usize) -> bool {
    !object.is_multiple_of(4)
}

pub struct Workload<'a> {
    kube: &'a Kubernetes,
    gitlab: &'a GitLab,
    random: Rng,
}

impl<'a> Workload<'a> {
    pub async fn start(kube: &'a Kubernetes, gitlab: &'a GitLab, random: Rng) -> Result<Self> {
        for project in (0..PROJECTS)
            .map(|number| format!("acme/p{number}"))
            .chain((0..FLEET).map(|number| format!("acme/fleet/p{number}")))
        {
            gitlab.state().add_project(&project);
            gitlab.add_hook(&project, json!({"url": "https://foreign.test/", "token": "theirs"}));
            gitlab.add_hook(
                &project,
                json!({"url": "https://foreign.test/", "description": "glhook:v1 owner=other object=default/hook-1"}),
            );
        }
        let mut workload = Self { kube, gitlab, random };
        for object in 0..OBJECTS + SETS {
            let values = ["token", "bearer", "path"].map(|key| (key, workload.secret_value(object)));
            kube.apply(&secret(&format!("hook-{object}"), values.into_iter().collect())).await?;
            workload.apply(object).await?;
        }
        Ok(workload)
    }

    /// From few values, so that changes are often reverts.
    fn secret_value(&mut self, object: usize) -> String {
        format!("s3cr3t-{object}-{}", self.random.u8(0..3))
    }

    fn project(&mut self) -> String {
        format!("acme/p{}", self.random.usize(0..PROJECTS))
    }

    fn fleet_project(&mut self) -> String {
        format!("acme/fleet/p{}", self.random.usize(0..FLEET))
    }

    /// One of four parts of a spec, at random.
    fn part(&mut self, object: usize, part: u8) -> Value {
        let (name, choice, either) = (format!("hook-{object}"), self.random.u8(0..3), self.random.bool());
        match part {
            0 if object >= OBJECTS => json!({}),
            0 => json!({"project": self.project()}),
            1 => json!({
                "url": format!("https://hooks.test/{object}/{choice}{}", if either { "/{path}" } else { "" }),
                "urlVariables": either.then(|| json!([{"name": "path", "valueFrom": secret_ref(&name, "path")}])),
            }),
            2 if has_headers(object) => {
                let literal = either.then(|| json!({"name": "X-Team", "value": choice.to_string()}));
                let secret = json!({"name": "Authorization", "valueFrom": secret_ref(&name, "bearer")});
                json!({"customHeaders": Vec::from_iter(literal.into_iter().chain([secret]))})
            }
            _ => {
                json!({"name": choice.to_string(), "events": if either { json!(["push"]) } else { json!(["tag_push"]) }})
            }
        }
    }

    async fn apply(&mut self, object: usize) -> Result<()> {
        let name = format!("hook-{object}");
        let mut spec = json!({"interval": "3s", "token": secret_ref(&name, "token")});
        for part in (0..4).map(|part| self.part(object, part)) {
            let fields = part.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
            fields.for_each(|(field, value)| spec[field] = value.clone());
        }
        if object < OBJECTS {
            return self.kube.apply(&resource(WEBHOOK, &name, spec)).await;
        }
        let projects = json!({"group": "acme/fleet", "exclude": [self.fleet_project()]});
        self.kube
            .apply(&resource(SET, &name, json!({"projects": projects, "interval": "3s", "template": {"spec": spec}})))
            .await
    }

    pub async fn change_something(&mut self) -> Result<()> {
        if self.random.u8(0..25) == 0 {
            return self.change_set().await;
        }
        // Half of it goes to a few objects, whose changes then overlap.
        let among = if self.random.bool() { 12 } else { OBJECTS };
        let object = self.random.usize(0..among);
        let name = format!("hook-{object}");
        match self.random.u8(0..20) {
            part @ 0..8 => self.kube.patch(WEBHOOK, &name, json!({"spec": self.part(object, part % 4)})).await,
            key @ 8..11 => {
                let key = ["token", "bearer", "path"][usize::from(key % 3)];
                self.kube.patch("Secret", &name, json!({"stringData": {key: self.secret_value(object)}})).await
            }
            11 => self.kube.delete(WEBHOOK, &name).await,
            12..15 => self.apply(object).await,
            _ => {
                self.tamper(object);
                Ok(())
            }
        }
    }

    async fn change_set(&mut self) -> Result<()> {
        let set = OBJECTS + self.random.usize(0..SETS);
        let name = format!("hook-{set}");
        match self.random.u8(0..10) {
            part @ 1..4 => {
                self.kube.patch(SET, &name, json!({"spec": {"template": {"spec": self.part(set, part)}}})).await
            }
            4 => self.kube.patch("Secret", &name, json!({"stringData": {"token": self.secret_value(set)}})).await,
            5 => self.kube.delete(SET, &name).await,
            6 => {
                let project = self.fleet_project();
                let id = self.gitlab.state().project(&project).id;
                self.kube.delete(WEBHOOK, &format!("{name}-{id}")).await
            }
            _ => self.apply(set).await,
        }
    }

    fn tamper(&mut self, object: usize) {
        let edits = [
            ("PUT", "", json!({"url": INTRUDER})),
            ("PUT", "", json!({"token": null})),
            ("PUT", "", json!({"push_events": false, "name": "theirs"})),
            ("PUT", "/custom_headers/X-Theirs", json!({"value": "1"})),
            ("DELETE", "/custom_headers/Authorization", json!({})),
            ("DELETE", "", json!({})),
        ];
        let (method, rest, body) = &edits[self.random.usize(0..edits.len())];
        let found = self.gitlab.state().all_hooks().find(|hook| object_of(hook) == Some(object)).cloned();
        if let Some(hook) = found {
            let project = self.gitlab.state().path_of(hook.parent);
            self.gitlab.by_hand(method, &project, &format!("{}{rest}", hook.id), body.clone());
        }
    }
}
