//! The guarantees, as seen from GitLab and the API server alone.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use testbed::gitlab::{Call, GitLab, Hook, Parent};
use testbed::kubernetes::Kubernetes;
use testbed::status::has_reason;

use super::workload::{FLEET, INTRUDER, SET, has_headers, name_of, object_of};

fn foreign<'a>(hooks: impl IntoIterator<Item = &'a Hook>) -> Vec<Hook> {
    hooks.into_iter().filter(|hook| object_of(hook).is_none()).cloned().collect()
}

pub struct Checks {
    foreign: Vec<Hook>,
    pub writes: u64,
}

impl Checks {
    pub fn new(gitlab: &GitLab) -> Self {
        Self { foreign: foreign(gitlab.state().all_hooks()), writes: 0 }
    }

    pub fn after_each_write(&mut self, calls: &[Call]) -> Result<()> {
        for call in calls.iter().filter(|call| call.is_write() && call.status.is_some()) {
            self.writes += 1;
            let request = &call.request;
            check_write(call)
                .with_context(|| format!("after {} {} {}", request.method, request.target, request.body))?;
        }
        Ok(())
    }

    pub async fn after_settling(&self, kube: &Kubernetes, gitlab: &GitLab) -> Result<()> {
        let by_name = |objects: Vec<Value>| {
            BTreeMap::from_iter(
                objects
                    .into_iter()
                    .filter_map(|object| Some((object["metadata"]["name"].as_str()?.to_owned(), object))),
            )
        };
        let (objects, secrets) = (by_name(kube.list("ProjectWebhook").await?), by_name(kube.list("Secret").await?));
        let sets = by_name(kube.list(SET).await?);
        for (name, set) in &sets {
            has_reason(set, "Synced")?;
            let is_its_child =
                |object: &&Value| object["metadata"]["ownerReferences"][0]["uid"] == set["metadata"]["uid"];
            let children = Vec::from_iter(objects.values().filter(is_its_child));
            ensure!(children.len() == FLEET - 1, "{name} has {} children", children.len());
            let template = set["spec"]["template"]["spec"].as_object().into_iter().flatten();
            for (field, value) in template {
                ensure!(
                    children.iter().all(|child| child["spec"][field] == *value),
                    "{field} of {name} has not reached a child"
                );
            }
        }
        let state = gitlab.state();
        ensure!(foreign(state.all_hooks()) == self.foreign, "a foreign hook was touched");
        let mut hooks = BTreeMap::<String, Vec<&Hook>>::new();
        for (object, hook) in state.all_hooks().filter_map(|hook| Some((name_of(hook)?, hook))) {
            hooks.entry(object.into()).or_default().push(hook);
        }
        for (name, object) in &objects {
            has_reason(object, "Synced")?;
            let found = hooks.remove(name).unwrap_or_default();
            let [hook] = found[..] else { bail!("{name} has {} hooks: {found:?}", found.len()) };
            let project = match hook.parent {
                Parent::Project(id) if object["spec"]["project"].is_u64() => json!(id),
                parent => json!(state.path_of(parent)),
            };
            let stored = json!({
                "project": project,
                "hookId": hook.id,
                "url": hook.url,
                "name": hook.text("name"),
                "events": [hook.attributes["push_events"], hook.attributes["tag_push_events"]],
                "token": hook.token,
                "customHeaders": hook.custom_headers,
                "urlVariables": hook.url_variables,
            });
            let expected = expected(
                object,
                &secrets[object["spec"]["token"]["secretKeyRef"]["name"].as_str().unwrap_or_default()],
            );
            ensure!(stored == expected, "the hook of {name} is\n{stored}\nand should be\n{expected}");
            ensure!(object["status"]["pendingWrites"].is_null(), "{name} still waits for lost writes");
        }
        ensure!(hooks.is_empty(), "deleted objects still have hooks: {hooks:?}");
        Ok(())
    }
}

fn check_write(call: &Call) -> Result<()> {
    ensure!(foreign(&call.before) == foreign(&call.after), "a foreign hook was touched");
    for hook in call.after.iter().filter(|hook| !call.before.contains(hook)) {
        let object = object_of(hook).context("a foreign hook was touched")?;
        let before = call.before.iter().find(|old| old.id == hook.id);
        // What a maintainer had already taken away is not this write's doing.
        let lost = |has: fn(&Hook) -> bool| !has(hook) && before.is_none_or(has);
        let lost_header = has_headers(object) && lost(|hook| hook.custom_headers.contains_key("Authorization"));
        ensure!(!lost(|hook| hook.token.is_some()) && !lost_header, "a hook is half-configured: {hook:?}");

        let mut hidden = hook.token.iter().chain(hook.custom_headers.values()).chain(hook.url_variables.values());
        let is_own_destination = hook.url.starts_with(&format!("https://hooks.test/{object}/"));
        ensure!(is_own_destination || hook.url == INTRUDER, "a hook has a URL that its spec never named: {hook:?}");
        let misplaced = |value: &&String| {
            value.starts_with("s3cr3t") && !(is_own_destination && value.starts_with(&format!("s3cr3t-{object}-")))
        };
        ensure!(hidden.find(misplaced).is_none(), "a secret went to a destination that the spec never named: {hook:?}");
    }
    Ok(())
}

fn expected(object: &Value, secret: &Value) -> Value {
    let spec = &object["spec"];
    let read = |source: &Value| {
        let encoded = secret["data"][source["secretKeyRef"]["key"].as_str()?].as_str()?;
        String::from_utf8(BASE64_STANDARD.decode(encoded).ok()?).ok()
    };
    let pairs = |field: &str| {
        let pair = |pair: &Value| {
            Some((
                pair["name"].as_str()?.to_owned(),
                read(&pair["valueFrom"]).map_or(pair["value"].clone(), Into::into),
            ))
        };
        Value::Object(spec[field].as_array().into_iter().flatten().filter_map(pair).collect())
    };
    json!({
        "project": spec["project"],
        "hookId": object["status"]["hookId"],
        "url": spec["url"],
        "name": spec["name"],
        "events": [spec["events"][0] == "push", spec["events"][0] == "tag_push"],
        "token": read(&spec["token"]),
        "customHeaders": pairs("customHeaders"),
        "urlVariables": pairs("urlVariables"),
    })
}
