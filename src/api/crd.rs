//! This file builds the CustomResourceDefinition of each kind. It starts from the CRD that kube derives from the Rust
//! types, and adds what those types cannot express, mostly because several kinds share them.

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

    /// Returns the events that a hook of this kind can deliver.
    pub fn events(self) -> Vec<Event> {
        match self {
            Self::GroupWebhook => Event::of_groups().collect(),
            Self::SystemWebhook => Event::OF_INSTANCES.into(),
            _ => Event::of_projects().collect(),
        }
    }

    /// Returns the kind's complete CRD. `glhook crds` prints it, and the command line validates manifests against it.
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
        // These annotations stop Helm, Argo CD and Flux from ever deleting the CRD. Deleting a CRD deletes every object
        // of its kind, and the operator would then delete all of their hooks from GitLab.
        crd["metadata"]["annotations"] = json!({
            "helm.sh/resource-policy": "keep",
            "argocd.argoproj.io/sync-options": "Prune=false,Delete=false",
            "argocd.argoproj.io/compare-options": "IgnoreExtraneous",
            "kustomize.toolkit.fluxcd.io/prune": "disabled",
        });
        let version = &mut crd["spec"]["versions"][0];
        version["additionalPrinterColumns"] = self.printer_columns();
        let root = &mut version["schema"]["openAPIV3Schema"];
        normalize_schema(root, Defaults::Keep);
        self.adjust_status(&mut root["properties"]["status"]);

        let spec = &mut root["properties"]["spec"];
        match self {
            Self::GitLabConnection | Self::ClusterGitLabConnection => {}
            Self::ProjectWebhook | Self::GroupWebhook => self.narrow_settings(spec),
            Self::SystemWebhook => {
                self.narrow_settings(spec);
                adjust_for_system_hooks(root);
            }
            Self::ProjectWebhookSet => {
                self.narrow_settings(&mut spec["properties"]["template"]["properties"]["spec"]);
                root["x-kubernetes-validations"] = set_rules();
            }
        }
        crd
    }

    /// Adjusts the derived schema of `status` to this kind and to the conventions of Kubernetes.
    fn adjust_status(self, status: &mut Value) {
        // kstatus, the library with which Flux and others wait for an object, would report a new object as Current
        // before the operator has seen it. A default `observedGeneration` of -1 makes it wait.
        status["default"] = json!({"observedGeneration": -1});
        if let Some(fields) = status["properties"].as_object_mut() {
            let unused_id = if self == Self::GroupWebhook { "projectId" } else { "groupId" };
            fields.remove(unused_id);
            for field in fields.values_mut().filter_map(Value::as_object_mut) {
                field.remove("default");
            }
        }
        let conditions = &mut status["properties"]["conditions"];
        conditions["x-kubernetes-list-type"] = json!("map");
        conditions["x-kubernetes-list-map-keys"] = json!(["type"]);
    }

    /// Restricts the schema of the shared `HookSettings` type to the values that this kind of hook supports.
    fn narrow_settings(self, settings: &mut Value) {
        let events = self.events();
        let fields = &mut settings["properties"];
        fields["events"]["items"]["enum"] = json!(events);
        fields["delivery"]["properties"]["testOnChange"]["enum"] =
            Event::testable().filter(|event| events.contains(event)).map(Event::name).collect();

        // Headers and URL variables share a Rust type, but a Flux Receiver's path is useful only in a URL. So the
        // schema lets a header take its value only from a Secret.
        let source = &mut fields["customHeaders"]["items"]["properties"]["valueFrom"];
        *source = json!({
            "type": "object",
            "description": source["description"],
            "properties": {"secretKeyRef": source["properties"]["secretKeyRef"]},
            "required": ["secretKeyRef"],
        });
    }

    /// Returns the columns that `kubectl get` shows for this kind.
    fn printer_columns(self) -> Value {
        let column = |name, kind, path: &str| json!({"name": name, "type": kind, "jsonPath": path});
        let condition = |name| column(name, "string", &format!(".status.conditions[?(@.type==\"{name}\")].status"));
        let hook_id = column("Hook ID", "integer", ".status.hookId");
        let mut columns = match self {
            Self::GitLabConnection | Self::ClusterGitLabConnection => {
                vec![column("URL", "string", ".spec.url"), column("Version", "string", ".status.version")]
            }
            Self::ProjectWebhook => vec![column("Project", "string", ".spec.project"), hook_id],
            Self::GroupWebhook => vec![column("Group", "string", ".spec.group"), hook_id],
            Self::SystemWebhook => vec![hook_id],
            Self::ProjectWebhookSet => vec![
                column("Group", "string", ".spec.projects.group"),
                column("Deployed by", "string", ".spec.projects.deployedBy.kind"),
                column("Matched", "integer", ".status.matched"),
            ],
        };
        columns.push(condition("Ready"));
        // The Reason column of `kubectl get` reads the first condition, which is always Ready, or Suspended for a
        // suspended object.
        columns.push(column("Reason", "string", ".status.conditions[0].reason"));
        columns.extend(match self {
            Self::GitLabConnection | Self::ClusterGitLabConnection => {
                vec![column("User", "string", ".status.user"), column("Expires", "string", ".status.tokenExpiresAt")]
            }
            Self::ProjectWebhook | Self::GroupWebhook | Self::SystemWebhook => vec![condition("Delivering")],
            Self::ProjectWebhookSet => vec![column("Failing", "integer", ".status.failing"), condition("Delivering")],
        });
        columns.push(column("Age", "date", ".metadata.creationTimestamp"));
        columns.into()
    }
}

