//! The CustomResourceDefinition of each kind.

use kube::CustomResourceExt;
use kube::core::ApiResource;
use serde_json::{Value, json};

use super::cel_rules::rules;
use super::connection::{ClusterGitLabConnection, GitLabConnection};
use super::kind::Kind;
use super::set::ProjectWebhookSet;
use super::webhook::{Event, GroupWebhook, ProjectWebhook, SystemWebhook};

impl Kind {
    pub fn resource(self) -> ApiResource {
        match self {
            Self::GitLabConnection => GitLabConnection::api_resource(),
            Self::ClusterGitLabConnection => ClusterGitLabConnection::api_resource(),
            Self::ProjectWebhook => ProjectWebhook::api_resource(),
            Self::GroupWebhook => GroupWebhook::api_resource(),
            Self::ProjectWebhookSet => ProjectWebhookSet::api_resource(),
            Self::SystemWebhook => SystemWebhook::api_resource(),
        }
    }

    /// The events that a hook of this kind can deliver.
    pub fn events(self) -> Vec<Event> {
        match self {
            Self::GroupWebhook => Event::of_groups().collect(),
            Self::SystemWebhook => Event::OF_INSTANCES.into(),
            _ => Event::of_projects().collect(),
        }
    }

    /// The derived CRD, plus what shared Rust types cannot say for each kind.
    pub fn crd(self) -> Value {
        let mut crd = json!(match self {
            Self::GitLabConnection => GitLabConnection::crd(),
            Self::ClusterGitLabConnection => ClusterGitLabConnection::crd(),
            Self::ProjectWebhook => ProjectWebhook::crd(),
            Self::GroupWebhook => GroupWebhook::crd(),
            Self::ProjectWebhookSet => ProjectWebhookSet::crd(),
            Self::SystemWebhook => SystemWebhook::crd(),
        });
        crd["spec"]["names"]["categories"] = json!(["glhook"]);
        // Deleting a CRD deletes every object of its kind, and so every hook. No sync may do that.
        crd["metadata"]["annotations"] = json!({
            "helm.sh/resource-policy": "keep",
            "argocd.argoproj.io/sync-options": "Prune=false,Delete=false",
            "argocd.argoproj.io/compare-options": "IgnoreExtraneous",
            "kustomize.toolkit.fluxcd.io/prune": "disabled",
        });
        let version = &mut crd["spec"]["versions"][0];
        version["additionalPrinterColumns"] = self.columns();
        let root = &mut version["schema"]["openAPIV3Schema"];
        normalize_schema(root, false);

        // Without this default, kstatus calls a new object Current before the operator has seen it.
        let status = &mut root["properties"]["status"];
        status["default"] = json!({"observedGeneration": -1});
        if let Some(fields) = status["properties"].as_object_mut() {
            fields.remove(if self == Self::GroupWebhook { "projectId" } else { "groupId" });
            fields.values_mut().filter_map(Value::as_object_mut).for_each(|field| drop(field.remove("default")));
        }
        let conditions = &mut status["properties"]["conditions"];
        conditions["x-kubernetes-list-type"] = json!("map");
        conditions["x-kubernetes-list-map-keys"] = json!(["type"]);

        let spec = &mut root["properties"]["spec"];
        match self {
            Self::GitLabConnection | Self::ClusterGitLabConnection => {}
            Self::ProjectWebhook | Self::GroupWebhook => self.narrow_settings(spec),
            Self::SystemWebhook => {
                self.narrow_settings(spec);
                // GitLab shows no log of a system hook, nor how a test went.
                let delivery = json!({"properties": {"consecutiveFailures": null, "failedTests": null, "lastFailure": null, "tested": null, "unlicensed": null}});
                let spec = json!({"properties": {"delivery": null, "events": {"default": [Event::RepositoryUpdate]}}});
                let status = json!({"properties": {"projectId": null, "delivery": delivery}});
                json_patch::merge(&mut root["properties"], &json!({"spec": spec, "status": status}));
            }
            Self::ProjectWebhookSet => {
                self.narrow_settings(&mut spec["properties"]["template"]["properties"]["spec"]);
                root["x-kubernetes-validations"] = rules(&[
                    ("size(self.metadata.name) <= 63", "the name becomes a label value: use at most 63 characters"),
                    (
                        r"!self.spec.template.spec.url.replace('$(project.path)', '').replace('$(project.id)', '').replace('$(project.name)', '').contains('$(project.')",
                        "the template's url can use $(project.path), $(project.id) and $(project.name), and no other",
                    ),
                ]);
            }
        }
        crd
    }

