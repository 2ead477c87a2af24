//! From files to [`Manifests`]: which documents are ours, and what is wrong with them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde_json::Value;
use strum::IntoEnumIterator;

use super::error::{Location, ManifestError};
use super::error_hints::{abbreviated, not_one_of};
use super::files::{self, FileContents};
use super::manifests::{Manifests, Resource};
use super::parse;
use super::secrets::SOPS_PREFIX;
use super::syntax_tree::{DuplicateKey, LimitTracker, Node};
use super::validator::{SchemaError, Validator};
use crate::api::{self, GitOpsKind, Kind};
use crate::engine::gitops::GitOpsSummary;

/// Reading stops at so many.
pub const MAX_FAULTS: usize = 1000;

/// Reads files, directories and `-`. Fails with every fault that it finds.
pub fn read(paths: &[PathBuf], default_namespace: &str) -> Result<Manifests, Vec<ManifestError>> {
    let (mut reader, mut limits) = (Reader { default_namespace, ..Reader::default() }, LimitTracker::default());
    for (file, contents) in files::files(paths) {
        let whole = Location { file, line: 0 };
        match contents {
            FileContents::Text(text) => reader.read_file(&whole.file, &text, &mut limits),
            FileContents::Unreadable(why) => reader.errors.push(whole.error(why)),
            FileContents::DanglingLink => {
                reader.manifests.doubts.push(whole.error("skipped a link that leads nowhere"))
            }
        }
        if limits.is_exhausted() || reader.errors.len() >= MAX_FAULTS {
            break;
        }
    }
    reader.finish()
}

/// Kind, namespace and name.
type DocumentKey = (String, String, String);

#[derive(Default)]
struct Reader<'a> {
    manifests: Manifests,
    validator: Validator,
    default_namespace: &'a str,
    seen: BTreeMap<DocumentKey, Location>,
    set_of_child: BTreeMap<(String, String), String>,
    /// Documents that SOPS has been at. Each is read last, and only if there is no decrypted copy.
    encrypted: Vec<(Arc<str>, Node)>,
    errors: Vec<ManifestError>,
}

fn field_error(field: &str, message: impl Into<String>) -> Vec<SchemaError> {
    vec![(field.into(), message.into())]
}

