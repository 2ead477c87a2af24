//! This module generates the manifests that the workload applies.
//!
//! An object's URL always starts with [`own_urls`], and its secret values contain its namespace. An invariant can
//! therefore tell from a hook alone whether it has another object's URL or another namespace's secret.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use testbed::kubernetes::{resource, secret_ref};

use crate::simulation::test_env::NAMESPACES;

pub const TAMPERED_URL: &str = "https://intruder.test/";

/// Returns the prefix of every URL that the object uses. A Set's children have the Set's prefix.
pub fn own_urls(subject: &str) -> String {
    format!("https://hooks.test/{}/", subject.split('-').next().unwrap_or_default())
}

/// Returns whether the object has custom headers. Some objects never do, so that their URL can change in place.
pub fn has_headers(subject: &str) -> bool {
    !subject.contains("/h0") && !subject.contains("/s1")
}

pub fn one_of<T: Clone>(choices: &[T]) -> T {
    choices[fastrand::usize(..choices.len())].clone()
}

pub fn one_in(odds: u8) -> bool {
    fastrand::u8(..odds) == 0
}

pub fn object(kind: &str, subject: &str, spec: Value) -> Value {
    let (namespace, name) = subject.split_once('/').unwrap_or_default();
    let mut object = resource(kind, name, spec);
    if !namespace.is_empty() {
        object["metadata"]["namespace"] = namespace.into();
    }
    object
}

pub fn secret(namespace: &str, name: &str, values: &[(&str, String)]) -> Value {
    let data: Value = values.iter().map(|(key, value)| (*key, BASE64_STANDARD.encode(value))).collect();
    json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"namespace": namespace, "name": name}, "data": data})
}

pub fn grants() -> Value {
    let grant = |namespace| {
        let paths = one_of(&[json!(["**"]), json!(["**"]), json!(["acme", "acme/**"]), json!(["acme/team/**"])]);
        json!({"namespaces": [namespace], "paths": paths, "allowPrune": !one_in(3), "allowSystemHooks": !one_in(3)})
    };
    NAMESPACES.into_iter().filter(|_| !one_in(4)).map(grant).collect()
}

pub fn connection_ref() -> Value {
    match fastrand::u8(0..8) {
        0 => json!({"kind": "GitLabConnection", "name": "default"}),
        1 => json!({"kind": "ClusterGitLabConnection", "name": "default"}),
        _ => Value::Null,
    }
}

pub const PARTS: u8 = 8;

/// Returns a merge patch for one part of a hook's settings. There are few choices, so an edit is often a revert.
pub fn part(subject: &str, part: u8) -> Value {
    let choice = fastrand::u8(0..2);
    let either = fastrand::bool();
    match part {
        0 => {
            let field = if subject.contains("/s") { one_of(&["/$(project.path)", "/$(project.name)"]) } else { "" };
            json!({
                "url": format!("{}{choice}{field}{}", own_urls(subject), if either { "/{path}" } else { "" }),
                "urlVariables": either.then(|| json!([{"name": "path", "valueFrom": secret_ref("ci", "path")}])),
            })
        }
        1 if has_headers(subject) => {
            let literal = either.then(|| json!({"name": "X-Team", "value": choice.to_string()}));
            let secret = json!({"name": "Authorization", "valueFrom": secret_ref("ci", "bearer")});
            json!({"customHeaders": Vec::from_iter(literal.into_iter().chain([secret]))})
        }
        2 => json!({"onConflict": one_of(&["Fail", "Adopt", "Adopt", "Ignore"])}),
        3 => json!({"deletionPolicy": if one_in(3) { "Orphan" } else { "Delete" }}),
        4 => json!({"pruneUnmanaged": one_in(5)}),
        5 if !subject.contains("/i") => {
            let choices =
                [json!({"testOnChange": "push"}), json!({"monitor": true, "reenable": true, "resendFailed": {}})];
            json!({"delivery": one_in(4).then(|| one_of(&choices))})
        }
        6 => json!({"customWebhookTemplateFrom": one_in(4).then(|| secret_ref("ci", "template"))}),
        _ => json!({"events": [if either { "push" } else { "tag_push" }]}),
    }
}

pub fn settings(subject: &str, interval: &str) -> Value {
    let mut settings = json!({"interval": interval, "token": secret_ref("ci", "token")});
    for number in 0..PARTS {
        merge(&mut settings, &part(subject, number));
    }
    settings
}

/// Applies `patch` to `object` as a JSON merge patch, in which null removes a field.
pub fn merge(object: &mut Value, patch: &Value) {
    let (Some(fields), Some(patches)) = (object.as_object_mut(), patch.as_object()) else {
        *object = patch.clone();
        return;
    };
    for (name, value) in patches {
        if value.is_null() {
            fields.remove(name);
        } else {
            merge(fields.entry(name).or_insert(json!({})), value);
        }
    }
}