    fn narrow_settings(self, settings: &mut Value) {
        let events = self.events();
        let fields = &mut settings["properties"];
        fields["events"]["items"]["enum"] = json!(events);
        fields["delivery"]["properties"]["testOnChange"]["enum"] =
            Event::testable().filter(|event| events.contains(event)).map(Event::name).collect();

        // A Receiver's path belongs in a URL.
        let source = &mut fields["customHeaders"]["items"]["properties"]["valueFrom"];
        *source = json!({
            "type": "object",
            "description": source["description"],
            "properties": {"secretKeyRef": source["properties"]["secretKeyRef"]},
            "required": ["secretKeyRef"],
        });
    }

    fn columns(self) -> Value {
        let column = |name, kind, path: &str| json!({"name": name, "type": kind, "jsonPath": path});
        let condition = |name| column(name, "string", &format!(".status.conditions[?(@.type==\"{name}\")].status"));
        let hook = column("Hook ID", "integer", ".status.hookId");
        let (before, after) = match self {
            Self::GitLabConnection | Self::ClusterGitLabConnection => (
                vec![column("URL", "string", ".spec.url"), column("Version", "string", ".status.version")],
                vec![column("User", "string", ".status.user"), column("Expires", "string", ".status.tokenExpiresAt")],
            ),
            Self::ProjectWebhook => {
                (vec![column("Project", "string", ".spec.project"), hook], vec![condition("Delivering")])
            }
            Self::GroupWebhook => (vec![column("Group", "string", ".spec.group"), hook], vec![condition("Delivering")]),
            Self::SystemWebhook => (vec![hook], vec![condition("Delivering")]),
            Self::ProjectWebhookSet => (
                vec![
                    column("Group", "string", ".spec.projects.group"),
                    column("Deployed by", "string", ".spec.projects.deployedBy.kind"),
                    column("Matched", "integer", ".status.matched"),
                ],
                vec![column("Failing", "integer", ".status.failing"), condition("Delivering")],
            ),
        };
        // The first condition is Ready, or Suspended in its place.
        let verdict = [condition("Ready"), column("Reason", "string", ".status.conditions[0].reason")];
        before
            .into_iter()
            .chain(verdict)
            .chain(after)
            .chain([column("Age", "date", ".metadata.creationTimestamp")])
            .collect()
    }
}

/// Makes null mean absent, as it does in built-in resources, and undoes the line breaks of doc comments.
///
/// Within a list it drops defaults, which the types fill in. A list is owned as a whole, so after a server-side apply
/// Argo CD would take a default there for a difference, for good.
fn normalize_schema(schema: &mut Value, is_in_list: bool) {
    let Some(schema) = schema.as_object_mut() else { return };
    schema.remove("nullable");
    if is_in_list {
        schema.remove("default");
    }
    if let Some(Value::String(text)) = schema.get_mut("description") {
        *text = text.split_whitespace().collect::<Vec<_>>().join(" ");
    }
    schema.get_mut("items").into_iter().for_each(|items| normalize_schema(items, true));
    let fields = schema.get_mut("properties").and_then(Value::as_object_mut);
    fields.into_iter().flat_map(|fields| fields.values_mut()).for_each(|field| normalize_schema(field, is_in_list));
}

#[cfg(test)]
mod tests {
    use strum::IntoEnumIterator;

    use super::*;

    fn undescribed(schema: &Value, path: &str) -> Vec<String> {
        let fields = schema["properties"].as_object().or(schema["items"]["properties"].as_object());
        let below = |(name, field): (&String, &Value)| {
            let path = format!("{path}.{name}");
            undescribed(field, &path).into_iter().chain(field.get("description").is_none().then_some(path))
        };
        fields.into_iter().flatten().flat_map(below).collect()
    }

    #[test]
    fn every_field_has_a_description() {
        for kind in Kind::iter() {
            let schema = &kind.crd()["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
            assert_eq!(undescribed(schema, kind.into()), Vec::<String>::new());
        }
    }
}
