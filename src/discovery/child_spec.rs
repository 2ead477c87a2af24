//! Makes the name and the spec of the child ProjectWebhook that a ProjectWebhookSet has for each project, much as a
//! ReplicaSet makes Pods from its template. The functions here do no I/O.

use std::sync::LazyLock;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use regex::{Captures, Regex};

use crate::api::{PathOrId, ProjectWebhookSetSpec, WebhookSpec};
use crate::engine::{Reason, SyncError};
use crate::gitlab::Project;

/// This pattern finds a placeholder such as `$(project.path)` in a Set's template.
static PROJECT_FIELD: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"\$\(project\.([^)]*)\)").expect("a valid regex"));

/// Returns the name of a Set's child for a project. The name and the child's spec both identify the project by its ID,
/// so the child stays the same object when the project is renamed.
pub fn child_name(set: &str, project_id: u64) -> String {
    format!("{set}-{project_id}")
}

/// Splits a child's name into the Set's name and the project's ID. Returns `None` unless [`child_name`] would make
/// exactly `name` from them.
pub fn parse_child_name(name: &str) -> Option<(&str, u64)> {
    let (set, id) = name.rsplit_once('-')?;
    let parsed: u64 = id.parse().ok()?;
    (parsed.to_string() == id).then_some((set, parsed))
}

/// Returns the spec of a Set's child for `project`: the Set's template with its `$(project.…)` placeholders filled in.
/// Values are percent-encoded in the URL and its variables, and JSON-escaped in the payload template.
pub fn child_spec(set_name: &str, set: &ProjectWebhookSetSpec, project: &Project) -> Result<WebhookSpec, SyncError> {
    const IN_URL: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'/');
    let in_url = |value: &str| utf8_percent_encode(value, IN_URL).to_string();
    let in_json = |value: &str| {
        let quoted = serde_json::Value::from(value).to_string();
        quoted[1..quoted.len() - 1].to_owned()
    };
    let mut settings = set.template.spec.clone();
    settings.name.get_or_insert_with(|| set_name.into());

    let variables = settings.url_variables.iter_mut().flat_map(|pair| &mut pair.value);
    for text in variables.chain([&mut settings.url]) {
        fill(text, project, in_url)?;
    }
    let headers = settings.custom_headers.iter_mut().flat_map(|pair| &mut pair.value);
    for text in headers.chain(&mut settings.name).chain(&mut settings.description) {
        fill(text, project, str::to_owned)?;
    }
    if let Some(text) = &mut settings.custom_webhook_template {
        fill(text, project, in_json)?;
    }
    Ok(WebhookSpec { connection_ref: set.connection_ref.clone(), parent: PathOrId::Id(project.id), settings })
}

/// Returns the URL of a Set's template with each `$(project.…)` turned into a URL variable's placeholder, so that it
/// matches the URL of any of the Set's children.
pub fn url_for_any_project(url: &str) -> String {
    PROJECT_FIELD.replace_all(url, "{project}").into_owned()
}

/// Replaces each `$(project.…)` in `text` with the project's value, passed through `escape`. Fails on an unknown field.
/// The text is scanned only once, so a project whose name looks like a placeholder is not expanded again.
fn fill(text: &mut String, project: &Project, escape: impl Fn(&str) -> String) -> Result<(), SyncError> {
    let mut unknown_field = None;
    let filled = PROJECT_FIELD.replace_all(text, |field: &Captures| match &field[1] {
        "path" => escape(&project.path),
        "name" => escape(&project.name),
        "id" => project.id.to_string(),
        _ => {
            unknown_field = Some(field[0].to_owned());
            field[0].to_owned()
        }
    });
    *text = filled.into_owned();
    if let Some(field) = unknown_field {
        let message = format!("the template has {field}; use $(project.path), $(project.id) or $(project.name)");
        return Err(Reason::InvalidSpec.because(message));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    fn project(path: &str) -> Project {
        from_value(json!({"id": 7, "name": "A \"b\" {c} $(project.id)", "path_with_namespace": path})).unwrap()
    }

    #[test]
    fn a_projects_name_stays_text_wherever_it_is_put() {
        let child = |spec: Value| {
            let set = from_value(json!({"projects": {"group": "acme"}, "template": {"spec": spec}})).unwrap();
            child_spec("ci", &set, &project("acme/shop")).map(|child| child.settings)
        };
        let spec = json!({"url": "https://a.test/$(project.path)?n=$(project.name)", "customWebhookTemplate": "\"$(project.name)\""});
        let settings = child(spec).unwrap();
        assert_eq!(settings.url, "https://a.test/acme/shop?n=A%20%22b%22%20%7Bc%7D%20%24%28project.id%29");
        assert_eq!(settings.custom_webhook_template.unwrap(), r#""A \"b\" {c} $(project.id)""#);
        assert_eq!(
            child(json!({"url": "https://a.test", "name": "$(project.slug)"})).unwrap_err().reason,
            Reason::InvalidSpec
        );
    }
}