impl Reader<'_> {
    fn read_file(&mut self, file: &Arc<str>, text: &str, limits: &mut LimitTracker) {
        let (earlier_faults, at) =
            (self.errors.len(), |(line, message)| Location { file: file.clone(), line }.error(message));
        match parse::documents(text, limits) {
            Ok(documents) => documents.into_iter().for_each(|document| self.read_or_defer(file, &document)),
            Err(error) => self.errors.push(at(error)),
        }
        if self.errors.len() > earlier_faults
            && let Some(likely_cause) = parse::paste_artifact(text)
        {
            self.errors.insert(earlier_faults, at(likely_cause));
        }
    }

    fn read_or_defer(&mut self, file: &Arc<str>, document: &Node) {
        let mut values =
            ["data", "stringData"].into_iter().filter_map(|section| document.field(section)?.fields()).flatten();
        if document.field("sops").is_some() || values.any(|field| field.value.text("").starts_with(SOPS_PREFIX)) {
            self.encrypted.push((file.clone(), document.clone()));
        } else {
            self.read_document(file, document);
        }
    }

    fn finish(mut self) -> Result<Manifests, Vec<ManifestError>> {
        let mut encrypted = std::mem::take(&mut self.encrypted);
        encrypted.retain(|(_, document)| !self.seen.contains_key(&self.key_of(document)));
        encrypted.iter().for_each(|(file, document)| self.read_document(file, document));

        // An export from a cluster has both a Set and its children, and the Set speaks for them.
        let Manifests { webhooks, sets, .. } = &mut self.manifests;
        let sets = BTreeSet::from_iter(sets.iter().map(|set| (&set.namespace, &set.name)));
        webhooks.retain(|child| {
            let owner = self.set_of_child.get(&(child.namespace.clone(), child.name.clone()));
            child.kind != Kind::ProjectWebhook || owner.is_none_or(|owner| !sets.contains(&(&child.namespace, owner)))
        });
        if self.errors.is_empty() { Ok(self.manifests) } else { Err(self.errors) }
    }

    fn read_document(&mut self, file: &Arc<str>, node: &Node) {
        if self.errors.len() >= MAX_FAULTS {
            return;
        }
        let (kind, location) = (node.text("kind"), Location { file: file.clone(), line: node.line });
        let is_read = is_near_our_group(node.text("apiVersion")) || is_our_kind(kind) || kind == "Secret";
        // One at the top is two documents with nothing between them, of which the first is lost.
        if let Some(DuplicateKey { key, line, is_nested }) =
            node.duplicate_key().filter(|duplicate_key| is_read || !duplicate_key.is_nested)
        {
            let advice = if *is_nested { "remove one" } else { "remove one, or put --- between the documents" };
            return self.errors.push(
                Location { line: *line, ..location }
                    .error(format!("the key {} is repeated; {advice}", abbreviated(key))),
            );
        }
        if let Some(items) = node.field("items").and_then(Node::items).filter(|_| kind.ends_with("List")) {
            return items.iter().for_each(|item| self.read_document(file, item));
        }
        for (field, message) in self.read_object(node, &location).err().into_iter().flatten() {
            let location = Location { file: file.clone(), line: node.line_of(&field) };
            self.errors.push(location.error(if field.is_empty() { message } else { format!("{field}: {message}") }));
        }
    }

    fn read_object(&mut self, node: &Node, location: &Location) -> Result<(), Vec<SchemaError>> {
        let (api_version, kind) = (node.text("apiVersion"), node.text("kind"));
        let group = api_version.split_once('/').map(|(group, _)| group);
        let mut doubt = |message: String| {
            if self.manifests.doubts.len() < MAX_FAULTS {
                self.manifests.doubts.push(location.error(message));
            }
            Ok(())
        };
        match (api_version, kind, kind.parse()) {
            _ if node.is_null() => Ok(()),
            _ if node.items().is_some() => Err(field_error(
                "",
                r#"a list of objects must be in a List: {"apiVersion": "v1", "kind": "List", "items": [...]}"#,
            )),
            (_, "", _) => Err(field_error("kind", "is missing; every document must be a Kubernetes object")),
            ("", ..) => Err(field_error("apiVersion", "is missing")),
            ("v1", "Secret", _) if node.text("metadata.name").is_empty() => Ok(()),
            ("v1", "Secret", _) => {
                let name = self.register(node, location)?;
                self.manifests.secrets.add_document(name, node).map_err(|field_error| vec![field_error])
            }
            ("v1", "ConfigMap", _) => {
                self.read_config_map(node);
                Ok(())
            }
            (api::API_VERSION, _, Ok(kind)) => self.read_resource(kind, node, location),
            (api::API_VERSION, ..) => {
                Err(field_error("kind", not_one_of(kind, &Vec::from_iter(Kind::iter().map(Into::into)))))
            }
            _ if is_near_our_group(api_version)
                || is_our_kind(kind) && group.is_none_or(|group| group.contains("glhook")) =>
            {
                Err(field_error(
                    "apiVersion",
                    format!("must be {}, and is {}", api::API_VERSION, abbreviated(api_version)),
                ))
            }
            _ if is_our_kind(kind) => {
                doubt(format!("skipped a {kind} of {}; glhook's is of {}", abbreviated(api_version), api::API_VERSION))
            }
            _ if kind.starts_with(SOPS_PREFIX) => {
                doubt("skipped a document whose kind is encrypted; decrypt it".into())
            }
            _ if let Some(kind) = GitOpsKind::of(api_version, kind) => self.read_gitops(kind, node),
            (_, "List", _) if node.field("items").is_some_and(|items| !items.is_null()) => {
                Err(field_error("items", "must be a list"))
            }
            _ => Ok(()),
        }
    }

    fn key_of(&self, node: &Node) -> DocumentKey {
        let (kind, namespace) = (node.text("kind"), node.text("metadata.namespace"));
        let namespace = match namespace {
            _ if kind.starts_with("Cluster") => "",
            "" => self.default_namespace,
            named => named,
        };
        (kind.into(), namespace.into(), node.text("metadata.name").into())
    }

    /// The namespace and name, which no other document of this kind may have.
    fn register(&mut self, node: &Node, location: &Location) -> Result<(String, String), Vec<SchemaError>> {
        let identity @ (kind, namespace, name) = &self.key_of(node);
        match self.seen.insert(identity.clone(), location.clone()) {
            Some(first) => {
                Err(field_error("metadata.name", format!("{kind} {} is already defined at {first}", abbreviated(name))))
            }
            None => Ok((namespace.clone(), name.clone())),
        }
    }

    fn read_resource(&mut self, kind: Kind, node: &Node, location: &Location) -> Result<(), Vec<SchemaError>> {
        fn typed<Spec: DeserializeOwned>(resource: Resource<Value>) -> Result<Resource<Spec>, Vec<SchemaError>> {
            let Resource { kind, namespace, name, imported_from, spec, location } = resource;
            let spec = serde_json::from_value(spec).map_err(|error| field_error("spec", error.to_string()))?;
            Ok(Resource { kind, namespace, name, imported_from, spec, location })
        }
        let mut object = self.validator.admit(kind, node.to_json().map_err(|why| field_error("", why))?)?;
        let (namespace, name) = self.register(node, location)?;
        if let Some(set) = object["metadata"]["labels"][api::SET_LABEL].as_str() {
            self.set_of_child.insert((namespace.clone(), name.clone()), set.into());
        }
        let imported_from = object["metadata"]["annotations"][api::IMPORTED_FROM].as_str().map(Into::into);
        let resource =
            Resource { kind, namespace, name, imported_from, spec: object["spec"].take(), location: location.clone() };
        match kind {
            Kind::ProjectWebhook | Kind::GroupWebhook | Kind::SystemWebhook => {
                self.manifests.webhooks.push(typed(resource)?)
            }
            Kind::ProjectWebhookSet => self.manifests.sets.push(typed(resource)?),
            Kind::GitLabConnection | Kind::ClusterGitLabConnection => self.manifests.connections.push(typed(resource)?),
        }
        Ok(())
    }

    /// Most are of no concern to glhook, so none is refused. What SOPS has encrypted counts as absent.
    fn read_config_map(&mut self, node: &Node) {
        let (_, namespace, name) = self.key_of(node);
        let fields = node.field("data").and_then(Node::fields).into_iter().flatten();
        let texts =
            fields.filter_map(|field| Some((field.key.to_string(), field.value.as_scalar()?.as_str()?.to_owned())));
        let texts = BTreeMap::from_iter(texts);
        if !texts.values().any(|text| text.starts_with(SOPS_PREFIX)) {
            self.manifests.config_maps.insert((namespace, name), texts);
        }
    }

    /// It is somebody else's to check, and can be there twice.
    fn read_gitops(&mut self, kind: GitOpsKind, node: &Node) -> Result<(), Vec<SchemaError>> {
        let (_, namespace, name) = self.key_of(node);
        let labels =
            node.field("metadata").and_then(|metadata| metadata.field("labels")?.fields()).into_iter().flatten();
        let labels = labels.map(|label| (label.key.to_string(), label.value.text("").into()));
        let spec = node.field("spec").map(Node::to_json).transpose().map_err(|why| field_error("spec", why))?;
        let summary =
            GitOpsSummary::new(labels.collect(), &spec.unwrap_or_default(), Some(node.text("status.webhookPath")));
        self.manifests.gitops.entry((kind, namespace)).or_default().push((name, summary));
        Ok(())
    }
}

fn is_near_our_group(api_version: &str) -> bool {
    let group = api_version.split('/').next().unwrap_or_default();
    group == api::GROUP || group.len() <= 2 * api::GROUP.len() && strsim::levenshtein(group, api::GROUP) <= 2
}

fn is_our_kind(kind: &str) -> bool {
    Kind::iter().any(|ours| <&str>::from(ours).eq_ignore_ascii_case(kind))
}