/// Removes the fields that a system hook cannot have from the schema of `SystemWebhook`, and sets its default event.
/// GitLab shows neither a delivery log nor the result of a test for a system hook, so most delivery fields are removed.
fn adjust_for_system_hooks(root: &mut Value) {
    // In a JSON merge patch, null removes the field.
    let patch = json!({
        "spec": {"properties": {
            "delivery": null,
            "events": {"default": [Event::RepositoryUpdate]},
        }},
        "status": {"properties": {
            "projectId": null,
            "delivery": {"properties": {
                "consecutiveFailures": null,
                "failedTests": null,
                "handledFailures": null,
                "lastFailure": null,
                "licenceUnknown": null,
                "staleDisabledUntil": null,
                "tested": null,
                "unlicensed": null,
            }},
        }},
    });
    json_patch::merge(&mut root["properties"], &patch);
}

/// Returns the CEL rules that apply to a `ProjectWebhookSet` as a whole.
fn set_rules() -> Value {
    rules(&[
        ("size(self.metadata.name) <= 63", "the name becomes a label value: use at most 63 characters"),
        (
            r"!self.spec.template.spec.url.replace('$(project.path)', '').replace('$(project.id)', '').replace('$(project.name)', '').contains('$(project.')",
            "the template's url can use $(project.path), $(project.id) and $(project.name), and no other",
        ),
    ])
}

/// `Defaults` says whether the `default` keywords in a part of a CRD schema are kept or removed.
#[derive(Clone, Copy, PartialEq)]
enum Defaults {
    Keep,
    Remove,
}

/// Cleans up a derived schema and all schemas below it. It removes `nullable`, so that null means absent as it does in
/// built-in resources, and it joins the lines of each description, which come from a doc comment.
///
/// It also removes the defaults of fields inside lists, which serde still fills in when glhook reads the object.
/// Server-side apply owns a list as a whole, so Argo CD would report a default that the API server had added inside one
/// as a difference that never goes away.
fn normalize_schema(schema: &mut Value, defaults: Defaults) {
    let Some(schema) = schema.as_object_mut() else { return };
    schema.remove("nullable");
    if defaults == Defaults::Remove {
        schema.remove("default");
    }
    if let Some(Value::String(text)) = schema.get_mut("description") {
        *text = text.split_whitespace().collect::<Vec<_>>().join(" ");
    }
    if let Some(items) = schema.get_mut("items") {
        normalize_schema(items, Defaults::Remove);
    }
    if let Some(Value::Object(fields)) = schema.get_mut("properties") {
        for field in fields.values_mut() {
            normalize_schema(field, defaults);
        }
    }
}

#[cfg(test)]
mod tests {
    use strum::IntoEnumIterator;

    use super::*;

    /// Returns the path of every field below `schema` that has no description.
    fn undescribed(schema: &Value, path: &str) -> Vec<String> {
        let fields = schema["properties"].as_object().or(schema["items"]["properties"].as_object());
        let mut paths = Vec::new();
        for (name, field) in fields.into_iter().flatten() {
            let path = format!("{path}.{name}");
            paths.extend(undescribed(field, &path));
            if field.get("description").is_none() {
                paths.push(path);
            }
        }
        paths
    }

    #[test]
    fn every_field_has_a_description() {
        for kind in Kind::iter() {
            let schema = &kind.crd()["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
            assert_eq!(undescribed(schema, kind.into()), Vec::<String>::new());
        }
    }
}
