//! This file goes through the documents of the input files, and collects those that concern glhook in [`Manifests`].
//! Documents of other tools are skipped, so that a whole GitOps repository can be the input. A document that looks like
//! a misspelt glhook resource is an error.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde_json::Value;
use strum::IntoEnumIterator;

use super::error::{Location, ManifestError};
use super::error_hints::{abbreviated, not_one_of};
use super::files::{self, FileContents, InputFile};
use super::manifests::{Manifests, Resource};
use super::parse;
use super::secrets::SOPS_PREFIX;
use super::syntax_tree::{LimitTracker, Node, ParseError};
use super::validator::{SchemaError, Validator};
use crate::api::{self, GitOpsKind, Kind};
use crate::engine::argocd_flux_objects::GitOpsSummary;

/// Reading the input files stops once this many errors have been found. Warnings about skipped documents have the same
/// limit.
pub const MAX_ERRORS: usize = 1000;

/// Reads the manifests in the given files and directories, where `-` means stdin. Reading goes on after an error, so
/// that the user gets all errors at once.
pub fn read(paths: &[PathBuf], default_namespace: &str) -> Result<Manifests, Vec<ManifestError>> {
    let mut reader = Reader { default_namespace, ..Reader::default() };
    let mut limits = LimitTracker::default();
    for InputFile { name, contents } in files::read_all(paths) {
        let whole_file = Location { file: name, line: 0 };
        match contents {
            FileContents::Text(text) => reader.read_file(&whole_file.file, &text, &mut limits),
            FileContents::Unreadable(why) => reader.errors.push(whole_file.error(why)),
            FileContents::DanglingLink => {
                reader.manifests.warnings.push(whole_file.error("skipped a broken symbolic link"));
            }
        }
        if limits.is_exhausted() || reader.errors.len() >= MAX_ERRORS {
            break;
        }
    }
    reader.finish()
}

/// A `DocumentKey` identifies the object that a document defines. A cluster-scoped object has an empty namespace.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct DocumentKey {
    kind: String,
    namespace: String,
    name: String,
}

#[derive(Default)]
struct Reader<'a> {
    manifests: Manifests,
    validator: Validator,
    default_namespace: &'a str,
    /// This map records where each Secret and glhook resource was defined, so that a second definition can be refused.
    defined: BTreeMap<DocumentKey, Location>,
    /// This map goes from the namespace and name of each ProjectWebhook that a Set created to the Set's name, taken
    /// from the label `glhook.dev/set`.
    set_of_child: BTreeMap<(String, String), String>,
    /// Documents that SOPS has encrypted wait here with their file names. Each is read after all other documents, and
    /// only if the input has no decrypted copy of the same object.
    encrypted: Vec<(Arc<str>, Node)>,
    errors: Vec<ManifestError>,
}

