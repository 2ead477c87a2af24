//! The child that each of a Set's projects gets.

use std::sync::LazyLock;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use regex::{Captures, Regex};

use crate::api::{ProjectWebhookSetSpec, Reference, WebhookSpec};
use crate::engine::{Reason, SyncError};
use crate::gitlab::Project;

static FIELD: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"\$\(project\.([^)]*)\)").expect("a valid regex"));

/// It holds the project's ID, as does the child's spec, so a rename changes neither.
pub fn child_name(set: &str, project_id: u64) -> String {
    format!("{set}-{project_id}")
}

/// The Set's name and the project's ID, if `name` is just what [`child_name`] makes of them.
pub fn parse_child_name(name: &str) -> Option<(&str, u64)> {
    let (set, id) = name.rsplit_once('-')?;
    let parsed: u64 = id.parse().ok()?;
    (parsed.to_string() == id).then_some((set, parsed))
}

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
    Ok(WebhookSpec { connection_ref: set.connection_ref.clone(), parent: Reference::Id(project.id), settings })
}

/// A template's URL, with a placeholder for each field of the project.
pub fn for_any_project(url: &str) -> String {
    FIELD.replace_all(url, "{project}").into_owned()
}

/// One pass, so that a project's name is never read as a field.
fn fill(text: &mut String, project: &Project, escape: impl Fn(&str) -> String) -> Result<(), SyncError> {
    let mut unknown = None;
    let filled = FIELD.replace_all(text, |field: &Captures| match &field[1] {
        "path" => escape(&project.path),
        "name" => escape(&project.name),
        "id" => project.id.to_string(),
        _ => unknown.insert(field[0].to_owned()).clone(),
    });
    *text = filled.into_owned();
    unknown.map_or(Ok(()), |field| {
        let message = format!("the template has {field}; use $(project.path), $(project.id) or $(project.name)");
        Err(Reason::InvalidSpec.because(message))
    })
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::*;

    fn project(path: &str, fields: Value) -> Project {
        let mut project = json!({"id": 7, "name": "A \"b\" {c} $(project.id)", "path_with_namespace": path});
        project.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        from_value(project).unwrap()
    }

    #[test]
    fn a_projects_name_stays_text_wherever_it_is_put() {
        let child = |spec: Value| {
            let set = from_value(json!({"projects": {"group": "acme"}, "template": {"spec": spec}})).unwrap();
            child_spec("ci", &set, &project("acme/shop", json!({}))).map(|child| child.settings)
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
