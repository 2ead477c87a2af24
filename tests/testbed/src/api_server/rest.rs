//! The REST interface: paths, verbs, patches and watch events.

use serde_json::{Value, json};

use super::selector;
use super::store::{ApiError, ApiServer, Cascade, Id, check_preconditions};
use crate::server::{Reply, Request};

/// A request, taken apart.
#[derive(Clone)]
pub struct Call {
    pub request: Request,
    /// With no name for a collection.
    pub id: Id,
    pub is_for_status: bool,
    label_selector: String,
    only_name: Option<String>,
}

impl From<Request> for Call {
    fn from(request: Request) -> Self {
        let prefix = if request.path().starts_with("/apis/") { 4 } else { 3 };
        let segments: Vec<_> = request.path().split('/').skip(prefix).collect();
        let (namespace, rest) = match &segments[..] {
            ["namespaces", namespace, rest @ ..] if !rest.is_empty() => (*namespace, rest),
            rest => ("", rest),
        };
        let part = |index: usize| rest.get(index).copied().unwrap_or_default();
        let field_selector = request.query("fieldSelector").unwrap_or_default();
        Self {
            id: Id::new(part(0), namespace, part(1)),
            is_for_status: part(2) == "status",
            label_selector: request.query("labelSelector").unwrap_or_default(),
            only_name: field_selector.strip_prefix("metadata.name=").map(Into::into),
            request,
        }
    }
}

impl Call {
    pub fn is_write(&self) -> bool {
        self.request.method != "GET"
    }

    /// Whether it is the list that a watch starts from.
    pub fn is_paged_list(&self) -> bool {
        self.request.query("limit").is_some() && self.only_name.is_none()
    }

    /// The watch that it asks for, if it does.
    pub fn watch(&self) -> Option<Watch> {
        self.request.query("watch")?;
        Some(Watch { call: self.clone(), version: self.request.query("resourceVersion")?.parse().ok()? })
    }

    fn selects(&self, object: &Value) -> bool {
        let metadata = &object["metadata"];
        (self.id.namespace.is_empty() || metadata["namespace"] == self.id.namespace)
            && self.only_name.as_ref().is_none_or(|name| metadata["name"] == *name)
            && selector::matches(&self.label_selector, object)
    }

    fn render(&self, object: &Value) -> Value {
        match self.request.header("Accept") {
            Some(accept) if accept.contains("PartialObjectMetadata") => json!({"metadata": object["metadata"]}),
            _ => object.clone(),
        }
    }
}

pub struct Watch {
    call: Call,
    /// Of the last change that was passed on.
    pub version: u64,
}

impl Watch {
    /// The line that makes a client list again.
    pub fn expired() -> String {
        event("ERROR", &status((410, "too old resource version".into())))
    }

    /// A line for each change since the last call; `None` if some are compacted.
    pub fn events(&mut self, server: &ApiServer) -> Option<String> {
        if self.version < server.compacted_version() {
            return None;
        }
        let mut lines = String::new();
        for change in
            server.changes_after(self.version).iter().filter(|change| change.id.resource == self.call.id.resource)
        {
            let before = change.before.as_ref().filter(|object| self.call.selects(object));
            let after = change.after.as_ref().filter(|object| self.call.selects(object));
            let (kind, object) = match (before, after) {
                (None, None) => continue,
                (None, Some(after)) => ("ADDED", after),
                (Some(_), Some(after)) => ("MODIFIED", after),
                (Some(before), None) => ("DELETED", before),
            };
            let mut object = self.call.render(object);
            object["metadata"]["resourceVersion"] = change.version.to_string().into();
            lines += &event(kind, &object);
        }
        self.version = server.version();
        Some(lines)
    }

    pub fn bookmark(&self) -> String {
        let object =
            json!({"apiVersion": "v1", "kind": "Any", "metadata": {"resourceVersion": self.version.to_string()}});
        event("BOOKMARK", &object)
    }
}

/// The type comes first, as the real server writes it and as clients rely on.
fn event(kind: &str, object: &Value) -> String {
    format!("{{\"type\":\"{kind}\",\"object\":{object}}}\n")
}

fn status((code, message): ApiError) -> Value {
    json!({"apiVersion": "v1", "kind": "Status", "status": "Failure", "code": code, "message": message})
}

impl ApiServer {
    pub fn refuse(refusal: ApiError) -> Reply {
        Reply::json(refusal.0, status(refusal))
    }

    /// Serves anything but a watch.
    pub fn answer(&mut self, call: &Call) -> Reply {
        let (id, body) = (&call.id, call.request.json());
        let object = match call.request.method.as_str() {
            "GET" if id.name.is_empty() => return self.answer_list(call, self.version()),
            "GET" => self.existing(id),
            "POST" => self.create_in(id, body),
            "PUT" => self.update(id, |object| *object = body),
            "PATCH" => self.patch(call, body),
            "DELETE" => self.delete_if(id, &body["preconditions"]),
            _ => Err((405, "method not allowed".into())),
        };
        object.map_or_else(Self::refuse, |object| Reply::json(200, call.render(&object)))
    }

    /// A list as of `version`, which a server that is behind would give.
    pub fn answer_list(&self, call: &Call, version: u64) -> Reply {
        let objects = match &call.only_name {
            Some(name) => Vec::from_iter(self.get(&Id { name: name.clone(), ..call.id.clone() })),
            None => self.list_at(&call.id.resource, version),
        };
        let items: Value =
            objects.iter().filter(|object| call.selects(object)).map(|object| call.render(object)).collect();
        Reply::json(200, json!({"metadata": {"resourceVersion": version.to_string()}, "items": items}))
    }

    /// Events are accepted and not kept.
    fn create_in(&mut self, collection: &Id, mut object: Value) -> Result<super::Object, ApiError> {
        object["metadata"]["namespace"] = collection.namespace.as_str().into();
        if collection.resource == "events" { Ok(object.into()) } else { self.create(object) }
    }

    fn delete_if(&mut self, id: &Id, preconditions: &Value) -> Result<super::Object, ApiError> {
        check_preconditions(&*self.existing(id)?, preconditions)?;
        self.delete(id, Cascade::Background)
    }

    fn patch(&mut self, call: &Call, patch: Value) -> Result<super::Object, ApiError> {
        let mut patched = (*self.existing(&call.id)?).clone();
        if patch.is_array() {
            let operations: json_patch::Patch =
                serde_json::from_value(patch).map_err(|error| (400, error.to_string()))?;
            json_patch::patch(&mut patched, &operations).map_err(|error| (422, error.to_string()))?;
        } else {
            json_patch::merge(&mut patched, &patch);
        }
        let replace = |object: &mut Value| *object = patched;
        if call.is_for_status { self.update_status(&call.id, replace) } else { self.update(&call.id, replace) }
    }
}