impl Reader<'_> {
    fn read_file(&mut self, file: &Arc<str>, text: &str, limits: &mut LimitTracker) {
        let errors_before = self.errors.len();
        let in_file = |ParseError { line, message }| Location { file: file.clone(), line }.error(message);
        match parse::documents(text, limits) {
            Ok(documents) => {
                for document in documents {
                    if is_encrypted(&document) {
                        self.encrypted.push((file.clone(), document));
                    } else {
                        self.read_document(file, &document);
                    }
                }
            }
            Err(error) => self.errors.push(in_file(error)),
        }
        // Text that belongs in no manifest, such as a no-break space, is reported only if the file has other errors. It
        // is listed before them, because it is their likely cause.
        if self.errors.len() > errors_before
            && let Some(likely_cause) = parse::foreign_text(text)
        {
            self.errors.insert(errors_before, in_file(likely_cause));
        }
    }

    /// Does the steps that need all files to have been read: it reads the SOPS-encrypted documents that have no
    /// decrypted copy, and drops the ProjectWebhooks that a Set in the input produces. Returns either the manifests or
    /// every error.
    fn finish(mut self) -> Result<Manifests, Vec<ManifestError>> {
        let mut encrypted = std::mem::take(&mut self.encrypted);
        encrypted.retain(|(_, document)| !self.defined.contains_key(&self.key_of(document)));
        for (file, document) in &encrypted {
            self.read_document(file, document);
        }
        self.drop_children_of_sets();
        if self.errors.is_empty() { Ok(self.manifests) } else { Err(self.errors) }
    }

    /// Drops each ProjectWebhook that belongs to a Set which is also in the input. An export from a cluster has both a
    /// Set and its children, and the Set produces those children again, so they would be there twice.
    fn drop_children_of_sets(&mut self) {
        let Manifests { webhooks, sets, .. } = &mut self.manifests;
        let sets = BTreeSet::from_iter(sets.iter().map(|set| (&set.namespace, &set.name)));
        webhooks.retain(|webhook| {
            let owner = self.set_of_child.get(&(webhook.namespace.clone(), webhook.name.clone()));
            let owner_is_in_input = owner.is_some_and(|owner| sets.contains(&(&webhook.namespace, owner)));
            !(webhook.kind == Kind::ProjectWebhook && owner_is_in_input)
        });
    }

    /// Reads one document, or each item of a `List`, and records any errors with the line of the field at fault.
    fn read_document(&mut self, file: &Arc<str>, node: &Node) {
        if self.errors.len() >= MAX_ERRORS {
            return;
        }
        let at_line = |line| Location { file: file.clone(), line };
        if let Some(ParseError { line, message }) = duplicate_key_error(node) {
            self.errors.push(at_line(line).error(message));
            return;
        }
        if node.text_at("kind").ends_with("List")
            && let Some(items) = node.field("items").and_then(Node::items)
        {
            for item in items {
                self.read_document(file, item);
            }
            return;
        }
        if let Err(schema_errors) = self.read_object(node, &at_line(node.line)) {
            for SchemaError { field, message } in schema_errors {
                let location = at_line(node.line_of(&field));
                let message = if field.is_empty() { message } else { format!("{field}: {message}") };
                self.errors.push(location.error(message));
            }
        }
    }

    /// Decides from an object's `apiVersion` and `kind` whether to read it, refuse it or skip it.
    fn read_object(&mut self, node: &Node, location: &Location) -> Result<(), Vec<SchemaError>> {
        if node.is_null() {
            return Ok(());
        }
        if node.items().is_some() {
            return Err(field_error(
                "",
                r#"a list of objects must be in a List: {"apiVersion": "v1", "kind": "List", "items": [...]}"#,
            ));
        }
        match (node.text_at("apiVersion"), node.text_at("kind")) {
            (_, "") => Err(field_error("kind", "is missing; every document must be a Kubernetes object")),
            ("", _) => Err(field_error("apiVersion", "is missing")),
            ("v1", "Secret") => self.read_secret(node, location),
            ("v1", "ConfigMap") => {
                self.read_config_map(node);
                Ok(())
            }
            (api::API_VERSION, kind) => match kind.parse() {
                Ok(kind) => self.read_resource(kind, node, location),
                Err(_) => {
                    let our_kinds = Vec::from_iter(Kind::iter().map(<&str>::from));
                    Err(field_error("kind", not_one_of(kind, &our_kinds)))
                }
            },
            (api_version, kind) if is_meant_for_glhook(api_version, kind) => {
                let message = format!("must be {}, and is {}", api::API_VERSION, abbreviated(api_version));
                Err(field_error("apiVersion", message))
            }
            // Other operators have kinds with the same names as glhook's, so a document with such a kind in another API
            // group is skipped with a warning.
            (api_version, kind) if is_our_kind(kind) => {
                let theirs = abbreviated(api_version);
                let message = format!("skipped a {kind} of {theirs}; glhook's apiVersion is {}", api::API_VERSION);
                self.warn(location, message);
                Ok(())
            }
            (_, kind) if kind.starts_with(SOPS_PREFIX) => {
                self.warn(location, "skipped a document whose kind is encrypted; decrypt it".into());
                Ok(())
            }
            (api_version, kind) if let Some(kind) = GitOpsKind::from_type_meta(api_version, kind) => {
                self.read_gitops(kind, node)
            }
            // A `List` whose `items` is a list has been unpacked by `read_document`, and never gets here.
            (_, "List") if node.field("items").is_some_and(|items| !items.is_null()) => {
                Err(field_error("items", "must be a list"))
            }
            _ => Ok(()),
        }
    }

    fn warn(&mut self, location: &Location, message: String) {
        if self.manifests.warnings.len() < MAX_ERRORS {
            self.manifests.warnings.push(location.error(message));
        }
    }

    fn key_of(&self, node: &Node) -> DocumentKey {
        let kind = node.text_at("kind");
        let namespace = match node.text_at("metadata.namespace") {
            _ if kind.starts_with("Cluster") => "",
            "" => self.default_namespace,
            named => named,
        };
        DocumentKey { kind: kind.into(), namespace: namespace.into(), name: node.text_at("metadata.name").into() }
    }

    /// Records where an object is defined, and returns its key. Fails if an earlier document has the same kind,
    /// namespace and name.
    fn register(&mut self, node: &Node, location: &Location) -> Result<DocumentKey, Vec<SchemaError>> {
        let key = self.key_of(node);
        if let Some(earlier) = self.defined.insert(key.clone(), location.clone()) {
            let message = format!("{} {} is already defined at {earlier}", key.kind, abbreviated(&key.name));
            return Err(field_error("metadata.name", message));
        }
        Ok(key)
    }

    /// Validates one of glhook's own resources against its CRD, and adds it to the manifests.
    fn read_resource(&mut self, kind: Kind, node: &Node, location: &Location) -> Result<(), Vec<SchemaError>> {
        let object = node.to_json().map_err(|why| field_error("", why))?;
        let mut object = self.validator.validate(kind, object)?;
        let DocumentKey { namespace, name, .. } = self.register(node, location)?;
        if let Some(set) = object["metadata"]["labels"][api::SET_LABEL].as_str() {
            self.set_of_child.insert((namespace.clone(), name.clone()), set.into());
        }
        let imported_from = object["metadata"]["annotations"][api::IMPORTED_FROM].as_str().map(Into::into);
        let spec = object["spec"].take();
        let resource = Resource { kind, namespace, name, imported_from, spec, location: location.clone() };
        match kind {
            Kind::ProjectWebhook | Kind::GroupWebhook | Kind::SystemWebhook => {
                self.manifests.webhooks.push(with_typed_spec(resource)?);
            }
            Kind::ProjectWebhookSet => self.manifests.sets.push(with_typed_spec(resource)?),
            Kind::GitLabConnection | Kind::ClusterGitLabConnection => {
                self.manifests.add_connection(with_typed_spec(resource)?);
            }
        }
        Ok(())
    }

    /// Adds a Secret to the manifests. A Secret without a name is skipped, because no spec can refer to it.
    fn read_secret(&mut self, node: &Node, location: &Location) -> Result<(), Vec<SchemaError>> {
        if node.text_at("metadata.name").is_empty() {
            return Ok(());
        }
        let DocumentKey { namespace, name, .. } = self.register(node, location)?;
        self.manifests.secrets.add_document(namespace, name, node).map_err(|error| vec![error])
    }

    /// Adds the string values of a ConfigMap to the manifests. A malformed ConfigMap is never an error, because most
    /// ConfigMaps in the input have nothing to do with glhook. A ConfigMap that SOPS has encrypted is left out.
    fn read_config_map(&mut self, node: &Node) {
        let DocumentKey { namespace, name, .. } = self.key_of(node);
        let mut values = BTreeMap::new();
        for field in node.fields_at("data") {
            if let Some(Value::String(text)) = field.value.as_scalar() {
                values.insert(field.key.to_string(), text.clone());
            }
        }
        if !values.values().any(|text| text.starts_with(SOPS_PREFIX)) {
            self.manifests.config_maps.insert((namespace, name), values);
        }
    }

    /// Adds what glhook needs of an Argo CD or Flux object to the manifests: its labels, and its repositories or
    /// webhook path. Validating the object is the job of its own tool, so glhook does not, and allows the input to hold
    /// the same object twice.
    fn read_gitops(&mut self, kind: GitOpsKind, node: &Node) -> Result<(), Vec<SchemaError>> {
        let DocumentKey { namespace, name, .. } = self.key_of(node);
        let labels = node.fields_at("metadata.labels").iter();
        let labels = labels.map(|label| (label.key.to_string(), label.value.text().into())).collect();
        let spec = match node.field("spec") {
            Some(spec) => spec.to_json().map_err(|why| field_error("spec", why))?,
            None => Value::Null,
        };
        let summary = GitOpsSummary::new(labels, &spec, Some(node.text_at("status.webhookPath")));
        self.manifests.add_gitops(kind, namespace, name, summary);
        Ok(())
    }
}

/// Returns a list with one error for the given field path. An empty path means the object as a whole.
fn field_error(field: &str, message: impl Into<String>) -> Vec<SchemaError> {
    vec![SchemaError { field: field.into(), message: message.into() }]
}

fn with_typed_spec<Spec: DeserializeOwned>(resource: Resource<Value>) -> Result<Resource<Spec>, Vec<SchemaError>> {
    let Resource { kind, namespace, name, imported_from, spec, location } = resource;
    let spec = serde_json::from_value(spec).map_err(|error| field_error("spec", error.to_string()))?;
    Ok(Resource { kind, namespace, name, imported_from, spec, location })
}

/// Tells whether a document has been through SOPS: it has SOPS's metadata, or an encrypted value in its data.
fn is_encrypted(document: &Node) -> bool {
    let mut fields = document.fields_at("data").iter().chain(document.fields_at("stringData"));
    document.field("sops").is_some() || fields.any(|field| field.value.text().starts_with(SOPS_PREFIX))
}

/// Returns an error if a document has a duplicate key that matters to glhook.
///
/// A duplicate in a nested map matters only in a Secret or in a glhook resource. A duplicate at the top level matters
/// in any document, because it usually means that the `---` between two documents is missing, and the first is then
/// lost.
fn duplicate_key_error(document: &Node) -> Option<ParseError> {
    let duplicate = document.duplicate_key()?;
    let kind = document.text_at("kind");
    let is_validated = resembles_our_group(document.text_at("apiVersion")) || is_our_kind(kind) || kind == "Secret";
    if duplicate.is_nested && !is_validated {
        return None;
    }
    let advice = if duplicate.is_nested { "remove one" } else { "remove one, or put --- between the documents" };
    Some(ParseError::new(duplicate.line, format!("the key {} is repeated; {advice}", abbreviated(&duplicate.key))))
}

/// Tells whether a document whose `apiVersion` is not glhook's was meant to be a glhook resource all the same. Either
/// its API group resembles glhook's, or it has one of glhook's kinds and names no other project's group.
fn is_meant_for_glhook(api_version: &str, kind: &str) -> bool {
    let names_other_project = api_version.split_once('/').is_some_and(|(group, _)| !group.contains("glhook"));
    resembles_our_group(api_version) || (is_our_kind(kind) && !names_other_project)
}

/// Tells whether the group of an `apiVersion` is `glhook.dev`, or is at most two typing mistakes away from it.
fn resembles_our_group(api_version: &str) -> bool {
    let group = api_version.split('/').next().unwrap_or_default();
    // The length is checked first, so that no time goes into the edit distance of a huge string.
    group == api::GROUP || (group.len() <= 2 * api::GROUP.len() && strsim::levenshtein(group, api::GROUP) <= 2)
}

fn is_our_kind(kind: &str) -> bool {
    Kind::iter().any(|ours| <&str>::from(ours).eq_ignore_ascii_case(kind))
}
